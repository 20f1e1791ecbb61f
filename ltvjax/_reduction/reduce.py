"""The one verb."""

import math
import warnings
from contextlib import closing
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._analysis.norms import h2_error, measure, require_constant
from .._propagation.dense import checked
from .._propagation.paths import stand_ins
from .._propagation.subspace import StandIn
from .._results import RESULTS, AccuracyWarning, is_failure
from .._systems.checks import (
    check_rival,
    check_system,
    times_within,
    with_all_breakpoints,
)
from .._systems.coefficients import replace, tables_in
from .._systems.system import LTVSystem, rounding_slack
from .._tracing import as_float, has_tracer, is_traced, single_precision
from .assembly import assemble
from .attempt import Attempt, Request, error_floor, width_for
from .in_closed_form import ConstantReducer
from .method import Method, whole_number
from .on_grid import GridReducer
from .order import least_order
from .progress import Progress
from .result import Reduction
from .tsia import TSIA

_SMALLEST_RTOL = 1e-9
_DEFAULT_METHOD = TSIA()


def reduce(
    system: LTVSystem,
    order: int | None = None,
    *,
    rtol: float | None = None,
    method: Method = _DEFAULT_METHOD,
    initial: LTVSystem | None = None,
    ts: Any = None,
    progress: bool = False,
    throw: bool = True,
    stiffness: float | None = None,
    mesh: Mesh | None = None,
) -> Reduction:
    """Find a model with few states whose finite-horizon H2 error is least.

    Args:
        system: The system to reduce.
        order: The number of states to keep.
        rtol: Instead of `order`: find the least order with this relative error.
        method: `TSIA()`, `BalancedTruncation()` or `GradientDescent()`; for a
            constant system also `TimeLimitedBT()` or `TimeLimitedTSIA()`.
        initial: A reduced model for an iterative method to start from, in place of
            balanced truncation.
        ts: Nodes from `t0` to `t1` that fix the grid, which is otherwise chosen and
            refined automatically. The model gets three knots to a cell. Under `jit`,
            `vmap` or `grad`, a time-varying model needs `ts` and `order`.
        progress: Show a progress bar.
        throw: Raise on failure. If false, look at `result` instead.
        stiffness: The fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where it is needed
            above about 500 for each cell and otherwise only saves time.
        mesh: Devices among which to share out the cells.

    Returns:
        The model, its measured error and the course of the iteration.
    """
    check_system(system, values=throw)
    traced = is_traced((system, initial, ts))
    _check_method(system, method, initial, ts)
    order = _checked_order(system, order, rtol, initial, traced)
    if ts is not None:
        ts = _checked_grid(system, ts)
    elif traced and not method.keeps_constant:
        raise ValueError(
            "Under jit, vmap or grad, reduce needs a fixed grid: pass "
            "ts=jnp.linspace(t0, t1, 201), or other nodes."
        )
    if not traced:
        system = with_all_breakpoints(system)
    target = rtol and max(rtol, error_floor() * single_precision())
    with closing(Progress(progress and not traced)) as bar:
        bar.enabled = progress
        request = Request(method, initial, ts, stiffness, mesh, bar, traced)
        reduction, reached = _on_stand_ins(system, request, order, target)
    if initial is not None and not traced and not method.keeps_constant:
        reduction = _or_initial(system, reduction, initial)
    if not traced:
        reduction = _with_warning(reduction, rtol, throw)
    return checked(reduction, reduction.result, reached, system) if throw else reduction


def _on_stand_ins(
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
                return _remeasured(reduction, norm, error), attempt.measured.reached
        candidate = better


def _attempt(
    system: LTVSystem, request: Request, order: int | None, rtol: float | None
) -> Attempt:
    kind = ConstantReducer if request.method.keeps_constant else GridReducer
    if request.initial is not None and request.initial.order > system.order:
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


def _remeasured(reduction: Reduction, norm: float, error: float) -> Reduction:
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


def _or_initial(
    system: LTVSystem, reduction: Reduction, initial: LTVSystem
) -> Reduction:
    """The iteration began from a table of `initial`, which may be a little worse."""
    if is_failure(reduction.result):
        return reduction
    start = replace(initial, D=system.D)
    error = h2_error(system, start)
    if error >= reduction.error:
        return reduction
    tables = tables_in(initial.A)
    reduction = replace(
        reduction, rom=start, ts=tables[0].ts if tables else reduction.ts
    )
    return _remeasured(reduction, float(reduction.norm), float(error))


def _with_warning(reduction: Reduction, rtol: float | None, throw: bool) -> Reduction:
    if is_failure(reduction.result):
        return reduction
    asked = rtol or float(reduction.lower_bound) / (float(reduction.norm) or 1.0) * 3
    message = None if reduction.result == RESULTS.successful else reduction.message
    if single_precision() and asked < error_floor() and reduction.norm > 0:
        message = (
            f"A relative error below {error_floor():g} is more than float32 can aim "
            "for and measure. For float64, call "
            "jax.config.update('jax_enable_x64', True) first."
        )
        if rtol is not None and reduction.relative_error > rtol:
            reduction = replace(reduction, result=RESULTS.inaccurate)
    if message is not None and throw:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return reduction


def _check_method(system: LTVSystem, method: Any, initial: Any, ts: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an object such as ltvjax.TSIA(), not {method!r}."
        )
    name = type(method).__name__
    if initial is not None:
        check_rival(system, initial, "initial")
        if method.iteration() is None:
            raise ValueError(f"{name} does not iterate, so it takes no initial model.")
    if method.keeps_constant:
        require_constant(system, name)
        if initial is not None:
            require_constant(initial, f"The initial model of {name}")


def _checked_order(
    system: LTVSystem, order: Any, rtol: Any, initial: LTVSystem | None, traced: bool
) -> int | None:
    if rtol is not None:
        if order is not None or initial is not None:
            raise ValueError(
                "rtol chooses the order: give it without order or initial."
            )
        if traced:
            raise ValueError(
                "Under jit, vmap or grad, reduce needs a fixed order and a grid: pass "
                "order= and ts= instead of rtol."
            )
        if not 0 < rtol < math.inf:
            raise ValueError(f"rtol must be a positive number, not {rtol}.")
        if rtol < _SMALLEST_RTOL and not single_precision():
            raise ValueError(
                f"The tolerance rtol={rtol:g} can't be met: relative errors below "
                f"{_SMALLEST_RTOL:g} can't be measured."
            )
        return None
    if order is None and initial is None:
        raise ValueError("Say how far to reduce: give an order, or a tolerance rtol.")
    order = whole_number(initial.order if order is None and initial else order, "order")
    if not 1 <= order <= system.order:
        raise ValueError(
            f"The order must be between 1 and {system.order}, the number of states, "
            f"but is {order}."
        )
    if initial is not None and initial.order != order:
        raise ValueError(
            f"initial has order {initial.order}, but the order is {order}."
        )
    return order


def _checked_grid(system: LTVSystem, ts: Any) -> Any:
    ts = times_within(system, ts)
    if len(ts) < 4:
        raise ValueError(f"The grid ts needs at least 4 nodes, but has {len(ts)}.")
    if not has_tracer(ts):
        first, last = np.asarray(ts)[[0, -1]]
        if max(first - system.t0, system.t1 - last) > rounding_slack(
            system.t0, system.t1
        ):
            raise ValueError(
                f"The grid ts runs from {first:g} to {last:g}, but must span the "
                f"horizon [{system.t0:g}, {system.t1:g}]."
            )
    return ts
