"""What `reduce` asks of a method."""

import abc

import equinox as eqx

from ..._systems.arrays import whole_number
from ..._systems.base import System
from ..iteration import Iteration


class Method(eqx.Module):
    """A way to reduce: a start by balanced truncation, and perhaps an iteration."""

    @property
    def _keeps_constant(self) -> bool:
        """Whether the reduced model is constant, not sampled on a grid."""
        return False

    @property
    def _reaches_optimum(self) -> bool:
        """Whether the envelope theorem gives the gradient of its error."""
        return False

    @abc.abstractmethod
    def _iteration(self, system: System) -> Iteration | None:
        """What improves the start, for this kind of system."""


def step_limit(value: object) -> int:
    if (steps := whole_number(value, "max_steps")) < 0:
        raise ValueError(f"max_steps can't be negative, but is {steps}.")
    return steps
