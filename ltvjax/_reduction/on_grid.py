"""Reduction to a time-varying model: choosing the grid, and refining it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._analysis.norms import Measurement, measure
from .._memory import STEP_MATRICES, fits, require_fit
from .._propagation.cells import sample
from .._propagation.dense import to_dense
from .._propagation.grid import first_size, given_grid, graded_grid, refined_grid
from .._propagation.scales import depth_for
from .._results import RESULTS, first_problem, is_failure
from .._systems.system import LTVSystem
from .._tracing import as_float, compiled, frozen
from .attempt import Attempt, Reducer, Request, active_states, error_floor
from .balanced_truncation import truncate
from .problem import Grid, Model
from .trial import Trial, polish, run_trial
from .tsia import Sweeps

# Stiff systems have finer structure in their weak states, and start on more cells.
_FIRST_CELLS, _FIRST_CELLS_IF_STIFF, _STIFF = 128, 256, 500.0
_MOST_CELLS = 12288
_MATRICES_PER_CELL = 6
# How far the error may exceed its estimated limit, on our grid and on the user's.
_AIM, _AIM_ON_GIVEN_GRID = 1.02, 1.05
# A finer grid that changes the error by less than this has nothing more to give.
_SETTLED = 0.02

_sample = compiled(sample)


def _matrices(cells: int) -> int:
    return STEP_MATRICES + _MATRICES_PER_CELL * cells


class GridReducer(Reducer):
    def __init__(self, system: LTVSystem, request: Request):
        self.system, self.request = system, request
        self.dynamics, self.stiffness = to_dense(system, request.stiffness)
        self.initial = request.initial and to_dense(request.initial).dynamics
        # Set once a finer grid has shown that the error lies in modes faster than it.
        self.unresolvable = False
        self.sweeps = isinstance(request.method._iteration(), Sweeps)
        if request.ts is None:
            stiff = (self.stiffness or 0.0) > _STIFF
            cells = first_size(system, _FIRST_CELLS_IF_STIFF if stiff else _FIRST_CELLS)
            self.grid = self._sampled(as_float(graded_grid(system, cells)))
        else:
            self.grid = self._sampled(frozen(given_grid(system, request.ts)))

    def _sampled(self, nodes: Array) -> Grid:
        require_fit(self.system.order, _matrices(len(nodes)))
        request, depths = self.request, (0, 0)
        if not request.traced:
            widest = np.diff(nodes).max() / (self.system.t1 - self.system.t0)
            # The bases forgive errors in the fastest modes; one step often does.
            one_step = (self.stiffness or 0.0) * widest <= 2
            depths = (
                0 if one_step else depth_for(self.stiffness, 1 / widest),
                depth_for(self.stiffness, 2 * len(nodes)),
            )
        if request.ts is not None:
            # Plain calls take a traced call's depths too, so that a loop equals a vmap.
            least = (depth_for(request.stiffness, k * len(nodes)) for k in (0.5, 2))
            depths = tuple(map(max, depths, least))
        cells = _sample(self.dynamics, nodes, depths[0], request.mesh)
        return Grid(
            self.dynamics, nodes, cells, depths[0], depths[1], request.ts is None
        )

    def bounds(self) -> Float[Array, " n+1"]:
        active = active_states(1, min(4, self.system.order))
        return truncate(self.grid.cells, active, self.request.mesh).bounds

    def attempt(self, order: int, width: int, target: float | None = None) -> Attempt:
        if self.request.ts is None:
            trial, result = self._refined(order, width, target)
        else:
            trial = self._trial(order, width)
            result = _verdict(trial.measured, trial.limit, _AIM_ON_GIVEN_GRID)
        tables, V, W = trial.model
        return Attempt(
            (tables.A, tables.B, tables.C),
            (V, W),
            tables.ts,
            trial.problem.nodes,
            order,
            trial.measured._replace(result=result),
            trial.bound,
            trial.history,
        )

    def _trial(self, order: int, width: int) -> Trial:
        active = active_states(order, width)
        return run_trial(self.grid, self.request, self.initial, order, active)

    def _refined(
        self, order: int, width: int, target: float | None
    ) -> tuple[Trial, RESULTS]:
        """The best trial on ever finer grids, and whether it reached its aim."""
        best = trial = self._trial(order, width)
        if is_failure(trial.measured.result):
            # Unless the system fails alone too, a coarse grid spoilt the model.
            alone = measure(self.system, (), self.request.stiffness)
            if is_failure(alone.result) or trial.measured.result == RESULTS.too_stiff:
                return trial, first_problem(alone.result, trial.measured.result)
        while _verdict(trial.measured, trial.limit, _AIM) != RESULTS.successful:
            error, limit = float(trial.error), float(trial.limit)
            if target is not None and error <= target:
                break
            stiff = self.grid.depth >= 4
            cells = (len(self.grid.nodes) - 1) * (
                2 if stiff or error < 3 * limit else 4
            )
            hopeless = target is not None and limit > 1.1 * target
            # The limit describes balanced truncation or sweeps, and no other start.
            unknown = self.initial is not None and not self.sweeps
            too_many = cells > _MOST_CELLS or not fits(
                self.system.order, _matrices(cells)
            )
            if hopeless or unknown or too_many:
                return best, first_problem(best.measured.result, RESULTS.inaccurate)
            if self.unresolvable:
                return self._polished(best)

            nodes, activity = map(np.asarray, (self.grid.nodes, _activity(trial.model)))
            nodes = refined_grid(self.system, nodes, activity, cells)
            # Measuring as deep as before lets the compiled solve be reused.
            depth = self.grid.measuring_depth
            self.grid = self._sampled(as_float(nodes))._replace(measuring_depth=depth)
            trial = self._trial(order, width)
            best = trial if trial.error <= best.error else best
            change = abs(float(trial.error) / error - 1)
            if change < _SETTLED and trial.error < 1.2 * trial.limit:
                break
            self.unresolvable = (
                stiff and change < 0.2 and trial.error > 1.2 * trial.limit
            )
        return best, best.measured.result

    def _polished(self, trial: Trial) -> tuple[Trial, RESULTS]:
        settled = True
        if self.sweeps:
            trial, settled = polish(trial, self.grid, self.request.progress)
        useful = settled and trial.error < 0.99 * trial.measured.sizes[0]
        return trial, RESULTS.successful if useful else RESULTS.inaccurate


@compiled
def _verdict(measured: Measurement, limit: Scalar, aim: float) -> RESULTS:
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
