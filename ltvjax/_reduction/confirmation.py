"""Reducing a system through its stand-ins, each confirmed by the next."""

import math
from typing import Any

import numpy as np

from .._analysis.norms import measure
from .._propagation.paths import stand_ins
from .._propagation.subspace import StandIn
from .._results import RESULTS, is_failure
from .._systems.coefficients import replace
from .._systems.system import LTVSystem
from .._tracing import as_float
from .assembly import assemble
from .attempt import Attempt, Request, error_floor, width_for
from .in_closed_form import ConstantReducer
from .on_grid import GridReducer
from .order import least_order
from .result import Reduction


def reduce_stand_ins(
    system: LTVSystem, request: Request, order: int | None, rtol: float | None
) -> tuple[Reduction, Any]:
    """Reduce a stand-in, until the next and better one confirms the error."""
    if request.traced:
        candidates = iter([StandIn(system)])
    else:
        candidates = stand_ins(system, 1e-3 * (rtol or 0.1), order or 0)
    candidate = next(candidates)
    while True:
        attempt = _attempt(candidate.system, request, order, rtol)
        reduction = assemble(system, candidate, attempt, order)
        if candidate.right is None:
            return reduction, attempt.measured.reached
        request.progress.restart("Checking on a larger subspace", 1)
        better = next(candidates, None)
        if better is None:
            if not is_failure(attempt.result):
                reduction = replace(reduction, result=RESULTS.unsettled)
            return reduction, attempt.measured.reached
        if not is_failure(attempt.result):
            sizes = measure(better.system, (reduction.rom,), error_rtol=2e-3).sizes
            norm, error = np.asarray(sizes)
            slack = 3e-3 * attempt.error + 0.03 * error_floor() * attempt.norm
            if (
                abs(error - attempt.error) <= slack
                and error <= (rtol or math.inf) * norm
            ):
                return remeasured(reduction, norm, error), attempt.measured.reached
        candidate = better


def _attempt(
    system: LTVSystem, request: Request, order: int | None, rtol: float | None
) -> Attempt:
    kind = ConstantReducer if request.method._keeps_constant else GridReducer
    if request.initial is not None and request.initial.order > system.order:
        # The stand-in has fewer states than are wanted, so all of it is kept.
        request = request._replace(initial=None)
    reducer = kind(system, request)
    if order is not None:
        order = min(order, system.order)
        padded = not request.traced and request.initial is None
        return reducer.attempt(
            order, width_for(order, system.order) if padded else order
        )
    assert rtol is not None
    (norm,), result, _ = measure(system, (), request.stiffness)
    if is_failure(result):
        return reducer.attempt(1, 1)
    return least_order(reducer, float(norm), rtol)


def remeasured(reduction: Reduction, norm: float, error: float) -> Reduction:
    errors = np.asarray(reduction.history.error)
    errors = errors * (error / float(reduction.error) if reduction.error > 0 else 1.0)
    return replace(
        reduction,
        norm=as_float(norm),
        error=as_float(error),
        relative_error=as_float(error / (norm or 1.0)),
        lower_bound=as_float(min(float(reduction.lower_bound), error)),
        history=replace(reduction.history, error=as_float(errors)),
    )
