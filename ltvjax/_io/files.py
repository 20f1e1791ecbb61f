"""`load` and `save`."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import scipy.io

from .._reduction.result import Reduction
from .._systems.arrays import on_host
from .._systems.base import named_coefficients
from .._systems.checks import check_system
from .._systems.coefficients import Constant
from .._systems.sampled import Interpolation
from .._systems.system import LTVSystem, rebuilt
from .archive import encode_system, read_archive
from .columns import csv_text
from .layout import system_from
from .matlab import read_matlab
from .matrix_market import read_matrix_market
from .spreadsheet import entry_columns, read_csv
from .tabulation import for_linear_lookup

_READERS: dict[str, Callable[[Path], Any]] = {
    ".mat": read_matlab,
    ".npz": read_archive,
    ".csv": read_csv,
    ".tsv": read_csv,
    ".txt": read_csv,
}
_DEFAULT_RTOL = 1e-6


def load(
    path: str | os.PathLike[str],
    *,
    horizon: tuple[float, float] | None = None,
    interpolation: Interpolation | None = None,
    time_axis: Literal["first", "last"] | None = None,
) -> LTVSystem:
    """Read a system from a .mat, .npz or .csv file, or a Matrix Market folder.

    Args:
        path: The file or folder.
        horizon: `(t0, t1)`. Constant matrices need it; for tables it defaults to
            their span.
        interpolation: How tables are read between samples, if the file does not
            say. The default is `"cubic"`.
        time_axis: Where time is in a stack of matrices, for when the shapes allow
            both.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if horizon is not None and np.shape(horizon) != (2,):
        raise ValueError(f"horizon must be a pair (t0, t1), not {horizon!r}.")
    reader = read_matrix_market if path.is_dir() else _READERS.get(path.suffix.lower())
    try:
        if reader is None:
            raise ValueError(
                "Its extension is not .mat, .npz or .csv. For Matrix Market files, "
                "give their folder."
            )
        if path.is_file() and path.stat().st_size == 0:
            raise ValueError("The file is empty.")
        found = reader(path)
        if not isinstance(found, LTVSystem):
            return system_from(found, horizon, interpolation, time_axis)
        return (
            found if horizon is None else rebuilt(found, t0=horizon[0], t1=horizon[1])
        )
    except ValueError as error:
        raise ValueError(f"Can't read {path}. {error}") from error


def save(
    path: str | os.PathLike[str],
    system: LTVSystem | Reduction,
    *,
    rtol: float | None = None,
) -> None:
    """Write a system to a .npz, .mat or .csv file. A failure leaves the old file whole.

    A .npz file holds constants, tables and `Affine` terms exactly, and a callable as
    a cubic table good to about nine digits. The other two hold tables made for
    linear interpolation, as lookup tables read them.

    Args:
        path: The file. Its extension chooses the format.
        system: The system, or a `Reduction` for its model.
        rtol: For .mat and .csv, the relative H2 error that linear interpolation may
            add. The default is 1e-6, or for a `Reduction` a hundredth of its error.
    """
    path = checked_destination(path)
    if isinstance(system, Reduction):
        rtol = rtol or float(np.clip(0.01 * system.relative_error, 1e-7, 1e-5))
        system = system.rom
    check_system(system)
    if rtol is not None and not rtol > 0:
        raise ValueError(f"rtol must be a positive number, not {rtol}.")
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](file, system, rtol or _DEFAULT_RTOL)


def checked_destination(path: str | os.PathLike[str], suffixes: Any = None) -> Path:
    path, suffixes = Path(path).expanduser(), suffixes or _WRITERS
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"Can't write {path}: the extension must be {', '.join(suffixes)}."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Can't write {path}: there is no folder {path.parent}."
        )
    if path.is_dir():
        raise IsADirectoryError(f"Can't write {path}: it is a folder.")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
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


def _write_archive(file: IO[bytes], system: LTVSystem, rtol: float) -> None:
    np.savez(file, allow_pickle=False, **encode_system(system))


def _write_matlab(file: IO[bytes], system: LTVSystem, rtol: float) -> None:
    parts = named_coefficients(system)
    variables: dict[str, Any] = {"t0": system.t0, "t1": system.t1}
    if all(isinstance(part, Constant) for part in parts.values()):
        variables |= {name: on_host(part(system.t0)) for name, part in parts.items()}
    else:
        ts, tables = for_linear_lookup(system, rtol)
        variables |= {k: np.moveaxis(v, 0, -1).astype(float) for k, v in tables.items()}
        variables |= {"t": ts, "interpolation": "linear", "time_axis": "last"}
        variables["breakpoints"] = np.array(system.breakpoints, float)
    scipy.io.savemat(file, variables, do_compression=True)


def _write_csv(file: IO[bytes], system: LTVSystem, rtol: float) -> None:
    ts, tables = for_linear_lookup(system, rtol)
    file.write(csv_text({"t": ts} | entry_columns(tables)).encode())


_WRITERS = {".npz": _write_archive, ".mat": _write_matlab, ".csv": _write_csv}
