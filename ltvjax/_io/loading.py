"""`load`."""

import functools
import os
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .._base.calls import public
from .._base.results import Note, warn
from .._systems.base import named_ends
from .._systems.discrete import DiscreteSystem
from .._systems.lpv import LPVSystem
from .._systems.sampled import Interpolation
from .._systems.system import rebuilt
from . import plants
from .formats.archive import read_archive
from .formats.child import read_in_child
from .formats.numbers import unpacked
from .formats.octave import read_octave
from .formats.spreadsheet import read_table
from .gains import gain_in, holds_gain
from .model import (
    Loaded,
    Options,
    require_ends_in_place,
    steps_between,
    system_from,
    with_periodicity,
)
from .names import Names
from .own_format import MARK, decode
from .variables import Refusal, Variable, Variables, damage_named

_TABLES = ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm"
_ONLY_A_HORIZON = "It holds an LPV plant, to which only a horizon can be given."
_HDF5 = b"\x89HDF\r\n\x1a\n"


@public("Reading")
def load(
    path: str | os.PathLike[str],
    *,
    horizon: tuple[float, float] | None = None,
    interpolation: Interpolation | None = None,
    time_axis: Literal["first", "last"] | None = None,
    names: Names | None = None,
    periodic: bool | None = None,
    progress: bool | None = None,
) -> Any:
    """Read a system from a .mat, .npz, .csv or .xlsx file, or a Matrix Market folder.

    A file with a sample time gives a `DiscreteSystem`, and one with `M` and `K` in
    place of `A` the system of `second_order`. One with `A_terms` gives an `LPVSystem`.

    Example:
        >>> ltv.load("model.mat", horizon=(0, 10))  # doctest: +SKIP

    Args:
        path: The file or folder.
        horizon: `(t0, t1)`. Constant matrices need it; for tables it defaults to
            their span.
        interpolation: How tables are read between samples. The default is what the
            file says, or else `"cubic"`.
        time_axis: Where time is in a stack of matrices, for when the shapes allow
            both.
        names: The variable to take for a part of the model, as in `{"A": "Ac"}`, or
            `None` for a part that the file does not have.
        periodic: Whether the horizon is one period. The default is what the file says.
        progress: As for `reduce`.
    """
    return loaded(
        path, Options(horizon, interpolation, time_axis, names or {}, periodic)
    ).system


def loaded(path: str | os.PathLike[str], options: Options) -> Loaded:
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if options.horizon is not None:
        if np.shape(options.horizon) != (2,):
            raise ValueError(
                f"horizon must be a pair (t0, t1), not {options.horizon!r}."
            )
        options = options._replace(horizon=tuple(map(float, options.horizon)))
    for name, allowed in (
        ("interpolation", ("cubic", "linear", "hold")),
        ("time_axis", ("first", "last")),
    ):
        if getattr(options, name) not in (None, *allowed):
            raise ValueError(
                f"{name} must be one of {', '.join(allowed)}, not "
                f"{getattr(options, name)!r}."
            )
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            variables = _variables(path, options)
            if MARK in variables:
                return _ours(variables, options)
            read = plants.plant_in if plants.holds_plant(variables) else system_from
            read = gain_in if holds_gain(variables) else read
            found = read(variables, options)
    except (ValueError, TypeError, OverflowError, MemoryError) as error:
        raise ValueError(f"Can't read {path}. {error}") from error
    for note in filter(None, (each.note for each in variables.values())):
        warn(f"In {path}: {note}", Note)
    return found


def _variables(path: Path, options: Options) -> Variables:
    if path.is_file() and path.stat().st_size == 0:
        raise Refusal("The file is empty.")
    with damage_named("a file that can be opened"):
        what, reader = _reader(path, options)

    def guarded(variable: Variable) -> Variable:
        return variable._replace(load=damage_named(what)(variable.load))

    with damage_named(what):
        return {name: guarded(variable) for name, variable in reader(path).items()}


def _reader(path: Path, options: Options) -> tuple[str, Any]:
    suffix = path.suffix.lower()
    if path.is_dir():
        return "a folder of matrices", functools.partial(read_in_child, "matrix_market")
    if suffix == ".npz":
        return "a .npz file", read_archive
    with unpacked(path) as file:
        start = file.read(4096)
    if start[:1] in b"#%" and b" name: " in start and b" type: " in start:
        return "a text file from Octave", read_octave
    if suffix in _TABLES or path.name.lower().endswith(".csv.gz"):
        if options.time_axis == "last":
            raise Refusal(
                "A table has a row for each time, so time_axis can't be 'last'."
            )
        return "a table", lambda path: read_table(path, options.names)
    if _HDF5 in (start[:8], start[512:520]):
        return "an HDF5 file", functools.partial(read_in_child, "hdf5")
    if start.startswith(b"Octave-1"):
        raise Refusal("It is in Octave's binary format. Save it with the option -v7.")
    is_version_5 = start[126:128] in (b"IM", b"MI") and 0 not in start[:4]
    if not is_version_5 and suffix != ".mat":
        raise Refusal(
            "Its extension is not .mat, .npz, .csv or .xlsx. For Matrix Market files, "
            "give their folder."
        )
    if not is_version_5 and 0 not in start[:4]:
        raise Refusal("It is not a MATLAB file, or its start is damaged.")
    return "a MATLAB file", functools.partial(read_in_child, "matlab")


def _ours(variables: Variables, options: Options) -> Loaded:
    if options.time_axis == "last" or options.names:
        raise Refusal(
            "It is in ltvjax's own format, to which time_axis and names don't apply."
        )
    system = decode(
        {name: each.load() for name, each in variables.items()}, options.interpolation
    )
    if callable(system) and any(options):
        raise Refusal("It holds a gain or a layer, to which no option applies.")
    if isinstance(system, LPVSystem) and options.interpolation:
        raise Refusal(_ONLY_A_HORIZON)
    if isinstance(system, DiscreteSystem) and options.interpolation:
        raise Refusal("It is a discrete model, to which interpolation does not apply.")
    return Loaded(
        with_periodicity(on_horizon(system, options.horizon), options.periodic),
        {"all": "ltvjax's own format"},
        [],
    )


def on_horizon(system: Any, horizon: tuple[float, float] | None) -> Any:
    if horizon is None:
        return system
    if isinstance(system, LPVSystem):
        return plants.rebuilt_plant(system, horizon)
    if isinstance(system, DiscreteSystem):
        return steps_between(system, horizon)
    require_ends_in_place(named_ends(system), (system.t0, system.t1), horizon)
    return rebuilt(system, t0=horizon[0], t1=horizon[1])
