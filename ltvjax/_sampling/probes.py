"""Looking at a function of many values and entries through a few random mixtures.

The mixtures are fixed, so results repeat.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.precision import Array, Scalar
from .._systems.arrays import stored_entries
from .._systems.coefficients import replace
from .._systems.function import Function


def scattered_like(array: Any, seed: int) -> np.ndarray:
    """Numbers of either sign, none of them near zero."""
    draws = np.random.default_rng(seed).uniform(-0.5, 0.5, np.shape(array))
    return np.asarray(draws + np.copysign(0.5, draws), array.dtype)


def projection_of(matrix: Any) -> Scalar:
    entries = stored_entries(matrix)
    return jnp.sum(entries * scattered_like(entries, 0))


def direction(value: Array, seed: int) -> Array:
    """A change of each entry in proportion to its size, or of one if it is zero."""
    return scattered_like(value, seed) * jnp.where(value == 0, 1, jnp.abs(value))


def nudged(function: Function, moving: Sequence[bool], share: float) -> Function:
    pairs = enumerate(zip(function.closed_over, moving, strict=True))
    values = [x + share * direction(x, k) if moves else x for k, (x, moves) in pairs]
    return replace(function, closed_over=values)
