"""Finite-horizon regulators and filters. The one is the other on the dual system."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Inexact

from .._base import tolerances
from .._base.differentiation import with_derivative
from .._base.engine import engine, frozen, kernel, scan, to_engine, working_on, xp
from .._base.linalg import adjoint, eigh, inverse, ratio, root
from .._base.memory import fits, require_fit
from .._base.precision import Array, as_array, epsilon
from .._base.reporting import checked, refused_if
from .._base.results import Status, all_finite, worst
from .._propagation.dense.grid import beside_jumps, given_grid, layered_grid, split
from .._propagation.dense.riccati import Hamiltonian, solve_riccati
from .._propagation.dense.rules import Rule, depth_for
from .._sampling.cellwise import following_jumps
from .._sampling.dynamics import edges_of, to_dense
from .._sampling.reading import Reading, reader
from .._sampling.scales import scales_of
from .._sampling.steps import stack_of, to_sequence
from .._sampling.tables import Adjoint, Table
from .._sequences.filtering import factor_of, square_root_step
from .._sequences.sequence import Sequence, full
from .._systems.algebra import Product, Transpose
from .._systems.arrays import dense, finite_matrix, require_real
from .._systems.base import System
from .._systems.checks import check_system, known_grid, optional_grid
from .._systems.coefficients import Layout, as_coefficient, replace, shape_of
from .._systems.discrete import DiscreteSystem, Stack, as_steps, steps_of
from .._systems.host_function import HostFunction
from .._systems.sampled import Sampled, unchecked_table
from .._systems.spline import through
from .._systems.system import inner_time, rounding_slack

_CELLS, _TRACED_CELLS, _MOST_CELLS, _ROUNDS = 32, 256, 2**16, 8
_MATRICES_PER_CELL = 10


def lqr(
    system: System,
    Q: Any,
    R: Any,
    final: Any = None,
    *,
    ts: Any = None,
    stiffness: float | None = None,
) -> Callable[[Any], Inexact[jax.Array, "m n"]]:
    """The `K` for which `u = -K(t) x` minimises `∫ xᵀ Q x + uᵀ R u dt + xᵀ final x`.

    It is a `Sampled` table. For a discrete system the integral is a sum, and `K` takes
    the step.

    Example:
        >>> free = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.lqr(free, 1.0, 1.0)(0.0).item(), 3)  # tanh(1)
        0.762

    Args:
        system: The system. Its outputs play no part.
        Q: The n×n weight of the state, in any form that a coefficient may have. A
            number stands for that multiple of the identity.
        R: Likewise the m×m weight of the input, which must be positive definite.
        final: The weight of the last state. By default it is `Fᵀ F` for the system's
            final outputs `F`, or else zero.
        ts: Nodes from `t0` to `t1` that fix the grid. A plain call refines its own.
        stiffness: The fastest rate of the closed loop times the horizon, for under a
            JAX transformation.
    """
    return _gain(system, dict(Q=Q, R=R, final=final), True, ts, stiffness)


def kalman(
    system: System,
    W: Any,
    V: Any,
    initial: Any = None,
    *,
    ts: Any = None,
    stiffness: float | None = None,
) -> Callable[[Any], Inexact[jax.Array, "n p"]]:
    """The gain `L` of the best estimate `z' = A z + B u + L(t) (y - C z - D u)`.

    With a mass matrix, `A` and `B` stand for `E⁻¹A` and `E⁻¹B`. For a discrete system
    `L` takes the step, and the right-hand side is the prediction `z[k+1]`.

    Example:
        >>> drift = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.kalman(drift, 1.0, 1.0)(1.0).item(), 3)  # tanh(1)
        0.762

    Args:
        system: The system.
        W: The m×m intensity of white noise that enters through `B`, as `Q` in `lqr`.
        V: The p×p intensity of the sensor noise, which must be positive definite.
        initial: The covariance of the first state. By default it is `X0 X0ᵀ` for the
            system's initial states `X0`, or else zero.
        ts: As for `lqr`.
        stiffness: Likewise.
    """
    return _gain(system, dict(W=W, V=V, initial=initial), False, ts, stiffness)


def _gain(
    system: Any, given: dict[str, Any], dual: bool, ts: Any, stiffness: Any
) -> Any:
    """`given` holds the process noise, the sensor noise and the first covariance."""
    check_system(system)
    optional_grid(system, ts)
    n, m, p = system.order, system.num_inputs, system.num_outputs
    if not (m if dual else p):
        raise ValueError(
            f"The system has no {'input' if dual else 'output'} for a gain."
        )
    (first_name, first), weights = given.popitem(), {}
    for (name, value), size in zip(
        given.items(), (n, m) if dual else (m, p), strict=True
    ):
        if isinstance(system, DiscreteSystem):
            weights[name] = as_steps(value, name, system.steps, system.dt)
        else:
            weights[name] = as_coefficient(
                value, name, inner_time(system.t0, system.t1)
            )
        _require_square(shape_of(weights[name]), size, name)
    if first is not None:
        first = dense(finite_matrix(first, first_name))
        _require_square(first.shape or (1, 1), n, first_name)
    with working_on((system, weights, first), n, steps_of(system)):
        first = (
            None if first is None else _valid(_grown(to_engine(first), n), first_name)
        )
        if isinstance(system, DiscreteSystem):
            gain, status = _stepped(system, weights, first, dual)
        else:
            gain, status = _timed(system, weights, first, dual, ts, stiffness)
        return checked(
            gain, worst(status, Status.overflow.unless(all_finite(gain.values)))
        )


def _require_square(shape: tuple[int, ...], size: int, name: str) -> None:
    if shape not in ((size, size), (1, 1)):
        raise ValueError(
            f"{name} has shape {shape}, but must be {(size, size)} or a number."
        )


def _grown(weight: Array, size: int) -> Array:
    """A number as that multiple of the identity."""
    return weight if weight.shape[-2:] == (size, size) else weight * np.eye(size)


def _valid(weights: Array, name: str, definite: bool = False) -> Array:
    """Each row and column is scaled first, so that units don't matter."""
    known = frozen(weights)
    sizes = root(xp.abs(known.diagonal(0, -2, -1)))
    sizes = xp.where(sizes > 0, sizes, 1.0)
    known = known / (sizes[..., None] * sizes[..., None, :])
    least, slack = eigh(known)[0].min(initial=1.0), epsilon() ** 0.5
    wrong = (least <= 10 * epsilon()) if definite else (least < -slack)
    wrong |= xp.abs(known - adjoint(known)).max(initial=0.0) > slack
    kind = "definite" if definite else "semidefinite"
    return refused_if(weights, wrong, f"{name} must be symmetric and positive {kind}.")


def _stepped(
    system: Any, weights: dict[str, Any], first: Any, dual: bool
) -> tuple[Stack, Any]:
    require_fit(system.order, 4 * system.steps)
    sequence = to_sequence(system)
    sizes = (
        (system.order, sequence.G.shape[-1])
        if dual
        else (x.shape[-1] for x in sequence[1:3])
    )
    N, V = (
        _valid(_grown(stack_of(replace(system, D=part), "D"), size), name, definite)
        for (name, part), size, definite in zip(
            weights.items(), sizes, (False, True), strict=True
        )
    )
    if dual:
        sequence, N, V = sequence.dual(), N[::-1], V[::-1]
    else:
        N = sequence.G @ N @ adjoint(sequence.G)
    L = _filter(
        sequence,
        N,
        V,
        sequence.start @ adjoint(sequence.start) if first is None else first,
    )
    return Stack(as_array(adjoint(L[::-1]) if dual else L)), Status.successful  # pyright: ignore[reportCallIssue]


@kernel
def _filter(sequence: Sequence, N: Array, V: Array, first: Array) -> Array:
    """The gains `F P H (V + Hᴴ P H)⁻¹`, from square-root factors of `P`."""
    dtype = xp.result_type(first, sequence.F, N, V)
    arrays = [xp.asarray(x, dtype) for x in (full(sequence.F), sequence.H, N, V, first)]
    F, H, *weights = frozen(arrays)
    N, V, first = map(factor_of, weights)
    gains = scan(lambda L, item: square_root_step(L, *item), first, (F, H, N, V))[1]
    return with_derivative(gains, _by_covariances, *arrays)


def _by_covariances(F: Array, H: Array, N: Array, V: Array, first: Array) -> Array:
    """The same gains by Joseph's form, which has every derivative."""

    def step(P: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        F, H, N, V = item
        L = F @ P @ H @ inverse(V + adjoint(H) @ P @ H)
        closed = F - L @ adjoint(H)
        return closed @ P @ adjoint(closed) + N + L @ V @ adjoint(L), L

    return scan(step, first, (F, H, N, V))[1]


class _Grown(eqx.Module):
    weight: Table
    size: int = eqx.field(static=True)

    def __call__(self, times: Array) -> Array:
        return _grown(self.weight(times), self.size)


def _as_given(weight: Any, table: _Grown, times: np.ndarray) -> Array:
    """The user's own values, since a singular weight's interpolant is indefinite."""
    if isinstance(weight, Sampled):
        return _grown(to_engine(weight.values), table.size)
    if engine().traced and not isinstance(weight, HostFunction):
        return table(xp.asarray(times))
    return _grown(xp.asarray(reader(weight)(times)), table.size)


def _timed(
    system: Any,
    weights: dict[str, Any],
    first: Any,
    dual: bool,
    ts: Any,
    stiffness: Any,
) -> tuple[Any, Any]:
    dense_system, reading = (
        to_dense(system, stiffness),
        Reading(system.t0, system.t1, system.breakpoints),
    )
    dynamics, (n, m, p) = (
        dense_system.dynamics,
        (system.order, max(system.num_inputs, 1), system.num_outputs),
    )
    sizes = (n, m) if dual else (m, p)
    N, V = (
        _Grown(reading.table(x, k), size)
        for (k, x), size in zip(weights.items(), sizes, strict=True)
    )
    knots, even = (
        reading.all_knots(_MOST_CELLS // 4),
        np.linspace(system.t0, system.t1, 34),
    )
    between = np.union1d(even, knots)
    probes = between[:-1] + 0.382 * np.diff(between)
    proofs = [
        _valid(_as_given(weights[k], x, probes), k, x is V)
        for k, x in zip(weights, (N, V), strict=True)
    ]
    probes = xp.asarray(probes)
    dynamics = replace(
        dynamics, stops=xp.concatenate([dynamics.stops, reading.all_stops()])
    )
    edges = edges_of(system, [*dense_system.edges, *reading.corners])
    nodes = None if ts is None else given_grid(edges, known_grid(system, ts))
    if dual:
        dynamics, N, V, edges = dynamics.dual(), Adjoint(N), Adjoint(V), -edges[::-1]
        nodes, probes = None if nodes is None else -nodes[::-1], -probes
        knots = -knots[::-1]
    else:
        B = dynamics.B
        N = Product(
            (Product((B, N), Layout(())), Transpose((B,), Layout(()))), Layout(())
        )
    first = dynamics.start @ dynamics.start.T if first is None else first
    require_real(first, "The first or last weight")
    # This ties the checks on traced weights to the result.
    first = first + 0 * sum(proof.sum() for proof in proofs)
    hamiltonian = Hamiltonian(dynamics, N, V)
    if not engine().traced:
        values, ports = hamiltonian(probes), xp.zeros((1, 2 * n, 1))
        stiffness = float(
            scales_of(values, ports, ports.mT, dynamics.length).rate * dynamics.length
        )
    nodes, L, status = _refined(hamiltonian, first, edges, knots, nodes, stiffness)
    nodes, L = (-nodes[::-1], L[::-1].mT) if dual else (nodes, L)
    keep = (np.diff(nodes, prepend=nodes[0]) > 0) | (
        np.diff(nodes, append=nodes[-1]) > 0
    )
    return unchecked_table(nodes[keep], L[keep]), worst(status, dense_system.status)


def _refined(
    hamiltonian: Hamiltonian,
    first: Array,
    edges: np.ndarray,
    knots: np.ndarray,
    nodes: Any,
    stiffness: float | None,
) -> tuple[np.ndarray, Array, Any]:
    """The filter's gain on a grid, checked against that on one half as fine."""
    fixed, n = nodes is not None or engine().traced, len(first)
    resolution = rounding_slack(edges[0], edges[-1])
    instant = 64 * resolution
    if nodes is None:
        fastest = stiffness or 1e6
        if not engine().traced:
            # A vague prior is forgotten at the rate `‖M P‖`, which `A` does not show.
            M = to_engine(hamiltonian)(edges[:1] + resolution)[0, :n, n:]
            forgetting = (edges[-1] - edges[0]) * np.abs(np.trace(M @ first))
            fastest = max(fastest, min(forgetting, (edges[-1] - edges[0]) / instant))
        nodes = layered_grid(
            edges, _TRACED_CELLS if fixed else _CELLS, fastest, 8 if fixed else 3
        )
        apart = np.abs(knots[:, None] - edges).min(axis=1, initial=np.inf) > instant
        nodes = np.sort(np.append(nodes, np.setdiff1d(knots[apart], nodes)))
    for _ in range(_ROUNDS):
        require_fit(n, 2 * _MATRICES_PER_CELL * len(nodes))
        finer = split(nodes, np.where(np.diff(nodes) > 0, 2, 1))
        coarse = _gains_on(*frozen((hamiltonian, first)), nodes, stiffness)
        L = _gains_on(hamiltonian, first, finer, stiffness)
        times, exact = (
            beside_jumps(xp.asarray(finer), hamiltonian.dynamics.resolution),
            frozen(L),
        )
        sizes = xp.abs(exact).max(axis=(1, 2))
        gaps = xp.abs(through(xp.asarray(nodes), coarse)(times) - exact).max(
            axis=(1, 2)
        )
        residuals = ratio(gaps, sizes + 1e-2 * xp.median(sizes))
        # Next to the start, the rounding of time itself decides the gain.
        residuals = residuals * (
            finer - edges[0]
            > min(resolution / tolerances.RICCATI, 1e-3 * np.ptp(edges))
        )
        if fixed:
            return (
                finer,
                L,
                Status.unsettled.unless(residuals.max() <= tolerances.ON_GIVEN_GRID),
            )
        if (
            not (
                residuals := residuals / max(tolerances.RICCATI, 100 * epsilon())
            ).max()
            > 1
        ):
            return finer, L, Status.successful
        worst_in_cell = np.maximum.reduceat(
            residuals, np.searchsorted(finer, nodes[:-1])
        )
        parts = np.clip(np.ceil((2 * worst_in_cell) ** 0.25), 1, 6) * (
            np.diff(nodes) > 0
        )
        nodes = split(nodes, np.maximum(parts, 1).astype(int))
        if len(nodes) > _MOST_CELLS or not fits(
            2 * _MATRICES_PER_CELL * len(nodes) * n * n
        ):
            break
    return finer, L, Status.unsettled  # pyright: ignore[reportPossiblyUnboundVariable]


def _gains_on(
    hamiltonian: Hamiltonian, first: Array, nodes: Any, stiffness: float | None
) -> Array:
    dynamics, steps = (
        hamiltonian.dynamics,
        (nodes[-1] - nodes[0]) / np.diff(nodes).max(),
    )
    nodes = (
        following_jumps((dynamics,), xp.asarray(nodes)) if engine().traced else nodes
    )
    # The shortest steps are alike on every grid, so no comparison shows their error.
    rule = Rule.of(depth_for(stiffness, steps / 8), samples=3, moments=0)
    times = beside_jumps(nodes, dynamics.resolution)
    seen = solve_riccati(hamiltonian, first, nodes, rule, dynamics.C(times))
    return seen @ inverse(hamiltonian.V(times))
