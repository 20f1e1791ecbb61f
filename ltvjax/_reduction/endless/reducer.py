"""Reduction of a constant system that has always run, continuous or discrete."""

import functools

import numpy as np
from jaxtyping import Float

from ..._analysis.periodic_bounds import PeriodicBound, periodic_bounds
from ..._base.engine import xp
from ..._base.linalg import adjoint, root, squares
from ..._base.results import Status, worst
from ..._base.trees import at
from ..._h2.sizes import measure
from ..._h2.steady import steady_state
from ..._h2.two_grids import Measurement
from ..._sampling.dynamics import Dense
from ..._sampling.scales import scales_of
from ..._sampling.tables import Fixed
from ..._sequences.sequence import Sequence, full
from ..._systems.coefficients import replace
from ..constant.problem import ConstantModel, Matrices
from ..discrete import StepPlan
from ..plan import each_alone
from ..reducer import Model, Outcome, Reducer, Request
from ..result import History
from .realisation import Realisation
from .search import Run, Search, begun, descended

# A step here is far cheaper than a sweep, and so many count as one of `max_steps`.
_STEPS_IN_ONE = 5
_NO_START = (
    "The initial model of a periodic system must be stable, and its inputs must reach "
    "all of its states."
)


class EndlessReducer(Reducer):
    """A discrete system comes as the plan of one step."""

    def __init__(self, system: Dense | StepPlan, request: Request):
        self.system, self.request = system, request
        if isinstance(system, StepPlan):
            self.read = steady = system.sequence
            matrices = _of_step(steady)
        else:
            self.read, steady = system, steady_state([system])[0].parts[0]
            matrices = Matrices(*system.dynamics.frozen_matrices())
        self.norm = root(squares(matrices.C @ steady.start))
        self.own = Realisation(matrices, *steady[3:], isinstance(system, StepPlan))
        self.steps = _STEPS_IN_ONE * getattr(request.iteration, "max_steps", 0)

    @functools.cached_property
    def _target(self) -> tuple:
        return self.own.target()

    @functools.cached_property
    def _search(self) -> Search:
        def truncated(order: int) -> tuple:
            return self.own.continuous(self.own.truncated(order).matrices)

        return Search(self._target[0], truncated, self.steps)

    def bounds(self) -> Float[np.ndarray, " n+1"]:
        return np.append(self.norm, periodic_bounds(self.read)[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        self.request.progress.restart(f"Order {order}", order + 1)
        models, run = [self._model(self.own.truncated(order), order)], self._run(order)
        if run is not None:
            found = self._model(self.own.model_of(run.fit, *self._target), order)
            models = [found] if self.request.initial else [*models, found]
        self.request.progress.advance("measuring the error")
        measured = self._measured(models, self.system)
        norm, *errors = root(measured.energies)
        error, later = min(errors), [] if run is None else root(run.costs)
        history = xp.asarray([*errors[:-1], *later[:-1], error])
        return Outcome(
            models[np.argmin(errors)],
            norm,
            error,
            worst(measured.status, Status.unstable_model.unless(np.isfinite(error))),
            History(history, history),
            np.zeros(()),
            PeriodicBound(self.read),
        )

    def measure(self, outcome: Outcome, system: Dense) -> Measurement:
        return self._measured([outcome.model], system)

    def _run(self, order: int) -> Run | None:
        """None where truncation is asked for, or is exact."""
        if order >= self.own.order:
            return None
        if (initial := self.request.initial) is None:
            return (
                self._search.best(order, self.request.progress) if self.steps else None
            )
        start = (
            _of_step(initial) if isinstance(initial, Sequence) else Matrices.of(initial)
        )
        if (fit := self._target[0].fitted(*self.own.continuous(start))) is None:
            raise ValueError(_NO_START)
        return descended(self._target[0], begun(fit), self.steps)

    def _model(self, found: ConstantModel, order: int) -> Model:
        """Idle states fill it up to `order`. They too must decay."""
        identity = np.eye(len(found.matrices.A), order)
        A, B, C = found.matrices.projected(identity, identity)
        V, W = found.V @ identity, found.W @ identity
        if isinstance(self.system, Dense):
            dynamics = self.system.dynamics
            rate = dynamics.scales.rate or 1 / dynamics.length
            A = A - rate * np.diag(~V.any(axis=0))
        else:
            (A, B, C), V, W = at((A, B, C), None), np.stack([V, V]), np.stack([W, W])
        nothing = np.zeros((order, 0), A.dtype)
        return Model(A, B, C, nothing, nothing, V, W)

    def _measured(self, models: list[Model], system: Dense | StepPlan) -> Measurement:
        if isinstance(system, StepPlan):
            return system.measure(models)

        def read(model: Model) -> Dense:
            like, (A, B, C) = system.dynamics, map(Fixed, model[:3])
            scales = scales_of(*at(model[:3], None), like.length)
            parts = dict(A=A, B=B, C=C, start=model.start, end=model.end, scales=scales)
            return system._replace(dynamics=replace(like, **parts))

        found = each_alone(lambda some: measure([system, *map(read, some)]), models)
        return found._replace(energies=found.energies / system.dynamics.length)


def _of_step(sequence: Sequence) -> Matrices:
    return Matrices(full(sequence.F)[0], sequence.G[0], adjoint(sequence.H[0]))
