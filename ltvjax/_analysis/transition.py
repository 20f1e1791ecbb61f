"""Transition matrices and impulse responses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, ScalarLike

from .._base.calls import public
from .._base.engine import to_engine, working_on, xp
from .._base.loops import scan
from .._base.precision import Array, Scalar, as_array
from .._base.reporting import checked, refused_if
from .._base.results import Status, all_finite, worst
from .._cells.cells import sample, sampling_rule
from .._cells.grid import subdivide
from .._cells.rules import depth_for
from .._integration.equations import states_equation
from .._integration.stepping import integrate
from .._projection.paths import projections_of
from .._sampling.dynamics import to_dense
from .._sampling.steps import stack_of, to_sequence
from .._sampling.tables import Fixed, Table
from .._sequences.sequence import moved
from .._systems.base import System
from .._systems.checks import check_system, steps_within, times_within
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem, steps_of


@public("Finding the transition")
def transition(
    system: System,
    t: ScalarLike,
    tau: ScalarLike,
    *,
    progress: bool | None = None,
) -> Inexact[jax.Array, "n n"]:
    """The state transition matrix `φ(t, τ)`, which takes the state at `tau` to `t`.

    For a discrete system the times are step numbers, with `tau <= t`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.transition(lag, 1.0, 0.0).item(), 4)
        0.3679
    """
    return _between(system, t, tau, impulse=False)


@public("Finding the impulse response")
def impulse_response(
    system: System,
    t: ScalarLike,
    tau: ScalarLike,
    *,
    progress: bool | None = None,
) -> Inexact[jax.Array, "outputs inputs"]:
    """The response `h(t, τ) = C(t) φ(t, τ) B(τ)` at `t` to an impulse at `tau`.

    It is zero for `t < tau`. The feedthrough is left out. For a discrete system the
    times are step numbers, and it is `C[t] φ(t, tau + 1) B[tau]` for `t > tau`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.impulse_response(lag, 1.0, 0.5).item(), 4)
        0.6065
    """
    response = _between(system, t, tau, impulse=True)
    empty = 0 in (system.num_outputs, system.num_inputs)
    return response[: system.num_outputs, : system.num_inputs] if empty else response


def _between(
    system: System, t: ScalarLike, tau: ScalarLike, impulse: bool
) -> jax.Array:
    check_system(system)
    if jnp.ndim(t) or jnp.ndim(tau):
        raise ValueError("t and tau must be single times. Use jax.vmap for many.")
    with working_on((system, t, tau), steps_of(system)):
        method = _stepped if isinstance(system, DiscreteSystem) else _timed
        block, status = method(system, t, tau, impulse)
        status = worst(status, Status.overflow.unless(all_finite(block)))
        return checked(as_array(block), status)


def _stepped(system: Any, t: Any, tau: Any, impulse: bool) -> tuple[Array, Any]:
    last = system.steps - impulse
    (t,), (tau,) = steps_within([t], last, "t"), steps_within([tau], last, "tau")
    F, G, H, *_ = to_sequence(system)

    def step(block: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        k, own = item
        return xp.where((tau + impulse <= k) & (k < t), moved(own, block), block), None

    first = G[tau] if impulse else xp.eye(system.order, dtype=F.dtype)
    block, _ = scan(step, first, (np.arange(system.steps), F))
    if impulse:
        return xp.where(t > tau, H[t].conj().T @ block, 0.0), Status.successful
    message = "A discrete step may be singular, so transition needs tau <= t."
    return refused_if(block, t < tau, message), Status.successful


class _Backwards(eqx.Module):
    """`A` in the time `sign * t`."""

    A: Table
    sign: Scalar

    def __call__(self, times: Array) -> Array:
        return self.sign * self.A(self.sign * times)


def _timed(
    system: Any, t: ScalarLike, tau: ScalarLike, impulse: bool
) -> tuple[Array, Any]:
    t, tau = to_engine(
        (times_within(system, [t], "t"), times_within(system, [tau], "tau"))
    )
    dynamics, stiffness, *_, status = to_dense(system)
    n, sign = system.order, xp.where((t >= tau) | impulse, 1.0, -1.0)[0]
    ends = xp.sort(sign * xp.stack([dynamics.t0, dynamics.t1]))
    free = replace(
        dynamics,
        A=_Backwards(dynamics.A, sign),
        B=Fixed(xp.zeros((n, 1))),
        t0=ends[0],
        t1=ends[1],
        stops=xp.where(xp.isfinite(dynamics.stops), sign * dynamics.stops, np.inf),
        knots=tuple(xp.where(sign > 0, ts, -ts[::-1]) for ts in dynamics.knots),
        scales=dynamics.scales._replace(input_gain=0 * sign),
    )
    first = dynamics.B(tau)[0] if impulse else xp.eye(n)
    end = sign * xp.where(sign * (t - tau) >= 0, t, tau)
    (block,), ran = integrate(
        states_equation(free, stiffness), first, end, sign * tau[0]
    )
    if impulse:
        block = xp.where(t >= tau, dynamics.C(t)[0] @ block, 0.0)
    return block, worst(status, ran)


def impulse_responses(system: Any, ts: np.ndarray) -> Inexact[np.ndarray, "t tau p m"]:
    """At all pairs of the times, or of the step numbers, `ts`: for pictures."""
    with working_on():
        if isinstance(system, DiscreteSystem):
            F, B, C = (stack_of(system, name) for name in "ABC")
            nodes, delay = np.arange(system.steps), 1
        else:
            dense = next(projections_of(system, 1e-8)).dense
            nodes, delay = np.union1d(subdivide(ts, 4), dense.edges), 0
            depth = depth_for(dense.stiffness, len(nodes) / 4)
            F = sample(
                dense.dynamics,
                np.append(nodes, nodes[-1]),
                sampling_rule(depth),
            ).F
            _, B, C = dense.dynamics.at(nodes)
        states = np.zeros((len(ts), *B.shape[1:]), np.result_type(F, B))
        responses = []
        for k, t in enumerate(nodes):
            states[ts == t] = 0 if delay else B[k]
            responses += [C[k] @ states] * bool((ts == t).any())
            states = np.array(moved(F[k], states))
            if delay:
                states[ts == t] = B[k]
        return np.array(responses)
