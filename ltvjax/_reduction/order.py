"""The search for the least order that meets a tolerance."""

import numpy as np

from .._results import RESULTS, is_failure
from .attempt import Attempt, Reducer, width_for

# The best error is typically this many times its lower bound.
_FIRST_GUESS = 2.5


def least_order(reducer: Reducer, norm: float, rtol: float) -> Attempt:
    """An attempt that meets `rtol`, where one state fewer does not.

    The lower bounds rule out small orders, and predict the rest once a trial has
    shown how far the error lies above them.
    """
    bounds, target = np.nan_to_num(np.asarray(reducer.bounds())), rtol * norm
    n = len(bounds) - 1

    def first_within(factor: float) -> int:
        return int(np.argmax(factor * bounds <= target))

    low, high, factor = max(first_within(1.0), 1), n + 1, _FIRST_GUESS
    best = None
    while best is None or low < high:
        order = int(np.clip(first_within(factor), low, high - 1))
        attempt = reducer.attempt(order, width_for(order, n), target)
        exhausted = order == n or bounds[order] <= 1e-6 * target
        if attempt.error <= rtol * attempt.norm and not is_failure(attempt.result):
            best, high = attempt, order
        elif best is None and exhausted:
            result = RESULTS.tolerance_not_met
            result = attempt.result if is_failure(attempt.result) else result
            return attempt._replace(measured=attempt.measured._replace(result=result))
        else:
            low = order + 1
        if bounds[order] > 0 and np.isfinite(attempt.error):
            factor = min(float(attempt.error) / bounds[order], 30 * factor)
    return best
