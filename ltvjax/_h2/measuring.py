"""The norm of a dense system, and its errors against models that share its ports."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from .._base.batches import each
from .._base.chunks import SMALL
from .._base.compiling import kernel
from .._base.engine import rounding, with_compiled_form, xp
from .._base.linalg import ratio
from .._base.memory import fits
from .._base.precision import Array, Integer
from .._base.progress import advance
from .._base.results import Status, worst
from .._base.trees import at, joined, stop_gradient
from .._cells.cells import work_of
from .._cells.grid import FEWEST_STEPS, required_nodes, split, subdivide
from .._cells.interior import Known, cross_together, energies_inside
from .._cells.rules import DEEP, Rule, depth_for
from .._integration.equations import Energies
from .._integration.stepping import integrate
from .._sampling.dynamics import Dynamics
from .._sampling.scales import fastest_rates
from .._sequences.error import energies
from .._sequences.sequence import Steps
from .lyapunov import LONGEST_STEP, by_lyapunov_steps
from .ringing import by_frozen_cells

_Value = TypeVar("_Value")

# Splitting every cell further than this is dearer than finding the few that need it.
_MOST_PARTS = 8
# Cells this many times as numerous as usual get only the doublings that make their
# shortest step the second share of the fastest time scale.
_MANY_KNOTS, _SHORT = 8, 0.5
# Halving the cells divides their defects by at least this.
_CONVERGENCE = 16


class Measurement(NamedTuple):
    """The squared norm of a system, then the squared error of each reduced model.

    On a grid, `gaps` are their relative changes from cells twice as long, and `inside`
    the shares of them that lie within single cells.
    """

    energies: Float[Array, " parts"]
    status: Int[Array, ""]
    gaps: Float[Array, " parts"]
    inside: Float[Array, " parts"]

    @classmethod
    def of(
        cls, energies: Array, status: Integer = 0, gaps: Any = 0.0, inside: Any = 0.0
    ) -> "Measurement":
        overflow = Status.overflow.unless(xp.isfinite(energies[0]))
        zeros = xp.zeros_like(stop_gradient(energies))
        return cls(energies, worst(status, overflow), zeros + gaps, zeros + inside)


class Grid(NamedTuple):
    """Nodes, and the first part's cells between them if those are `known` already."""

    nodes: Any
    known: Known | None = None

    def halved(self) -> "Grid":
        return Grid(subdivide(self.nodes, 2))

    def merged(self) -> "Grid":
        """With cells twice as long, except where that would straddle a jump."""
        jumps = self.nodes[1:][np.diff(self.nodes) == 0]
        return Grid(np.union1d(self.nodes[::2], jumps))

    def cells(self, rough: bool) -> tuple[Any, ...]:
        count = len(self.nodes) - 1
        return self.nodes[:-1], self.nodes[1:], xp.full(count, rough), self.known


def accurate_rule(stiffness: float | None, steps: float = FEWEST_STEPS) -> Rule:
    """For six digits, with steps of about `1 / steps` of the horizon."""
    return Rule.of(max(depth_for(stiffness, steps), 2), samples=5, moments=6)


@kernel
def crossed_on_both(system: Dynamics, nodes: Array, rule: Rule) -> Known:
    """The whole cells between `nodes`, and after them their halves, for `on_grid`."""

    def cross(some: tuple[Any, ...], system: Dynamics) -> Known:
        starts, ends, rough = some
        found = cross_together((system,), starts, ends, rule, rough, to_keep=True)
        return Known(found[0][0], found[1][0])

    return each(cross, _both_grids(nodes), work_of(system, rule), system)


def _both_grids(nodes: Array) -> tuple[Array, Array, Array]:
    """They go through one copy of the program."""
    return joined([Grid(nodes).cells(True), Grid(nodes).halved().cells(False)])[:3]


def apart(both: _Value, nodes: Array) -> tuple[_Value, _Value]:
    """What belongs to the whole cells between `nodes`, and what to their halves."""
    return at(both, slice(len(nodes) - 1)), at(both, slice(len(nodes) - 1, None))


@kernel
def on_grid(
    parts: tuple[Dynamics, ...], nodes: Array, rule: Rule, known: Known | None = None
) -> Measurement:
    """On the halves of the cells between `nodes`, and checked on the whole cells."""
    rough, exact = apart(_crossed(parts, (*_both_grids(nodes), known), rule), nodes)
    return _compared(
        _summed(*stop_gradient((parts, *rough)))[0], *_summed(parts, *exact)
    )


def _compared(coarse: Array, fine: Array, inside: Array) -> Measurement:
    exact = stop_gradient(fine)
    # An error at the level of rounding has no digits to settle.
    blur = (1e3 * rounding() ** 0.75) ** 2 * exact[0]
    gaps = ratio(xp.abs(coarse - exact), exact + blur)
    return Measurement.of(fine, gaps=gaps, inside=ratio(stop_gradient(inside), exact))


def _crossed(
    parts: tuple[Dynamics, ...], cells: tuple[Any, ...], rule: Rule
) -> tuple[list[Steps], Float[Array, "cells parts"]]:
    """The steps of all parts, and the energies inside the cells."""
    known = [] if cells[-1] is None else [cells[-1].steps]

    def cross(some: tuple[Any, ...], parts: tuple[Dynamics, ...]) -> tuple[Any, Array]:
        starts, ends, rough, first = some
        steps, interiors = cross_together(parts, starts, ends, rule, rough, first)
        return steps[len(known) :], energies_inside(interiors, rule)

    work = sum(work_of(part, rule) for part in parts[len(known) :])
    steps, inside = each(cross, cells, work + 4 * parts[0].order ** 2, parts)
    return known + steps, inside


def _summed(
    parts: tuple[Dynamics, ...], steps: list[Steps], inside: Array
) -> tuple[Array, Array]:
    pairs = zip(steps, parts, strict=True)
    sequences = tuple(own.between(part.start, part.end) for own, part in pairs)
    return energies(sequences) + inside.sum(axis=0), inside.sum(axis=0)


@kernel
def _energies(
    parts: tuple[Dynamics, ...], grid: Grid, rule: Rule, rough: bool = False
) -> tuple[Array, Array]:
    return _summed(parts, *_crossed(parts, grid.cells(rough), rule))


@with_compiled_form(lambda parts, rule, rtol: by_steps(parts, rule, rtol / 10))
def adaptively(
    parts: tuple[Dynamics, ...], rule: Rule, rtol: np.ndarray
) -> Measurement:
    """To `rtol`, with no grid to start from."""
    nodes = required_nodes(parts)
    if len(nodes) > _MANY_KNOTS * FEWEST_STEPS:
        turns = np.diff(nodes) * np.max([_rates_in(nodes, x) for x in parts], axis=0)
        steps = np.ceil(turns / LONGEST_STEP).clip(1)
        counts, rule = _shallowest(parts, nodes, rule)
        if parts[0].order > SMALL and steps.sum() <= counts.sum() * rule.cost:
            found = by_lyapunov_steps(parts, split(nodes, steps.astype(int)), rtol)
            if found is not None:
                return Measurement.of(found[0], gaps=found[1])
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


def to_tolerance(
    parts: tuple[Dynamics, ...],
    rule: Rule,
    rtol: np.ndarray,
    grids: tuple[Grid, Grid],
    ceiling: float = np.inf,
) -> Measurement:
    """On ever finer grids while that is quick, and else by adaptive steps.

    `rtol` bounds the gaps to cells twice as long, and values are 30 times better.
    `grids` are the first two, the second with cells half as long. Once the last energy
    is clearly above `ceiling`, it is left `unsettled`. A deep rule is stable on any
    grid, so there the first one can tell.
    """
    if (found := by_frozen_cells(parts, rtol)) is not None:
        energies, gaps, inside = (x[:, 0, 0] for x in found)
        return Measurement.of(energies, gaps=gaps, inside=inside)
    check, grid = grids
    # Models whose errors have settled drop out, and keep what they have.
    best = Measurement.of(xp.zeros(len(parts)), gaps=np.inf)
    open_, coarse, growth = np.arange(len(parts)), None, 1
    while growth <= _MOST_PARTS and fits(
        4 * len(grid.nodes) * sum(x.order**2 for x in parts)
    ):
        some = tuple(parts[k] for k in open_)
        advance(f"measuring on {len(grid.nodes) - 1:,} cells", 0)
        if coarse is None:
            coarse, inside = _energies(some, check, rule, rough=True)
            if growth == 1 and rule.depth >= DEEP and coarse[-1] > 2 * ceiling:
                shares = ratio(inside, coarse)
                return Measurement.of(coarse, Status.unsettled, np.inf, shares)
        found = _compared(coarse, *_energies(some, grid, rule))
        best = _updated(best, open_, found)
        if (best.gaps <= rtol).all():
            return best
        last_is_open = open_[-1] == len(parts) - 1
        if last_is_open and _at_least(coarse[-1], found.energies[-1]) > ceiling:
            return best._replace(status=worst(best.status, Status.unsettled))
        if not np.isfinite(found.energies).all():
            break
        if growth == 1 and len(parts) > 1 and (best.gaps[1:] <= rtol[1:]).all():
            change = best.energies[0] - coarse[0], rtol[0] * best.energies[0]
            if rest := _remainder(parts[-1], rule, rtol, (check, grid), *change):
                norm = Measurement.of(best.energies[:1] + rest)
                return _updated(best, open_[:1], norm)
        needed = (
            np.max(best.gaps / rtol) ** (1 / 5) + 0.7 if (best.gaps < 1).all() else 2
        )
        count = int(np.clip(needed, 2, _MOST_PARTS + 1))
        unsettled = (open_ == 0) | ~(np.asarray(found.gaps) <= rtol[open_])
        # Only where cells have no moment to spare are they as good as rough ones.
        coarse = found.energies[unsettled] if count == 2 and rule.moments <= 3 else None
        open_, grid = open_[unsettled], Grid(subdivide(grid.nodes, count))
        check, growth = grid.merged(), growth * count
    expected = np.where(best.gaps < 1, 0.5 * best.energies, 0.0)[open_]
    some, inside = tuple(parts[k] for k in open_), best.inside[open_]
    return _updated(
        best, open_, by_steps(some, rule, rtol[open_] / 10, expected, inside)
    )


def _at_least(coarse: Array, fine: Array) -> Array:
    """A floor under an error that two grids give. Their own defects add to it."""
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

    It can if its own changed alike between the `grids`: the two share their defects.
    """
    check, grid = (Grid(each.nodes) for each in grids)
    coarse = _energies((rom,), check, rule, rough=True)[0][0]
    fine = _energies((rom,), grid, rule)[0][0]
    if not abs(fine - coarse - change) <= slack:
        return None
    final = to_tolerance((rom,), rule, rtol[:1], (grid, grid.halved()))
    return final.energies[0] - fine if final.status == 0 else None


def _updated(old: Measurement, which: np.ndarray, new: Measurement) -> Measurement:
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
