"""The one verb."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base import tolerances
from .._base.calls import public
from .._base.differentiation import (
    known_values,
    moving_like,
    refuse_second,
    refusing_derivative,
    with_gradient,
    without_derivative,
)
from .._base.engine import working_on, xp
from .._base.precision import (
    Array,
    Integer,
    Times,
    as_array,
    has_tracer,
    is_traced,
    single_precision,
)
from .._base.reporting import checked
from .._base.results import RESULTS, Status, is_failure, warn, worst
from .._base.trees import stop_gradient
from .._h2.channels import channel_energies
from .._h2.norms import h2_error
from .._h2.plain_gradient import has_constant_bases
from .._h2.weights import weights_for
from .._projection.paths import projections_of
from .._projection.traced import is_large, traced_projections
from .._sampling.dynamics import to_dense
from .._sampling.steps import to_sequence
from .._systems.base import System
from .._systems.checks import check_comparable, check_system, optional_grid
from .._systems.coefficients import replace, tables_in
from .._systems.discrete import DiscreteSystem, steps_of
from .._systems.lpv import LPVSystem, checked_schedules
from .._systems.periods import aligned
from .._systems.system import LTVSystem, with_traced_modules
from .arguments import check_method, checked_order
from .assembly import assemble
from .continuous import reduce_projections
from .coprime import coprime_factors, opened
from .discrete import DiscreteReducer
from .methods.method import Method
from .methods.tsia import TSIA
from .order import least_order
from .periodic.entry import reduce_periodic
from .progress import Progress
from .reducer import Outcome, Request, against_no_model, error_floor
from .result import OnDemand, Reduction
from .scheduled.entry import reduce_plant
from .varying.envelope import plain_gradients

_DEFAULT_METHOD = TSIA()
_LARGE_DERIVATIVE = (
    "The reduction of a large sparse system has derivatives of its error, relative "
    "error and norm, but not of its model."
)
_NEEDS_GRID = (
    "Under jit or vmap, reduce needs a fixed grid: pass ts=np.linspace(t0, t1, 201), "
    "or other nodes."
)
_FIGURE_DERIVATIVE = (
    "Under jax.grad with no ts, the lower bound and the history have no derivative. "
    "Pass a grid ts to differentiate them."
)
# Two reductions whose errors differ by more than this share found different models.
_SAME = 0.02
_ANOTHER_MODEL = (
    "This derivative may be inaccurate: it is that of a second reduction, whose error "
    "is {:.4g} where the first one's is {:.4g}. Pass a grid ts, so that one reduction "
    "gives both, or differentiate h2_error with the model held fixed."
)
_MODEL_DERIVATIVE = (
    "A derivative of the reduced model itself needs a fixed grid: pass "
    "ts=np.linspace(t0, t1, 201), or other nodes. The error and the norm need none."
)
_DESCENT_DERIVATIVE = (
    "The model that GradientDescent finds has no derivative here, and only the error "
    "that it minimises has one. Use TSIA or TimeLimitedTSIA under jax.grad instead."
)


@public("Preparing")
def reduce(
    system: System | LPVSystem,
    order: int | None = None,
    *,
    rtol: float | None = None,
    method: Method = _DEFAULT_METHOD,
    initial: System | None = None,
    ts: Times | None = None,
    progress: bool | None = None,
    throw: bool = True,
    stiffness: float | None = None,
    mesh: Mesh | None = None,
    schedules: Any = None,
    validation: Any = None,
    input_weights: Any = None,
    output_weights: Any = None,
    closed_loop: bool = False,
) -> Reduction:
    """Find a model with few states whose finite-horizon H2 error is least.

    Example:
        >>> result = ltv.reduce(ltv.examples.example1(), rtol=0.01)
        >>> result.rom.order, round(float(result.relative_error), 4)
        (1, 0.0021)

    Args:
        system: The system to reduce, continuous or discrete.
        order: The number of states to keep.
        rtol: Instead of `order`: find the least order with this relative error.
        method: `TSIA()`, `BalancedTruncation()` or `GradientDescent()`; for a
            constant system also `TimeLimitedBT()` or `TimeLimitedTSIA()`.
        initial: A reduced model for an iterative method to start from, in place of
            balanced truncation.
        ts: Nodes from `t0` to `t1` that fix the grid, which is otherwise chosen and
            refined automatically. The model gets three knots to a cell. A time-varying
            model needs `ts` and `order` under `jit` or `vmap`, and for a derivative of
            the model itself. A discrete system takes no grid.
        progress: By default a bar appears after three seconds, in a terminal or a
            notebook. `True` shows it at once and anywhere, and `False` never.
        throw: Raise on failure. If false, look at `result` instead.
        stiffness: The fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where it is needed
            above about 500 for each cell and otherwise only saves time.
        mesh: Devices among which to share out the cells, or the steps.
        schedules: For an `LPVSystem`, the list of schedules to fit one model on. Each
            is anything that its `along` takes.
        validation: More schedules, on which that model is only measured.
        input_weights: A positive factor for each input, or `"equal"` for those that
            make the result independent of their units. The errors are then weighted,
            and the model is in the system's own units.
        output_weights: Likewise for the outputs.
        closed_loop: Reduce the normalised coprime factors, as an unstable plant needs.
            The errors are then theirs, and the model is an open-loop plant.

    Returns:
        The model, its measured error and the course of the iteration.
    """
    call = _Call(order, rtol, method, bool(progress), throw, stiffness, mesh)
    if isinstance(system, LPVSystem):
        schedules = checked_schedules(system, schedules, "schedules")
    else:
        check_system(system)
    if closed_loop and (
        isinstance(system, LPVSystem)
        or initial is not None
        or getattr(method, "_keeps_constant", False)
    ):
        raise ValueError(
            "closed_loop gives a time-varying model of one system. It takes no plant, "
            "no initial model and no method for constant models."
        )
    weights, target = (
        weights_for(system, output_weights, input_weights, schedules),
        system,
    )
    if weights is not None:
        if initial is not None and isinstance(system, System):
            check_comparable(system, initial, "initial")
            initial = weights.applied_to(initial)
        target = weights.applied_to(system)
    target = coprime_factors(target, ts, stiffness) if closed_loop else target
    result = _by_kind(call, target, initial, ts, schedules, validation)
    rom = opened(result.rom, system) if closed_loop else result.rom
    if weights is not None:
        rom = replace(weights.inverse().applied_to(rom), D=aligned(system, rom)[0].D)
        outputs, inputs = map(as_array, weights)
        result = replace(result, output_weights=outputs, input_weights=inputs)
    result = replace(result, rom=rom, closed_loop=bool(closed_loop))
    if has_tracer(result):
        return result
    channels = functools.partial(channel_energies, system, rom, schedules)
    return replace(result, _channels=OnDemand(channels, result.error, portable=False))


def _by_kind(
    call: "_Call", system: Any, initial: Any, ts: Any, schedules: Any, validation: Any
) -> Reduction:
    order, rtol, method, _, throw, stiffness, mesh, _ = call
    if isinstance(system, LPVSystem):
        unused = dict(initial=initial, ts=ts, stiffness=stiffness, mesh=mesh)
        for name in (name for name, value in unused.items() if value is not None):
            raise ValueError(f"The reduction of an LPVSystem takes no {name}.")
        result, status, notes = reduce_plant(
            system, schedules, validation, order, rtol, method
        )
        for note in notes if throw else ():
            warn(note)
        return checked(result, status) if throw else result
    check_method(system, method, initial, ts)
    if schedules is not None or validation is not None:
        raise ValueError("schedules and validation are for an LPVSystem.")
    if system.periodic:
        if is_traced((system, ts)):
            raise TypeError(
                "A periodic system is reduced outside jit, vmap and grad. To train its "
                "model, use H2Loss."
            )
        return _plain(call, system, initial, ts)[0]
    known = isinstance(system, LTVSystem) and known_values((system, initial))
    on_own_grid = ts is None and not method._keeps_constant
    if known and (on_own_grid or is_large(system)):
        return _differentiated(call, system, initial, known, stop_gradient(ts))
    with working_on((system, initial, ts), steps_of(system), mesh) as on:
        if on.traced:
            return _traced(call, system, initial, ts)
    return _plain(call, system, initial, ts)[0]


class _Call(NamedTuple):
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
    call: _Call, system: System, initial: Any, ts: Any, traced: bool
) -> tuple[Outcome, Any, int]:
    """The outcome, the projection that it was found on, and the order."""
    constant = call.method._keeps_constant
    order = checked_order(system, call.order, call.rtol, initial, traced)
    if traced and ts is None and not (constant or isinstance(system, DiscreteSystem)):
        raise ValueError(_NEEDS_GRID)
    target = call.rtol and max(call.rtol, error_floor() * single_precision())
    iteration = call.method._iteration(system)
    progress = Progress(call.progress and traced)
    request = Request(iteration, initial, ts, call.stiffness, progress)
    if system.periodic:
        request = request._replace(ts=optional_grid(system, ts))
        outcome, projection = reduce_periodic(
            system, call.method, request, order, target
        )
    else:
        outcome, projection = _reduced(call, system, request, order, target)
    verdict = against_no_model(*stop_gradient((outcome.error, outcome.norm)))
    outcome = outcome._replace(status=worst(outcome.status, verdict))
    if iteration is not None and iteration.uses_autodiff:
        outcome = _guarded(outcome, constant)
    return outcome, projection, order or outcome.order


def _traced(
    call: _Call, system: System, initial: System | None, ts: Times | None
) -> Reduction:
    outcome, projection, order = _solved(call, system, initial, ts, traced=True)
    result = assemble(system, outcome, order, projection)
    # Only what the result's own status might not be noticed to say is raised.
    serious = xp.where(outcome.status >= int(Status.ill_conditioned), outcome.status, 0)
    return checked(result, serious) if call.throw else result


def _plain(
    call: _Call, system: System, initial: System | None, ts: Times | None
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


def _reported(call: _Call, result: Reduction, status: Integer) -> Reduction:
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


def _differentiated(
    call: _Call,
    system: Any,
    initial: System | None,
    known: tuple[Any, Any],
    ts: Times | None,
) -> Reduction:
    """Under `grad` without `jit`: the plain result, whose norm and error move."""
    if initial is not None and is_large(system):
        raise TypeError("Under jax.grad, a large sparse system takes no `initial`.")
    plain, outcome, found = _plain(call._replace(differentiated=True), *known, ts)
    figures = plain.norm, plain.error
    optimal = call.method._reaches_optimum and initial is None and ts is None

    def again(system: Any, initial: System | None) -> tuple[Array, Array]:
        """The same reduction, traced, on the grid and subspace that were found."""
        (small,), stiffness = traced_projections((system,), known[:1])
        stiffness = call.stiffness or stiffness or found.dense.stiffness
        order = min(plain.rom.order, small.order)
        second = call._replace(
            order=order, rtol=None, progress=False, stiffness=stiffness
        )
        nodes = None if outcome.nodes is None else np.unique(outcome.nodes)
        with working_on((small, initial), mesh=call.mesh):
            traced = _traced(second, small, initial, nodes)
        return _in_proportion(figures, (traced.norm, traced.error))

    if not np.isfinite(figures).all():
        norm, error = figures
    elif optimal and has_constant_bases(found):
        gradients = functools.partial(plain_gradients, outcome, found)
        norm, error = with_gradient(
            figures, gradients, with_traced_modules(system), refuse_second
        )
    else:
        norm, error = again(system, initial)
    reason = _LARGE_DERIVATIVE if is_large(system) else _MODEL_DERIVATIVE
    rom, V, W = refusing_derivative((plain.rom, plain.V, plain.W), error, reason)
    bound, history = refusing_derivative(
        (plain._single_cut, plain.history), error, _FIGURE_DERIVATIVE
    )
    moving = dict(
        _single_cut=bound,
        history=history,
        error=error,
        norm=norm,
        relative_error=error / jnp.where(plain.norm == 0, 1, norm),
    )
    return replace(plain, rom=replace(rom, D=system.D), V=V, W=W, **moving)


def _in_proportion(
    figures: tuple[Array, Array], second: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The norm and error, with the relative slopes of a second reduction's.

    Those are theirs only if that one found the same model.
    """
    (norm, error), seen = figures, jax.lax.stop_gradient(second)
    if (
        not is_traced(seen)
        and not abs(seen[1] - error) <= _SAME * error + error_floor() * norm
    ):
        warn(_ANOTHER_MODEL.format(seen[1], error))
    norm, error = (
        moving_like(own, other * jnp.where(value > 0, own / value, 1))
        for own, other, value in zip(figures, second, seen, strict=True)
    )
    return norm, error


def _reduced(
    call: _Call, system: Any, request: Request, order: int | None, rtol: float | None
) -> tuple[Outcome, Any]:
    """Read the system into arrays, and reduce those."""
    constant = call.method._keeps_constant
    initial, ts = request.initial, optional_grid(system, request.ts)
    if isinstance(system, DiscreteSystem):
        request = request._replace(initial=initial and to_sequence(initial))
        reducer = DiscreteReducer(to_sequence(system), request)
        return least_order(reducer, rtol) if rtol else reducer.reduce(order or 0), None
    request = request._replace(initial=initial and to_dense(initial), ts=ts)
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


_FLOAT32 = (
    "A relative error below 0.001 is more than float32 can aim for and measure. For "
    "float64, call jax.config.update('jax_enable_x64', True) first."
)


def _beyond_single_precision(result: Reduction, rtol: float | None) -> bool:
    asked = rtol or 3 * float(result._single_cut) / (float(result.norm) or 1.0)
    return single_precision() and asked < error_floor() and float(result.norm) > 0
