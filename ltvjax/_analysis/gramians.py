"""Gramians and cross Gramians along the horizon."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._base import tolerances
from .._base.calls import public
from .._base.compiling import compiled, kernel
from .._base.engine import working_on, xp
from .._base.linalg import beside, block_diagonal, stacked
from .._base.loops import scan
from .._base.memory import STEP_MATRICES, require_fit
from .._base.precision import Array, Times, as_array, single_precision
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._base.trees import stop_gradient
from .._cells.constant import factored_span, levels_for, summed_span
from .._cells.rules import Rule
from .._h2.closed_form import joint_matrices
from .._h2.measuring import accurate_rule
from .._h2.steady import one_period
from .._integration.equations import Factors, Gramians, Run
from .._integration.solver import solve, status_of
from .._integration.stepping import integrate
from .._sampling.cellwise import following_jumps
from .._sampling.dynamics import Dense, Dynamics, stiffest, to_dense, with_shared_shapes
from .._sampling.steps import to_sequence
from .._sequences.gramians import stepped_gramians
from .._sequences.sequence import narrowed
from .._systems.base import System
from .._systems.checks import check_comparable, check_system, steps_within, times_within
from .._systems.discrete import DiscreteSystem, steps_of


class _Stepping(NamedTuple):
    solver: diffrax.AbstractSolver | None = None
    controller: diffrax.AbstractStepSizeController | None = None
    adjoint: diffrax.AbstractAdjoint | None = None

    def check(self) -> None:
        kinds = dict(
            solver=diffrax.AbstractSolver,
            stepsize_controller=diffrax.AbstractStepSizeController,
            adjoint=diffrax.AbstractAdjoint,
        )
        for given, (name, kind) in zip(self, kinds.items(), strict=True):
            if given is not None and not isinstance(given, kind):
                raise TypeError(
                    f"{name} must be a diffrax.{kind.__name__}, not {given!r}."
                )

    @property
    def is_stock(self) -> bool:
        """Whether diffrax's own solvers run on the Gramian, not ours on its factor."""
        by_vector_field = isinstance(self.adjoint, diffrax.BacksolveAdjoint)
        return by_vector_field or self.solver is not None or self.controller is not None


@public("Finding the Gramians")
def gramians(
    system: System,
    ts: Times | None = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool | None = None,
) -> tuple[Inexact[jax.Array, "times n n"], Inexact[jax.Array, "times n n"]]:
    """The reachability and observability Gramians `(P, Q)`, time first.

    `P(t0)` and `Q(t1)` are zero, unless there are initial states or final outputs.
    With a mass matrix they are the Gramians of the state `x`, so `P @ Q` has the
    squared Hankel singular values as eigenvalues.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> P, Q = ltv.gramians(lag, [0.0, 1.0])
        >>> round(P[1].item(), 4), Q[1].item()
        (0.4323, 0.0)

    Args:
        system: The system.
        ts: Sorted times on the horizon. For a discrete system they are step numbers,
            by default all from 0 to `steps`.
        solver: A diffrax solver for the matrix equation. By default a solver that
            handles any stiffness moves a factor of it, and constant systems take
            a closed form.
        stepsize_controller: A diffrax controller for that solver.
        adjoint: How diffrax differentiates the solve.
        progress: As for `reduce`.
    """
    check_system(system)
    with working_on((system, ts), steps_of(system)):
        stepping = _Stepping(solver, stepsize_controller, adjoint)
        return checked(*_crossed((system,), ts, stepping))


@public("Finding the cross Gramians")
def cross_gramians(
    system: System,
    rom: System,
    ts: Times | None = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool | None = None,
) -> tuple[Inexact[jax.Array, "times n r"], Inexact[jax.Array, "times n r"]]:
    """The paper's `(X, Y)`, both n×r and time first. Keywords are as in `gramians`.

    `X' = A X + X Arᵀ + B Brᵀ` forwards from `t0`, and `-Y' = Aᵀ Y + Y Ar + Cᵀ Cr`
    backwards from `t1`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> X, Y = ltv.cross_gramians(lag, fast, [1.0])
        >>> round(X.item(), 4)
        0.3167
    """
    check_comparable(system, rom)
    with working_on((system, rom, ts), steps_of(system)):
        stepping = _Stepping(solver, stepsize_controller, adjoint)
        return checked(*_crossed((system, rom), ts, stepping))


def _crossed(
    systems: tuple[Any, ...], ts: Times | None, stepping: _Stepping
) -> tuple[Any, Any]:
    """The blocks of the joint Gramians that pair the first system with the last."""
    n, r = systems[0].order, systems[-1].order
    stepping.check()
    systems = one_period(systems)
    if isinstance(systems[0], DiscreteSystem):
        if any(each is not None for each in stepping):
            raise TypeError(
                "A discrete system's Gramians are sums, and take no solver."
            )
        steps = steps_within(ts, systems[0].steps)
        require_fit(n, 4 * systems[0].steps * r / n, stepped=True)
        both = stepped_gramians(*(to_sequence(systems[k]) for k in (0, -1)))
        found, status = tuple(each[steps] for each in both), Status.successful
    else:
        ts = times_within(systems[0], ts)
        both, status = joint_gramians(dense_parts(systems, len(ts)), ts, stepping)
        found = tuple(each[:, :n, -r:] for each in both)
    overflow = Status.overflow.unless(all_finite(found))
    return tuple(map(as_array, found)), worst(status, overflow)


def dense_parts(systems: tuple[Any, ...], times: int) -> list[Dense]:
    require_fit(sum(system.order for system in systems), STEP_MATRICES + 5 * times)
    return [to_dense(system) for system in systems]


def joint_gramians(
    systems: list[Dense], ts: Array, stepping: _Stepping | None = None
) -> tuple[tuple[Array, Array], Any]:
    """Of systems that share their ports. With `stepping`, diffrax makes the solve."""
    stock = stepping is not None and stepping.is_stock
    parts, stiffness = tuple(each.dynamics for each in systems), stiffest(*systems)
    if not stock and all(each.is_constant for each in systems):
        return _both_ways(_doubled_gramians, systems, parts, ts, levels_for(stiffness))
    if stepping is None:
        return _both_ways(
            _by_steps, systems, parts, ts, accurate_rule(stiffness), Gramians
        )
    parts = tuple(map(with_shared_shapes, parts))
    return _both_ways(
        _by_diffrax, systems, parts, ts, accurate_rule(stiffness), stepping
    )


def joint_factors(systems: list[Dense], ts: Array) -> tuple[tuple[Array, Array], Any]:
    """Square factors of the `joint_gramians`."""
    parts, stiffness = tuple(each.dynamics for each in systems), stiffest(*systems)
    if all(each.is_constant for each in systems):
        return _both_ways(_in_closed_form, systems, parts, ts, levels_for(stiffness))
    return _both_ways(_by_steps, systems, parts, ts, accurate_rule(stiffness))


def _both_ways(
    method: Any,
    systems: list[Dense],
    parts: tuple[Dynamics, ...],
    ts: Times,
    *settings: Any,
) -> tuple[tuple[Array, Array], Any]:
    ts = xp.asarray(ts, parts[0].t0.dtype)
    P, forward = method(parts, ts, *settings)
    Q, backward = method(tuple(part.dual() for part in parts), -ts[::-1], *settings)
    return (P, Q[::-1]), worst(forward, backward, *(each.status for each in systems))


def _tolerances(parts: tuple[Dynamics, ...]) -> np.ndarray:
    """The difference of the parts is of no interest here."""
    return np.where(np.arange(len(parts)), 1e6, tolerances.GRAMIAN)


@kernel
def _by_steps(
    parts: tuple[Dynamics, ...], ts: Array, rule: Rule, kind: Any = Factors
) -> Run:
    return integrate(*kind.start(parts, rule, _tolerances(parts)), ts, parts[0].t0)  # pyright: ignore[reportCallIssue]


@kernel
def _in_closed_form(parts: tuple[Dynamics, ...], ts: Array, levels: int) -> Run:
    A, B, _, start, _ = joint_matrices(parts)

    def at(_: None, t: Array) -> tuple[None, Array]:
        span = factored_span(A, B, t - parts[0].t0, levels, integral=False)
        return None, narrowed(beside(span.L, start + span.X @ start))

    return Run(scan(at, None, ts)[1], xp.asarray(0))


@kernel
def _doubled_gramians(parts: tuple[Dynamics, ...], ts: Array, levels: int) -> Run:
    A, B, _, start, _ = joint_matrices(parts)

    def at(_: None, t: Array) -> tuple[None, Array]:
        span = summed_span(A, B, t - parts[0].t0, levels)
        free = start + span.X[0] @ start
        return None, span.P + free @ free.T

    return Run(scan(at, None, ts)[1], xp.asarray(0))


@compiled
def _by_diffrax(
    parts: tuple[Dynamics, ...], ts: Array, rule: Rule, stepping: _Stepping
) -> Run:
    if stepping == _Stepping():
        return _by_steps(parts, ts, rule, Gramians)
    if stepping.is_stock:
        P, status = _by_stock_solver(parts, stop_gradient(ts), stepping)
    else:
        equation, first = Gramians.start(parts, rule, _tolerances(parts))
        P, status = solve(equation, first, ts, stepping.adjoint)
    # diffrax holds all times fixed. A term that is zero carries the derivative of `ts`.
    ts = following_jumps(parts, ts)
    return Run(
        P
        + (ts - stop_gradient(ts))[:, None, None] * stop_gradient(_slope(ts, P, parts)),
        status,
    )


def _slope(t: Any, P: Array, parts: tuple[Dynamics, ...]) -> Float[Array, "*times n n"]:
    """The Lyapunov equation, `P' = A P + P Aᵀ + B Bᵀ`."""
    A, B = ([getattr(part, name)(jnp.asarray(t)) for part in parts] for name in "AB")
    AP, B = block_diagonal(*A) @ P, stacked(*B)
    return AP + AP.mT + B @ B.mT


def _by_stock_solver(
    parts: tuple[Dynamics, ...], ts: Array, stepping: _Stepping
) -> Run:
    first, start = parts[0], stacked(*(part.start for part in parts))
    rtol = 1e-5 if single_precision() else 1e-10
    controller = stepping.controller or diffrax.PIDController(rtol, 1e-3 * rtol)
    stops = stop_gradient(jnp.concatenate([part.stops for part in parts]))
    if isinstance(controller, diffrax.AbstractAdaptiveStepSizeController) and len(
        stops
    ):
        jumps = jnp.sort(jnp.where(jnp.isfinite(stops), stops, first.t0))
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    fixed = isinstance(controller, diffrax.ConstantStepSize)
    # `BacksolveAdjoint` fails on arguments that hold an empty tuple, so they go flat.
    leaves, tree = jax.tree.flatten(parts)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, P, leaves: _slope(t, P, tree.unflatten(leaves))),
        stepping.solver or diffrax.Tsit5(),
        first.t0,
        first.t1,
        first.length / 1024 if fixed else None,
        start @ start.T,
        leaves,
        saveat=diffrax.SaveAt(ts=jnp.asarray(ts)),
        stepsize_controller=controller,
        adjoint=stepping.adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=2**17,
        throw=False,
    )
    return Run(solution.ys, status_of(solution.result, int(Status.overflow)))
