"""Choosing, once, the cells and the rule on which a loss measures its models."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.engine import in_users_precision, rounding
from .._base.linalg import widened
from .._base.precision import Array, epsilon
from .._base.results import Status
from .._cells.grid import FEWEST_STEPS, required_nodes, split, subdivide, with_edges
from .._cells.rules import Rule, depth_for, moments_for
from .._sampling.dynamics import Dense
from .._sampling.samples import Samples, jumps_among, sample_times
from .._systems.coefficients import replace
from .reference import FASTEST, Cells, Reference, Strain, require_room_for

# The strain that the first model may have, which leaves training room to add more.
_AT_FIRST = Strain(2 / 3, 1 / 4, 1 / 4)  # pyright: ignore[reportArgumentType]
# The full model is not trained, so its steps need only be stable and prove accurate.
_FASTEST_OF_FULL = 2.0
# Halving a cell by doubling costs about as much as cutting it into this many.
_WORTH_DOUBLING = 8
MOST_CELLS, _MOST_MOMENTS, _ROUNDS = 2**14, 32, 16


class Pair(NamedTuple):
    """A known full model and a small one, under one schedule if they are plants.

    `knots` are those of the small model's tables, which training will make rough.
    """

    full: Dense
    like: Dense
    knots: np.ndarray
    periodic: bool

    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        full, like = (jumps_among(x.dynamics, x.edges) for x in (self.full, self.like))
        return full, like

    def fewest_nodes(self) -> np.ndarray:
        full, like = self.full.dynamics, self.like.dynamics
        nodes = required_nodes(
            (full, replace(like, stops=np.append(like.stops, self.knots)))
        )
        return with_edges(nodes, np.union1d(self.full.edges, self.like.edges))

    def samples(self, nodes: np.ndarray) -> tuple[Samples, Samples]:
        require_room_for(len(nodes) - 1, self.full.dynamics.order)
        times = (in_users_precision(sample_times(nodes, x)) for x in self.jumps())
        full, like = map(Samples.of, (self.full.dynamics, self.like.dynamics), times)
        return full, like


class Plan(NamedTuple):
    """The nodes of each pair, and the one rule that crosses them all."""

    grids: list[np.ndarray]
    rule: Rule


class _Trial(NamedTuple):
    sizes: Float[np.ndarray, "2"]
    strain: Strain


def _tried(pairs: list[Pair], plan: Plan) -> _Trial:
    """The pooled norm and error, and the small model's worst strain."""
    squared, strains = np.zeros(2), []
    for pair, nodes in zip(pairs, plan.grids, strict=True):
        full, like = pair.samples(nodes)
        cells = Cells(
            np.diff(nodes), plan.rule, len(full.start) + len(like.start), pair.periodic
        )
        reference, crossed = (
            Reference.of(cells.cross_in_batches(full), cells),
            cells.cross(like),
        )
        squared += reference.energy, reference.squared_error(crossed)
        strains.append([np.max(each) for each in cells.strain(like, crossed)])
    return _Trial(np.sqrt(np.abs(squared)), Strain(*np.max(strains, axis=0)))


def _gap(pairs: list[Pair], trial: _Trial, finer: Plan) -> float:
    """The relative change of norm or error. One at the level of rounding has none."""
    sizes = _tried(pairs, finer).sizes
    floor = max(rounding() ** 0.5, 1e3 * epsilon()) * sizes[0] + np.finfo(float).tiny
    gap = np.max(np.abs(sizes - trial.sizes) / (sizes + floor))
    return float(gap) if np.isfinite(gap) else 1.0


def _halved(plan: Plan) -> Plan:
    """With the same shortest steps, where a cell has several."""
    rule = _rule(max(plan.rule.depth - 1, min(plan.rule.depth, 1)), plan.rule.moments)
    return Plan([np.asarray(subdivide(nodes, 2)) for nodes in plan.grids], rule)


def _rule(depth: int, moments: int) -> Rule:
    return Rule.of(depth, 4, moments)


def stated_rule(stiffness: float | None, nodes: np.ndarray) -> Rule:
    """For systems that are not looked at, so that all get the same."""
    return _rule(depth_for(stiffness, np.ptp(nodes) / np.diff(nodes).max()), 6)


def is_confirmed(pairs: list[Pair], plan: Plan, rtol: float) -> bool:
    finer = _halved(plan)._replace(rule=_rule(plan.rule.depth, plan.rule.moments + 2))
    return _gap(pairs, _tried(pairs, plan), finer) <= rtol


def planned(
    pairs: list[Pair], given: list[np.ndarray] | None, rtol: float, stiffness: float
) -> tuple[Plan, Status]:
    """Refine the cells, the shortest steps or the moments, whichever moves the result.

    Only the rule is refined on grids that are `given`.
    """
    bases = given or [pair.fewest_nodes() for pair in pairs]
    turns = [_turns(*each, stiffness) for each in zip(pairs, bases, strict=True)]
    even = [FEWEST_STEPS * np.diff(nodes) / np.ptp(nodes) for nodes in bases]
    needed = sum(np.ceil(each).sum() for each in turns)
    doubles = needed > _WORTH_DOUBLING * sum(map(len, bases))
    shares = even if doubles else list(map(np.maximum, even, turns))
    density, deeper, richer, plan = 0.999, 0, 0, None
    for _ in range(_ROUNDS):
        parts = [np.ceil(density * x * (not given)).clip(1).astype(int) for x in shares]
        if plan is not None and max(map(np.sum, parts)) > MOST_CELLS:
            break
        grids = list(map(split, bases, parts))
        depth = 0
        if doubles or given:
            depth = (
                depth_for(max(map(np.max, map(np.divide, turns, parts))), 1) + deeper
            )
        plan = Plan(grids, _rule(depth, _moments(pairs, grids, depth) + richer))
        trial = _tried(pairs, plan)
        if not np.isfinite(trial.sizes).all() and trial.strain.speed <= 1:
            return plan, Status.overflow
        speed, roughness, ringing = np.divide(trial.strain, _AT_FIRST)
        gaps = [_gap(pairs, trial, each) / rtol for each in _refinements(plan)]
        if sum(gaps) <= 0.9 and max(speed, roughness, ringing) <= 1:
            return plan, Status.successful
        by_cells, by_steps, by_moments = [*gaps, 0, 0][:3]
        enough = 0.9 / len(gaps)
        growth = max((by_cells / enough) ** (1 / 5), roughness ** (1 / 4))
        if depth or given:
            deeper += bool(by_steps > enough or speed > 1 or (growth > 1 and not depth))
            richer += 2 * bool(by_moments > enough or ringing > 1)
            if plan.rule.moments > _MOST_MOMENTS:
                growth, richer = 2, 0
        else:
            growth = max(growth, speed)
        if growth > 1:
            if given and depth:
                break
            # The cells that are longest for their needs are the first to be cut again.
            next_cut = min(map(np.min, map(np.divide, parts, shares)))
            density = max(density * min(1.05 * growth, 4), 1.001 * next_cut)
    assert plan is not None
    return plan, Status.unsettled


def _refinements(plan: Plan) -> list[Plan]:
    depth, _, moments = plan.rule
    rules = [_rule(depth + 1, moments), _rule(depth, moments + 2)] if depth else []
    return [_halved(plan), *(plan._replace(rule=rule) for rule in rules)]


def _turns(
    pair: Pair, nodes: np.ndarray, stiffness: float
) -> Float[np.ndarray, " cells"]:
    """How many explicit steps each cell needs for the fastest mode."""
    widths = np.diff(nodes)
    full, like = (each.turns(widths) for each in pair.samples(nodes))
    like = np.maximum(like, stiffness * widths / np.ptp(nodes))
    return np.maximum(full / _FASTEST_OF_FULL, like / (FASTEST * _AT_FIRST.speed))


def _moments(pairs: list[Pair], grids: list[np.ndarray], depth: int) -> int:
    if not depth:
        return 3
    return 1 + max(
        moments_for(side.dynamics.poles(), np.diff(nodes).max())
        for pair, nodes in zip(pairs, grids, strict=True)
        for side in (pair.full, pair.like)
    )


def of_one_length(grids: list[np.ndarray]) -> list[np.ndarray]:
    """Empty cells at the end let the grids of all schedules be stacked."""
    most = max(map(len, grids))
    return [np.pad(nodes, (0, most - len(nodes)), "edge") for nodes in grids]


def of_one_order(models: list[Samples]) -> list[Samples]:
    """Idle states let projections of different sizes be stacked."""
    n = max(len(model.start) for model in models)

    def taller(x: Array) -> Array:
        return widened(x.mT, n).mT

    return [
        Samples(
            taller(widened(A, n)), taller(B), widened(C, n), taller(start), taller(end)
        )
        if len(start) < n
        else Samples(A, B, C, start, end)
        for A, B, C, start, end in models
    ]
