"""Gramians, cross Gramians and Hankel singular values along the horizon."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._linalg import svd
from .._memory import STEP_MATRICES, require_fit
from .._propagation.dense import checked, stiffest, to_dense
from .._propagation.doubling import doubled, levels_for
from .._propagation.dynamics import Dynamics, side_by_side
from .._propagation.factors import FactorSolver
from .._propagation.panel_solver import stepping_depth
from .._propagation.paths import close, settled, stand_ins
from .._propagation.stepping import outcome, run
from .._propagation.subspace import StandIn
from .._results import RESULTS, first_problem
from .._systems.checks import check_rival, check_system, times_within
from .._systems.system import LTVSystem, is_constant
from .._tracing import as_float, compiled, is_traced, single_precision

_RTOL = 3e-8


class _Stepping(NamedTuple):
    solver: diffrax.AbstractSolver | None = None
    controller: diffrax.AbstractStepSizeController | None = None
    adjoint: diffrax.AbstractAdjoint | None = None

    @property
    def is_stock(self) -> bool:
        """Whether diffrax's own solvers run on the Gramian, not ours on its factor."""
        by_vector_field = isinstance(self.adjoint, diffrax.BacksolveAdjoint)
        return by_vector_field or self.solver is not None or self.controller is not None


_OUR_STEPPING = _Stepping()


def gramians(
    system: LTVSystem,
    ts: Any,
    *,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> tuple[Float[Array, "times n n"], Float[Array, "times n n"]]:
    """The reachability and observability Gramians `(P, Q)`, time first.

    `P(t0) = 0` and `Q(t1) = 0`. With a mass matrix they are the Gramians of the
    state `x`, so `P @ Q` has the squared Hankel singular values as eigenvalues.

    Args:
        system: The system.
        ts: Sorted times on the horizon.
        solver: A diffrax solver for the matrix equation. By default a solver that
            handles any stiffness moves a factor of it, and constant systems take
            a closed form.
        stepsize_controller: A diffrax controller for that solver.
        adjoint: How diffrax differentiates the solve.
    """
    check_system(system)
    return joint_gramians(
        (system,), ts, _Stepping(solver, stepsize_controller, adjoint)
    )


def cross_gramians(
    system: LTVSystem,
    rom: LTVSystem,
    ts: Any,
    *,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> tuple[Float[Array, "times n r"], Float[Array, "times n r"]]:
    """The paper's `(X, Y)`, both n×r and time first. Keywords are as in `gramians`.

    `X' = A X + X Arᵀ + B Brᵀ` from `X(t0) = 0`, and `-Y' = Aᵀ Y + Y Ar + Cᵀ Cr`
    from `Y(t1) = 0`.
    """
    check_system(system)
    check_rival(system, rom)
    stepping = _Stepping(solver, stepsize_controller, adjoint)
    P, Q = joint_gramians((system, rom), ts, stepping)
    return P[:, : system.order, system.order :], Q[:, : system.order, system.order :]


def hankel_singular_values(system: LTVSystem, ts: Any) -> Float[Array, "times n"]:
    """The roots of the eigenvalues of `P(t) Q(t)`, time first and descending.

    They come from Gramian factors, so small ones are accurate too. On the sparse
    path, those too small to resolve are zero.
    """
    check_system(system)
    ts = times_within(system, ts)

    def evaluate(candidate: StandIn) -> Array:
        sigma = _singular_values(*joint_factors((candidate.system,), ts))
        return jnp.pad(sigma, ((0, 0), (0, system.order - sigma.shape[1])))

    if is_traced((system, ts)):
        return evaluate(StandIn(system))
    return settled(stand_ins(system, 1e-7), evaluate, lambda a, b: close(a, b, 1e-5))


@compiled
def _singular_values(L: Array, R: Array) -> Array:
    return jax.lax.map(lambda pair: svd(pair[1].T @ pair[0])[1], (L, R))


def joint_gramians(
    systems: tuple[LTVSystem, ...], ts: Any, stepping: _Stepping = _OUR_STEPPING
) -> tuple[Array, Array]:
    """The Gramians of systems that share their input, and share their output."""
    ts = times_within(systems[0], ts)
    if not stepping.is_stock:
        return _squared(*joint_factors(systems, ts, stepping.adjoint))
    parts, _ = _dense_parts(systems, ts)
    return checked(*_both_ways(_by_stock_solver, parts, ts, stepping), *systems)


@compiled
def _squared(L: Array, R: Array) -> tuple[Array, Array]:
    return L @ L.mT, R @ R.mT


def joint_factors(
    systems: tuple[LTVSystem, ...],
    ts: Array,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> tuple[Array, Array]:
    """Square factors of the `joint_gramians`."""
    parts, stiffness = _dense_parts(systems, ts)
    if all(map(is_constant, systems)):
        method, setting = _in_closed_form, levels_for(stiffness)
    else:
        method, setting = _by_panels, (stepping_depth(stiffness), adjoint)
    return checked(*_both_ways(method, parts, ts, setting), *systems)


def _dense_parts(
    systems: tuple[LTVSystem, ...], ts: Array
) -> tuple[tuple[Dynamics, ...], float | None]:
    require_fit(sum(system.order for system in systems), STEP_MATRICES + 5 * len(ts))
    dense = [to_dense(system) for system in systems]
    return tuple(each.dynamics for each in dense), stiffest(*dense)


@compiled
def _both_ways(
    method: Any, parts: tuple[Dynamics, ...], ts: Array, setting: Any
) -> tuple[tuple[Array, Array], RESULTS, Scalar]:
    L, forward, reached = method(parts, ts, setting)
    R, backward, _ = method(tuple(part.dual() for part in parts), -ts[::-1], setting)
    finite = jnp.isfinite(jnp.sum(L**2) + jnp.sum(R**2)) | (method is _by_stock_solver)
    overflow = RESULTS.where(finite, RESULTS.successful, RESULTS.overflow)
    return (L, R[::-1]), first_problem(forward, backward, overflow), reached


def _by_panels(
    parts: tuple[Dynamics, ...], ts: Array, setting: tuple[int, Any]
) -> tuple[Array, RESULTS, Scalar]:
    solver, start = FactorSolver.start(parts, setting[0], (_RTOL, 1e6))
    done = run(solver, start, ts, adjoint=setting[1], read=lambda y: y.L)
    return done.saved, done.result, done.reached


def _in_closed_form(
    parts: tuple[Dynamics, ...], ts: Array, levels: int
) -> tuple[Array, RESULTS, Scalar]:
    joint = side_by_side(parts)
    A, B = joint.A(joint.t0), joint.B(joint.t0)
    factors = jax.lax.map(lambda t: doubled(A, B, t - joint.t0, levels).L, ts)
    return factors, RESULTS.successful, joint.t0


def _lyapunov(t: Any, P: Array, joint: Dynamics) -> Array:
    AP, B = joint.A(t) @ P, joint.B(t)
    return AP + AP.T + B @ B.T


def _by_stock_solver(
    parts: tuple[Dynamics, ...], ts: Array, stepping: _Stepping
) -> tuple[Array, RESULTS, Scalar]:
    joint = side_by_side(parts)
    rtol = 1e-5 if single_precision() else 1e-10
    controller = stepping.controller or diffrax.PIDController(rtol, 1e-3 * rtol)
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        jumps = jnp.sort(joint.stops) if len(joint.stops) else None
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    fixed = isinstance(controller, diffrax.ConstantStepSize)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_lyapunov),
        stepping.solver or diffrax.Tsit5(),
        joint.t0,
        joint.t1,
        (joint.t1 - joint.t0) / 1024 if fixed else None,
        as_float(np.zeros((joint.sizes[0],) * 2)),
        joint,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        adjoint=stepping.adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=2**17,
        throw=False,
    )
    return jnp.asarray(solution.ys), outcome(solution.result, parts, joint.t0), joint.t0
