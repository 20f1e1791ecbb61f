"""The gain `L = P Cᵀ V⁻¹` of a filter in continuous time, and the grid it needs."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.ndimage import maximum_filter1d

from .._base import tolerances
from .._base.engine import (
    to_engine,
    values_are_known,
    xp,
)
from .._base.linalg import inverse, ratio, root, squares
from .._base.memory import fits, require_fit
from .._base.precision import Array, Integer, epsilon, has_tracer
from .._base.progress import advance
from .._base.refinement import refine
from .._base.results import Status, worst
from .._base.spline import through
from .._base.trees import stop_gradient
from .._cells.grid import beside_jumps, given_grid, halving, layered_grid, split
from .._cells.rules import Rule, depth_for
from .._sampling.cellwise import following_jumps
from .._sampling.dynamics import edges_of, to_dense
from .._sampling.oversight import oversight
from .._sampling.reading import Reading, values_at
from .._sampling.scales import scales_of
from .._sampling.tables import Adjoint
from .._sequences.filtering import factor_of
from .._systems.algebra import Product, Transpose
from .._systems.arrays import require_real
from .._systems.checks import known_grid
from .._systems.coefficients import Coefficient, Constant, Layout, replace
from .._systems.period import Period, rounding_slack
from .._systems.sampled import Sampled, unchecked_table
from .._systems.system import LTVSystem
from .hamiltonian import Hamiltonian, Map, factors_from, maps_of, solve_riccati
from .steady import algebraic_solution, steady_covariance
from .weights import Grown, grown, jointly_positive, positive

_CELLS, _TRACED_CELLS, _MOST_CELLS, _ROUNDS = 32, 256, 2**16, 12
# A larger residual is that of a cell that resolves nothing, and says little.
_MOST_PARTS = 20
# A gain that rings can pass in one cell by chance, so this many are judged together.
_NEIGHBOURS = 5
# Splitting has not helped if it moves the largest residual by less than this share.
_STALLED = 0.2
# The maps and factors of the grid, of the one that checks it, and of earlier ones.
_MATRICES_PER_CELL = 32
# Under a trace, the grid is graded for this stiffness unless the user states another.
_ASSUMED_STIFFNESS = 1e6
# So many doublings cross the fastest time scale to rounding.
_EXACT_DEPTH = 8
# Each entry of a gain is also judged by its own scale. That is no local one, so its gap
# counts this many times less.
_OWN_SCALE = 10


class _Earlier(NamedTuple):
    """What a refinement keeps: the maps of the cells that it has `crossed`, and the
    nodes and factors of the last grids that it has `solved` on."""

    crossed: dict[tuple[float, float], np.ndarray]
    solved: collections.deque[tuple[np.ndarray, Array]]


class _Filter(NamedTuple):
    """`P' = A P + P Aᵀ + N − P M P` from `first`, and the required nodes."""

    hamiltonian: Hamiltonian
    first: Float[Array, "n n"]
    edges: Float[np.ndarray, " edges"]
    knots: Float[np.ndarray, " knots"]
    stiffness: float | None
    periodic: bool
    earlier: _Earlier | None = None

    @property
    def resolution(self) -> float:
        return rounding_slack(self.edges[0], self.edges[-1])

    @property
    def instant(self) -> float:
        """The shortest cell that rounding leaves an inside."""
        return 64 * self.resolution


class _Solution(NamedTuple):
    nodes: Float[np.ndarray, " nodes"]
    gains: Float[Array, "nodes n p"]
    status: Integer


def continuous_gain(
    system: LTVSystem,
    weights: dict[str, Coefficient],
    first: Array | None,
    dual: bool,
    ts: ArrayLike | None,
    stiffness: float | None,
) -> tuple[Sampled, Integer]:
    """A regulator is the filter of the `dual` system, in the time `-t`."""
    read = to_dense(system, stiffness)
    reading = Reading(system.t0, system.t1, system.breakpoints)
    n, m, p = system.order, max(system.num_inputs, 1), system.num_outputs
    sizes = dict(zip(weights, (n, m) if dual else (m, p), strict=False))
    N, V = (Grown(reading.table(weights[k], k), sizes[k]) for k in sizes)
    S = reading.table(weights["N"], "N") if "N" in weights else None
    knots = reading.all_knots(_MOST_CELLS // 4)
    between = np.union1d(np.linspace(system.t0, system.t1, 34), knots)
    probes = between[:-1] + 0.382 * np.diff(between)
    proofs = [
        positive(grown(_as_given(weights[k], probes, k), sizes[k]), k, definite)
        for k, definite in zip(sizes, (False, True), strict=True)
    ]
    if S is not None:
        proofs.append(_checked_together(weights, sizes, np.union1d(probes, knots)))
    stops = xp.concatenate([read.dynamics.stops, reading.all_stops()])
    dynamics = replace(read.dynamics, stops=stops)
    edges = edges_of(system, [*read.edges, *reading.corners])
    nodes = (
        None if ts is None else np.asarray(given_grid(edges, known_grid(system, ts)))
    )
    whole = Layout(())
    if dual:
        dynamics, N, V = dynamics.dual(), Adjoint(N), Adjoint(V)
        S = S and Adjoint(Transpose((S,), whole))
        edges, knots, probes = -edges[::-1], -knots[::-1], -probes
        nodes = None if nodes is None else -nodes[::-1]
    else:
        B = dynamics.B
        S = S and Product((B, S), whole)
        N = Product((Product((B, N), whole), Transpose((B,), whole)), whole)
    P = dynamics.start @ dynamics.start.T if first is None else first
    require_real(P, "The first or last weight")
    # This ties the checks on traced weights to the result.
    P = P + 0 * sum(proof.sum() for proof in proofs)
    hamiltonian = Hamiltonian(dynamics, N, V, S)
    if values_are_known():
        stiffness = _closed_loop_stiffness(hamiltonian, probes)
    problem = _Filter(hamiltonian, P, edges, knots, stiffness, system.periodic)
    is_constant = read.is_constant and all(
        isinstance(x, Constant) for x in weights.values()
    )
    if system.periodic and is_constant:
        nodes, L, status = _of_constant_system(problem)
    elif nodes is None and values_are_known():
        nodes, L, status = _refined(problem)
    else:
        fastest = stiffness or _ASSUMED_STIFFNESS
        default = (
            _first_grid(problem, _TRACED_CELLS, fastest, 8) if nodes is None else nodes
        )
        nodes, L, status = _fixed(problem, default)
    nodes, L = (-nodes[::-1], L[::-1].mT) if dual else (nodes, L)
    keep = (np.diff(nodes, prepend=nodes[0]) > 0) | (
        np.diff(nodes, append=nodes[-1]) > 0
    )
    table = unchecked_table(nodes[keep], L[keep])
    if system.periodic:
        table = replace(table, _period=Period(system.t0, system.t1))
    return table, worst(status, read.status)


def _as_given(weight: Coefficient, times: np.ndarray, name: str) -> Array:
    """The user's own values, since a singular weight's interpolant is indefinite."""
    if isinstance(weight, Sampled):
        return to_engine(weight.values)
    return xp.asarray(values_at(weight, times, name))


def _checked_together(
    weights: dict[str, Coefficient], sizes: dict[str, int], times: np.ndarray
) -> Array:
    """The cross term, if it is not too large at these times.

    Tables on one grid are read at its knots, as `_as_given` reads one.
    """
    varying = [x for x in weights.values() if not isinstance(x, Constant)]
    table = varying[0] if varying else None
    if isinstance(table, Sampled) and all(_on_one_grid(table, x) for x in varying):
        times = np.asarray(table.ts)
    values = {k: xp.asarray(values_at(x, times, k)) for k, x in weights.items()}
    first, second = (grown(values[k], size) for k, size in sizes.items())
    return jointly_positive(first, values["N"], second, list(sizes))


def _on_one_grid(table: Sampled, other: Any) -> bool:
    if not isinstance(other, Sampled) or has_tracer((table.ts, other.ts)):
        return False
    return table.interpolation == other.interpolation and np.array_equal(
        table.ts, other.ts
    )


def _closed_loop_stiffness(hamiltonian: Hamiltonian, times: np.ndarray) -> float:
    values, length = hamiltonian(xp.asarray(times)), hamiltonian.dynamics.length
    ports = xp.zeros((1, values.shape[-1], 1))
    return float(scales_of(values, ports, ports.mT, length).rate * length)


def _first_grid(
    problem: _Filter, cells: int, fastest: float, layers: int
) -> np.ndarray:
    """Graded after each edge, and with a node on each knot of a weight."""
    nodes, knots = layered_grid(problem.edges, cells, fastest, layers), problem.knots
    distances = np.abs(knots[:, None] - problem.edges).min(axis=1, initial=np.inf)
    apart = knots[distances > problem.instant]
    return np.sort(np.append(nodes, np.setdiff1d(apart, nodes)))


def _fixed(problem: _Filter, nodes: np.ndarray) -> _Solution:
    finer, L, residuals = _compared(problem, nodes)
    settled = residuals.max() <= tolerances.ON_GIVEN_GRID
    missed = oversight(problem.hamiltonian.dynamics, nodes)
    return _Solution(finer, L, worst(missed, Status.unsettled.unless(settled)))


def _of_constant_system(problem: _Filter) -> _Solution:
    """Its steady gain is constant too, and has no use for the period."""
    hamiltonian, ends = problem.hamiltonian, problem.edges[[0, -1]]
    A, C, N, V = (x[0] for x in hamiltonian.matrices(ends[:1]))
    if (P := algebraic_solution(A, C.T, N, V, discrete=False)) is None:
        stiffness = min(problem.stiffness or 1.0, 1.0)
        end = ends[:1] + np.ptp(ends) * stiffness / (problem.stiffness or 1.0)
        maps = maps_of(hamiltonian, ends[:1], end, Rule.of(_EXACT_DEPTH, 1, 0))
        found = steady_covariance(maps, stiffness, hamiltonian.dynamics.scales.weights)
        poles = np.linalg.eigvals(A - (P := found.P) @ C.T @ inverse(V) @ C)
        found.confirm(ratio(poles.real, np.abs(poles).max()))
    gain = hamiltonian.correlated((P @ C.T)[None], ends[:1])[0] @ inverse(V)
    return _Solution(ends, np.array([gain, gain]), Status.successful)


class _Plan(NamedTuple):
    """Nodes, whether the maps are known to hold on them, and the worst residual."""

    nodes: np.ndarray
    maps_hold: bool = False
    last: float = np.inf
    turn: int = 1


def _refined(problem: _Filter) -> _Solution:
    """Split each cell by its residual, which falls as the fourth power of its width."""
    fastest = max(problem.stiffness or _ASSUMED_STIFFNESS, _forgetting(problem))
    problem = problem._replace(earlier=_Earlier({}, collections.deque(maxlen=2)))

    def evaluate(plan: _Plan, _: Any) -> tuple[tuple[np.ndarray, Array], Array]:
        advance(f"solving on {2 * (len(plan.nodes) - 1):,} cells", 0)
        nodes, L, gaps = _compared(problem, plan.nodes, plan.maps_hold)
        # An overflow stays one on any grid.
        gaps = 0 * nodes if np.isnan(gaps).any() else gaps
        return (nodes, L), gaps / max(tolerances.RICCATI, 100 * epsilon())

    def finer(plan: _Plan, solved: tuple, residuals: Array) -> _Plan | None:
        nodes, largest = plan.nodes, float(residuals.max())
        shared = np.append(0, np.cumsum(halving(nodes)))
        in_cells = np.maximum.reduceat(
            residuals, np.searchsorted(solved[0], nodes[:-1])
        )
        parts, maps_hold = _parts(nodes, in_cells), bool(residuals[shared].max() <= 1)
        if not maps_hold and abs(largest / plan.last - 1) < _STALLED:
            # The residual was made in earlier cells, and has only grown where it shows.
            # In a period all cells are earlier.
            earlier = slice(None if problem.periodic else in_cells.argmax())
            parts[earlier] = np.maximum(parts[earlier], 2)
        nodes = split(nodes, np.where(np.diff(nodes) > 0, parts, 1))
        room = _MATRICES_PER_CELL * len(nodes) * problem.first.size
        if plan.turn == _ROUNDS or len(nodes) > _MOST_CELLS or not fits(room):
            return None
        return _Plan(nodes, maps_hold, largest, plan.turn + 1)

    first = _Plan(_first_grid(problem, _CELLS, fastest, 3))
    (nodes, L), settled = refine(first, evaluate, finer)
    return _Solution(nodes, L, Status.unsettled.unless(settled))


def _parts(nodes: np.ndarray, excess: Float[np.ndarray, " cells"]) -> np.ndarray:
    """`⌈(2 excess)^¼⌉` for each cell, and about as many nodes as its neighbours get.

    What has passed stays as it is, and need not be crossed again.
    """
    widths, wanted = np.diff(nodes), (2 * excess) ** 0.25
    density = maximum_filter1d(ratio(wanted, widths), _NEIGHBOURS)
    wanted = np.minimum(density * widths, maximum_filter1d(wanted, _NEIGHBOURS))
    failed = maximum_filter1d(excess, _NEIGHBOURS) > 1
    return np.ceil(wanted * failed).clip(1, _MOST_PARTS).astype(int)


def _forgetting(problem: _Filter) -> float:
    """A vague prior is forgotten at the rate `‖M P‖`, which `A` does not show."""
    n, start = len(problem.first), problem.edges[:1] + problem.resolution
    M = to_engine(problem.hamiltonian)(start)[0, :n, n:]
    rate = min(np.abs(np.trace(M @ problem.first)), 1 / problem.instant)
    return rate * np.ptp(problem.edges)


def _compared(
    problem: _Filter, nodes: np.ndarray, maps_hold: bool = False
) -> tuple[np.ndarray, Array, Array]:
    """Cells half as long, the gains on them, and how far those have changed.

    Once the `maps_hold` on longer cells, only the spline between the nodes can be off.
    """
    require_fit(len(problem.first), _MATRICES_PER_CELL * len(nodes))
    finer = split(nodes, parts := halving(nodes))
    hamiltonian, first = stop_gradient((problem.hamiltonian, problem.first))
    still = problem._replace(hamiltonian=hamiltonian, first=first)
    L, scales = _gains_on(problem, finer)
    coarse = (
        L[np.append(0, np.cumsum(parts))] if maps_hold else _gains_on(still, nodes)[0]
    )
    times = beside_jumps(xp.asarray(finer), problem.hamiltonian.dynamics.resolution)
    gaps = xp.abs(through(xp.asarray(nodes), coarse)(times) - stop_gradient(L))
    sizes = xp.abs(stop_gradient(L)).max(axis=(1, 2))
    residuals = ratio(gaps.max(axis=(1, 2)), sizes + 1e-2 * xp.median(sizes))
    own = ratio(gaps, _OWN_SCALE * (scales + xp.median(scales, axis=0)))
    residuals = xp.maximum(residuals, own.max(axis=(1, 2)))
    # Next to the start, the rounding of time itself decides the gain.
    blur = min(problem.resolution / tolerances.RICCATI, 1e-3 * np.ptp(nodes))
    return finer, L, residuals * (finer - nodes[0] > blur)


def _gains_on(problem: _Filter, nodes: np.ndarray) -> tuple[Array, Array]:
    """`L = P Cᵀ V⁻¹`, and the bound `√(Pᵢᵢ (V⁻¹ C L)ⱼⱼ)` on each of its entries.

    That bound has the entry's own units. A correlation adds `S V⁻¹` to both.
    """
    hamiltonian, dynamics = problem.hamiltonian, problem.hamiltonian.dynamics
    moving = following_jumps((dynamics,), xp.asarray(nodes))
    times = beside_jumps(moving, dynamics.resolution)
    C, undo = dynamics.C(times), inverse(hamiltonian.V(times))
    if problem.earlier is None:
        rule = _rule(problem, np.diff(nodes).max())
        maps = maps_of(hamiltonian, moving[:-1], moving[1:], rule)
        first, units = _first_of(problem, maps), dynamics.scales.weights
        seen, variances = solve_riccati(maps, first, C, units)
    else:
        factors = _factors_anew(problem, problem.earlier, nodes)
        seen, variances = factors @ (C @ factors).mT, squares(factors, -1)
    L, own = hamiltonian.correlated(seen, times) @ undo, stop_gradient(seen @ undo)
    noises = stop_gradient(undo @ C @ own).diagonal(0, 1, 2)
    bounds = root(variances[:, :, None] * noises[:, None, :])
    return L, bounds if hamiltonian.S is None else bounds + abs(stop_gradient(L) - own)


def _rule(problem: _Filter, width: float) -> Rule:
    """The shortest steps are alike on every grid, so no comparison checks them."""
    steps = np.ptp(problem.edges) / max(width, problem.resolution)
    return Rule.of(depth_for(problem.stiffness, steps / 8), samples=3, moments=0)


def _new_maps(problem: _Filter, crossed: dict, nodes: np.ndarray) -> Map:
    """Only cells that no earlier grid had, each by the rule that its width needs."""
    cells = list(zip(nodes[:-1].tolist(), nodes[1:].tolist(), strict=True))
    groups = collections.defaultdict(list)
    for cell in (x for x in dict.fromkeys(cells) if x not in crossed):
        groups[math.frexp(cell[1] - cell[0] or problem.resolution)[1]].append(cell)
    for group in groups.values():
        rule = _rule(problem, np.diff(group).max())
        maps = maps_of(problem.hamiltonian, *np.transpose(group), rule=rule)
        crossed.update(zip(group, np.stack(maps, axis=1), strict=True))
    return Map(*np.stack([crossed[cell] for cell in cells], axis=1))


def _first_of(problem: _Filter, maps: Map) -> Float[Array, "n n"]:
    if not problem.periodic:
        return problem.first
    units = problem.hamiltonian.dynamics.scales.weights
    solved = problem.earlier.solved if problem.earlier else ()
    L = solved[-1][1][0] if solved else 0 * problem.first
    return steady_covariance(maps, problem.stiffness or 1.0, units, L @ L.T).P


def _factors_anew(problem: _Filter, earlier: _Earlier, nodes: np.ndarray) -> Array:
    """Factors of `P`, found anew only from where this grid parts from the last."""
    kept = np.zeros((0, *problem.first.shape))
    for old, L in () if problem.periodic else earlier.solved:
        count = min(len(old), len(nodes) - 1)
        shared = np.argmin(np.append(old[:count] == nodes[:count], False))
        kept = max(kept, L[:shared], key=len)
    maps = _new_maps(problem, earlier.crossed, nodes[max(len(kept) - 1, 0) :])
    first = kept[-1] if len(kept) else factor_of(_first_of(problem, maps))
    units = problem.hamiltonian.dynamics.scales.weights
    L = np.concatenate([kept[:-1], factors_from(maps, first, units)])
    earlier.solved.append((nodes, L))
    return L
