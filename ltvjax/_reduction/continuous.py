"""Reducing a continuous system through its projections, each confirmed by the next."""

import math
from collections.abc import Iterator

import numpy as np

from .._base import tolerances
from .._base.results import Status, is_failure, worst
from .._projection.subspace import Projection
from .._systems.coefficients import replace
from .constant.reducer import ConstantReducer
from .order import least_order
from .reducer import Outcome, Reducer, Request, error_floor
from .varying.reducer import GivenGridReducer
from .varying.refinement import RefiningReducer

# Errors add in squares, and a quick bound is about a third of the error. A projection
# that omits this share of the bound moves the error by the 1 % that can be confirmed.
_UNNOTICED = 0.5


def reduce_projections(
    candidates: Iterator[Projection],
    request: Request,
    constant: bool,
    order: int | None,
    rtol: float | None,
) -> tuple[Outcome, Projection]:
    """Reduce a projection, until the next and better one confirms the error."""
    varying = RefiningReducer if request.ts is None else GivenGridReducer
    kind = ConstantReducer if constant else varying
    candidate, outcome = next(candidates), None
    while True:
        n, initial = candidate.dense.dynamics.order, request.initial
        # A projection with fewer states than are wanted is kept whole.
        fits = initial is None or initial.dynamics.order <= n
        reducer = kind(
            candidate.dense,
            request if fits else request._replace(initial=None),
            outcome,
        )
        if _is_too_crude(candidate, reducer, order) and (
            better := next(candidates, None)
        ):
            candidate = better
            continue
        if rtol:
            # A cruder projection lacks states, so what missed there will miss here.
            fewest = (
                1 if outcome is None or is_failure(outcome.status) else outcome.order
            )
            outcome = least_order(reducer, rtol, fewest)
        else:
            outcome = reducer.reduce(min(order or n, n))
        outcome = outcome._replace(status=worst(outcome.status, candidate.dense.status))
        if candidate.right is None:
            return outcome, candidate
        request.progress.restart("Checking on a larger subspace", 1)
        if (better := next(candidates, None)) is None:
            return outcome._replace(
                status=worst(outcome.status, Status.unsettled)
            ), candidate
        if not is_failure(outcome.status):
            norm, error = np.sqrt(reducer.measure(outcome, better.dense).energies)
            missed = outcome.status == Status.inaccurate
            share = (
                tolerances.CONFIRMED_IF_INACCURATE if missed else tolerances.CONFIRMED
            )
            slack = share * outcome.error + 0.03 * error_floor() * outcome.norm
            if (
                abs(error - outcome.error) <= slack
                and error <= (rtol or math.inf) * norm
            ):
                return _remeasured(outcome, norm, error), candidate
        candidate = better


def _is_too_crude(candidate: Projection, reducer: Reducer, order: int | None) -> bool:
    """Whether it omits so much that no better one would confirm a model's error."""
    if not (order and candidate.left_out):
        return False
    bounds = reducer.bounds()
    least = max(bounds[min(order, len(bounds) - 1)], error_floor() * bounds[0])
    return bool(candidate.left_out * bounds[0] > _UNNOTICED * least)


def _remeasured(outcome: Outcome, norm: float, error: float) -> Outcome:
    errors = outcome.history.error * (
        error / outcome.error if outcome.error > 0 else 1.0
    )
    return outcome._replace(
        norm=norm, error=error, history=replace(outcome.history, error=errors)
    )
