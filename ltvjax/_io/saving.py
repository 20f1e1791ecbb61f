"""`save`."""

import os
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from .._base.calls import public
from .._base.engine import working_on
from .._base.precision import has_tracer
from .._reduction.result import Reduction
from .._sampling.steps import stack_of
from .._sequences.sequence import full
from .._systems.arrays import finite_matrix, on_host
from .._systems.base import System, named_coefficients, named_ends
from .._systems.checks import check_system, revalidated
from .._systems.coefficients import Constant
from .._systems.discrete import DiscreteSystem, Stack
from .._systems.layer import SelectiveLayer
from .._systems.lpv import LPVSystem
from .._systems.sampled import Sampled
from .formats.spreadsheet import write_table
from .gains import gain_variables
from .judging import Demand
from .own_format import decode, encode, encode_gain, encode_layer
from .plants import matlab_variables, rebuilt_plant
from .tabulation import for_linear_lookup
from .variables import require_within_limit

_DEFAULT_RTOL, _GAIN_RTOL = 1e-6, 1e-4
# Errors add in squares, so this share of a reduction's raises that by about 0.1 %.
_SHARE = 0.05


@public("Saving")
def save(
    path: str | os.PathLike[str],
    system: System | LPVSystem | SelectiveLayer | Reduction | Callable,
    *,
    rtol: float | None = None,
    progress: bool | None = None,
) -> None:
    """Write a system to a .npz, .mat or .csv file. A failure leaves the old file whole.

    A .npz file holds constants, tables and `Affine` terms exactly, and a callable as
    a cubic table good to about nine digits. The other two hold a discrete system
    exactly, and a continuous one as tables made for linear interpolation, as lookup
    tables read them. An `LPVSystem` goes exactly into .npz or .mat, and a
    `SelectiveLayer` into .npz.

    Example:
        >>> ltv.save("rom.mat", ltv.reduce(system, 4))  # doctest: +SKIP

    Args:
        path: The file. Its extension chooses the format.
        system: The system, a `Reduction` for its model, or for .npz or .mat the gain
            of `lqr` or `kalman`.
        rtol: For .mat and .csv, the relative H2 error that linear interpolation may
            add. The default is 1e-6, or for a `Reduction` a twentieth of its error.
        progress: As for `reduce`.
    """
    path = checked_destination(path)
    if has_tracer(system):
        raise TypeError(
            "A traced system can't be saved: call save outside jit and grad."
        )
    if rtol is not None and not rtol > 0:
        raise ValueError(f"rtol must be a positive number, not {rtol}.")
    if isinstance(system, Sampled | Stack):
        return _save_gain(path, system, rtol or _GAIN_RTOL)
    if isinstance(layer := getattr(system, "rom", system), SelectiveLayer):
        return _save_layer(path, layer)
    demand = Demand(rtol or _DEFAULT_RTOL)
    if isinstance(system, Reduction):
        demand, system = _demand_of(system, rtol), system.rom
    if isinstance(system, LPVSystem):
        system = rebuilt_plant(system)
    else:
        check_system(system)
        system = revalidated(system)
    require_holdable(path, system)
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](file, system, demand)


def _demand_of(result: Reduction, rtol: float | None) -> Demand:
    share = float(np.clip(_SHARE * np.max(result.relative_error), 1e-7, 1e-3))
    return Demand(rtol or share, result._weights, result.closed_loop)


def _save_layer(path: Path, layer: SelectiveLayer) -> None:
    if path.suffix.lower() != ".npz":
        raise ValueError(f"Can't write {path}: a layer goes into .npz.")
    decode(arrays := encode_layer(layer))
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def _save_gain(path: Path, gain: Sampled | Stack, rtol: float) -> None:
    if path.suffix.lower() == ".csv" or gain.values.ndim != 3:
        raise ValueError(
            f"Can't write {path}: a gain is a matrix at each time, and goes into .npz "
            "or .mat."
        )
    finite_matrix(gain.values, "The gain")
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **encode_gain(gain))
        else:
            scipy.io.savemat(file, gain_variables(gain, rtol), do_compression=True)


def checked_destination(path: str | os.PathLike[str], suffixes: Any = None) -> Path:
    path, suffixes = Path(path).expanduser(), suffixes or _WRITERS
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"Can't write {path}: the extension must be {', '.join(suffixes)}."
        )
    if not (folder := path.resolve().parent).is_dir():
        raise FileNotFoundError(f"Can't write {path}: there is no folder {folder}.")
    if path.is_dir():
        raise IsADirectoryError(f"Can't write {path}: it is a folder.")
    # Renaming would replace a read-only file, and so would the superuser.
    if path.exists() and not (
        os.access(path, os.W_OK) and path.stat().st_mode & stat.S_IWUSR
    ):
        raise PermissionError(f"Can't write {path}: it is read-only.")
    try:
        draft = _draft_of(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise type(error)(f"Can't write {path}: {error.strerror}.") from None
    return path


def _draft_of(path: Path) -> Path:
    return path.resolve().with_name(f".ltvjax.{secrets.token_hex(4)}")


def require_holdable(path: Path, system: System | LPVSystem) -> None:
    if path.suffix.lower() != ".csv":
        return
    if isinstance(system, LPVSystem):
        raise ValueError(
            f"Can't write {path}: a table holds no terms. Use .npz or .mat."
        )
    if system.periodic:
        raise ValueError(
            f"Can't write {path}: a table can't be periodic. Use .npz or .mat."
        )
    leaves = (
        np.iscomplexobj(getattr(x, "values", getattr(x, "value", 0)))
        for x in named_coefficients(system).values()
    )
    if named_ends(system) or any(leaves) or getattr(system, "steps", 2) < 2:
        raise ValueError(
            f"Can't write {path}: a CSV table holds no initial states, final outputs, "
            "complex numbers or single step. Use .npz or .mat."
        )


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    path, draft = path.resolve(), _draft_of(path)
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _write_archive(file: IO[bytes], system: Any, demand: Demand) -> None:
    decode(arrays := encode(system))
    np.savez(file, allow_pickle=False, **arrays)


def _tables(system: Any, demand: Demand) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    if not isinstance(system, DiscreteSystem):
        return for_linear_lookup(system, demand)
    require_within_limit(
        "The table to write", [system.steps, system.order, system.order]
    )
    with working_on():
        tables: dict[str, Any] = {name: stack_of(system, name) for name in "ABCD"}
        return system.dt * np.arange(system.steps), tables | {"A": full(tables["A"])}  # pyright: ignore[reportReturnType]


def _write_matlab(file: IO[bytes], system: System, demand: Demand) -> None:
    is_plant = isinstance(system, LPVSystem)
    variables = (
        matlab_variables(system) if is_plant else _system_variables(system, demand)
    )
    scipy.io.savemat(file, variables, do_compression=True)


def _system_variables(system: Any, demand: Demand) -> dict[str, Any]:
    parts, variables = (
        named_coefficients(system),
        {k: on_host(v) for k, v in named_ends(system).items()},
    )
    discrete = isinstance(system, DiscreteSystem)
    if discrete:
        variables |= {"Ts": system.dt, "steps": float(system.steps)}
    else:
        variables |= {"t0": system.t0, "t1": system.t1}
        variables["breakpoints"] = np.array(system.breakpoints, float)
    variables |= {"periodic": 1.0} if system.periodic else {}
    if all(isinstance(part, Constant) for part in parts.values()):
        variables |= {name: on_host(part(system.t0)) for name, part in parts.items()}
    else:
        ts, tables = _tables(system, demand)
        variables |= {
            name: np.moveaxis(on_host(x), 0, -1) for name, x in tables.items()
        }
        variables |= {"time_axis": "last"} | (
            {} if discrete else {"t": ts, "interpolation": "linear"}
        )
    return variables


def _write_csv(file: IO[bytes], system: System, demand: Demand) -> None:
    write_table(file, *_tables(system, demand), getattr(system, "dt", 0.0))


_WRITERS = {".npz": _write_archive, ".mat": _write_matlab, ".csv": _write_csv}
