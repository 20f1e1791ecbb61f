"""The seam: whether a system is worked on itself, or through a small stand-in.

Everything past this module sees a dense system of modest size, and never needs to
know which it was given.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._memory import STEP_MATRICES, fits
from .._results import RESULTS, AccuracyWarning
from .._systems.system import LTVSystem, is_constant
from .._tracing import is_traced, single_precision
from .dense import to_dense
from .subspace import StandIn, stand_in

_Value = TypeVar("_Value")

_LEVELS = 5
_SMALL = 64
# Up to this size the dense path is affordable, and the last resort.
_MODERATE = 400
_LARGEST_DENSE = 1000
_STIFF = 3000.0


def _wants_stand_in(system: LTVSystem) -> bool:
    """Large systems do, and stiff ones: most of their modes die unseen."""
    if is_traced(system) or system.order <= _SMALL:
        return False
    if system.order > _MODERATE:
        return True
    return not is_constant(system) and (to_dense(system).stiffness or 0) > _STIFF


def stand_ins(
    system: LTVSystem, rtol: float, order: int = 0, x0: np.ndarray | None = None
) -> Iterator[StandIn]:
    """Ever better stand-ins, ending with the system itself if that is affordable."""
    if not _wants_stand_in(system):
        yield StandIn(system)
        return
    affordable = system.order <= _LARGEST_DENSE and fits(system.order, STEP_MATRICES)
    rtol = max(rtol, 1e-4) if single_precision() else rtol
    found = False
    for level in range(_LEVELS):
        try:
            candidate = stand_in(system, level, rtol, order, x0)
        except (FloatingPointError, RuntimeError, ValueError):
            # A shift met an eigenvalue, or the projection left E singular.
            continue
        if affordable and candidate.system.order > 0.7 * system.order:
            break
        found = True
        yield candidate
    if affordable or not found:
        yield StandIn(system)


def settled(
    candidates: Iterator[StandIn],
    evaluate: Callable[[StandIn], _Value],
    agree: Callable[[_Value, _Value], bool],
) -> _Value:
    """Evaluate on stand-ins until two in a row agree."""
    values: list[_Value] = []
    for candidate in candidates:
        values.append(evaluate(candidate))
        if candidate.right is None or (len(values) > 1 and agree(*values[-2:])):
            return values[-1]
    warnings.warn(RESULTS[RESULTS.unsettled], AccuracyWarning, stacklevel=3)
    return values[-1]


def close(a: object, b: object, rtol: float) -> bool:
    """Whether two arrays agree, against the largest entry."""
    first, second = np.asarray(a), np.asarray(b)
    rtol = max(rtol, 1e-3) if single_precision() else rtol
    return bool(np.abs(first - second).max() <= rtol * np.abs(second).max())
