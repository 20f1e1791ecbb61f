"""When the grid of a time-varying model is refined, and how.

A fit has three errors. The *measured* one is that of the continuous model. The
*sampled* one is that of its bases on the sequence, and is a little too low. The *limit*
is what both tend to as the cells shrink. A grid is fine enough once

    measured ≤ 1.02 · limit.

Otherwise the cells are doubled, and the new ones go where the bases turn fastest. That
does not help if the error lies in modes far faster than a cell, which no affordable
grid resolves. Momentum TSIA then *polishes* the model on the grid that it has.
"""

import dataclasses
import enum
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.compiling import kernel
from ..._base.engine import xp
from ..._base.linalg import root
from ..._base.memory import STEP_MATRICES, fits
from ..._base.precision import Array, Scalar
from ..._base.refinement import residuals_of
from ..._base.results import Status
from ..._base.trees import stop_gradient
from ..._cells.grid import refined_grid
from ..._cells.rules import DEEP
from ..._h2.two_grids import Measurement
from ..fit import Fit, better
from ..iteration import history_of, iterate
from ..progress import Progress
from ..reducer import Model, error_floor
from ..result import History
from .damping import or_damped
from .plan import FIRST_CELLS, MATRICES_PER_CELL, MOST_CELLS, UNEXPLAINED, CellPlan
from .polish import MomentumTSIA
from .problem import Problem
from .smoothing import GRADED

# A relative bound below this is smaller than what the first grid's splines would miss.
_SMALL_ERROR = 3e-4
# How far the error may exceed its limit: on our own grid, and on the user's.
_AIM, _AIM_ON_GIVEN_GRID = 1.02, 1.05
# In discrete time a subspace may jump at no cost, and sweeps can settle on such a jump.
# A limit this far above the sampled error shows it, and a finer grid undoes it.
_JUMPING = 1.06
# That grid is tried only where it is cheap: with few states, and few cells so far.
_SMALL, _FEW_CELLS = 16, 200
# An error with this share inside single cells lies in modes that are faster than they.
_HIDDEN = 0.25
# An error this many times its limit shows bases that travel. Finer grids then carry
# the coordinates by the other gauge.
_FAR_OFF = 3.0


class Move(enum.Enum):
    accept = enum.auto()
    refine = enum.auto()
    polish = enum.auto()
    give_up = enum.auto()


def excess_over_limit(last: Fit, aim: float = _AIM_ON_GIVEN_GRID) -> Array:
    """The error as a residual. One at the level of rounding is always acceptable."""
    allowed = xp.fmax(aim * last.limit, error_floor() * last.norm)
    return residuals_of(*stop_gradient((last.error, allowed)))


def is_too_coarse_to_start(plan: CellPlan, problem: Any, bound: Scalar) -> bool:
    """Whether the first grid would be refined anyway, since the error will be tiny."""
    is_small = 0.1 * error_floor() < bound / np.sqrt(problem.energy) < _SMALL_ERROR
    return bool(is_small) and len(plan.nodes) <= FIRST_CELLS + 1


def next_move(last: Fit, before: Fit | None, rtol: float | None) -> Move:
    """Estimate what a finer grid would gain, and so decide whether to try one.

    The gain is the error's distance from its limit, or, once there is a fit `before`,
    what the last refinement brought. A model that meets `rtol` needs no more.
    """
    error, limit, plan = float(last.error), float(last.limit), _plan_of(last)
    if plan.periodic and not np.isfinite(limit):
        # Even the sampled model is unstable.
        return Move.give_up
    if excess_over_limit(last, _AIM) <= 1 or error <= (rtol or 0) * last.norm:
        is_cheap = plan.sequence.order <= _SMALL and len(plan.nodes) <= _FEW_CELLS
        jumps = limit > _JUMPING * last.sampled and error > error_floor() * last.norm
        return Move.refine if jumps and is_cheap and not rtol else Move.accept
    if rtol and limit > 1.1 * rtol * last.norm:
        return Move.give_up
    change = np.inf if before is None else abs(error / float(before.error) - 1)
    has_stalled, is_stiff = change < _AIM - 1, plan.rule.depth >= DEEP
    if has_stalled and error < UNEXPLAINED * limit:
        return Move.polish if is_stiff else Move.accept
    is_hidden = last.measured.inside[1] > _HIDDEN
    if is_stiff:
        out_of_reach = is_hidden or change < UNEXPLAINED - 1
    else:
        out_of_reach = is_hidden and has_stalled
    return Move.polish if out_of_reach and error > UNEXPLAINED * limit else Move.refine


def finer_plan(last: Fit) -> CellPlan | None:
    """Twice the cells, or four times if the bases travel; unless those don't fit."""
    plan = _plan_of(last)
    is_near = last.error < _FAR_OFF * max(last.limit, error_floor() * last.norm)
    cells = (len(plan.nodes) - 1) * (2 if is_near or plan.rule.depth >= DEEP else 4)
    room = (STEP_MATRICES + MATRICES_PER_CELL * cells) * plan.sequence.order**2
    if cells > MOST_CELLS or not fits(room):
        return None
    turning = np.asarray(_turning(last.model))[: len(plan.nodes) - 1]
    nodes = refined_grid(plan.system.edges, np.asarray(plan.nodes), turning, cells)
    # One explicit step a cell would be cruder than the last grid's doublings.
    finer = CellPlan.on(plan.system, nodes, plan.steady, int(plan.rule.depth > 1))
    return dataclasses.replace(finer, gauge=plan.gauge if is_near else GRADED)


def polished(last: Fit, progress: Progress, rtol: float | None) -> tuple[Fit, bool]:
    """Go on with momentum TSIA, and say whether it settled.

    Sweeps can't see modes faster than a cell, but the continuous model's Gramians do.
    In a search for `rtol` small gains do not count, and a miss is not measured.
    """
    assert isinstance(last.problem, Problem)
    plan, problem = _plan_of(last).thorough(), last.problem.spanning(last.model)
    patience, tolerance = (3, 5e-2) if rtol else (6, 5e-3)
    iteration = MomentumTSIA(120, patience, tolerance)
    progress.restart("Fitting the fast modes", iteration.max_steps)
    run = iterate(iteration, problem, last.model, progress)
    final, records = or_damped(run, iteration, problem, last.limit, progress)
    cost = records.cost.min() * plan.dynamics.length / problem.dynamics.length
    is_rough = last.measured.status == Status.unsettled
    if rtol and cost > (rtol * last.norm) ** 2:
        energies = xp.append(last.measured.energies[0], cost)
        model, measured = final, Measurement.of(energies, Status.unsettled)
    else:
        model, measured, _ = better(plan, [final])
        # A rough first measurement can't decide a close call.
        if is_rough and not measured.energies[1] < 0.8 * last.error**2:
            model, measured, _ = better(plan, [last.model, final])
    if (error := root(measured.energies[1])) < last.error or is_rough:
        added = history_of(last.error, error, records).error
        history = History(xp.append(last.history.error, added[1:]))
        last = last._replace(model=model, measured=measured, history=history)
    return last, len(records.cost) <= iteration.max_steps


def _plan_of(last: Fit) -> CellPlan:
    assert isinstance(last.plan, CellPlan)
    return last.plan


@kernel
def _turning(model: Model) -> Float[Array, " cells"]:
    """How far the subspaces turn in each cell, whatever the coordinates.

    Projecting a basis on the next node's subspace and back misses it by `Δ`, whose
    eigenvalues are the squared sines of the angles. This is `tr(Δ²)^¼`.
    """
    V, W = model.V, model.W
    round_trip = (W[:-1].mT @ V[1:]) @ (W[1:].mT @ V[:-1])
    missed = W[:-1].mT @ V[:-1] - round_trip
    return xp.abs((missed * missed.mT).sum(axis=(1, 2))) ** 0.25
