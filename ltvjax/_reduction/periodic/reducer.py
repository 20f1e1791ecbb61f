"""`reduce`, for a periodic system."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._analysis.periodic_bounds import periodic_bounds
from ..._base.memory import STEP_MATRICES, require_fit
from ..._base.precision import Array, as_array
from ..._base.results import Status, is_failure, worst
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import even_grid, first_size, with_edges
from ..._cells.rules import depth_for, moments_for
from ..._h2.norms import norm_and_error
from ..._h2.reference import Cells, Crossed, Reference
from ..._h2.sizes import settled_on_projection
from ..._sampling.steps import to_sequence
from ..._sequences.balancing import Bases, balance
from ..._sequences.periodic import steady
from ..._sequences.sequence import Sequence
from ..._systems.discrete import DiscreteSystem
from ..assembly import assemble
from ..discrete import model_of
from ..iteration import Record, iterate
from ..reducer import Outcome, Reducer, Request, error_floor
from ..result import History
from ..sampled_problem import Sweeps
from ..varying.reducer import MATRICES_PER_CELL
from .closing import periodic_model
from .sweeping import PeriodicProblem, PeriodicSweeps

_FIRST_CELLS, _MOST_CELLS = 96, 1536
# A model is accepted this near to its error on the grid, which is a little too low, or
# once halving the cells gains less than the second share.
_NEAR, _GAIN = 1.05, 0.02


class PeriodicReducer(Reducer):
    """Errors are measured on the system itself, even if a projection is reduced."""

    def __init__(self, system: Any, request: Request):
        self.system, self.request, self.projection = system, request, None
        self.iteration = request.iteration
        if isinstance(sweeps := request.iteration, Sweeps):
            self.iteration = PeriodicSweeps(sweeps.max_steps, 2, sweeps.tolerance)
        if not isinstance(system, DiscreteSystem):
            self.projection = settled_on_projection(system, request.stiffness)
        self.problems: dict[int, tuple[PeriodicProblem, Any]] = {}

    @functools.cached_property
    def lower_bounds(self) -> Float[np.ndarray, " n+1"]:
        return periodic_bounds(self.system)

    def bounds(self) -> Float[Array, " n+1"]:
        energy = self._problem(_FIRST_CELLS)[0].reference.energy
        return np.append(np.sqrt(energy), self.lower_bounds[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        cells, best = _FIRST_CELLS, None
        while True:
            found, sampled = self._on_grid(cells, order)
            gained = best is None or not found.error > (1 - _GAIN) * best.error
            best = found if best is None or found.error < best.error else best
            enough = max(_NEAR * sampled, max(rtol or 0, error_floor()) * best.norm)
            fixed = self.projection is None or self.request.ts is not None
            if (
                best.error <= enough
                or not gained
                or (rtol and sampled > rtol * best.norm)
            ):
                return best
            if fixed or (cells := 2 * cells) > _MOST_CELLS:
                return best._replace(status=worst(best.status, Status.inaccurate))

    def measured(self, outcome: Outcome) -> Outcome:
        rom = assemble(self.system, outcome, outcome.order, self.projection).rom
        norm, error, status = norm_and_error(self.system, rom)
        error = np.inf if is_failure(status) else error
        status = Status.unstable_model if np.isinf(error) else status
        return outcome._replace(
            norm=np.asarray(norm), error=np.asarray(error), status=np.asarray(status)
        )

    def _problem(self, cells: int) -> tuple[PeriodicProblem, Any]:
        if cells not in self.problems:
            sequence, nodes = self._sampled(cells)
            widths = np.ones(len(sequence.F)) if nodes is None else np.diff(nodes)
            (closed,) = steady((sequence,))
            reference = Reference.of(Crossed(closed), Cells(widths, None, 0, True))
            self.problems[cells] = PeriodicProblem(closed, reference), nodes
        return self.problems[cells]

    def _sampled(self, cells: int) -> tuple[Sequence, Any]:
        if self.projection is None:
            require_fit(
                self.system.order, MATRICES_PER_CELL * self.system.steps, stepped=True
            )
            return to_sequence(self.system), None
        dynamics, stiffness, edges, *_ = self.projection.dense
        nodes = even_grid(edges, first_size(edges, cells))
        if self.request.ts is not None:
            nodes = with_edges(np.asarray(self.request.ts, float), edges)
        nodes = np.sort(np.append(nodes, edges[1:-1]))
        require_fit(dynamics.order, STEP_MATRICES + MATRICES_PER_CELL * len(nodes))
        widest = np.diff(nodes).max()
        depth = depth_for(stiffness, 2 * np.ptp(nodes) / widest)
        rule = sampling_rule(
            depth, moments_for(dynamics.poles(), widest) if depth else 3
        )
        return sample(dynamics, nodes, rule), nodes

    def _on_grid(self, cells: int, order: int) -> tuple[Outcome, float]:
        """The swept model, or else truncation's if that is stable; and its aim."""
        (problem, nodes), progress = self._problem(cells), self.request.progress
        steps = self.iteration.max_steps if self.iteration else 0
        progress.restart(f"Order {order} on {len(problem.sequence.F)} cells", steps + 1)
        order = min(order, problem.sequence.order)
        directions = balance(problem.sequence, order).directions
        start, left_out = (
            directions.leading(order),
            directions.sigma[:, order:].max(initial=0),
        )
        if self.iteration is None:
            bases, record = problem.assessed(start)
            records = Record(record.cost[None], {})
        else:
            bases, records = iterate(self.iteration, problem, start, progress)
        progress.advance("measuring the error")
        found = self._realised(problem, nodes, bases, left_out)
        if np.isinf(found.error) and self.iteration is not None:
            found = self._realised(
                problem, nodes, problem.assessed(start).bases, left_out
            )
        errors = np.sqrt(np.abs(records.cost))
        sampled = float(errors.min())
        history = History(
            as_array(errors * (found.error / sampled if sampled > 0 else 1.0))
        )
        return found._replace(history=history), sampled

    def _realised(
        self, problem: PeriodicProblem, nodes: Any, bases: Bases, left_out: Any
    ) -> Outcome:
        if self.projection is None:
            V, W, reduced = problem.closed(bases)
            model = model_of(reduced, V, W)
        else:
            model, nodes = periodic_model(
                self.projection.dense.dynamics, nodes, bases, left_out
            )
        zero, bound = (
            np.zeros(()),
            functools.partial(lower_bound, self.system, model.A.shape[-1]),
        )
        return self.measured(
            Outcome(
                model,
                zero,
                zero,
                np.asarray(0),
                History(as_array([0.0])),
                zero,
                bound,
                nodes,
            )
        )


def lower_bound(system: Any, order: int) -> float:
    bounds = periodic_bounds(system)
    return float(bounds[order]) if order < len(bounds) else 0.0
