"""Periodic systems whose periods differ, on one that they share."""

from typing import Any

import numpy as np

from .._base.memory import require_room
from .._base.precision import namespace_of
from .base import System, named_coefficients
from .coefficients import replace
from .discrete import DiscreteSystem
from .period import Period, Repeats
from .system import LTVSystem


def aligned(first: Any, second: Any) -> tuple[Any, Any]:
    """If one's period is a multiple of the other's, both on the longer."""
    if not all(isinstance(x, System) and x.periodic for x in (first, second)):
        return first, second
    return _on_period_of(first, second), _on_period_of(second, first)


def _on_period_of(system: Any, other: Any) -> Any:
    count = Period(system.t0, system.t1).times_in(other.t1 - other.t0)
    if count < 2:
        return system
    if isinstance(system, LTVSystem):
        return continued(system, system.t0 + (other.t1 - other.t0))

    def tiled(part: Any) -> Any:
        if np.ndim(values := getattr(part, "values", 0)) < 2:
            return part
        require_room(count * np.size(values), f"{count:,} periods", "Use fewer.")
        return replace(part, values=namespace_of(values).concatenate([values] * count))

    parts = {name: tiled(x) for name, x in named_coefficients(system).items()}
    return replace(system, **parts, steps=count * system.steps)


def continued(system: LTVSystem, t1: float) -> LTVSystem:
    """A periodic system up to a later time. Its coefficients repeat by themselves."""
    repeats = Repeats(Period(system.t0, system.t1), system.t0, t1)
    jumps = np.asarray(repeats.tiled(system.breakpoints))
    return replace(system, t1=t1, breakpoints=tuple(jumps[jumps < t1].tolist()))


def duration_of(system: Any) -> float:
    """What a squared norm is divided by."""
    if not system.periodic:
        return 1.0
    return system.steps if isinstance(system, DiscreteSystem) else system.t1 - system.t0
