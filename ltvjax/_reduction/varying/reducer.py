"""Reduction to a time-varying model: what every grid needs, and the user's grid."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.engine import with_traced_form, xp
from ..._base.linalg import root
from ..._base.memory import STEP_MATRICES, require_fit
from ..._base.offload import offloading
from ..._base.precision import Array, Integer, Scalar
from ..._base.results import Status, worst
from ..._base.trees import stop_gradient
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import given_grid
from ..._cells.interior import with_fewer_moments
from ..._cells.rules import STABLE, Rule, depth_for, moments_for
from ..._h2.measuring import Grid, Measurement, apart, crossed_on_both
from ..._h2.ringing import radians_of
from ..._sampling.cellwise import on_cells
from ..._sampling.dynamics import Dense, Dynamics
from ..._sequences.balancing import balance
from ..._sequences.growth import is_dominated_by_growth
from ..reducer import Outcome, Reducer, Request, error_floor
from .bound import SAMPLING_ALLOWANCE, bound_on_demand
from .fit import Fit, Measuring, fit, measure
from .problem import Problem

MATRICES_PER_CELL = 8
# How far the error may exceed its estimated limit on a grid that is not ours to refine.
_AIM_ON_GIVEN_GRID = 1.05


def is_near_its_limit(last: Fit, aim: float) -> Array:
    return (last.error <= aim * last.limit) | (last.error <= error_floor() * last.norm)


class GridReducer(Reducer):
    """Holds the system sampled on `cells`, which every order can share."""

    system: Dense
    request: Request
    dynamics: Dynamics

    def _plan(self, nodes: Array, least_depth: int = 0) -> None:
        require_fit(self.dynamics.order, STEP_MATRICES + MATRICES_PER_CELL * len(nodes))
        depth, moments = self._depth_and_moments(nodes)
        self.cells, self.rule = nodes, sampling_rule(max(depth, least_depth), moments)

    def _sample(self, nodes: Array, least_depth: int = 0) -> None:
        self._plan(nodes, least_depth)
        with self._placed():
            self.sequence = sample(self.dynamics, nodes, self.rule)

    def _placed(self) -> AbstractContextManager[None]:
        """Where the kernels run, for the present cells."""
        return offloading((len(self.cells) - 1) * self.rule.cost, self.dynamics.order)

    @with_traced_form(lambda self, nodes: (0, 3))
    def _depth_and_moments(self, nodes: Array) -> tuple[int, int]:
        """The bases forgive errors in the fastest modes, so one step often does."""
        stiffness, steps = self.system.stiffness, self._steps(nodes)
        if (stiffness or 0) <= 2 * steps:
            return 0, 3
        moments = moments_for(self.poles, np.diff(nodes).max())
        return depth_for(stiffness, steps), moments

    def _steps(self, nodes: Array) -> float:
        """How many of the widest cell fill the horizon."""
        return float(self.dynamics.length) / np.diff(nodes).max()

    @functools.cached_property
    def poles(self) -> np.ndarray:
        return self.dynamics.poles()

    def _measuring_rule(self, least_depth: int) -> Rule:
        """It is checked on cells twice as long, which ring for twice as long."""
        moments = (
            self.rule.moments + 1 if self.rule.moments == 3 else 2 * self.rule.moments
        )
        return Rule.of(max(self.rule.depth, least_depth), 3, moments)

    def bounds(self) -> Float[Array, " n+1"]:
        with self._placed():
            found = balance(self.sequence, 1)
        return xp.append(root(found.energy), found.bounds[1:])

    def measure(self, outcome: Outcome, system: Dense) -> Measurement:
        how = self._thoroughly(outcome.nodes, system.stiffness)
        return measure(system.dynamics, [outcome.model], how.grids[1].nodes, how)

    def _thoroughly(self, nodes: Any, stiffness: float | None) -> Measuring:
        rule = self._measuring_rule(depth_for(stiffness, self._steps(nodes)))
        return Measuring(rule, (Grid(nodes).merged(), Grid(nodes)))

    def _balanced(self, order: int) -> tuple[Problem, Scalar]:
        """The problem on the present cells, and a lower bound on its error."""
        iteration, progress = self.request.iteration, self.request.progress
        steps = 3 + (iteration.max_steps if iteration else 0)
        progress.restart(f"Order {order} on {len(self.cells) - 1} cells", steps)
        progress.advance("balancing")
        with self._placed():
            directions, energy, bounds, products = balance(self.sequence, order)
        problem = Problem(
            self.sequence,
            energy,
            directions,
            products,
            self.dynamics,
            self.cells,
            left_out=directions.sigma[:, order:].max(initial=0.0),
            rule=self.rule,
        )
        return problem, bounds[order]

    def _fitted(self, problem: Problem, order: int, how: Measuring) -> Fit:
        with self._placed():
            return fit(problem, order, self.request, how)

    def _outcome(
        self, last: Fit, status: Integer, bound: Scalar, nodes: Array
    ) -> Outcome:
        order = last.model.A.shape[-1]
        return Outcome(
            last.model,
            last.norm,
            last.error,
            worst(status, last.measured.status),
            last.history,
            (1 - SAMPLING_ALLOWANCE) * bound,
            functools.partial(bound_on_demand, self.system, order, len(nodes) - 1),
            nodes,
            last.problem,
            last.start,
        )


class GivenGridReducer(GridReducer):
    """On the nodes `ts`. It refines nothing, so it can be traced."""

    def __init__(self, system: Dense, request: Request, last: Outcome | None = None):
        assert request.ts is not None
        self.system, self.request = system, request
        self.nodes = stop_gradient(given_grid(system.edges, request.ts))
        (self.dynamics,), cells, self.status = on_cells((system.dynamics,), self.nodes)
        # Plain calls take a traced call's depth too, so that a loop equals a vmap.
        self._plan(cells, max(depth_for(request.stiffness, len(cells) / 2), 1))
        own, rule = Grid(cells), self._measuring_rule(1)
        self.how = Measuring(rule, (own, own.halved()))
        if self._rings():
            self._sample(cells, self.rule.depth)
            return
        # The cells that check the error serve for finding the model too.
        with self._placed():
            known = crossed_on_both(self.dynamics, cells, rule)
        whole = apart(known.steps, cells)[0]
        steps = with_fewer_moments(whole, rule, self.rule.moments)
        self.sequence = steps.between(self.dynamics.start, self.dynamics.end)
        self.how = self.how._replace(known=known)

    @with_traced_form(lambda self: False)
    def _rings(self) -> bool:
        """Its error is then measured on frozen cells."""
        return bool(radians_of(self.dynamics))

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        problem, bound = self._balanced(order)
        last = self._fitted(problem, order, self.how)
        near = Status.inaccurate.unless(is_near_its_limit(last, _AIM_ON_GIVEN_GRID))
        status = worst(
            self.status,
            near,
            self._stability(),
            Status.dominated_by_growth.where(is_dominated_by_growth(self.sequence)),
        )
        return self._outcome(last, status, bound, self.nodes)

    def _stability(self) -> Integer:
        """Whether a depth that was not chosen from the system is enough for it."""
        rate, widest = self.dynamics.scales.rate, xp.diff(self.cells).max()
        unstable = rate * widest > 1.1 * STABLE * 2.0**self.rule.depth
        return Status.too_stiff.where(unstable & xp.isfinite(rate))
