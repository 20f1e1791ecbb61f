"""Reducing a continuous system through its projections, each confirmed by the next."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances
from .._base.results import Status, is_failure, worst
from .._projection.paths import on_projections
from .._projection.subspace import Projection
from .._systems.coefficients import replace
from .constant.reducer import ConstantReducer
from .endless.reducer import EndlessReducer
from .order import least_order
from .reducer import Outcome, Reducer, Request, error_floor
from .sequence_reducer import SequenceReducer

# Errors add in squares, and a quick bound is about a third of the error. A projection
# that omits this share of the bound moves the error by the 1 % that can be confirmed.
_UNNOTICED = 0.5


class _Attempt(NamedTuple):
    """A projection's reducer, and its outcome unless it was passed over as too crude.

    `earlier` is the last outcome that there has been.
    """

    projection: Projection
    reducer: Any
    outcome: Outcome | None
    earlier: Outcome | None


def reduce_projections(
    candidates: Iterator[Projection],
    request: Request,
    constant: bool,
    order: int | None,
    rtol: float | None,
) -> tuple[Outcome, Projection]:
    """Reduce a projection, until the next and better one confirms the error."""

    def reduced(attempt: _Attempt) -> _Attempt:
        dense, reducer, earlier = (
            attempt.projection.dense,
            attempt.reducer,
            attempt.earlier,
        )
        if rtol:
            # A cruder projection lacks states, so what missed there will miss here.
            fewest = earlier.order if earlier and not is_failure(earlier.status) else 1
            found = least_order(reducer, rtol, fewest)
        else:
            found = reducer.reduce(min(order or 0, dense.dynamics.order))
        found = found._replace(status=worst(found.status, dense.status))
        return attempt._replace(outcome=found, earlier=found)

    def evaluate(candidate: Projection, last: _Attempt | None) -> tuple[_Attempt, bool]:
        if last and (outcome := _confirmed(last, candidate, request, rtol)):
            return last._replace(outcome=outcome), True
        # A projection with fewer states than the initial model is reduced without it.
        fits = (
            not request.initial
            or request.initial.order <= candidate.dense.dynamics.order
        )
        own, earlier = (
            request if fits else request._replace(initial=None),
            last and last.earlier,
        )
        if constant:
            kind = EndlessReducer if candidate.dense.periodic else ConstantReducer
            reducer = kind(candidate.dense, own)
        else:
            reducer = SequenceReducer.of(candidate.dense, own, earlier)
        attempt = _Attempt(candidate, reducer, None, earlier)
        return attempt if _is_too_crude(candidate, reducer, order) else reduced(
            attempt
        ), False

    last, status = on_projections(candidates, evaluate)
    outcome = last.outcome or reduced(last).outcome
    assert outcome is not None
    return outcome._replace(status=worst(outcome.status, status)), last.projection


def _confirmed(
    last: _Attempt, better: Projection, request: Request, rtol: float | None
) -> Outcome | None:
    """The last outcome with the figures of a `better` projection, if those agree."""
    if (outcome := last.outcome) is None or is_failure(outcome.status):
        return None
    request.progress.restart("Checking on a larger subspace", 1)
    norm, error = np.sqrt(last.reducer.measure(outcome, better.dense).energies)
    missed = outcome.status == Status.inaccurate
    share = tolerances.CONFIRMED_IF_INACCURATE if missed else tolerances.CONFIRMED
    slack = share * outcome.error + 0.03 * error_floor() * outcome.norm
    agrees = abs(error - outcome.error) <= slack and error <= (rtol or math.inf) * norm
    return _remeasured(outcome, norm, error) if agrees else None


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
