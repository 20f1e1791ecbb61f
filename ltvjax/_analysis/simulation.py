"""Responses in time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from .._base import tolerances
from .._base.calls import public
from .._base.compiling import kernel
from .._base.engine import to_engine, working_on, xp
from .._base.linalg import adjoint, widened
from .._base.precision import Array, Times, as_array, has_tracer
from .._base.reporting import checked, refused_if
from .._base.results import Status, all_finite, worst
from .._integration.equations import Run, states_equation
from .._integration.stepping import integrate
from .._projection.paths import close, projections_of, settled
from .._projection.subspace import Projection
from .._sampling.dynamics import Dense, forced
from .._sampling.reading import Reading, values_at
from .._sampling.steps import stack_of, to_sequence
from .._sequences.gramians import cross_gramian
from .._sequences.sequence import Sequence
from .._systems.arrays import dense, finite_matrix, require_real
from .._systems.base import System
from .._systems.checks import check_system, steps_within, times_within
from .._systems.coefficients import as_function, as_shape, replace, shape_of
from .._systems.discrete import DiscreteSystem, as_steps, steps_of
from .._systems.periods import duration_of, stacks_in, unrolled
from .._systems.sampled import checked_times
from .._systems.system import LTVSystem, inner_time, require_cover

_TRACED_TIMES = "Past one period, the times of a periodic system must not be traced."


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
    if system.periodic:
        system, ts = _long_enough(system, u, ts)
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
        u, respond = _stepped_input(system, u), _stepped_response
    else:
        ts = times_within(system, ts)
        u, respond = _timed_input(system, u, ts), _timed_response
    steps = steps_of(system) or len(ts)
    with working_on((system, u, ts), steps):
        outputs, status = respond(system, u, ts, stiffness)  # pyright: ignore[reportArgumentType]
        status = worst(status, Status.overflow.unless(all_finite(outputs)))
        return checked(as_array(outputs[:, : system.num_outputs]), status)


def _long_enough(system: Any, u: Any, ts: Any) -> tuple[System, Any]:
    """A periodic system on as many periods as the times, or else the input, reach."""
    period = duration_of(system)
    start = 0 if isinstance(system, DiscreteSystem) else system.t0
    if has_tracer(ts):
        beyond = jnp.max(jnp.asarray(ts)) > start + period
        return unrolled(system, 1), refused_if(ts, beyond, _TRACED_TIMES)
    if not isinstance(system, DiscreteSystem):
        last = system.t1 if ts is None else np.asarray(checked_times(ts))[-1]
        return unrolled(system, max(math.ceil((last - start) / period - 1e-9), 1)), ts
    rows = (
        np.shape(u)[0]
        if not callable(u) and np.ndim(u) > (system.num_inputs > 1)
        else 0
    )
    steps = rows if rows > 1 else system.steps if ts is None else int(np.max(ts)) + 1
    whole = unrolled(system, -(-steps // system.steps))
    tables = stacks_in(whole).items()
    parts = {name: replace(part, values=part.values[:steps]) for name, part in tables}
    return replace(whole, steps=steps, **parts), ts


def _stepped_input(system: DiscreteSystem, u: Any) -> Inexact[Array, "steps m"]:
    steps, m = shape = system.steps, system.num_inputs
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
    steps, u = steps_within(ts, system.steps - 1), to_engine(u)[..., None]
    outputs = step_through(to_sequence(system), u)[:, : system.num_outputs]
    return (outputs + stack_of(system, "D") @ u)[steps, :, 0], Status.successful


@kernel
def step_through(sequence: Sequence, u: Inexact[Array, "steps m 1"]) -> Array:
    """The states are the cross Gramian with a one-state system that holds the input."""
    ones = xp.ones((len(u), 1, 1))
    G = widened(adjoint(u), sequence.G.shape[-1])
    source = Sequence(ones, G, ones, xp.ones((1, sequence.start.shape[1])), ones[0])
    states = cross_gramian(sequence.promoted(source), source.promoted(sequence))
    return adjoint(sequence.H) @ states[:-1]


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
    # The input need not exist beyond the last output.
    reading = Reading(system.t0, max(last, system.t0 + 1e-6 * (system.t1 - system.t0)))
    signal = reading.table(u, "u") if system.num_inputs else None
    times = to_engine(ts)

    def evaluate(candidate: Projection) -> tuple[Array, Any]:
        states, status = states_at(candidate.dense, signal, reading, times)
        if candidate.right is not None:
            return candidate.dense.dynamics.C(times) @ states, status
        return values_at(system.C, ts, "C") @ states, status

    candidates = projections_of(system, tolerances.PROJECTION, stiffness=stiffness)
    outputs, status = settled(candidates, evaluate, lambda a, b: close(a, b, 1e-5))
    direct = values_at(system.D, ts, "D") @ values_at(u, ts, "u")
    return (outputs + direct)[..., 0], status


def states_at(system: Dense, signal: Any, reading: Reading, ts: Array) -> Run:
    """From the sum of the initial states, under an input that `reading` has read."""
    dynamics = forced(system.dynamics, signal, reading)
    first = dynamics.start.sum(axis=1, keepdims=True)
    return integrate(
        states_equation(dynamics, system.stiffness), first, ts, dynamics.t0
    )
