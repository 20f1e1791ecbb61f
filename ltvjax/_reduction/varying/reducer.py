"""Reduction to a time-varying model: choosing the grid, and refining it."""

import enum
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.engine import engine, frozen, kernel, xp
from ..._base.linalg import root
from ..._base.memory import STEP_MATRICES, fits, require_fit
from ..._base.precision import Array
from ..._base.results import Status, is_failure, worst
from ..._propagation.dense.cells import sample, sampling_rule
from ..._propagation.dense.grid import first_size, given_grid, graded_grid, refined_grid
from ..._propagation.dense.measuring import Grid, Measurement
from ..._propagation.dense.rules import DEEP, STABLE, Rule, depth_for, moments_for
from ..._sampling.cellwise import on_cells
from ..._sampling.dynamics import Dense
from ..._sequences.balancing import balance
from ..._systems.coefficients import replace
from ..reducer import Model, Outcome, Reducer, Request, error_floor
from ..sampled_problem import Sweeps
from .bound import SAMPLING_ALLOWANCE, bound_on_demand
from .fit import Fit, Measuring, fit, measure, polished
from .problem import Problem

_FIRST_CELLS, _MOST_CELLS = 128, 12288
_MATRICES_PER_CELL = 8
# A relative bound below this is smaller than what the first grid's splines would miss.
_SMALL_ERROR = 3e-4
# How far the error may exceed its estimated limit, on our grid and on the user's.
_AIM, _AIM_ON_GIVEN_GRID = 1.02, 1.05
# With few states and few cells so far, a finer grid is cheap, so the aim is higher.
_AIM_IF_CHEAP, _SMALL, _FEW_CELLS = 1.005, 16, 200
# In discrete time a subspace may jump at no cost, and sweeps can settle on such a jump.
# A limit this far above the sampled error shows it, and a finer grid undoes it.
_JUMPING = 1.06
# An error this far above its limit, or this much inside cells, is one the cells miss.
_UNEXPLAINED, _HIDDEN = 1.2, 0.25


class Move(enum.Enum):
    accept = enum.auto()
    refine = enum.auto()
    polish = enum.auto()
    give_up = enum.auto()


def is_near_its_limit(last: Fit, aim: float) -> Any:
    return (last.error <= aim * last.limit) | (last.error <= error_floor() * last.norm)


def next_move(last: Fit, before: Fit | None, rtol: float | None) -> Move:
    """Estimate what a finer grid would gain, and so decide whether to try one.

    The gain is the error's distance from its limit, or, once there are two grids,
    what the last refinement brought. Neither counts where the error lies in modes
    much faster than a cell: no affordable grid reaches them, but polishing does.
    """
    error, limit = float(last.error), float(last.limit)
    small = (
        last.problem.sequence.order <= _SMALL and len(last.problem.nodes) <= _FEW_CELLS
    )
    aim = _AIM_IF_CHEAP if small and not rtol else _AIM
    if is_near_its_limit(last, aim) or error <= (rtol or 0) * last.norm:
        jumping = limit > _JUMPING * last.sampled and error > error_floor() * last.norm
        return Move.refine if jumping and small and not rtol else Move.accept
    if rtol and limit > 1.1 * rtol * last.norm:
        return Move.give_up
    change = np.inf if before is None else abs(error / float(before.error) - 1)
    deep = last.problem.rule.depth >= DEEP
    if change < aim - 1 and error < _UNEXPLAINED * limit:
        return Move.polish if deep else Move.accept
    stiff = deep and error > _UNEXPLAINED * limit
    if stiff and (last.measured.inside[1] > _HIDDEN or change < _UNEXPLAINED - 1):
        return Move.polish
    return Move.refine


class GridReducer(Reducer):
    def __init__(self, system: Dense, request: Request, last: Outcome | None = None):
        """It starts on the grid of the `last` outcome, if that has the same corners."""
        self.system, self.request = system, request
        self.dynamics, self.status = system.dynamics, Status.successful
        if request.ts is None:
            nodes = graded_grid(system.edges, first_size(system.edges, _FIRST_CELLS))
            known: Any = None if last is None else last.nodes
            if known is not None and np.array_equal(
                known[1:][np.diff(known) == 0], system.edges[1:-1]
            ):
                nodes = known
        else:
            nodes = frozen(given_grid(system.edges, request.ts))
        self.nodes: Any = nodes
        self.proximal = False
        if engine().traced:
            (self.dynamics,), nodes, self.status = on_cells((self.dynamics,), nodes)
        self._sample(nodes)

    def _sample(self, nodes: Any) -> None:
        stiffness, count = self.system.stiffness, len(nodes)
        require_fit(self.dynamics.order, STEP_MATRICES + _MATRICES_PER_CELL * count)
        depth, moments, given = 0, 3, self.request.ts is not None
        if not engine().traced:
            steps = self._steps(nodes)
            # The bases forgive errors in the fastest modes; one step often does.
            if (stiffness or 0) > 2 * steps:
                depth = depth_for(stiffness, steps)
                moments = moments_for(self.poles, np.diff(nodes).max())
        if given:
            # Plain calls take a traced call's depth too, so that a loop equals a vmap.
            depth = max(depth, depth_for(self.request.stiffness, count / 2))
        self.rule = sampling_rule(depth, moments)
        self.cells, self.sequence = nodes, sample(self.dynamics, nodes, self.rule)
        own = Grid(nodes, None if given or depth else self.sequence.steps)
        if given:
            self.how = Measuring(self._measuring_rule(1), (own, own.halved()))
            return
        grids = own.merged(), own
        self.how = Measuring(self._measuring_rule(0), grids, _UNEXPLAINED)

    def _steps(self, nodes: Any) -> float:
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
        found = balance(self.sequence, 1)
        return xp.append(root(found.energy), found.bounds[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        last, bound = self._fit(order)
        if self.request.ts is None:
            last, status = self._refined(last, order, rtol)
            if last.measured.status == Status.unsettled and not (
                rtol and max(last.limit, last.error) > rtol * last.norm
            ):
                last = self._refit(last, order)
        else:
            near = is_near_its_limit(last, _AIM_ON_GIVEN_GRID)
            status = worst(
                self.status, Status.inaccurate.unless(near), self._stability()
            )
        status = worst(status, last.measured.status)
        bound = (1 - SAMPLING_ALLOWANCE) * bound
        tighter = functools.partial(bound_on_demand, self.system, order)
        nodes = last.problem.nodes if self.request.ts is None else self.nodes
        return Outcome(
            last.model,
            last.norm,
            last.error,
            status,
            last.history,
            bound,
            tighter,
            nodes,
            last.problem,
            last.start,
        )

    def measure(self, outcome: Outcome, system: Dense) -> Measurement:
        how = self._thoroughly(outcome.nodes, system.stiffness)
        return measure(system.dynamics, [outcome.model], how.grids[1].nodes, how)

    def _thoroughly(self, nodes: Any, stiffness: float | None) -> Measuring:
        rule = self._measuring_rule(depth_for(stiffness, self._steps(nodes)))
        return Measuring(rule, (Grid(nodes).merged(), Grid(nodes)))

    def _fit(self, order: int) -> tuple[Fit, Any]:
        iteration, progress = self.request.iteration, self.request.progress
        steps = 3 + (iteration.max_steps if iteration else 0)
        progress.restart(f"Order {order} on {len(self.cells) - 1} cells", steps)
        progress.advance("balancing")
        directions, energy, bounds = balance(self.sequence, order)
        coarse = self.request.ts is None and len(self.cells) <= _FIRST_CELLS + 1
        if coarse and error_floor() * 0.1 < bounds[order] / root(energy) < _SMALL_ERROR:
            self._sample(graded_grid(self.system.edges, 2 * _FIRST_CELLS))
            return self._fit(order)
        left_out = directions.sigma[:, order:].max(initial=0.0)
        problem = Problem(
            self.sequence,
            energy,
            directions,
            self.dynamics,
            self.cells,
            left_out,
            self.rule,
            self.proximal,
        )
        return fit(problem, order, self.request, self.how), bounds[order]

    def _refit(self, rough: Fit, order: int) -> Fit:
        """The same fit, measured in full since no finer grid is to follow."""
        how = self._thoroughly(rough.problem.nodes, self.system.stiffness)
        return fit(rough.problem, order, self.request, how)

    def _stability(self) -> Any:
        """Whether a depth that was not chosen from the system is enough for it."""
        rate = self.dynamics.scales.rate
        unstable = (
            rate * xp.diff(self.cells).max() > 1.1 * STABLE * 2.0**self.rule.depth
        )
        return Status.too_stiff.where(unstable & xp.isfinite(rate))

    def _refined(self, last: Fit, order: int, rtol: float | None) -> tuple[Fit, Any]:
        """The best fit on ever finer grids, and whether it reached its aim."""
        best, before, request = last, None, self.request
        sweeps = isinstance(request.iteration, Sweeps)
        # The limit describes balanced truncation or sweeps, and no other start.
        comparable = sweeps or request.initial is None
        while (move := next_move(last, before, rtol)) == Move.refine and comparable:
            if not np.isfinite(last.norm) and self._fails_alone():
                return last, Status.successful
            gentle = self.rule.depth >= DEEP or last.error < 3 * last.limit
            cells = (len(self.cells) - 1) * (2 if gentle else 4)
            room = (STEP_MATRICES + _MATRICES_PER_CELL * cells) * self.dynamics.order**2
            if cells > _MOST_CELLS or not fits(room):
                break
            turning = np.asarray(_turning(last.model))
            self._sample(
                refined_grid(self.system.edges, np.asarray(self.cells), turning, cells)
            )
            before, last = last, self._proximal_if_better(self._fit(order)[0], order)
            best = best if best.error < last.error else last
        if move != Move.polish:
            return best, Status.inaccurate.unless(move == Move.accept)
        settled = True
        if sweeps:
            how = self._thoroughly(best.problem.nodes, self.system.stiffness)
            best, settled = polished(best, how, request.progress, rtol)
        return best, Status.inaccurate.unless(settled and best.error < 0.99 * best.norm)

    def _proximal_if_better(self, last: Fit, order: int) -> Fit:
        """That term depends on the coordinates, so it is tried only after a failure."""
        explained = is_near_its_limit(last, _UNEXPLAINED) or self.rule.depth >= DEEP
        if explained or self.proximal:
            return last
        other = fit(replace(last.problem, proximal=True), order, self.request, self.how)
        self.proximal = bool(other.error < last.error)
        return other if self.proximal else last

    def _fails_alone(self) -> bool:
        """Unless the system does, it was a coarse grid that spoilt the model."""
        return is_failure(measure(self.dynamics, [], self.cells, self.how).status)


@kernel
def _turning(model: Model) -> Float[Array, " cells"]:
    """How far the subspaces turn in each cell, whatever the coordinates."""
    V, W = model.V, model.W
    there_and_back = (W[:-1].mT @ V[1:]) @ (W[1:].mT @ V[:-1])
    missed = W[:-1].mT @ V[:-1] - there_and_back
    return xp.abs((missed * missed.mT).sum(axis=(1, 2))) ** 0.25
