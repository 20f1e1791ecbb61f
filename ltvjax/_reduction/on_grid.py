"""Reduction to a time-varying model: choosing the grid, and checking the result."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._analysis.norms import Measurement, by_stepping
from .._linalg import root
from .._memory import STEP_MATRICES, fits, require_fit
from .._propagation.cells import Cells, sample
from .._propagation.dense import to_dense
from .._propagation.dynamics import Dynamics
from .._propagation.grid import first_size, given_grid, graded_grid, refined_grid
from .._propagation.scales import depth_for, scales_of
from .._propagation.stepping import STABLE
from .._results import RESULTS, first_problem, is_failure
from .._systems.coefficients import replace
from .._systems.system import LTVSystem
from .._tracing import as_float, compiled, frozen, select
from .algorithm_one import AlgorithmOne
from .attempt import Attempt, Reducer, Request, active_states, error_floor
from .balanced_truncation import truncate
from .bases import Bases, limit_of_error
from .iteration import Iteration, Record, iterate
from .problem import Gramians, Model, Problem, Start
from .projection import Tables, tabulate
from .result import History
from .tsia import Sweeps

# Stiff systems have finer structure in their weak states, and start on more cells.
_FIRST_CELLS, _FIRST_CELLS_IF_STIFF, _STIFF = 128, 192, 500.0
_MOST_CELLS = 12288
_MATRICES_PER_CELL = 6
# How far the error may exceed its estimated limit, on our grid and on the user's.
_AIM, _AIM_ON_GIVEN_GRID = 1.02, 1.05
# A finer grid that changes the error by less than this has nothing more to give.
_SETTLED = 0.02


class _Trial(NamedTuple):
    """The outcome on one grid. `limit` estimates the error on an infinitely fine one."""

    problem: Problem
    model: Model
    measured: Measurement
    limit: Scalar
    bound: Scalar
    history: History

    @property
    def error(self) -> Scalar:
        return self.measured.sizes[1]


class GridReducer(Reducer):
    def __init__(self, system: LTVSystem, request: Request):
        self.system, self.request = system, request
        self.dynamics, self.stiffness = to_dense(system, request.stiffness)
        self.initial = None
        if request.initial is not None:
            self.initial = to_dense(request.initial, request.stiffness).dynamics
        if request.ts is None:
            stiff = (self.stiffness or 0.0) > _STIFF
            cells = first_size(system, _FIRST_CELLS_IF_STIFF if stiff else _FIRST_CELLS)
            self._use(as_float(graded_grid(system, cells)))
        else:
            self._use(frozen(given_grid(system, request.ts)))

    def _use(self, nodes: Array) -> None:
        require_fit(self.system.order, STEP_MATRICES + _MATRICES_PER_CELL * len(nodes))
        cells = len(nodes) / 2
        if not self.request.traced:
            cells = (self.system.t1 - self.system.t0) / np.diff(nodes).max()
        self.nodes, self.depth = nodes, depth_for(self.stiffness, cells)
        self.cells = _sample(self.dynamics, nodes, self.depth, self.request.mesh)

    def bounds(self) -> Float[Array, " n+1"]:
        width = min(4, self.system.order)
        return truncate(self.cells, active_states(1, width), self.request.mesh).bounds

    def attempt(self, order: int, width: int, target: float | None = None) -> Attempt:
        trial = self._trial(order, width)
        if self.request.ts is not None:
            result = _verdict(trial, _AIM_ON_GIVEN_GRID)
        else:
            trial, result = self._refine(trial, order, width, target)
        (tables, V, W), (sizes, _, reached) = trial.model, trial.measured
        return Attempt(
            *(tables.A, tables.B, tables.C, V, W, tables.ts, trial.problem.nodes),
            *(order, *sizes, trial.bound, trial.history, result, reached),
        )

    def _refine(
        self, trial: _Trial, order: int, width: int, target: float | None
    ) -> tuple[_Trial, RESULTS]:
        iteration = self.request.method.iteration()
        sweeps = isinstance(iteration, Sweeps)
        while (result := _verdict(trial, _AIM)) == RESULTS.inaccurate:
            error, limit = float(trial.error), float(trial.limit)
            cells = (len(self.nodes) - 1) * (2 if error < 3 * limit else 4)
            hopeless = target is not None and 1.1 * target < limit < error < 1.5 * limit
            affordable = fits(
                self.system.order, STEP_MATRICES + _MATRICES_PER_CELL * cells
            )
            # The limit describes balanced truncation or sweeps, and no other start.
            if hopeless or (self.initial is not None and not sweeps):
                break
            if cells > _MOST_CELLS or not affordable:
                break
            activity = np.asarray(_activity(trial.model))
            self._use(
                as_float(
                    refined_grid(self.system, np.asarray(self.nodes), activity, cells)
                )
            )
            finer = self._trial(order, width)
            if is_failure(finer.measured.result):
                break
            settled = abs(float(finer.error) / error - 1) < _SETTLED
            unresolved = 0.8 * error < finer.error and 3 * finer.limit < finer.error
            coarse, trial = trial, finer
            if (
                unresolved
                and self.depth >= 4
                and error < 0.99 * trial.measured.sizes[0]
            ):
                best = min(coarse, finer, key=lambda each: float(each.error))
                return self._polish(best) if sweeps else (best, RESULTS.successful)
            if settled and finer.error < 3 * finer.limit:
                return trial, RESULTS.successful
        return trial, result

    def _trial(self, order: int, width: int) -> _Trial:
        progress, mesh = self.request.progress, self.request.mesh
        iteration = self.request.method.iteration()
        steps = 3 + (iteration.max_steps if iteration else 0)
        progress.restart(f"Order {order} on {len(self.nodes) - 1} cells", steps)
        progress.advance("balancing")
        active = active_states(order, width)
        bases, cells, energy, left_out, bounds = truncate(self.cells, active, mesh)
        problem = Problem(
            self.dynamics,
            self.nodes,
            self.cells,
            energy,
            left_out,
            active,
            self.depth,
            mesh,
        )
        model, limit = _realise(problem, bases)
        start = Start(model, bases, cells)
        if self.initial is not None:
            start = _adopt(problem, model, self.initial)
        progress.advance("iterating")
        models, records = (start.model,), None
        if iteration is not None:
            final, records = iterate(iteration, problem, start, progress)
            if isinstance(final, Bases):
                final, limit = _realise(problem, final)
            models = start.model, final
        progress.advance("measuring the error")
        depth = depth_for(self.stiffness, 2 * len(self.nodes))
        model, measured, first = _best_of(
            problem, models, limit, depth, self.request.traced
        )
        history = _history(first, measured.sizes[1], records, self.request.traced)
        return _Trial(problem, model, measured, limit, bounds[order], history)

    def _polish(self, trial: _Trial) -> tuple[_Trial, RESULTS]:
        """Go on with Algorithm 1 where the error lies in modes faster than any cell.

        Sweeps can't see those modes, but the continuous model's Gramians do.
        """
        iteration: Iteration = AlgorithmOne(60, 2, 4e-3, normalise=True)
        progress = self.request.progress
        progress.restart("Fitting the fast modes", iteration.max_steps)
        start = trial._replace(problem=None)
        model, records = iterate(iteration, trial.problem, start, progress)
        errors = np.sqrt(records.cost)
        sizes = as_float([trial.measured.sizes[0], errors.min()])
        history = History(as_float(np.append(trial.history.error, errors[1:])))
        trial = trial._replace(
            model=model, measured=trial.measured._replace(sizes=sizes), history=history
        )
        converged = len(errors) <= iteration.max_steps
        return trial, RESULTS.successful if converged else RESULTS.inaccurate


_sample = compiled(sample)


@compiled
def _realise(problem: Problem, bases: Bases) -> tuple[Model, Scalar]:
    limit = limit_of_error(*frozen((problem.cells, bases, problem.energy)))
    return problem.model(bases), root(jnp.nan_to_num(limit, posinf=0.0))


@compiled
def _adopt(problem: Problem, like: Model, initial: Dynamics) -> Start:
    tables = tabulate(initial, like.tables.ts)
    cells: Cells = problem.sampled(tables)
    gramians = Gramians.between(problem.cells, cells)
    return Start(Model(tables, *gramians.quotients()), gramians.bases(), cells)


@compiled
def _best_of(
    problem: Problem, models: tuple[Model, ...], limit: Scalar, depth: int, traced: bool
) -> tuple[Model, Measurement, Scalar]:
    """The last model unless the first is better, its measurement, and the first's error."""

    def or_zero(model: Model) -> Model:
        # A broken model becomes zero, so that only the system can fail the solve.
        finite = jnp.isfinite(sum(jnp.sum(x) for x in jax.tree.leaves(model)))
        kept = jax.tree.map(lambda x: jnp.where(finite, x, 0.0), model)
        return kept._replace(tables=replace(kept.tables, ts=model.tables.ts))

    models = tuple(map(or_zero, models))
    rivals = (functools.reduce(Tables.beside, [m.tables for m in models]).dynamics(),)
    expected = jnp.nan_to_num(problem.energy, posinf=0.0), limit**2
    samples = 3 if problem.cells.F.shape[-1] > 24 and depth <= 2 else 5
    sizes, result, reached = by_stepping(
        problem.dynamics, rivals, depth, jnp.array([1e-5, 2e-3]), expected, samples
    )
    # Outside a trace the depth was chosen from this very rate.
    rate = scales_of(problem.dynamics).rate if traced else 0.0
    unstable = rate * jnp.diff(problem.nodes).max() > 1.1 * STABLE * 2.0**problem.depth
    too_stiff = RESULTS.where(
        unstable & jnp.isfinite(rate), RESULTS.too_stiff, RESULTS.successful
    )
    last_wins = sizes[-1] <= sizes[1]
    kept = jnp.stack([sizes[0], jnp.where(last_wins, sizes[-1], sizes[1])])
    measured = Measurement(kept, first_problem(too_stiff, result), reached)
    return select(last_wins, models[-1], models[0]), measured, sizes[1]


def _history(
    first: Scalar, best: Scalar, records: Record | None, traced: bool
) -> History:
    """Stretch the costs that the method saw so that they meet the two measured errors."""
    xp = jnp if traced else np
    first, best = xp.asarray(first), xp.asarray(best)
    if records is None:
        return History(as_float(first[None]))
    costs, peaks = records
    with np.errstate(all="ignore"):
        if peaks:
            errors = xp.where(costs == costs.min(), best, xp.sqrt(costs))
            errors = xp.concatenate([first[None], errors[1:]])
        else:
            gain = costs[0] - costs.min()
            left = (costs - costs.min()) / xp.where(gain > 0, gain, 1.0) * (gain > 0)
            errors = xp.concatenate(
                [first[None], xp.sqrt(best**2 + left[1:] * (first**2 - best**2))]
            )
        relative = {
            name: as_float(v / xp.where(v[0] > 0, v[0], 1.0))
            for name, v in peaks.items()
        }
    return History(as_float(errors), **relative)


def _verdict(trial: _Trial, aim: float) -> RESULTS:
    return _judge(trial.measured, trial.limit, aim)


@compiled
def _judge(measured: Measurement, limit: Scalar, aim: float) -> RESULTS:
    norm, error = measured.sizes
    close = (error <= aim * limit) | (error <= error_floor() * norm)
    accuracy = RESULTS.where(close, RESULTS.successful, RESULTS.inaccurate)
    return first_problem(measured.result, accuracy)


@compiled
def _activity(model: Model) -> Float[Array, " cells"]:
    """How far the subspaces turn in each cell, whatever the coordinates."""
    V, W = model.V, model.W
    there_and_back = (W[:-1].mT @ V[1:]) @ (W[1:].mT @ V[:-1])
    missed = W[:-1].mT @ V[:-1] - there_and_back
    return jnp.abs(jnp.sum(missed * missed.mT, axis=(1, 2))) ** 0.25
