"""Choosing how to measure a system's squared norm, and its errors against models.

The *parts* are the system and then the models, which share its ports. The *energies*
are the system's squared norm and then each model's squared error,

    J = ∫∫ ‖h(t, τ) − hr(t, τ)‖² dτ dt.

Each is computed on two grids, and its *gap* is the relative change between them. The
first of these ways to apply is taken:

1. Steps of the Gramian itself, for a large system whose knots keep the steps short.
2. Frozen cells, for a system that rings.
3. Cells that are all split alike, until the gaps meet their tolerances.
4. Adaptive steps, once it is clear that only a few cells need splitting.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.batches import each
from .._base.chunks import SMALL
from .._base.compiling import kernel
from .._base.engine import xp
from .._base.linalg import ratio
from .._base.memory import fits
from .._base.precision import Array
from .._base.progress import advance
from .._base.refinement import refine
from .._base.results import Status, all_finite, worst
from .._cells.grid import FEWEST_STEPS, required_nodes, split, subdivide
from .._cells.rules import DEEP, Rule, depth_for
from .._integration.equations import Energies
from .._integration.stepping import integrate
from .._sampling.dynamics import Dynamics
from .._sampling.scales import fastest_rates
from .lyapunov import LONGEST_STEP, by_lyapunov_steps
from .ringing import by_frozen_cells
from .two_grids import Grid, Measurement, compared, energies_on

# Splitting every cell further than this is dearer than finding the few that need it.
_MOST_PARTS = 8
# Cells this many times as numerous as usual get only the doublings that make their
# shortest step the second share of the fastest time scale.
_MANY_KNOTS, _SHORT = 8, 0.5
# Halving the cells divides their defects by at least this.
_CONVERGENCE = 16
# The n×n matrices that are held for each cell.
_MATRICES = 4


def accurate_rule(stiffness: float | None, steps: float = FEWEST_STEPS) -> Rule:
    """For six digits, with steps of about `1 / steps` of the horizon."""
    return Rule.of(max(depth_for(stiffness, steps), 2), samples=5, moments=6)


def without_grid(
    parts: tuple[Dynamics, ...], rule: Rule, rtol: np.ndarray
) -> Measurement:
    """To `rtol`, starting from the fewest nodes that the parts require."""
    nodes = required_nodes(parts)
    if len(nodes) > _MANY_KNOTS * FEWEST_STEPS:
        turns = np.diff(nodes) * np.max([_rates_in(nodes, x) for x in parts], axis=0)
        steps = np.ceil(turns / LONGEST_STEP).clip(1)
        counts, rule = _shallowest(parts, nodes, rule)
        if parts[0].order > SMALL and steps.sum() <= counts.sum() * rule.cost:
            found = by_lyapunov_steps(parts, split(nodes, steps.astype(int)), rtol)
            if found is not None:
                return found
        nodes = split(nodes, counts.astype(int))
    return to_tolerance(parts, rule, rtol, (Grid(nodes), Grid(nodes).halved()))


def _shallowest(
    parts: tuple[Dynamics, ...], nodes: np.ndarray, rule: Rule
) -> tuple[np.ndarray, Rule]:
    """Where knots force short cells, fewer doublings reach the same shortest step.

    The few cells that are wide are split, if that is cheaper than doubling them all.
    It returns the parts of each cell, and the rule for them.
    """
    turns = np.diff(nodes) * max(float(part.scales.rate) for part in parts)
    plans = [(np.ones(len(turns)), rule)] + [
        (np.ceil(turns / (_SHORT * 2**depth)).clip(1), Rule.of(depth, *rule[1:]))
        for depth in range(rule.depth)
    ]
    return min(plans, key=lambda plan: plan[0].sum() * plan[1].cost)


def _rates_in(nodes: np.ndarray, part: Dynamics) -> Float[Array, " cells"]:
    """The fastest rate at the middle of each cell, up to that of the whole horizon."""

    def at_middles(times: Array, part: Dynamics) -> Array:
        return fastest_rates(part.A(times), part.scales.weights, part.scales.rate)

    middles = (nodes[:-1] + nodes[1:]) / 2
    return np.fmin(each(at_middles, middles, 2 * part.order**2, part), part.scales.rate)


class _Plan(NamedTuple):
    """A `grid`, and the one that checks it, whose cells are twice as long.

    Attributes:
        growth: How many cells stand for each one of the first grid.
        coarse: The energies on `check`, if they are known already.
    """

    check: Grid
    grid: Grid
    growth: int = 1
    coarse: Array | None = None


def to_tolerance(
    parts: tuple[Dynamics, ...],
    rule: Rule,
    rtol: np.ndarray,
    grids: tuple[Grid, Grid],
    ceiling: float = np.inf,
) -> Measurement:
    """The energies, with gaps below `rtol`. The values are some 30 times better.

    Args:
        parts: The system and the models.
        rule: How a cell is crossed.
        rtol: The gap that each energy may have.
        grids: The first two, the second with cells half as long.
        ceiling: Once the last model's squared error is clearly above this, its exact
            value is of no interest, and is left `unsettled`.
    """
    if (found := by_frozen_cells(parts, rtol)) is not None:
        energies, gaps, inside = (x[:, 0, 0] for x in found)
        return Measurement.of(energies, gaps=gaps, inside=inside)
    unknown = Measurement.of(xp.zeros(len(parts)), gaps=np.inf)

    def affords(grid: Grid) -> bool:
        return fits(_MATRICES * len(grid.nodes) * sum(x.order**2 for x in parts))

    def evaluate(plan: _Plan, last: Measurement | None) -> tuple[Measurement, Any]:
        return _on_plan(parts, rule, rtol, ceiling, plan, last or unknown)

    def finer(plan: _Plan, last: Measurement, residuals: Array) -> _Plan | None:
        # A gap falls as the fifth power of the width, once the cells resolve anything.
        needed = residuals.max() ** (1 / 5) + 0.7 if (last.gaps < 1).all() else 2
        count = int(np.clip(needed, 2, _MOST_PARTS + 1))
        grid, growth = Grid(subdivide(plan.grid.nodes, count)), plan.growth * count
        if growth > _MOST_PARTS or not (all_finite(last.energies) and affords(grid)):
            return None
        # Only where cells have no moment to spare are they as good as rough ones.
        serves = count == 2 and rule.moments <= 3
        coarse = last.energies[_unsettled(last, rtol)] if serves else None
        return _Plan(grid.merged(), grid, growth, coarse)

    best, settled = unknown, False
    if affords(grids[1]):
        best, settled = refine(_Plan(*grids), evaluate, finer)
    if settled:
        return best
    rows = _unsettled(best, rtol)
    expected = np.where(best.gaps < 1, 0.5 * best.energies, 0.0)[rows]
    some, inside = tuple(parts[k] for k in rows), best.inside[rows]
    return _updated(best, rows, by_steps(some, rule, rtol[rows] / 10, expected, inside))


def _unsettled(last: Measurement, rtol: np.ndarray) -> np.ndarray:
    """The parts to measure again: the system, and each model whose gap is too wide."""
    return np.union1d(0, np.flatnonzero(~(np.asarray(last.gaps) <= rtol)))


def _on_plan(
    parts: tuple[Dynamics, ...],
    rule: Rule,
    rtol: np.ndarray,
    ceiling: float,
    plan: _Plan,
    last: Measurement,
) -> tuple[Measurement, Any]:
    """The `last` measurement brought up to date, and its residuals.

    Those are zero if it is known well enough by other means than its gaps.
    """
    rows, coarse, is_first = _unsettled(last, rtol), plan.coarse, plan.growth == 1
    some = tuple(parts[k] for k in rows)
    advance(f"measuring on {len(plan.grid.nodes) - 1:,} cells", 0)
    if coarse is None:
        coarse, inside = energies_on(some, plan.check, rule, rough=True)
        # A deep rule is stable on any grid, so there the first one can tell.
        if is_first and rule.depth >= DEEP and coarse[-1] > 2 * ceiling:
            shares = ratio(inside, coarse)
            return Measurement.of(coarse, Status.unsettled, np.inf, shares), 0.0
    found = compared(coarse, *energies_on(some, plan.grid, rule))
    best = _updated(last, rows, found)
    residuals = best.gaps / rtol
    if (residuals <= 1).all():
        return best, residuals
    if (
        rows[-1] == len(parts) - 1
        and _at_least(coarse[-1], found.energies[-1]) > ceiling
    ):
        return best._replace(status=worst(best.status, Status.unsettled)), 0.0
    if is_first and len(parts) > 1 and (residuals[1:] <= 1).all():
        change = best.energies[0] - coarse[0], rtol[0] * best.energies[0]
        if rest := _remainder(parts[-1], rule, rtol, plan[:2], *change):
            return _updated(
                best, rows[:1], Measurement.of(best.energies[:1] + rest)
            ), 0.0
    return best, residuals


def _at_least(coarse: Array, fine: Array) -> Array:
    """A floor under a squared error, from its values on two grids.

    A grid's own defect `d` adds to the error. If halving the cells divides it by `c`,
    the true value is `fine − (coarse − fine) / (c − 1)`.
    """
    return min(coarse, max(fine - (coarse - fine) / _CONVERGENCE, fine / _CONVERGENCE))


def _remainder(
    rom: Dynamics,
    rule: Rule,
    rtol: np.ndarray,
    grids: tuple[Grid, Grid],
    change: Array,
    slack: Array,
) -> Array | None:
    """What finer grids would add to the squared norm, if a small `rom` can tell.

    A good model has the system's modes, and so the cells have the same defects in
    both. If the model's squared norm made the system's `change` between the `grids`, to
    within `slack`, the change still to come is found from the model alone.
    """
    check, grid = (Grid(each.nodes) for each in grids)
    coarse = energies_on((rom,), check, rule, rough=True)[0][0]
    fine = energies_on((rom,), grid, rule)[0][0]
    if not abs(fine - coarse - change) <= slack:
        return None
    final = to_tolerance((rom,), rule, rtol[:1], (grid, grid.halved()))
    return final.energies[0] - fine if final.status == 0 else None


def _updated(old: Measurement, which: np.ndarray, new: Measurement) -> Measurement:
    """`old`, with the parts numbered `which` taken from `new`."""
    fields = {
        name: np.array(getattr(old, name)) for name in ("energies", "gaps", "inside")
    }
    for name, values in fields.items():
        values[which] = getattr(new, name)
    return new._replace(**fields)


@kernel
def by_steps(
    parts: tuple[Dynamics, ...],
    rule: Rule,
    rtol: Any,
    expected: Any = 0.0,
    inside: Any = 0.0,
) -> Measurement:
    """By adaptive steps, which autodiff can pass through to any order."""
    equation, first = Energies.start(parts, rule, rtol, expected)
    done = integrate(equation, first, xp.asarray(parts[0].t1)[None], parts[0].t0)
    known = xp.where(done.status == 0, done.saved[0], np.inf)
    return Measurement.of(known, inside=inside)._replace(
        status=xp.where(done.status == 0, Measurement.of(known).status, done.status)
    )
