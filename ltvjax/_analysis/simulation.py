"""Responses in time."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from .._propagation.blocks import BlockSolver
from .._propagation.dense import checked, to_dense
from .._propagation.dynamics import Dynamics, stops_of
from .._propagation.paths import close, settled, stand_ins
from .._propagation.scales import depth_for, scales_of
from .._propagation.stepping import FEWEST_CELLS, outcome, run
from .._propagation.subspace import StandIn
from .._results import RESULTS
from .._systems.arrays import real_array
from .._systems.checks import check_system, times_within
from .._systems.probing import PROBES, require_finite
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
from .._systems.system import LTVSystem, require_cover
from .._tracing import (
    as_float,
    compiled,
    frozen,
    has_tracer,
    is_traced,
    single_precision,
)

# Beyond this stiffness, panels cost less than explicit steps held back by stability.
_EXPLICIT_LIMIT = 3e4


def _rtol() -> float:
    return 1e-5 if single_precision() else 1e-9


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
        stiff = known is not None and known > _EXPLICIT_LIMIT
        depth = depth_for(known, FEWEST_CELLS / 4) if stiff else None
        start = x0 if candidate.left is None else _project_state(system, candidate, x0)
        return _respond(dynamics, system.D, u, ts, start, depth)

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
    knots = [stops_of(table.ts, table.interpolation) for table in tables_in(u)]
    u, D = prepared(u), prepared(D)
    forced = replace(
        dynamics,
        B=Derived(_forcing, (dynamics.B, u)),
        stops=jnp.concatenate([dynamics.stops, *knots]),
    )
    if depth is None:
        states, result, reached = _explicitly(forced, ts, x0[:, None])
    else:
        solver = BlockSolver.start(forced, depth, 10 * _rtol())
        done = run(solver, x0[:, None], ts, span=(forced.t0, ts[-1]))
        states, result, reached = done.saved, done.result, done.reached

    def output(t: Array, x: Array) -> Array:
        return (dynamics.C(t) @ x + _forcing(D(t), u(t)))[:, 0]

    outputs = jax.vmap(output)(ts, states)
    overflowed = (result == RESULTS.successful) & ~jnp.isfinite(outputs).all()
    return outputs, RESULTS.where(overflowed, RESULTS.overflow, result), reached


def _explicitly(
    forced: Dynamics, ts: Array, x0: Array
) -> tuple[Array, RESULTS, Scalar]:
    """Tsit5, in units of state and time that make its tolerances mean the same."""
    scales, length = scales_of(forced), forced.t1 - forced.t0
    size = (
        scales.typical_state(length) + jnp.abs(scales.weights * frozen(x0)[:, 0]).max()
    )
    unit = jnp.where(size > 0, size, 1.0) / scales.weights[:, None]

    def field(t: Any, z: Array, args: None) -> Array:
        return (forced.A(t) @ (unit * z) + forced.B(t)) / unit

    controller = diffrax.PIDController(_rtol(), _rtol() / 10, dtmax=length / 128)
    jumps = frozen(jnp.sort(forced.stops)) if len(forced.stops) else None
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        forced.t0,
        ts[-1],
        length / (1000 + scales.rate * length),
        x0 / unit,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(t1=True)]
        ),
        stepsize_controller=diffrax.ClipStepSizeController(controller, jump_ts=jumps),
        max_steps=2**19,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    reached, last = solution.ts[1][0], solution.ys[1]
    huge = jnp.abs(last).max() > jnp.finfo(last.dtype).max ** 0.8
    result = RESULTS.where(
        huge, RESULTS.overflow, outcome(solution.result, (forced,), reached)
    )
    return unit * solution.ys[0], result, reached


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
    depth = depth_for(stiffness, FEWEST_CELLS / 4)
    return checked(*_propagate(dynamics, *times, depth, impulse), system)


class _Backwards(eqx.Module):
    """`A` in the time `sign * t`."""

    A: Coefficient
    sign: Scalar

    def __call__(self, t: Scalar) -> Array:
        return self.sign * self.A(self.sign * t)


@compiled
def _propagate(
    dynamics: Dynamics, ts: Array, taus: Array, depth: int, impulse: bool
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
    )
    span = sign * tau, jnp.maximum(sign * t, sign * tau)
    block = dynamics.B(tau) if impulse else as_float(np.eye(n))
    # The solve holds its ends fixed. Two zero terms carry their derivatives instead.
    block = block - (tau - frozen(tau)) * dynamics.A(tau) @ block
    done = run(BlockSolver.start(free, depth, 10 * _rtol()), block, span=span)
    moved = done.saved[0] + (t - frozen(t)) * dynamics.A(t) @ done.saved[0]
    if impulse:
        moved = jnp.where(t >= tau, dynamics.C(t) @ moved, 0.0)
    return moved, done.result, sign * done.reached
