"""The plan of a discrete system, which is its own grid."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._analysis.periodic_bounds import PeriodicBound, periodic_bounds
from .._base.engine import HOST, running_on, to_engine
from .._base.memory import require_fit
from .._base.precision import Integer
from .._base.results import Status, all_finite
from .._h2.sizes import measure_steps
from .._h2.steady import steady_steps
from .._h2.two_grids import Measurement
from .._sampling.steps import to_sequence
from .._sequences.bound import summed_bound
from .._sequences.sequence import Sequence
from .._systems.discrete import DiscreteSystem
from .plan import Plan, each_alone
from .reducer import Model, sequence_of

_MATRICES_PER_STEP = 8


class StepPlan(Plan):
    @classmethod
    def of(cls, system: DiscreteSystem, initial: Sequence | None) -> "StepPlan":
        require_fit(system.order, _MATRICES_PER_STEP * system.steps, stepped=True)
        sequence = to_sequence(system)
        if not system.periodic:
            return cls(sequence.promoted(initial or sequence), None, 1.0)
        (found := steady_steps((sequence,))).status()
        return cls(found.parts[0], found.monodromy, system.steps)

    def measure(self, models: list[Model], limit: Any = np.inf) -> Measurement:
        def together(models: list[Model]) -> Measurement:
            return measure_steps(
                (self.sequence, *map(sequence_of, models)), self.periodic
            )

        return each_alone(together, models) if self.periodic else together(models)

    def periodic_bounds(self) -> Float[np.ndarray, " n+1"]:
        return periodic_bounds(self.sequence)

    def summed_bound(self) -> Callable[[int], float]:
        if self.periodic:
            return PeriodicBound(self.sequence)
        return functools.partial(_summed_bound, self.sequence)

    def status(self) -> Integer:
        return Status.nonfinite_coefficient.unless(all_finite(self.sequence))


def _summed_bound(sequence: Sequence, order: int) -> float:
    with running_on(HOST):
        return summed_bound(
            to_engine(sequence), np.arange(len(sequence.F) + 1.0), order
        )
