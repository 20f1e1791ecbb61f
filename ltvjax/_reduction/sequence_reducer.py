"""Reduction to a model that varies in time or from step to step.

Every such system is reduced as a sequence. A continuous one gets ever finer plans. The
steps of a discrete system, and a grid that the user gave, are a refinement with no
turns.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.engine import xp
from .._base.linalg import root
from .._base.precision import Array, Integer
from .._base.refinement import refine
from .._base.results import Status, is_failure, worst
from .._base.trees import stop_gradient
from .._h2.two_grids import Measurement
from .._sampling.dynamics import Dense
from .._sequences.growth import is_dominated_by_growth
from .._systems.coefficients import replace
from .fit import Fit, begin_fit, fit
from .plan import Plan
from .reducer import Outcome, Reducer, Request
from .sampled_problem import Sweeps
from .varying.closing import spanned_by
from .varying.plan import FIRST_CELLS, CellPlan, first_grid
from .varying.refinement import (
    Move,
    excess_over_limit,
    finer_plan,
    is_too_coarse_to_start,
    next_move,
    polished,
)


class _Course(NamedTuple):
    """The last fit, the best one so far, and what to do next."""

    last: Fit
    best: Fit
    move: Move | None


class SequenceReducer(Reducer):
    """Each order starts from the finest plan that an earlier one needed."""

    def __init__(self, plan: Plan, request: Request):
        self.plan, self.request = plan, request
        self.grows = not plan.periodic and is_dominated_by_growth(plan.sequence)
        # If growth dominates, no grid would make the error say more.
        self.refines = isinstance(plan, CellPlan) and not (plan.is_given or self.grows)

    @classmethod
    def of(
        cls, system: Dense, request: Request, last: Outcome | None
    ) -> "SequenceReducer":
        """For a continuous system. `last` is the outcome on a cruder projection."""
        if request.ts is not None:
            return cls(CellPlan.given(system, request.ts, request.stiffness), request)
        return cls(CellPlan.first(system, last and last.problem.nodes), request)

    def bounds(self) -> Float[Array, " n+1"]:
        problem, bounds = self.plan.balanced(1)
        bounds = self.plan.periodic_bounds() if self.plan.periodic else bounds
        return xp.append(root(problem.energy / self.plan.duration), bounds[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        def evaluate(plan: Plan, before: _Course | None) -> tuple[_Course, Any]:
            last = self._fitted(plan, order)
            if not self.refines:
                return _Course(last, last, None), excess_over_limit(last)
            best = before.best if before and before.best.error < last.error else last
            move = next_move(last, before and before.last, rtol)
            return _Course(last, best, move), np.inf if move == Move.refine else 0.0

        finer = self._finer if self.refines else None
        course, settled = refine(self.plan, evaluate, finer)
        if self.refines:
            best, status = self._finished(course, order, rtol)
        else:
            best, status = (
                course.best,
                worst(Status.inaccurate.unless(settled), self.plan.status()),
            )
        return self._outcome(
            best, worst(status, Status.dominated_by_growth.where(self.grows))
        )

    def measure(self, outcome: Outcome, system: Dense) -> Measurement:
        assert isinstance(self.plan, CellPlan)
        found = self.plan.thorough(system, outcome.problem.nodes).measure(
            [outcome.model]
        )
        return found._replace(energies=found.energies / self.plan.duration)

    def _fitted(self, plan: Plan, order: int) -> Fit:
        problem, bounds = balanced = begin_fit(plan, order, self.request)
        if self.refines and isinstance(plan, CellPlan):
            if is_too_coarse_to_start(plan, problem, bounds[order]):
                nodes = first_grid(plan.system, 2 * FIRST_CELLS)
                plan, balanced = CellPlan.on(plan.system, nodes, plan.steady), None
            self.plan = plan.with_first_gauge()
        return fit(plan, order, self.request, balanced)

    def _finer(self, _: Plan, course: _Course, residual: Any) -> Plan | None:
        # The limit describes balanced truncation or sweeps, and no other start.
        if not (self._sweeps or self.request.initial is None):
            return None
        # Unless the system fails alone, it was a coarse grid that spoilt the model.
        last = course.last
        if not np.isfinite(last.norm) and is_failure(last.plan.measure([]).status):
            return None
        return finer_plan(last)

    @property
    def _sweeps(self) -> bool:
        return isinstance(self.request.iteration, Sweeps)

    def _finished(
        self, course: _Course, order: int, rtol: float | None
    ) -> tuple[Fit, Integer]:
        """The best fit, polished if need be and measured in full, and its status."""
        _, best, move = course
        is_done = move == Move.accept
        if move == Move.polish:
            is_done = True
            if self._sweeps:
                best, is_done = polished(best, self.request.progress, rtol)
            is_done = is_done and best.error < 0.99 * best.norm
        is_hopeless = rtol and max(best.limit, best.error) > rtol * best.norm
        if best.measured.status == Status.unsettled and not is_hopeless:
            best = self._refitted(best, order)
        return best, Status.inaccurate.unless(is_done)

    def _refitted(self, rough: Fit, order: int) -> Fit:
        """The same fit, measured in full since no finer grid is to follow."""
        assert isinstance(rough.plan, CellPlan)
        balanced = rough.problem, np.full(order + 1, rough.bound)
        return fit(rough.plan.thorough(), order, self.request, balanced)

    def _outcome(self, best: Fit, status: Integer) -> Outcome:
        plan, history, scale = best.plan, best.history, best.plan.duration**-0.5
        outcome = Outcome(
            best.model,
            scale * best.norm,
            scale * best.error,
            worst(status, best.measured.status),
            replace(history, error=scale * history.error),
            best.bound,
            plan.summed_bound(),
        )
        if not isinstance(plan, CellPlan):
            return outcome
        nodes = stop_gradient(spanned_by(best.model.V, plan.nodes))
        return outcome._replace(nodes=nodes, problem=best.problem, start=best.start)
