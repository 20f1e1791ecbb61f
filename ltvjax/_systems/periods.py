"""A periodic system on several of its periods."""

from typing import Any

import numpy as np

from .._base.memory import require_room
from .._base.precision import namespace_of
from .base import System, named_coefficients
from .coefficients import replace, tables_in
from .discrete import DiscreteSystem
from .repeating import over_periods
from .system import LTVSystem


def unrolled(system: Any, count: int, periodic: bool = False) -> Any:
    """With `count` periods as its horizon, which is a period again if `periodic`."""
    parts = named_coefficients(system)
    if isinstance(system, DiscreteSystem):
        tables = stacks_in(system)
        _require_room(list(tables.values()), count)
        parts |= {k: _tiled(x, count) for k, x in tables.items()}
        return DiscreteSystem(
            **parts, steps=count * system.steps, dt=system.dt, periodic=periodic
        )
    _require_room(tables_in(parts), count)
    t0, t1 = system.t0, system.t1
    parts = {name: over_periods(x, t0, t1, count) for name, x in parts.items()}
    jumps = np.add.outer((t1 - t0) * np.arange(count), system.breakpoints).ravel()
    return LTVSystem(
        **parts,
        t0=t0,
        t1=t1 + (t1 - t0) * (count - 1),
        breakpoints=jumps,
        periodic=periodic,
    )


def stacks_in(system: DiscreteSystem) -> dict[str, Any]:
    """The coefficients that have a value for each step."""
    parts = named_coefficients(system).items()
    return {k: x for k, x in parts if np.ndim(getattr(x, "values", 0)) > 1}


def _tiled(part: Any, count: int) -> Any:
    return replace(
        part, values=namespace_of(part.values).concatenate([part.values] * count)
    )


def _require_room(tables: list[Any], count: int) -> None:
    # A cubic has four coefficients for each value, and finding them takes as many more.
    size = 10 * count * sum(x.values.size for x in tables)
    require_room(size, f"A system of {count:,} periods", "Use fewer.")


def aligned(first: Any, second: Any) -> tuple[Any, Any]:
    """If one's period is a multiple of the other's, both on the longer."""
    if not all(isinstance(x, System) and x.periodic for x in (first, second)):
        return first, second
    lengths = [x.t1 - x.t0 for x in (first, second)]
    counts = [max(lengths) / length for length in lengths]
    first, second = (
        unrolled(x, round(count), True)
        if count > 1.5 and abs(count - round(count)) < 1e-6
        else x
        for x, count in zip((first, second), counts, strict=True)
    )
    return first, second


def duration_of(system: Any) -> float:
    """What a squared norm is divided by."""
    if not system.periodic:
        return 1.0
    return system.steps if isinstance(system, DiscreteSystem) else system.t1 - system.t0
