"""Whether two systems have one `D`. If not, their H2 distance is infinite."""

from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._base.engine import xp
from .._base.precision import Array, epsilon, has_tracer
from .._base.trees import stop_gradient
from .._sampling.reading import values_at
from .._sampling.steps import stack_of
from .._systems.coefficients import tables_in
from .._systems.discrete import DiscreteSystem

# The share of an entry by which it may differ, and that between a linear table's knots.
_SAME, _BETWEEN_KNOTS = 1e-4, 2e-3
# Knots closer than this share of the horizon stand for a jump, and are not compared.
_RAMP = 2e-6
# Where in an interval it is looked at, so as to miss the zeros of periodic functions.
_GOLDEN = 0.381966

OTHER_FEEDTHROUGH = (
    "The feedthrough D of the two systems differs, so their H2 distance is "
    "infinite. Give the reduced model the D of the full one."
)


def feedthrough_differs(system: Any, rom: Any) -> bool | Array:
    if system.D is rom.D or 0 in (system.num_inputs, system.num_outputs):
        return False
    t0, t1, tables = system.t0, system.t1, tables_in((system.D, rom.D))
    tables, ramp = [x for x in tables if not has_tracer(x.ts)], _RAMP * (t1 - t0)
    edges = np.unique(np.clip(np.concatenate([[t0], *(x.ts for x in tables)]), t0, t1))
    between = (edges[:-1] + _GOLDEN * np.diff(edges))[np.diff(edges) > ramp]
    times = np.append(t0 + (t1 - t0) * (np.arange(91) + _GOLDEN) / 91, between)
    rtol: Any = _SAME
    if lines := [np.asarray(x.ts) for x in tables if x.interpolation == "linear"]:
        # A table for linear lookup is true on its knots, and only close between them.
        knots = max(lines, key=len)
        wide = np.diff(knots, prepend=-np.inf, append=np.inf) > ramp
        knots = knots[wide[:-1] & wide[1:] & (t0 <= knots) & (knots <= t1)]
        rtol = np.repeat([_BETWEEN_KNOTS, _SAME], [len(times), len(knots)])[
            :, None, None
        ]
        times = np.append(times, knots.clip(t0 + ramp, t1 - ramp))
    return differ(feedthrough_at(system, times), feedthrough_at(rom, times), rtol)


def feedthrough_at(system: Any, times: Any) -> Inexact[Array, "times p m"]:
    """A discrete system gives it at every step."""
    if isinstance(system, DiscreteSystem):
        return stop_gradient(stack_of(system, "D"))
    return values_at(stop_gradient(system.D), times, "D")


def differ(
    a: Inexact[Array, "times p m"], b: Inexact[Array, "times p m"], rtol: Any = _SAME
) -> Array:
    """Each entry has its own units. A D may have been tabulated for a file."""
    sizes = xp.maximum(xp.abs(a), xp.abs(b)).max(axis=0)
    largest = sizes.max(initial=0.0)
    allowed = np.maximum(rtol, 1e3 * epsilon()) * sizes + 10 * epsilon() * largest
    return (xp.abs(a - b) > allowed).any()
