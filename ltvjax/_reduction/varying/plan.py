"""The plan of a continuous system: a grid, the rule for its cells, and their steps."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._analysis.periodic_bounds import PeriodicBound, periodic_bounds
from ..._base import tolerances
from ..._base.engine import values_are_known, xp
from ..._base.linalg import squares
from ..._base.memory import STEP_MATRICES, fits, require_fit
from ..._base.offload import offloading
from ..._base.precision import Array, Integer
from ..._base.refinement import refine, residuals_of
from ..._base.results import Status, worst
from ..._base.trees import stop_gradient
from ..._cells.cells import sample, sampling_rule
from ..._cells.frozen import radians_of
from ..._cells.grid import given_grid, graded_grid, halving, split, widest_cells
from ..._cells.interior import Known, with_fewer_moments
from ..._cells.roughness import resolving_count
from ..._cells.rules import STABLE, Rule, depth_for, moments_for
from ..._h2.steady import steady_on_grid, steady_rule, steady_state
from ..._h2.two_grids import Grid, Measurement, apart, crossed_on_both
from ..._sampling.cellwise import on_cells
from ..._sampling.dynamics import Dense, Dynamics
from ..._sampling.tables import joins_smoothly
from ..._sequences.periodic import Steady
from ..._sequences.sequence import Sequence
from ..._systems.period import Period
from ..plan import Plan, each_alone
from ..reducer import Model
from .bound import SAMPLING_ALLOWANCE, bound_on_demand
from .judging import Measuring, measure_models, measure_periodic
from .problem import Problem
from .smoothing import MIXED, Gauge

MATRICES_PER_CELL = 8
FIRST_CELLS, MOST_CELLS = 128, 12288
# An error this far above its limit is one that the cells miss.
UNEXPLAINED = 1.2
# The share by which a period's sampled steady state may miss the true one, and the
# doublings that are added if it does.
_STEADY, _DEEPER = 1e-2, 3


@dataclasses.dataclass(frozen=True)
class CellPlan(Plan):
    """A continuous system, sampled on the cells between `nodes`.

    Attributes:
        system: The system as it was read.
        dynamics: Its tables, which under a trace have been fitted to the cells.
        nodes: The grid. Under a trace they move with the jumps that they lie on.
        rule: How a cell is crossed.
        how: How errors are measured.
        is_given: Whether the grid is the user's, and so is never refined.
        steady: For a period, its steady state on cells fine enough to trust.
        gauge: How the model's coordinates are carried from node to node.
        reading: The status of fitting the tables to the cells.
    """

    system: Dense
    dynamics: Dynamics
    nodes: Any
    rule: Rule
    how: Measuring
    is_given: bool
    steady: Steady | None
    gauge: Gauge
    reading: Integer = 0

    @classmethod
    def first(cls, system: Dense, earlier: np.ndarray | None) -> "CellPlan":
        """On our own grid: an `earlier` projection's, if that has the same corners."""
        inner, nodes = system.edges[1:-1], earlier
        if nodes is None or not np.array_equal(nodes[1:][np.diff(nodes) == 0], inner):
            cells = resolving_count(system.dynamics, system.edges, FIRST_CELLS)
            nodes = first_grid(system, cells, _forgets_within(system, cells))
        return cls.on(system, nodes, _steady_of(system))

    @classmethod
    def on(
        cls,
        system: Dense,
        nodes: np.ndarray,
        steady: Steady | None,
        least_depth: int = 0,
    ) -> "CellPlan":
        """On any grid of our own."""
        rule = _rule_for(system, nodes, least_depth)
        nodes, rule, sequence, M = _sampled(system, nodes, rule, steady, MOST_CELLS)
        # Steps with no doubling in them serve for measuring as they are.
        own = Grid(nodes, None if rule.depth else Known(sequence.steps))
        how = Measuring(_measuring_rule(rule, 0), (own.merged(), own), UNEXPLAINED)
        fields = system, system.dynamics, nodes, rule, how, False, steady, MIXED
        return cls(sequence, M, _duration(system), *fields)

    @classmethod
    def given(cls, system: Dense, ts: Array, stiffness: float | None) -> "CellPlan":
        """On the user's nodes. Nothing here needs values, so it can be traced."""
        nodes = stop_gradient(given_grid(system.edges, ts))
        if system.periodic:
            # Empty cells at the end would be a corner where two periods meet.
            nodes = nodes[: np.searchsorted(nodes, nodes[-1]) + 1]
        (dynamics,), nodes, reading = on_cells((system.dynamics,), nodes)
        # Plain calls take a traced call's depth too, so that a loop equals a vmap.
        least = max(depth_for(stiffness, len(nodes) / 2), 1)
        rule, steady, known = _rule_for(system, nodes, least), _steady_of(system), None
        if system.periodic or (values_are_known() and radians_of(dynamics)):
            _, rule, sequence, M = _sampled(system, nodes, rule, steady, 0)
        else:
            # The cells that check the error serve for finding the model too.
            with offloading((len(nodes) - 1) * rule.cost, dynamics.order):
                known = crossed_on_both(
                    dynamics, nodes, fuller := _measuring_rule(rule, 1)
                )
            steps = with_fewer_moments(
                apart(known.steps, nodes)[0], fuller, rule.moments
            )
            sequence, M = steps.between(dynamics.start, dynamics.end), None
        grids = Grid(nodes), Grid(nodes).halved()
        how = Measuring(_measuring_rule(rule, 1), grids, known=known)
        fields = system, dynamics, nodes, rule, how, True, steady, MIXED
        return cls(sequence, M, _duration(system), *fields, reading=reading)

    def thorough(self, system: Dense | None = None, nodes: Any = None) -> "CellPlan":
        """One that measures every error in full, perhaps on another projection and for
        models that have other `nodes`."""
        system, nodes = system or self.system, self.nodes if nodes is None else nodes
        rule = _measuring_rule(
            self.rule, depth_for(system.stiffness, widest_cells(nodes))
        )
        how = Measuring(rule, (Grid(nodes).merged(), Grid(nodes)))
        changes = dict(system=system, dynamics=system.dynamics, nodes=nodes, how=how)
        return dataclasses.replace(self, **changes)

    def with_first_gauge(self) -> "CellPlan":
        """Another order may have bases that do not travel."""
        return dataclasses.replace(self, gauge=MIXED)

    @property
    def steps(self) -> float:
        return (len(self.nodes) - 1) * self.rule.cost

    def balanced(self, order: int) -> tuple[Problem, Float[Array, " n+1"]]:
        found, bounds = super().balanced(order)
        problem = Problem(
            **vars(found),
            dynamics=self.dynamics,
            nodes=self.nodes,
            left_out=found.directions.sigma[:, order:].max(initial=0.0),
            rule=self.rule,
            gauge=self.gauge,
            is_smooth=_has_no_seam(self.system),
        )
        return problem, (1 - SAMPLING_ALLOWANCE) * bounds

    def measure(self, models: list[Model], limit: Any = np.inf) -> Measurement:
        settings = dict(nodes=self.nodes, how=self.how, limit=limit)
        if not self.periodic:
            return measure_models(self.dynamics, models, **settings)
        return each_alone(
            lambda x: measure_periodic(self.system, x, **settings), models
        )

    def periodic_bounds(self) -> Float[np.ndarray, " n+1"]:
        return periodic_bounds(self.system)

    def summed_bound(self) -> Callable[[int], float]:
        if self.periodic:
            return PeriodicBound(self.system)
        return functools.partial(
            bound_on_demand, self.system, cells=len(self.nodes) - 1
        )

    def status(self) -> Integer:
        """A depth that was not chosen from the system may be too little for it."""
        rate, widest = self.dynamics.scales.rate, xp.diff(self.nodes).max()
        unstable = rate * widest > 1.1 * STABLE * 2.0**self.rule.depth
        return worst(self.reading, Status.too_stiff.where(unstable & xp.isfinite(rate)))


def first_grid(system: Dense, cells: int, thin: bool = False) -> np.ndarray:
    """Graded toward the ends and jumps. A smooth period has none."""
    if _has_no_seam(system) and len(system.edges) == 2:
        return np.linspace(system.edges[0], system.edges[1], cells + 1)
    return graded_grid(system.edges, cells, thin)


def _has_no_seam(system: Dense) -> bool:
    tables, period = system.dynamics, Period(*system.edges[[0, -1]].tolist())
    return system.periodic and all(
        joins_smoothly(x, period) for x in (tables.A, tables.B, tables.C)
    )


def _duration(system: Dense) -> float:
    return float(np.ptp(system.edges)) if system.periodic else 1.0


def _steady_of(system: Dense) -> Steady | None:
    """This refuses a system that is unstable."""
    return (
        steady_state([system], [tolerances.REDUCED_NORM])[0]
        if system.periodic
        else None
    )


def _forgets_within(system: Dense, cells: int) -> bool:
    """Whether even the slowest mode dies within about one of so many cells."""
    if (system.stiffness or 0) <= 2 * cells:
        return False
    slowest = -np.real(system.dynamics.poles()).max()
    return bool(slowest * system.dynamics.length > cells / 2)


def _rule_for(system: Dense, nodes: Any, least_depth: int) -> Rule:
    """The bases forgive errors in the fastest modes, so one step often does."""
    require_fit(system.dynamics.order, STEP_MATRICES + MATRICES_PER_CELL * len(nodes))
    if not values_are_known() or (system.stiffness or 0) <= 2 * widest_cells(nodes):
        return sampling_rule(least_depth)
    moments = moments_for(system.dynamics.poles(), np.diff(nodes).max())
    depth = depth_for(system.stiffness, widest_cells(nodes))
    return sampling_rule(max(depth, least_depth), moments)


def _measuring_rule(rule: Rule, least_depth: int) -> Rule:
    """It is checked on cells twice as long, which ring for twice as long."""
    moments = rule.moments + 1 if rule.moments == 3 else 2 * rule.moments
    return Rule.of(max(rule.depth, least_depth), 3, moments)


def _sampled(
    system: Dense, nodes: Any, rule: Rule, true: Steady | None, most_cells: int
) -> tuple[np.ndarray, Rule, Sequence, Array | None]:
    """The nodes, the rule, the steps, and for a period their monodromy.

    The bases forgive errors in fast modes, but not in slow ones. So the rule, and then
    the cells, are made finer until the steady state on them is the `true` one.
    """
    dynamics = system.dynamics
    if true is None:
        with offloading((len(nodes) - 1) * rule.cost, dynamics.order):
            return nodes, rule, sample(dynamics, nodes, rule), None

    def crossing_energy(found: Steady) -> Array:
        return squares(found.parts[0].end.T @ found.parts[0].start)

    def evaluate(plan: tuple, _: Any) -> tuple[tuple, Array]:
        found, wanted = steady_on_grid((dynamics,), *plan), crossing_energy(true)
        gap = crossing_energy(found) - wanted
        return (*plan, found), residuals_of(gap, _STEADY * wanted)

    def finer(plan: tuple, *_: Any) -> tuple | None:
        if plan[1] == rule:
            return plan[0], steady_rule(rule.depth + _DEEPER, rule.moments)
        halved = split(plan[0], halving(plan[0]))
        size = MATRICES_PER_CELL * len(halved) * dynamics.order**2
        return (halved, plan[1]) if len(halved) <= most_cells and fits(size) else None

    (nodes, own, found), _ = refine((nodes, rule), evaluate, finer)
    if not found.is_stable:
        raise ValueError(
            f"The system is stable, but {len(nodes) - 1:,} cells can't resolve the "
            "decay of its slowest mode. If you gave `ts`, give a finer one or none."
        )
    return nodes, own, found.parts[0], found.monodromy
