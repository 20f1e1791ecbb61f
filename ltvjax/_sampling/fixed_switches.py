"""The roots of the switching functions whose values are known, found on the host.

Under a trace they are found once, while tracing, and then cost nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.compiling import compiled
from .._base.engine import HOST, running_on
from .._base.precision import Array, float_type, has_tracer
from .._systems.coefficients import replace
from .._systems.function import Function
from .._systems.period import rounding_slack
from .._systems.programs import UNKNOWN
from .switches import dips, switch_count, switching_values

# The times that are read first, and at once.
_BATCH = 1024
# An interval that may hold a root is cut into so many, while there is room for them.
_PARTS, _ROOM = 8, 2**23


def known_switches(
    function: Function, t0: float, t1: float
) -> Float[np.ndarray, " roots"]:
    """The times of the jumps and corners that no traced value can move."""
    if (repeats := function.repeats) is not None:
        once = replace(function, repeats=None)
        return np.asarray(repeats.tiled(known_switches(once, *repeats.period)))
    marks = [UNKNOWN * has_tracer(x) for x in function.closed_over]
    if not switch_count(function, marks, corners=True):
        return np.zeros(0)
    with jax.core.eval_context():
        values = [
            jnp.zeros(x.shape, x.dtype) if has_tracer(x) else x
            for x in function.closed_over
        ]
    known = replace(function, closed_over=values)

    def g(times: np.ndarray) -> np.ndarray:
        return _in_batches(lambda ts: _switching_values(known, marks, ts), times)

    return _roots(g, t0, t1)


def _roots(g: Callable[[np.ndarray], np.ndarray], t0: float, t1: float) -> np.ndarray:
    """Intervals are cut wherever one of several functions changes sign, or may."""
    values = g(times := np.linspace(t0, t1, _BATCH))
    shortest = rounding_slack(t0, t1) / 4
    while True:
        flips = ((values[1:] > 0) != (values[:-1] > 0)).any(axis=1)
        near: Any = dips(values).any(axis=1)
        is_long = (widths := np.diff(times)) > shortest
        cut = np.flatnonzero((flips | near[1:] | near[:-1]) & is_long)
        if not len(cut) or (len(times) + _PARTS * len(cut)) * values.shape[1] > _ROOM:
            return times[1:][flips]
        more = (
            times[cut, None] + widths[cut, None] * np.arange(1, _PARTS) / _PARTS
        ).ravel()
        times, order = np.unique(np.append(times, more), return_index=True)
        values = np.concatenate([values, g(more)])[order]


@compiled
def _switching_values(function: Function, marks: list[int], times: Array) -> Array:
    return jax.vmap(lambda t: switching_values(function, marks, t, True))(times)


def _in_batches(evaluate: Callable[[np.ndarray], Any], times: np.ndarray) -> np.ndarray:
    """One shape for any number of times keeps it to one compilation."""
    batches = np.resize(times, (-(-len(times) // _BATCH), _BATCH)).astype(float_type())
    with jax.core.eval_context(), running_on(HOST):
        return np.concatenate([evaluate(batch) for batch in batches])[: len(times)]
