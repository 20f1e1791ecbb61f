"""The search for the least order that meets a tolerance."""

import numpy as np

from .._base.results import Status, is_failure, worst
from .reducer import Outcome, Reducer

# The best error is typically this many times its lower bound.
_FIRST_GUESS = 2.5


def least_order(reducer: Reducer, rtol: float, fewest: int = 1) -> Outcome:
    """A model that meets `rtol`, where one state fewer does not.

    The lower bounds rule out small orders, and predict the rest once a trial has
    shown how far the error lies above them. An earlier search may have found that
    the `fewest` states are needed, and those are then tried first.
    """
    bounds = np.asarray(reducer.bounds())
    if not np.isfinite(bounds).all():
        return reducer.reduce(1)
    n, target = len(bounds) - 1, rtol * bounds[0]

    def first_within(factor: float) -> int:
        return int(np.argmax(factor * bounds <= target))

    missed, high, best = min(fewest, n) - 1, n + 1, None
    factor = 1.0 if missed else _FIRST_GUESS
    while (
        low := max(missed + 1, first_within(1.0) * (missed > 0 or best is not None))
    ) < high:
        order = int(np.clip(first_within(factor), low, high - 1))
        outcome = reducer.reduce(order, rtol)
        if not np.isfinite(outcome.norm):
            return outcome
        target = rtol * float(outcome.norm)
        if outcome.error <= target and not is_failure(outcome.status):
            best, high = outcome, order
        elif best is None and (order == n or bounds[order] <= 1e-6 * target):
            return outcome._replace(
                status=worst(outcome.status, Status.tolerance_not_met)
            )
        else:
            missed = order
        if bounds[order] > 0 and np.isfinite(outcome.error):
            factor = min(float(outcome.error) / bounds[order], 30 * factor)
    assert best is not None
    return best
