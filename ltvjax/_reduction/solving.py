"""One reduction of a system: from the arguments to a reducer, and back to a result."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from .._base import tolerances
from .._base.differentiation import (
    without_derivative,
)
from .._base.engine import working_on
from .._base.precision import (
    Integer,
    Times,
    as_array,
    single_precision,
)
from .._base.reporting import checked
from .._base.results import RESULTS, is_failure, warn, worst
from .._base.trees import stop_gradient
from .._h2.norms import h2_error
from .._projection.paths import projections_of
from .._sampling.dynamics import to_dense
from .._sampling.steps import to_sequence
from .._systems.base import System
from .._systems.checks import optional_grid
from .._systems.coefficients import replace, tables_in
from .._systems.discrete import DiscreteSystem, steps_of
from .._systems.system import is_constant
from .arguments import checked_order
from .assembly import assemble
from .discrete import StepPlan
from .endless.reducer import EndlessReducer
from .methods.method import Method
from .order import least_order
from .progress import Progress
from .projections import reduce_projections
from .reducer import Outcome, Request, against_no_model, error_floor
from .result import Reduction
from .sampled_problem import Sweeps
from .sequence_reducer import SequenceReducer

_NEEDS_GRID = (
    "Under jit or vmap, reduce needs a fixed grid: pass ts=np.linspace(t0, t1, 201), "
    "or other nodes."
)
_DESCENT_DERIVATIVE = (
    "The model that GradientDescent finds has no derivative here, and only the error "
    "that it minimises has one. Use TSIA or TimeLimitedTSIA under jax.grad instead."
)
_FLOAT32 = (
    "A relative error below 0.001 is more than float32 can aim for and measure. For "
    "float64, call jax.config.update('jax_enable_x64', True) first."
)


class Call(NamedTuple):
    """The arguments of `reduce` that hold no array."""

    order: int | None
    rtol: float | None
    method: Method
    progress: bool
    throw: bool
    stiffness: float | None
    mesh: Mesh | None
    # A derivative also feels the states that are barely reached, or barely seen.
    differentiated: bool = False


def _solved(
    call: Call, system: System, initial: Any, ts: Any, traced: bool
) -> tuple[Outcome, Any, int]:
    """The outcome, the projection that it was found on, and the order."""
    order = checked_order(system, call.order, call.rtol, initial, traced)
    ts = optional_grid(system, ts)
    method = call.method
    constant = (
        _is_endless(method, system, initial)
        if system.periodic
        else method._keeps_constant
    )
    if traced and ts is None and not (constant or isinstance(system, DiscreteSystem)):
        raise ValueError(_NEEDS_GRID)
    target = call.rtol and max(call.rtol, error_floor() * single_precision())
    iteration, progress = method._iteration(system), Progress(call.progress and traced)
    request = Request(iteration, initial, ts, call.stiffness, progress)
    outcome, projection = _reduced(call, system, request, constant, order, target)
    verdict = against_no_model(*stop_gradient((outcome.error, outcome.norm)))
    outcome = outcome._replace(status=worst(outcome.status, verdict))
    if iteration is not None and iteration.uses_autodiff:
        outcome = _guarded(outcome, constant)
    return outcome, projection, order or outcome.order


def _is_endless(method: Method, system: System, initial: Any) -> bool:
    """Whether a periodic system is constant, and so gets a constant model."""

    def is_fixed(model: System) -> bool:
        return steps_of(model) == 1 if steps_of(model) else is_constant(model)

    iteration, constant = method._iteration(system), is_fixed(system)
    if not (
        iteration is None or isinstance(iteration, Sweeps) or method._keeps_constant
    ):
        raise ValueError(
            "A periodic system is reduced by TSIA() or BalancedTruncation(). To train "
            "a model further, use H2Loss."
        )
    if initial is not None and not (constant and is_fixed(initial)):
        raise ValueError(
            "A periodic system takes an initial model only if both are constant. To "
            "train another model further, use H2Loss."
        )
    return constant


def reduce_traced(
    call: Call, system: System, initial: System | None, ts: Times | None
) -> Reduction:
    outcome, projection, order = _solved(call, system, initial, ts, traced=True)
    result = assemble(system, outcome, order, projection)
    return checked(result, outcome.status) if call.throw else result


def reduce_plainly(
    call: Call, system: System, initial: System | None, ts: Times | None
) -> tuple[Reduction, Outcome, Any]:
    with (
        working_on() if system.periodic else working_on((), steps_of(system), call.mesh)
    ):
        outcome, projection, order = _solved(call, system, initial, ts, traced=False)
        result = assemble(system, outcome, order, projection)
        if (
            initial is not None
            and outcome.start is not None
            and not is_failure(outcome.status)
        ):
            start = assemble(
                system, outcome._replace(model=outcome.start), order, projection
            )
            result = _or_initial(system, result, replace(start, rom=initial))
    return _reported(call, result, outcome.status), outcome, projection


def _reported(call: Call, result: Reduction, status: Integer) -> Reduction:
    rtol, throw = call.rtol, call.throw
    if is_failure(status):
        return checked(result, status) if throw else result
    if _beyond_single_precision(result, rtol):
        missed = rtol is not None and result.relative_error > rtol
        result = replace(result, result=RESULTS.inaccurate) if missed else result
        if throw:
            warn(_FLOAT32)
        return result
    return checked(result, status) if throw else result


def _reduced(
    call: Call,
    system: Any,
    request: Request,
    constant: bool,
    order: int | None,
    rtol: float | None,
) -> tuple[Outcome, Any]:
    """Read the system into arrays, and reduce those."""
    if isinstance(system, DiscreteSystem):
        request = request._replace(
            initial=(initial := request.initial) and to_sequence(initial)
        )
        kind = EndlessReducer if constant else SequenceReducer
        reducer = kind(StepPlan.of(system, request.initial), request)
        return least_order(reducer, rtol) if rtol else reducer.reduce(order or 0), None
    if request.initial is not None:
        request = request._replace(initial=to_dense(request.initial).dynamics)
    finer = tolerances.FINER_TO_DIFFERENTIATE if call.differentiated else 1
    candidates = projections_of(
        system,
        tolerances.PROJECTION_TO_REDUCE * finer * (rtol or 1),
        order or 0,
        request.stiffness,
        for_bases=not constant,
        drop_idle=not (constant or call.differentiated),
    )
    return reduce_projections(candidates, request, constant, order, rtol)


def _guarded(outcome: Outcome, constant: bool) -> Outcome:
    """Descent is not differentiated. At an optimum, its error needs no more."""
    names = ("model", "error") if constant else ("model",)
    guarded = {
        k: without_derivative(getattr(outcome, k), _DESCENT_DERIVATIVE) for k in names
    }
    return outcome._replace(**guarded)


def _or_initial(system: System, result: Reduction, first: Reduction) -> Reduction:
    """The iteration began from a table of `first.rom`, which may be a little worse."""
    start = replace(first.rom, D=system.D)
    error = float(h2_error(system, start))
    if error >= float(result.error):
        return result
    tables, scale = tables_in(start.A), error / float(result.error)
    return replace(
        result,
        rom=start,
        V=first.V,
        W=first.W,
        ts=tables[0].ts if tables else result.ts,
        error=as_array(error),
        relative_error=as_array(float(result.relative_error) * scale),
        history=replace(
            result.history, error=as_array(np.multiply(result.history.error, scale))
        ),
    )


def _beyond_single_precision(result: Reduction, rtol: float | None) -> bool:
    """The best error is some three times its bound, where there is a quick one."""
    expected = 3 * float(result._single_cut) or float(result.error)
    asked = rtol or expected / (float(result.norm) or 1.0)
    return single_precision() and asked < error_floor() and float(result.norm) > 0
