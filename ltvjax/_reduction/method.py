"""What `reduce` asks of a method."""

import abc
import operator
from typing import Any

import equinox as eqx

from .iteration import Iteration


class Method(eqx.Module):
    """A way to reduce: a start by balanced truncation, and perhaps an iteration."""

    @property
    def _keeps_constant(self) -> bool:
        """Whether the reduced model is constant, not sampled on a grid."""
        return False

    @abc.abstractmethod
    def _iteration(self) -> Iteration | None:
        """What improves the start."""


def whole_number(value: Any, name: str) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        return operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer, fixed under jit and vmap, not {value!r}."
        ) from None


def step_limit(value: Any) -> int:
    if (steps := whole_number(value, "max_steps")) < 0:
        raise ValueError(f"max_steps can't be negative, but is {steps}.")
    return steps
