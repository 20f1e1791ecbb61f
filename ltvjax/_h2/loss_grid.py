"""Choosing, once, the cells and the rule on which a loss measures its models."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.engine import in_users_precision, rounding
from .._base.linalg import widened
from .._base.precision import Array, epsilon
from .._base.refinement import refine
from .._base.results import Status, all_finite, worst
from .._cells.grid import FEWEST_STEPS, required_nodes, split, subdivide, widest_cells
from .._cells.rules import Rule, depth_for, moments_for
from .._sampling.dynamics import Dense, with_edges
from .._sampling.samples import Samples, jumps_among, sample_times
from .._systems.coefficients import replace
from .reference import FASTEST, Cells, Reference, Strain, require_room_for

# The strain that the first model may have, which leaves training room to add more.
_AT_FIRST = Strain(2 / 3, 1 / 4, 1 / 4)  # pyright: ignore[reportArgumentType]
# The full model is not trained, so its steps need only be stable and prove accurate.
_FASTEST_OF_FULL = 2.0
# Halving a cell by doubling costs about as much as cutting it into this many.
_WORTH_DOUBLING = 8
# The share of the tolerance that the gaps of all three refinements may take together.
_AIM = 0.9
MOST_CELLS, _MOST_MOMENTS, _ROUNDS = 2**14, 32, 16


class Pair(NamedTuple):
    """A known full model and a small one, under one schedule if they are plants.

    `knots` are those of the small model's tables, which training will make rough.
    """

    full: Dense
    like: Dense
    knots: np.ndarray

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


class _Effort(NamedTuple):
    """The cells for each one that is needed, and the doublings and moments to add."""

    density: float = 0.999
    deeper: int = 0
    richer: int = 0
    turn: int = 1


class _Trial(NamedTuple):
    sizes: Float[np.ndarray, "2"]
    strain: Strain


def _tried(pairs: list[Pair], plan: Plan) -> _Trial:
    """The pooled norm and error, and the small model's worst strain."""
    squared, strains = np.zeros(2), []
    for pair, nodes in zip(pairs, plan.grids, strict=True):
        full, like = pair.samples(nodes)
        cells = Cells(
            np.diff(nodes),
            plan.rule,
            len(full.start) + len(like.start),
            pair.full.periodic,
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
    return _rule(depth_for(stiffness, widest_cells(nodes)), 6)


def confirming(plan: Plan) -> Plan:
    """The plan that is finer in every way."""
    return _halved(plan)._replace(rule=_rule(plan.rule.depth, plan.rule.moments + 2))


def is_confirmed(pairs: list[Pair], plan: Plan, rtol: float) -> bool:
    return _gap(pairs, _tried(pairs, plan), confirming(plan)) <= rtol


def planned(
    pairs: list[Pair], given: list[np.ndarray] | None, rtol: float, stiffness: float
) -> tuple[Plan, Any]:
    """Refine the cells, the shortest steps or the moments, whichever moves the result.

    Only the rule is refined on grids that are `given`.
    """
    bases = given or [pair.fewest_nodes() for pair in pairs]
    turns = [_turns(*each, stiffness) for each in zip(pairs, bases, strict=True)]
    even = [FEWEST_STEPS * np.diff(nodes) / np.ptp(nodes) for nodes in bases]
    needed = sum(np.ceil(each).sum() for each in turns)
    doubles = needed > _WORTH_DOUBLING * sum(map(len, bases))
    shares = even if doubles else list(map(np.maximum, even, turns))

    def parts_at(density: float) -> list[np.ndarray]:
        return [np.ceil(density * x * (not given)).clip(1).astype(int) for x in shares]

    def evaluate(effort: _Effort, _: Any) -> tuple[tuple[Plan, bool], Array]:
        parts, depth = parts_at(effort.density), 0
        grids = list(map(split, bases, parts))
        if doubles or given:
            fastest = max(map(np.max, map(np.divide, turns, parts)))
            depth = depth_for(fastest, 1) + effort.deeper
        plan = Plan(grids, _rule(depth, _moments(pairs, grids, depth) + effort.richer))
        trial = _tried(pairs, plan)
        # A periodic model is known to be stable, so there the cells are to blame.
        if not (
            all_finite(trial.sizes) or trial.strain.speed > 1 or pairs[0].full.periodic
        ):
            return (plan, True), np.zeros(())
        gaps = [_gap(pairs, trial, each) / (_AIM * rtol) for each in _refinements(plan)]
        # If together they are too wide, each must keep to an equal share.
        gaps = [*np.multiply(gaps, 1 if sum(gaps) <= 1 else len(gaps)), 0, 0][:3]
        return (plan, False), np.r_[gaps, np.divide(trial.strain, _AT_FIRST)]

    def finer(
        effort: _Effort, last: tuple[Plan, bool], residuals: Array
    ) -> _Effort | None:
        by_cells, by_steps, by_moments, speed, roughness, ringing = residuals
        (density, deeper, richer, turn), (depth, _, moments) = effort, last[0].rule
        growth = max(by_cells ** (1 / 5), roughness ** (1 / 4))
        if depth or given:
            deeper += bool(by_steps > 1 or speed > 1 or (growth > 1 and not depth))
            richer += 2 * bool(by_moments > 1 or ringing > 1)
            if moments > _MOST_MOMENTS:
                growth, richer = 2, 0
        else:
            growth = max(growth, speed)
        if growth > 1:
            if given and depth:
                return None
            # The cells that are longest for their needs are the first to be cut again.
            next_cut = min(map(np.min, map(np.divide, parts_at(density), shares)))
            density = max(density * min(1.05 * growth, 4), 1.001 * next_cut)
        if turn == _ROUNDS or max(map(np.sum, parts_at(density))) > MOST_CELLS:
            return None
        return _Effort(density, deeper, richer, turn + 1)

    (plan, overflows), settled = refine(_Effort(), evaluate, finer)
    return plan, worst(
        Status.overflow.where(overflows), Status.unsettled.unless(settled)
    )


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
