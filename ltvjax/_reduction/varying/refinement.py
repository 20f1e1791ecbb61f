"""Choosing the grid of a time-varying model, and refining it while that gains."""

import enum

import numpy as np
from jaxtyping import Float

from ..._base.compiling import kernel
from ..._base.engine import xp
from ..._base.memory import STEP_MATRICES, fits
from ..._base.precision import Array, Integer, Scalar
from ..._base.results import Status, is_failure
from ..._cells.grid import first_size, graded_grid, refined_grid
from ..._cells.interior import Known
from ..._cells.rules import DEEP
from ..._h2.measuring import Grid
from ..._sampling.dynamics import Dense
from ..._sequences.growth import is_dominated_by_growth
from ..._systems.coefficients import replace
from ..reducer import Model, Outcome, Request, error_floor
from ..sampled_problem import Sweeps
from .fit import Fit, Measuring, measure, polished
from .reducer import MATRICES_PER_CELL, GridReducer, is_near_its_limit
from .smoothing import GRADED, MIXED, Gauge

_FIRST_CELLS, _MOST_CELLS = 128, 12288
# A relative bound below this is smaller than what the first grid's splines would miss.
_SMALL_ERROR = 3e-4
# How far the error may exceed its estimated limit.
_AIM = 1.02
# In discrete time a subspace may jump at no cost, and sweeps can settle on such a jump.
# A limit this far above the sampled error shows it, and a finer grid undoes it.
_JUMPING = 1.06
# That grid is tried only where it is cheap: with few states, and few cells so far.
_SMALL, _FEW_CELLS = 16, 200
# An error this far above its limit, or this much inside cells, is one the cells miss.
_UNEXPLAINED, _HIDDEN = 1.2, 0.25
# An error this many times its limit shows bases that travel. Finer grids then carry
# the coordinates by the other gauge.
_FAR_OFF = 3.0


class Move(enum.Enum):
    accept = enum.auto()
    refine = enum.auto()
    polish = enum.auto()
    give_up = enum.auto()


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
    if is_near_its_limit(last, _AIM) or error <= (rtol or 0) * last.norm:
        jumping = limit > _JUMPING * last.sampled and error > error_floor() * last.norm
        return Move.refine if jumping and small and not rtol else Move.accept
    if rtol and limit > 1.1 * rtol * last.norm:
        return Move.give_up
    change = np.inf if before is None else abs(error / float(before.error) - 1)
    deep = last.problem.rule.depth >= DEEP
    if change < _AIM - 1 and error < _UNEXPLAINED * limit:
        return Move.polish if deep else Move.accept
    hidden = last.measured.inside[1] > _HIDDEN
    if deep:
        out_of_reach = hidden or change < _UNEXPLAINED - 1
    else:
        out_of_reach = hidden and change < _AIM - 1
    return Move.polish if out_of_reach and error > _UNEXPLAINED * limit else Move.refine


class RefiningReducer(GridReducer):
    def __init__(self, system: Dense, request: Request, last: Outcome | None = None):
        """It starts on the grid of the `last` outcome, if that has the same corners."""
        self.system, self.request, self.dynamics = system, request, system.dynamics
        cells = first_size(system.edges, _FIRST_CELLS)
        nodes = graded_grid(system.edges, cells, self._forgets_within(cells))
        if last is not None and (known := last.nodes) is not None:
            corners = known[1:][np.diff(known) == 0]
            nodes = known if np.array_equal(corners, system.edges[1:-1]) else nodes
        self._sample(nodes)
        self.grows = is_dominated_by_growth(self.sequence)

    def _forgets_within(self, cells: int) -> bool:
        """Whether even the slowest mode dies within about one of so many cells."""
        if (self.system.stiffness or 0) <= 2 * cells:
            return False
        return bool(-np.real(self.poles).max() * self.dynamics.length > cells / 2)

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        first, bound = self._fit(order, MIXED)
        if self.grows:
            # No grid would make its error say more.
            return self._outcome(
                first, Status.dominated_by_growth, bound, first.problem.nodes
            )
        last, status = self._refined(first, order, rtol)
        hopeless = rtol and max(last.limit, last.error) > rtol * last.norm
        if last.measured.status == Status.unsettled and not hopeless:
            last = self._refit(last, order)
        return self._outcome(last, status, bound, last.problem.nodes)

    def _fit(self, order: int, gauge: Gauge) -> tuple[Fit, Scalar]:
        problem, bound = self._balanced(order)
        small = error_floor() * 0.1 < bound / np.sqrt(problem.energy) < _SMALL_ERROR
        if small and len(self.cells) <= _FIRST_CELLS + 1:
            self._sample(graded_grid(self.system.edges, 2 * _FIRST_CELLS))
            problem, bound = self._balanced(order)
        own = Grid(self.cells, None if self.rule.depth else Known(self.sequence.steps))
        self.how = Measuring(self._measuring_rule(0), (own.merged(), own), _UNEXPLAINED)
        problem = replace(problem, gauge=gauge)
        return self._fitted(problem, order, self.how), bound

    def _refit(self, rough: Fit, order: int) -> Fit:
        """The same fit, measured in full since no finer grid is to follow."""
        how = self._thoroughly(rough.problem.nodes, self.system.stiffness)
        return self._fitted(rough.problem, order, how)

    def _refined(
        self, last: Fit, order: int, rtol: float | None
    ) -> tuple[Fit, Integer]:
        """The best fit on ever finer grids, and whether it reached its aim."""
        best, before, request, gauge = last, None, self.request, MIXED
        sweeps = isinstance(request.iteration, Sweeps)
        # The limit describes balanced truncation or sweeps, and no other start.
        comparable = sweeps or request.initial is None
        while (move := next_move(last, before, rtol)) == Move.refine and comparable:
            if not np.isfinite(last.norm) and self._fails_alone():
                return last, Status.successful
            near = last.error < _FAR_OFF * max(last.limit, error_floor() * last.norm)
            gauge = gauge if near else GRADED
            gentle = near or self.rule.depth >= DEEP
            cells = (len(self.cells) - 1) * (2 if gentle else 4)
            if not self._affords(cells):
                break
            turning = np.asarray(_turning(last.model))
            nodes = refined_grid(
                self.system.edges, np.asarray(self.cells), turning, cells
            )
            # One explicit step a cell would be cruder than the last grid's doublings.
            self._sample(nodes, least_depth=int(self.rule.depth > 1))
            before, last = last, self._fit(order, gauge)[0]
            best = best if best.error < last.error else last
        if move != Move.polish:
            return best, Status.inaccurate.unless(move == Move.accept)
        settled = True
        if sweeps:
            how = self._thoroughly(best.problem.nodes, self.system.stiffness)
            best, settled = polished(best, how, request.progress, rtol)
        return best, Status.inaccurate.unless(settled and best.error < 0.99 * best.norm)

    def _affords(self, cells: int) -> bool:
        n = self.dynamics.order
        room = (STEP_MATRICES + MATRICES_PER_CELL * cells) * n**2
        return cells <= _MOST_CELLS and fits(room)

    def _fails_alone(self) -> bool:
        """Unless the system does, it was a coarse grid that spoilt the model."""
        return is_failure(measure(self.dynamics, [], self.cells, self.how).status)


@kernel
def _turning(model: Model) -> Float[Array, " cells"]:
    """How far the subspaces turn in each cell, whatever the coordinates."""
    V, W = model.V, model.W
    round_trip = (W[:-1].mT @ V[1:]) @ (W[1:].mT @ V[:-1])
    missed = W[:-1].mT @ V[:-1] - round_trip
    return xp.abs((missed * missed.mT).sum(axis=(1, 2))) ** 0.25
