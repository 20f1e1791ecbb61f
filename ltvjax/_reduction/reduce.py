"""The one verb."""

import warnings
from contextlib import closing
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._analysis.norms import h2_error
from .._differentiation import moving_like, without_derivative
from .._engine import JAX, engine, frozen, running_on, working_on, xp
from .._precision import as_array, single_precision
from .._propagation.paths import stand_ins
from .._propagation.sparse.shadow import known_values, shadows
from .._reporting import checked
from .._results import RESULTS, AccuracyWarning, Status, is_failure
from .._sampling.dynamics import to_dense
from .._sampling.steps import to_sequence
from .._systems.base import System
from .._systems.checks import check_system, optional_grid
from .._systems.coefficients import replace, tables_in
from .._systems.discrete import DiscreteSystem, steps_of
from .arguments import check_method, checked_order
from .assembly import assemble
from .continuous import reduce_stand_ins
from .discrete import DiscreteReducer
from .methods.method import Method
from .methods.tsia import TSIA
from .order import least_order
from .progress import Progress
from .reducer import Outcome, Request, error_floor
from .result import Reduction
from .varying.projection import KNOTS_PER_CELL

_DEFAULT_METHOD = TSIA()
# A stand-in keeps singular values down to this share of those that the model drops.
_MARGIN = 1e-4
_LARGE_DERIVATIVE = (
    "The reduction of a large sparse system has derivatives of its error, relative "
    "error and norm, but not of its model."
)
_DESCENT_DERIVATIVE = (
    "The model that GradientDescent finds has no derivative here, and only the error "
    "that it minimises has one. Use TSIA or TimeLimitedTSIA under jax.grad instead."
)


def reduce(
    system: System,
    order: int | None = None,
    *,
    rtol: float | None = None,
    method: Method = _DEFAULT_METHOD,
    initial: System | None = None,
    ts: Any = None,
    progress: bool = False,
    throw: bool = True,
    stiffness: float | None = None,
    mesh: Mesh | None = None,
) -> Reduction:
    """Find a model with few states whose finite-horizon H2 error is least.

    Args:
        system: The system to reduce, continuous or discrete.
        order: The number of states to keep.
        rtol: Instead of `order`: find the least order with this relative error.
        method: `TSIA()`, `BalancedTruncation()` or `GradientDescent()`; for a
            constant system also `TimeLimitedBT()` or `TimeLimitedTSIA()`.
        initial: A reduced model for an iterative method to start from, in place of
            balanced truncation.
        ts: Nodes from `t0` to `t1` that fix the grid, which is otherwise chosen and
            refined automatically. The model gets three knots to a cell. Under `jit`,
            `vmap` or `grad`, a time-varying model needs `ts` and `order`. A discrete
            system takes no grid.
        progress: Show a progress bar.
        throw: Raise on failure. If false, look at `result` instead.
        stiffness: The fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where it is needed
            above about 500 for each cell and otherwise only saves time.
        mesh: Devices among which to share out the cells, or the steps.

    Returns:
        The model, its measured error and the course of the iteration.
    """
    check_system(system)
    check_method(system, method, initial)
    if known := known_values((system,) if initial is None else (system, initial)):
        if initial is not None:
            raise TypeError("Under jax.grad, a large sparse system takes no `initial`.")
        same: Any = dict(method=method, throw=throw, stiffness=stiffness, mesh=mesh)
        plain = reduce(
            known[0], order, rtol=rtol, ts=frozen(ts), progress=progress, **same
        )
        return _differentiable(plain, system, known[0], same)
    with working_on((system, initial, ts), system.order, steps_of(system), mesh):
        traced = engine().traced
        order = checked_order(system, order, rtol, initial, traced)
        target = rtol and max(rtol, error_floor() * single_precision())
        iteration = method._iteration(system)
        with closing(Progress(progress, traced)) as bar:
            request = Request(iteration, initial, ts, stiffness, bar)
            outcome, stand_in = _reduced(
                system, request, method._keeps_constant, order, target
            )
        if iteration is not None and iteration.uses_autodiff:
            outcome = _guarded(outcome, method._keeps_constant)
        result, status = (
            assemble(system, outcome, order or outcome.order, stand_in),
            outcome.status,
        )
        if traced:
            # Only what the result's own status might not be noticed to say is raised.
            serious = xp.where(status >= int(Status.ill_conditioned), status, 0)
            return checked(result, serious) if throw else result
    if is_failure(status):
        return checked(result, status) if throw else result
    if initial is not None and outcome.nodes is not None:
        result = _or_initial(system, result, initial)
    if _beyond_single_precision(result, rtol):
        missed = rtol is not None and result.relative_error > rtol
        result = replace(result, result=RESULTS.inaccurate) if missed else result
        if throw:
            warnings.warn(_FLOAT32, AccuracyWarning, stacklevel=2)
        return result
    return checked(result, status) if throw else result


def _differentiable(
    plain: Reduction, system: Any, known: Any, options: dict[str, Any]
) -> Reduction:
    """`plain`, whose figures move as those of the same reduction of the shadow do.

    Holding the model still would be cheaper. But it is only near an optimum, and what
    that leaves in the derivative swamps a small error's own.
    """
    (small,), stiffness = shadows((system,), (known,))
    options = options | dict(stiffness=options["stiffness"] or stiffness)
    order = min(plain.rom.order, small.order)
    nodes = np.union1d(np.unique(plain.ts)[::KNOTS_PER_CELL], [known.t1])
    ts = None if options["method"]._keeps_constant else nodes
    twin = reduce(small, order, ts=ts, **options)
    error, norm = (
        moving_like(plain.error, twin.error),
        moving_like(plain.norm, twin.norm),
    )
    with running_on(JAX):
        zero = without_derivative(moving_like(0.0, error), _LARGE_DERIVATIVE)
    rest = eqx.filter((plain.rom, plain.V, plain.W), eqx.is_inexact_array)
    rom, V, W = eqx.apply_updates(
        (plain.rom, plain.V, plain.W), jax.tree.map(lambda _: zero, rest)
    )
    figures = dict(error=error, norm=norm, relative_error=error / norm)
    return replace(plain, rom=rom, V=V, W=W, **figures)


def _reduced(
    system: Any,
    request: Request,
    constant: bool,
    order: int | None,
    rtol: float | None,
) -> tuple[Outcome, Any]:
    """Read the system at the door, and reduce what comes of it."""
    initial, ts = request.initial, optional_grid(system, request.ts)
    if isinstance(system, DiscreteSystem):
        request = request._replace(initial=initial and to_sequence(initial))
        reducer = DiscreteReducer(to_sequence(system), request)
        return least_order(reducer, rtol) if rtol else reducer.reduce(order or 0), None
    if ts is None and engine().traced and not constant:
        raise ValueError(
            "Under jit, vmap or grad, reduce needs a fixed grid: pass "
            "ts=np.linspace(t0, t1, 201), or other nodes."
        )
    request = request._replace(initial=initial and to_dense(initial), ts=ts)
    candidates = stand_ins(system, _MARGIN * (rtol or 1), order or 0, request.stiffness)
    return reduce_stand_ins(candidates, request, constant, order, rtol)


def _guarded(outcome: Outcome, constant: bool) -> Outcome:
    """Descent is not differentiated. At an optimum, its error needs no more."""
    names = ("model", "error") if constant else ("model",)
    guarded = {
        k: without_derivative(getattr(outcome, k), _DESCENT_DERIVATIVE) for k in names
    }
    return outcome._replace(**guarded)


def _or_initial(system: System, result: Reduction, initial: System) -> Reduction:
    """The iteration began from a table of `initial`, which may be a little worse."""
    start = replace(initial, D=system.D)
    error = float(h2_error(system, start))
    if error >= float(result.error):
        return result
    tables, scale = tables_in(initial.A), error / float(result.error)
    return replace(
        result,
        rom=start,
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
