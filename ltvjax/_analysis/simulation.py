"""Responses in time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from .._propagation.blocks import block_depth, block_solver
from .._propagation.dense import checked, to_dense
from .._propagation.dynamics import Dynamics
from .._propagation.paths import close, settled, stand_ins
from .._propagation.stepping import run
from .._propagation.subspace import StandIn
from .._results import RESULTS
from .._systems.arrays import real_array
from .._systems.checks import check_system, times_within
from .._systems.coefficients import (
    Coefficient,
    Constant,
    Derived,
    as_function,
    prepared,
    replace,
    shape_of,
    tables_in,
)
from .._systems.probing import PROBES, require_finite
from .._systems.system import LTVSystem, require_cover
from .._tracing import (
    as_float,
    compiled,
    frozen,
    has_tracer,
    is_traced,
)


def simulate(
    system: LTVSystem,
    u: Any,
    ts: Any,
    x0: Any = None,
    *,
    stiffness: float | None = None,
) -> Float[Array, "times outputs"]:
    """The outputs at `ts`, time first, with the feedthrough included.

    Args:
        system: The system.
        u: The input: a callable of `t`, a `Sampled`, or a constant vector.
        ts: Sorted times on the horizon.
        x0: The state at `system.t0`, zero by default.
        stiffness: The fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where an explicit
            solver is used unless it is given.
    """
    check_system(system)
    ts, u = times_within(system, ts), _checked_input(system, u, ts)
    x0 = real_array(np.zeros(system.order) if x0 is None else x0, "x0")
    if x0.shape != (system.order,):
        raise ValueError(
            f"x0 has shape {x0.shape}, but there are {system.order} states."
        )
    if not has_tracer(x0) and not np.isfinite(x0).all():
        raise ValueError("x0 has a NaN or infinite entry.")

    def evaluate(candidate: StandIn) -> tuple[Array, RESULTS, Scalar]:
        dynamics, known = to_dense(candidate.system, stiffness)
        start = x0 if candidate.left is None else _project_state(system, candidate, x0)
        return _respond(dynamics, system.D, u, ts, start, block_depth(known))

    if is_traced((system, u, ts, x0)):
        return checked(*evaluate(StandIn(system)))
    candidates = stand_ins(system, 1e-7, x0=np.asarray(x0, float))
    outputs = settled(candidates, evaluate, lambda a, b: close(a[0], b[0], 1e-5))
    return checked(*outputs, system)


def _checked_input(system: LTVSystem, u: Any, ts: Any) -> Coefficient:
    u = as_function(u, "u")
    shape = shape_of(u)
    if len(shape) > 1 or np.prod(shape) != system.num_inputs:
        raise ValueError(
            f"u(t) has shape {shape}, but the system has {system.num_inputs} inputs. "
            "For a table over time, pass ltvjax.Sampled(ts, values)."
        )
    if not is_traced((u, ts)):
        last = min(float(np.max(ts)), system.t1)
        require_cover(u, "u", system.t0, last)
        require_finite({"u": u}, np.linspace(system.t0, last, PROBES))
    return u


@compiled
def _project_state(system: LTVSystem, candidate: StandIn, x0: Array) -> Array:
    assert candidate.left is not None
    state = candidate.left.T @ (x0 if system.E is None else system.E(system.t0) @ x0)
    E = candidate.system.E
    return state if E is None else jnp.linalg.solve(E(system.t0), state)


def _forcing(B: Array, u: Array) -> Float[Array, "n 1"]:
    return B @ jnp.reshape(u, (-1, 1))


@compiled
def _respond(
    dynamics: Dynamics,
    D: Coefficient,
    u: Coefficient,
    ts: Array,
    x0: Array,
    depth: int | None,
) -> tuple[Array, RESULTS, Scalar]:
    dynamics = dynamics.minding(tables_in(u))
    u, D = prepared(u), prepared(D)
    forced = replace(dynamics, B=Derived(_forcing, (dynamics.B, u)))
    states, result, reached = run(block_solver(forced, depth), x0[:, None], ts)

    def output(t: Array, x: Array) -> Array:
        return (dynamics.C(t) @ x + _forcing(D(t), u(t)))[:, 0]

    outputs = jax.vmap(output)(ts, states)
    overflowed = (result == RESULTS.successful) & ~jnp.isfinite(outputs).all()
    return outputs, RESULTS.where(overflowed, RESULTS.overflow, result), reached


def transition(
    system: LTVSystem, t: ScalarLike, tau: ScalarLike
) -> Float[Array, "n n"]:
    """The state transition matrix `φ(t, τ)`, which takes the state at `tau` to `t`."""
    return _between(system, t, tau, impulse=False)


def impulse_response(
    system: LTVSystem, t: ScalarLike, tau: ScalarLike
) -> Float[Array, "outputs inputs"]:
    """The response `h(t, τ) = C(t) φ(t, τ) B(τ)` at `t` to an impulse at `tau`.

    It is zero for `t < tau`. The feedthrough is left out.
    """
    return _between(system, t, tau, impulse=True)


def _between(system: LTVSystem, t: Any, tau: Any, impulse: bool) -> Array:
    check_system(system)
    if jnp.ndim(t) or jnp.ndim(tau):
        raise ValueError("t and tau must be single times. Use jax.vmap for many.")
    times = times_within(system, [t], "t"), times_within(system, [tau], "tau")
    dynamics, stiffness = to_dense(system)
    return checked(
        *_propagate(dynamics, *times, block_depth(stiffness), impulse), system
    )


class _Backwards(eqx.Module):
    """`A` in the time `sign * t`."""

    A: Coefficient
    sign: Scalar

    def __call__(self, t: Scalar) -> Array:
        return self.sign * self.A(self.sign * t)


@compiled
def _propagate(
    dynamics: Dynamics, ts: Array, taus: Array, depth: int | None, impulse: bool
) -> tuple[Array, RESULTS, Scalar]:
    (t,), (tau,), n = ts, taus, dynamics.sizes[0]
    sign = jnp.where((t >= tau) | impulse, 1.0, -1.0)
    ends = jnp.sort(sign * jnp.stack([dynamics.t0, dynamics.t1]))
    free = Dynamics(
        _Backwards(dynamics.A, sign),
        Constant(jnp.zeros((n, 1))),
        Constant(jnp.zeros((1, n))),
        ends[0],
        ends[1],
        sign * dynamics.stops,
        tuple(jnp.where(sign > 0, ts, -ts[::-1]) for ts in dynamics.knots),
    )
    end = jnp.maximum(sign * ts, sign * tau)
    block = dynamics.B(tau) if impulse else as_float(np.eye(n))
    # The solve holds its ends fixed. Two zero terms carry their derivatives instead.
    block = block - (tau - frozen(tau)) * dynamics.A(tau) @ block
    done = run(block_solver(free, depth), block, end, start=sign * tau)
    moved = done.saved[0] + (t - frozen(t)) * dynamics.A(t) @ done.saved[0]
    if impulse:
        moved = jnp.where(t >= tau, dynamics.C(t) @ moved, 0.0)
    return moved, done.result, sign * done.reached
