"""The one verb."""

import warnings
from contextlib import closing
from typing import Any

from jax.sharding import Mesh

from .._analysis.norms import h2_error
from .._propagation.dense import checked
from .._results import RESULTS, AccuracyWarning, is_failure
from .._systems.checks import check_system, with_all_breakpoints
from .._systems.coefficients import replace, tables_in
from .._systems.system import LTVSystem
from .._tracing import is_traced, single_precision
from .arguments import check_method, checked_grid, checked_order
from .attempt import Request, error_floor
from .confirmation import reduce_stand_ins, remeasured
from .method import Method
from .progress import Progress
from .result import Reduction
from .tsia import TSIA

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
    check_method(system, method, initial, ts)
    order = checked_order(system, order, rtol, initial, traced)
    if ts is not None:
        ts = checked_grid(system, ts)
    elif traced and not method._keeps_constant:
        raise ValueError(
            "Under jit, vmap or grad, reduce needs a fixed grid: pass "
            "ts=jnp.linspace(t0, t1, 201), or other nodes."
        )
    if not traced:
        system = with_all_breakpoints(system)
    target = rtol and max(rtol, error_floor() * single_precision())
    with closing(Progress(progress, traced)) as bar:
        request = Request(method, initial, ts, stiffness, mesh, bar, traced)
        reduction, reached = reduce_stand_ins(system, request, order, target)
    if initial is not None and not traced and not method._keeps_constant:
        reduction = _or_initial(system, reduction, initial)
    if not traced:
        reduction = _with_warning(reduction, rtol, throw)
    return checked(reduction, reduction.result, reached, system) if throw else reduction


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
    return remeasured(reduction, float(reduction.norm), float(error))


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
