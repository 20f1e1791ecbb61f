"""Reduction of a discrete system, which is the sampled problem itself."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.compiling import kernel
from .._base.engine import HOST, running_on, to_engine, xp
from .._base.linalg import adjoint, root
from .._base.memory import require_fit
from .._base.offload import offloading
from .._base.precision import Array
from .._base.results import Status, all_finite, worst
from .._base.trees import select
from .._sequences.balancing import Bases, balance, truncated
from .._sequences.bound import summed_bound
from .._sequences.error import energies
from .._sequences.growth import is_dominated_by_growth
from .._sequences.sequence import Sequence, full
from .iteration import history_of, iterate
from .reducer import Model, Outcome, Reducer, Request
from .sampled_problem import SampledProblem, Start, start_at

_MATRICES_PER_STEP = 8


class DiscreteReducer(Reducer):
    def __init__(self, sequence: Sequence, request: Request):
        require_fit(sequence.order, _MATRICES_PER_STEP * len(sequence.F), stepped=True)
        self.sequence, self.request = sequence, request
        if request.initial is not None:
            self.sequence = sequence.promoted(request.initial)

    def bounds(self) -> Float[Array, " n+1"]:
        with offloading(len(self.sequence.F), self.sequence.order):
            found = balance(self.sequence, 1)
        return xp.append(root(found.energy), found.bounds[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        with offloading(len(self.sequence.F), self.sequence.order):
            return self._reduced(order)

    def _reduced(self, order: int) -> Outcome:
        sequence, (iteration, initial, *_, progress) = self.sequence, self.request
        progress.restart(
            f"Order {order}", 1 + (iteration.max_steps if iteration else 0)
        )
        directions, energy, bounds, products = balance(sequence, order)
        problem = SampledProblem(sequence, energy, directions, products)
        start = _start(problem, order, initial)
        models, records = [start.model], None
        if iteration is not None:
            final, records = iterate(iteration, problem, start, progress)
            models.append(
                _projected(sequence, final) if isinstance(final, Bases) else final
            )
        progress.advance("measuring the error")
        model, norm, first, error, status = _better(sequence, models)
        status = worst(
            status, Status.dominated_by_growth.where(is_dominated_by_growth(sequence))
        )
        tighter = functools.partial(_summed_bound, sequence, order)
        history = history_of(first, error, records)
        return Outcome(model, norm, error, status, history, bounds[order], tighter)


def model_of(reduced: Sequence, V: Array, W: Array) -> Model:
    return Model(reduced.F, reduced.G, adjoint(reduced.H), *reduced[3:], V, W)


def sequence_of(model: Model) -> Sequence:
    return Sequence(model.A, model.B, adjoint(model.C), model.start, model.end)


@kernel
def _projected(sequence: Sequence, bases: Bases) -> Model:
    V, W = bases.biorthogonal()
    return model_of(sequence.projected(V, W), V, W)


@kernel
def _start(problem: SampledProblem, order: int, initial: Any) -> Start:
    sequence, directions = problem.sequence, problem.directions
    if initial is None:
        bases, excess = truncated(sequence, directions, order, problem.products[0])
        return Start(bases, excess, _projected(sequence, directions.leading(order)))
    initial = initial._replace(F=full(initial.F)).promoted(sequence)
    start, gramians = start_at(sequence, initial)
    return start._replace(model=model_of(initial, *gramians.quotients()))


@kernel
def _better(
    sequence: Sequence, models: list[Model]
) -> tuple[Model, Any, Any, Any, Any]:
    norm, *errors = root(energies((sequence, *map(sequence_of, models))))
    model, error = select(
        errors[-1] <= errors[0], (models[-1], errors[-1]), (models[0], errors[0])
    )
    status = worst(
        Status.overflow.unless(all_finite((norm, error))),
        Status.nonfinite_coefficient.unless(all_finite(sequence)),
    )
    return model, norm, errors[0], error, status


def _summed_bound(sequence: Sequence, order: int) -> float:
    with running_on(HOST):
        return summed_bound(
            to_engine(sequence), np.arange(len(sequence.F) + 1.0), order
        )
