"""A reduction on one grid: truncate, iterate, make continuous, and measure."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from .._analysis.norms import Measurement
from .._propagation.dynamics import Dynamics
from .._results import first_problem
from .._tracing import as_float, compiled
from .algorithm_one import Polish
from .attempt import Request
from .balanced_truncation import truncate
from .bases import Bases, limit_of_error
from .iteration import Record, iterate
from .judging import best_of, stability
from .problem import Gramians, Grid, Model, Problem, Start
from .progress import Progress
from .projection import tabulate
from .result import History


class Trial(NamedTuple):
    """The outcome on one grid. `limit` estimates the error on an endlessly fine one."""

    problem: Problem
    model: Model
    measured: Measurement
    limit: Scalar
    bound: Scalar
    history: History

    @property
    def error(self) -> Scalar:
        return self.measured.sizes[1]


def run_trial(
    grid: Grid,
    request: Request,
    initial: Dynamics | None,
    order: int,
    active: Bool[Array, " r"],
) -> Trial:
    progress, iteration = request.progress, request.method._iteration()
    steps = 3 + (iteration.max_steps if iteration else 0)
    progress.restart(f"Order {order} on {len(grid.nodes) - 1} cells", steps)
    progress.advance("balancing")
    bases, cells, energy, left_out, bounds = truncate(grid.cells, active, request.mesh)
    dynamics, nodes, full, depth, *_ = grid
    problem = Problem(
        dynamics, nodes, full, energy, left_out, active, depth, request.mesh
    )
    model = _realise(problem, bases)
    start = Start(model, bases, cells)
    if initial is not None:
        start = _adopt(problem, model, initial)

    progress.advance("iterating")
    models, records = (start.model,), None
    if iteration is not None:
        final, records = iterate(iteration, problem, start, progress)
        if isinstance(final, Bases):
            bases, final = final, _realise(problem, final)
        models = start.model, final
    limit = limit_of_error(full, bases, energy)

    progress.advance("measuring the error")
    model, measured, first = best_of(problem, models, limit, grid)
    if request.traced or request.stiffness:
        result = first_problem(stability(problem), measured.result)
        measured = measured._replace(result=result)
    history = _history(first, measured.sizes[1], records, request.traced)
    return Trial(problem, model, measured, limit, bounds[order], history)


def polish(trial: Trial, grid: Grid, progress: Progress) -> tuple[Trial, bool]:
    """Go on with Algorithm 1, and say whether it settled.

    Sweeps can't see modes faster than a cell, but the continuous model's Gramians do.
    """
    iteration = Polish(60, 1, 1e-2, normalise=True)
    progress.restart("Fitting the fast modes", iteration.max_steps)
    final, records = iterate(iteration, trial.problem, trial, progress)
    models = trial.model, final
    model, measured, first = best_of(trial.problem, models, trial.limit, grid)
    if measured.sizes[1] < trial.error:
        added = _history(first, measured.sizes[1], records, False).error
        history = History(
            as_float(np.append(trial.history.error, np.asarray(added)[1:]))
        )
        trial = trial._replace(model=model, measured=measured, history=history)
    return trial, len(records.cost) <= iteration.max_steps


_realise = compiled(Problem.model)


@compiled
def _adopt(problem: Problem, like: Model, initial: Dynamics) -> Start:
    tables = tabulate(initial, like.tables.ts)
    cells = problem.sampled(tables)
    gramians = Gramians.between(problem.cells, cells)
    return Start(Model(tables, *gramians.quotients()), gramians.bases(), cells)


def _history(
    first: Scalar, best: Scalar, records: Record | None, traced: bool
) -> History:
    """Fit the costs that the method saw to the two errors that were measured."""
    xp = jnp if traced else np
    start, least = xp.asarray(first)[None], xp.asarray(best)
    if records is None:
        return History(as_float(start))
    costs, peaks = records
    with np.errstate(all="ignore"):
        if peaks:
            errors = xp.where(costs == costs.min(), least, xp.sqrt(costs))
        else:
            gain = costs[0] - costs.min()
            left = (costs - costs.min()) / xp.where(gain > 0, gain, xp.inf)
            errors = xp.sqrt(least**2 + left * (start**2 - least**2))
    relative = {
        k: as_float(v / xp.where(v[0] > 0, v[0], 1.0)) for k, v in peaks.items()
    }
    return History(as_float(xp.concatenate([start, errors[1:]])), **relative)
