"""A system as a sequence, with all that a reduction must know beside the steps."""

import abc
import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.offload import offloading
from .._base.precision import Array, Integer
from .._base.results import worst
from .._h2.two_grids import Measurement
from .._sequences.balancing import balance
from .._sequences.periodic import Unstable
from .._sequences.sequence import Sequence
from .reducer import Model
from .sampled_problem import SampledProblem


@dataclasses.dataclass(frozen=True)
class Plan(abc.ABC):
    """A discrete system has one plan. A continuous one has a plan for each grid.

    Attributes:
        sequence: The steps. A period's ends are those of its steady state.
        monodromy: For a period, the transition across it on the modes that decay.
        duration: What squared norms are divided by: the length of a period, or one.
    """

    sequence: Sequence
    monodromy: Array | None
    duration: float

    @property
    def periodic(self) -> bool:
        return self.monodromy is not None

    @property
    def steps(self) -> float:
        """How many explicit steps the sequence stands for."""
        return len(self.sequence.F)

    def placed(self) -> AbstractContextManager[None]:
        """Where the kernels run."""
        return offloading(self.steps * (not self.periodic), self.sequence.order)

    def balanced(self, order: int) -> tuple[SampledProblem, Float[Array, " n+1"]]:
        """The problem for one order, and a quick lower bound on the error at each."""
        with self.placed():
            directions, energy, bounds, products = balance(
                self.sequence, order, self.periodic
            )
        problem = SampledProblem(
            self.sequence, energy, directions, products, self.monodromy
        )
        # One cut bounds the error over all time, which for a period says nothing.
        return problem, 0 * bounds if self.periodic else bounds

    @abc.abstractmethod
    def measure(self, models: list[Model], limit: Any = np.inf) -> Measurement:
        """The squared norm and each model's squared error, over the plan's horizon.

        An error far above the `limit` that it should have is measured only roughly.
        """

    @abc.abstractmethod
    def periodic_bounds(self) -> Float[np.ndarray, " n+1"]:
        """For a period, a lower bound on the error at each order."""

    @abc.abstractmethod
    def summed_bound(self) -> Callable[[int], float]:
        """The best lower bound as a function of the order, which can be pickled."""

    @abc.abstractmethod
    def status(self) -> Integer:
        """What is wrong with the system as it was sampled, if anything."""


def each_alone(
    measure: Callable[[list[Model]], Measurement], models: list[Model]
) -> Measurement:
    """For periodic models, since one may be unstable and have an infinite error."""

    def alone(model: Model) -> Measurement | None:
        try:
            return measure([model])
        except Unstable:
            return None

    found = list(map(alone, models))
    sound = [each for each in found if each is not None] or [measure([])]

    def entries(name: str, otherwise: float) -> Array:
        own = (otherwise if x is None else getattr(x, name)[1] for x in found)
        return np.array([getattr(sound[-1], name)[0], *own])

    status = worst(*(each.status for each in sound))
    return Measurement(
        entries("energies", np.inf), status, entries("gaps", 0), entries("inside", 0)
    )
