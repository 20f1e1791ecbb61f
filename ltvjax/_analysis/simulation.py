"""Responses in time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from .._base import tolerances
from .._base.calls import public
from .._base.compiling import kernel
from .._base.doubling import doubled
from .._base.engine import rounding, to_engine, values_are_known, working_on, xp
from .._base.linalg import adjoint, stacked
from .._base.memory import fits, require_room
from .._base.precision import Array, Times, as_array, epsilon, has_tracer
from .._base.reporting import checked, refused_if
from .._base.results import Status, all_finite, worst
from .._base.spectral import paths_of
from .._integration.equations import Run, Transitions, states_equation, stiff_rule
from .._integration.stepping import integrate
from .._projection.paths import MODERATE, close, projections_of, settled
from .._projection.subspace import Projection
from .._sampling.dynamics import Dynamics, forced
from .._sampling.reading import Reading, values_at
from .._sampling.steps import stack_of, to_sequence
from .._sequences.recursion import driven, product_of
from .._sequences.sequence import Sequence, march, moved
from .._systems.alignment import continued
from .._systems.arrays import dense, finite_matrix, require_real
from .._systems.base import System
from .._systems.checks import check_system, steps_within, times_within
from .._systems.coefficients import Constant, as_function, as_shape, replace, shape_of
from .._systems.discrete import DiscreteSystem, as_steps
from .._systems.period import Period
from .._systems.sampled import checked_times
from .._systems.system import LTVSystem, inner_time, require_cover

_TRACED_TIMES = "Past one period, the times of a periodic system must not be traced."
# Up to so many periods are simply stepped through.
_FEW_PERIODS = 16
# The binary digits of a number of periods that a time in float64 can tell.
_DIGITS = 53
# What a discrete simulation holds for each state and port, at each step.
_NUMBERS_PER_STATE = 4


@public("Simulating")
def simulate(
    system: System,
    u: Any,
    ts: Any = None,
    x0: Any = None,
    *,
    stiffness: float | None = None,
    progress: bool | None = None,
) -> Inexact[jax.Array, "times outputs"]:
    """The outputs at `ts`, time first, with the feedthrough included.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.simulate(lag, [1.0], [1.0]).item(), 4)  # a step response
        0.6321

    Args:
        system: The system.
        u: The input: a callable of `t`, a `Sampled`, a constant vector, or `None` for
            zero. For a discrete system, an array with a row for each step, a
            callable of `k`, or a `Sampled`, which is read at the times `k·dt`.
        ts: Sorted times on the horizon. For a discrete system they are step numbers,
            by default all. A periodic system takes any times from `t0` on.
        x0: The state at `system.t0`, zero by default.
        stiffness: The fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where an explicit
            solver is used unless it is given.
        progress: As for `reduce`.
    """
    check_system(system)
    if x0 is not None:
        x0 = dense(finite_matrix(x0, "x0"))
        if x0.shape not in ((system.order,), (system.order, 1)):
            raise ValueError(
                f"x0 has shape {x0.shape}, but there are {system.order} states."
            )
        x0 = (x0 if has_tracer(x0) else np.asarray(x0)).reshape(-1, 1)
    # From here on, the state to start from is the system's one initial state.
    system = replace(system, initial_states=x0, final_outputs=None)
    if isinstance(system, DiscreteSystem):
        steps = _steps_to_take(system, u, ts)
        u, respond = _stepped_input(system, u, steps), _stepped_response
    else:
        ts = _output_times(system, ts)
        u, respond, steps = _timed_input(system, u, ts), _timed_response, len(ts)
    with working_on((system, u, ts), steps):
        outputs, status = respond(system, u, ts, stiffness)  # pyright: ignore[reportArgumentType]
        status = worst(status, Status.overflow.unless(all_finite(outputs)))
        return checked(as_array(outputs[:, : system.num_outputs]), status)


def _steps_to_take(system: DiscreteSystem, u: Any, ts: Any) -> int:
    """A periodic system goes on for as long as the input, or else the times, do."""
    if not system.periodic:
        return system.steps
    if not callable(u) and np.ndim(u) > (system.num_inputs > 1) and len(u) > 1:
        return len(u)
    return system.steps if ts is None or has_tracer(ts) else int(np.max(ts)) + 1


def _output_times(system: Any, ts: Any) -> Array:
    if not system.periodic or ts is None:
        return times_within(system, ts)
    if has_tracer(ts):
        beyond = jnp.max(jnp.asarray(ts)) > system.t1
        return times_within(system, refused_if(ts, beyond, _TRACED_TIMES))
    last = float(np.asarray(checked_times(ts))[-1])
    return times_within(replace(system, t1=max(last, system.t1)), ts)


def _stepped_input(
    system: DiscreteSystem, u: Any, steps: int
) -> Inexact[Array, "steps m"]:
    shape = steps, (m := system.num_inputs)
    size = _NUMBERS_PER_STATE * steps * (system.order + m + system.num_outputs)
    require_room(size, f"A simulation of {steps:,} steps", "Take fewer.")
    if callable(u):
        u = as_steps(u, "u", steps, system.dt).values.reshape(steps, -1)  # pyright: ignore[reportAttributeAccessIssue]
    u = dense(finite_matrix(np.zeros(shape) if u is None else u, "u"))
    u = u if has_tracer(u) else np.asarray(u)
    if u.shape == shape or (m == 1 and u.shape == (steps,)):
        return u.reshape(shape)
    if u.ndim <= 1 and u.size == m:
        return u + np.zeros(shape, u.dtype)
    raise ValueError(
        f"u has shape {u.shape}, but the system has {steps} steps and {m} inputs. Time "
        "is the first axis."
    )


def _stepped_response(
    system: DiscreteSystem, u: Any, ts: Times, stiffness: Any
) -> tuple[Array, Any]:
    """The periods stand side by side, as the columns of one block of states."""
    if system.periodic and has_tracer(ts):
        ts = refused_if(ts, jnp.max(jnp.asarray(ts)) >= len(u), _TRACED_TIMES)
    steps, periods = steps_within(ts, len(u) - 1), -(-len(u) // system.steps)
    u = xp.pad(to_engine(u), ((0, periods * system.steps - len(u)), (0, 0)))
    u = u.reshape(periods, system.steps, system.num_inputs).transpose(1, 2, 0)
    outputs = step_through(to_sequence(system), u)[:, : system.num_outputs]
    outputs = (outputs + stack_of(system, "D") @ u).transpose(2, 0, 1)
    return outputs.reshape(periods * system.steps, -1)[steps], Status.successful


@kernel
def step_through(sequence: Sequence, u: Inexact[Array, "steps m periods"]) -> Array:
    """`x₊ = F x + G u` and `y = Hᴴ x`, from the sum of the initial states.

    Each period starts from `M` times the last one's start, plus what that added.
    """
    added = sequence.G[..., : u.shape[1]] @ u
    recursion = driven(sequence.F, added)
    first = sequence.start.sum(axis=1, keepdims=True).astype(added.dtype)
    if u.shape[-1] > 1:
        M, ends = product_of(sequence.F), recursion.last(xp.zeros_like(added[0]))
        first = march(lambda x, end: moved(M, x) + end, first, ends.T[:-1, :, None])
        first = first[..., 0].T
    return adjoint(sequence.H) @ recursion.states(first)[:-1]


def _timed_input(system: Any, u: Any, ts: Array) -> Any:
    last = system.t1 if has_tracer(ts) else float(np.max(np.asarray(ts)))
    u = np.zeros(system.num_inputs) if u is None else u
    u = as_function(u, "u", inner_time(system.t0, last))
    shape = shape_of(u)
    if len(shape) > 1 or np.prod(shape) != system.num_inputs:
        raise ValueError(
            f"u(t) has shape {shape}, but the system has {system.num_inputs} inputs. "
            "For a table over time, pass ltvjax.Sampled(ts, values)."
        )
    if not has_tracer(ts):
        require_cover(u, "u", system.t0, last)
    if system.initial_states is not None:
        require_real(system.initial_states, "x0")
    return as_shape(u, (system.num_inputs, 1))


def _timed_response(
    system: LTVSystem, u: Any, ts: Array, stiffness: float | None
) -> tuple[Array, Any]:
    last = system.t1 if has_tracer(ts) else float(np.max(np.asarray(ts)))
    repeats = isinstance(u, Constant) and _is_worth_repeating(system, last, len(ts))
    if system.periodic and not repeats:
        system = replace(continued(system, max(last, system.t1)), periodic=False)
    # The input need not exist beyond the last output.
    reading = Reading(system.t0, max(last, system.t0 + 1e-6 * (system.t1 - system.t0)))
    signal = reading.table(u, "u") if system.num_inputs else None
    times = to_engine(ts)
    phases = Period(system.t0, system.t1).wrapped(times) if repeats else times

    def evaluate(candidate: Projection) -> tuple[Array, Any]:
        dynamics, stiffness = candidate.dense[:2]
        solve = _by_periods if repeats else _step_by_step
        driven, read = forced(dynamics, signal, reading)
        states, status = solve(driven, stiffness, times)
        status = worst(status, read)
        if candidate.right is not None:
            return dynamics.C(phases) @ states, status
        return values_at(system.C, ts, "C") @ states, status

    candidates = projections_of(
        system, tolerances.PROJECTION, stiffness=stiffness, outputs=len(ts)
    )
    outputs, status = settled(candidates, evaluate, lambda a, b: close(a, b, 1e-5))
    direct = values_at(system.D, ts, "D") @ values_at(u, ts, "u")
    return (outputs + direct)[..., 0], status


def _step_by_step(dynamics: Dynamics, stiffness: float | None, ts: Array) -> Run:
    first = dynamics.start.sum(axis=1, keepdims=True)
    equation = states_equation(dynamics, stiffness, dynamics.fewest_stops(len(ts)))
    return integrate(equation, first, ts, dynamics.t0)


def _is_worth_repeating(system: LTVSystem, last: float, times: int) -> bool:
    """A period's transition costs as much as `n` periods of one state."""
    n, periods = (
        min(system.order, MODERATE),
        (last - system.t0) / (system.t1 - system.t0),
    )
    return system.periodic and periods > max(n, _FEW_PERIODS) and fits(4 * times * n**2)


def _by_periods(dynamics: Dynamics, stiffness: float | None, ts: Array) -> Run:
    """Under a constant input all periods are alike, so only one is crossed.

    A period takes `[x; 1]` to `M [x; 1]`, and `Mᵏ` comes from the binary digits of `k`.
    """
    n, ends = dynamics.order, xp.stack([dynamics.t0, dynamics.t1])
    counts, phases = xp.divmod(ts - dynamics.t0, dynamics.length)
    order = xp.argsort(phases)
    times = xp.append(dynamics.t0 + phases[order], dynamics.t1)
    equation = Transitions((dynamics,), stiff_rule(stiffness), ends)
    moves, status = integrate(equation, xp.eye(n, n + 1), times, dynamics.t0)

    def join(early: tuple, late: tuple, digit: Array) -> tuple[tuple, None]:
        (M, states), unused = early, xp.floor(counts / digit) % 2 == 0
        states = xp.where(unused, states, M @ states)
        # Powers past the last digit are not needed, and might overflow.
        return (xp.where(2 * digit <= counts.max(), late[0] @ M, M), states), None

    M = stacked(moves[-1], xp.eye(1, n + 1, n))
    first = xp.append(dynamics.start.sum(axis=1), 1)[:, None] + 0 * counts
    if values_are_known():
        # The powers may overflow in a state that stays zero. A slope needs that state.
        M = M * (paths_of(1.0 * (M != 0)) @ (first[:, 0] != 0) > 0)
    (_, states), _ = doubled((M, first), join, 2.0 ** np.arange(_DIGITS))
    # The rounding of `M` adds up over the periods that the system remembers.
    remembered = xp.minimum(counts.max(), 1 / (dynamics.scales.rate * dynamics.length))
    is_lost = rounding() * remembered > max(tolerances.NORM, epsilon() ** 0.5)
    status = worst(status, Status.unsettled.where(is_lost))
    return Run(moves[xp.argsort(order)] @ states.T[..., None], status)
