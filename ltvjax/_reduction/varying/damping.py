"""Starts that give fast modes their due, from the damped system `A − α I`.

A mode `b c / (s + λ)` has the Hankel value `bc / 2λ` but the norm `bc / √(2λ)`, so
balancing underrates the fast ones, and sweeps can't see them. Damping takes that
advantage from the slow ones. A few steps from each `α` show the most promising.
"""

from collections.abc import Iterator

import numpy as np

from ..._base.precision import Scalar
from ..._sequences.balancing import balance, truncated
from ..._systems.coefficients import replace
from ..iteration import Record, iterate
from ..progress import SILENT, Progress
from ..reducer import Model
from ..sampled_problem import Start, Sweeps
from .polish import MomentumTSIA
from .problem import Problem

Run = tuple[Model, Record]

# An error this many times what the cells show lies in faster modes: try other starts.
_MOSTLY_FAST = 1.2
# Their rates of damping, times the horizon.
_DAMPINGS = 4, 16, 64
# Damping below this share of the slowest mode's own changes no start.
_UNFELT = 0.5
# A start goes on if a few steps bring its squared error within this factor of the best.
_PROMISING = 1.25
# It is given up if a step leaves it further off than this factor.
_HOPELESS = 12.0
# Or if its gain in the last few steps, made so many more times, would not catch up.
_LAST_STEPS, _MORE_TIMES = 3, 5


class _ShiftedRestart(MomentumTSIA):
    """It stops once it can't be expected to bring its cost below `goal`."""

    goal: Scalar

    def is_hopeless(self, costs: list[Scalar]) -> bool:
        gain = costs[-1 - _LAST_STEPS] - costs[-1] if costs[_LAST_STEPS:] else np.inf
        forecast = costs[-1] - _MORE_TIMES * gain
        return bool(costs[-1] > _HOPELESS * self.goal or forecast > self.goal)


def or_damped(
    run: Run, iteration: MomentumTSIA, problem: Problem, limit: Scalar, bar: Progress
) -> Run:
    """The better of `run` and a run from the most promising damped start.

    A period gets none: its model might come back with another number of periods.
    """
    least, periodic = _least(run), problem.monodromy is not None
    if periodic or not least > (_MOSTLY_FAST * limit) ** 2:
        return run
    trials = _trials(problem, run[0].A.shape[-1], least)
    promising = min(trials, key=_least, default=None)
    if promising is None or not _least(promising) < _PROMISING * least:
        return run
    steps, patience = iteration.max_steps, iteration.patience
    goal = (1 - iteration.tolerance) * least
    restart = _ShiftedRestart(steps, patience, iteration.tolerance, goal)
    return min(run, iterate(restart, problem, promising[0], bar), key=_least)


def _least(run: Run) -> Scalar:
    """A trace formula that has turned negative says nothing."""
    least = run[1].cost.min()
    return least if least >= 0 else np.asarray(np.inf)


def _trials(problem: Problem, order: int, least: Scalar) -> Iterator[Run]:
    widths, undamped = np.diff(problem.nodes), problem.sequence.thinned()
    slowest = -np.real(problem.dynamics.poles()).max() * widths.sum()
    for damping in (x for x in _DAMPINGS if x > _UNFELT * slowest):
        decay = np.exp(-damping * widths / widths.sum())[:, None, None]
        sequence = undamped._replace(F=undamped.F * decay)
        directions, energy, _, products = balance(sequence, order)
        damped = replace(
            problem,
            sequence=sequence,
            energy=energy,
            directions=directions,
            products=products,
            left_out=directions.sigma[:, order:].max(initial=0.0),
        )
        start = Start(*truncated(sequence, directions, order))
        bases, _ = iterate(Sweeps(2, 1, 1e-2), damped, start, SILENT)
        few_steps = _ShiftedRestart(6, 3, 0.0, least)
        yield (trial := iterate(few_steps, problem, damped.realised(bases)[0], SILENT))
        if trial[1].cost[0] > _HOPELESS * least:
            # More damping would only start further off.
            return
