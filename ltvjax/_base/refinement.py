"""The one loop that makes a computation finer until its result can be trusted.

A *plan* says how finely to compute: the nodes of a grid, the rule that crosses its
cells, or the subspace of a projection. A *residual* is an estimate of an error divided
by its tolerance, so that one is just acceptable. There may be one for each cell, or for
each figure. Most come from the change since the plan before.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .precision import Array, namespace_of

_Plan = TypeVar("_Plan")
_Value = TypeVar("_Value")


def refine(
    plan: _Plan,
    evaluate: Callable[[_Plan, _Value | None], tuple[_Value, Any]],
    finer: Callable[[_Plan, _Value, Any], _Plan | None] | None,
) -> tuple[_Value, Any]:
    """The value on the first plan whose residuals are all acceptable, or on the last.

    The second result says which of the two it is.

    Args:
        plan: The first plan.
        evaluate: From a plan and the value on the plan before, if there was one, the
            value and its residuals.
        finer: From a plan, its value and its residuals, the next plan; or `None` if
            none would help or can be afforded. Without this function the first plan is
            the only one, and its residuals may be traced.
    """
    value, residuals = evaluate(plan, None)
    while finer is not None and not np.all(np.asarray(residuals) <= 1):
        if (following := finer(plan, value, residuals)) is None:
            break
        plan = following
        value, residuals = evaluate(plan, value)
    return value, namespace_of(residuals).all(residuals <= 1)


def residuals_of(gaps: Any, allowed: Any) -> Array:
    """`|gaps| / allowed`. A gap of zero is always acceptable, and NaN never is."""
    known = namespace_of((gaps, allowed))
    gaps = known.abs(gaps)
    return known.where(gaps == 0, 0.0, gaps / known.asarray(allowed))


def doubled_up_to(most: float) -> Callable[[int, Any, Any], int | None]:
    """The `finer` of a plan that is a count, such as the parts of each cell."""
    return lambda count, *_: 2 * count if 2 * count <= most else None
