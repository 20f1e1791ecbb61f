"""Cells crossed in equal substeps, with as many doublings as run time calls for.

This is the kernel of `cells`, stopped a few doublings short of the whole cell. The
Gramians are then known at even times inside it, where a quadrature can use them. The
count of doublings is a value and not a shape, so these loops have no reverse mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .._base.engine import rounding, xp
from .._base.linalg import mix
from .._base.loops import counted
from .._base.precision import Array
from .._base.trees import at
from .._sampling.dynamics import Dynamics
from .cells import STAGE_TIMES, first_step, join
from .rules import Rule, bands_at, halves

_Gathered = TypeVar("_Gathered")


class Substeps(NamedTuple):
    """A `number` of them to a cell, each halved at most `rule.depth` times."""

    number: int
    rule: Rule

    @property
    def shares(self) -> Float[np.ndarray, " times"]:
        """Where in a cell the substeps start and end."""
        return np.linspace(0, 1, self.number + 1)

    @property
    def weights(self) -> Float[np.ndarray, " times"]:
        """Romberg's rule at `shares`: the trapezoidal rule, extrapolated to step 0."""
        strides = 2 ** np.arange(self.number.bit_length())
        trapezoids = (np.arange(self.number + 1) % strides[:, None] == 0) * 1.0
        trapezoids[:, [0, -1]] /= 2
        trapezoids /= trapezoids.sum(axis=1, keepdims=True)
        return np.linalg.inv(np.vander(strides**2, increasing=True))[0] @ trapezoids

    def times(
        self, dynamics: Dynamics, starts: Array, ends: Array
    ) -> Float[Array, "cells times"]:
        starts, ends = starts[:, None], ends[:, None]
        return dynamics.inside(starts + (ends - starts) * self.shares, starts, ends)

    def cross(
        self,
        dynamics: Dynamics,
        starts: Float[Array, " cells"],
        ends: Float[Array, " cells"],
        depth: Any,
        gather: Callable[[_Gathered, Any, Array, Any], _Gathered],
        gathered: _Gathered,
        observed: bool = True,
    ) -> tuple[Float[Array, "substeps cells n n"], _Gathered]:
        """Each substep's transition matrix, and its bands as `gather` collects them.

        `gather(gathered, level, G, H)` is called `depth + 1` times. Over the levels,
        `Σ G Gᵀ = ∫ Φ B Bᵀ Φᵀ` and, if `observed`, `Σ H Hᵀ = ∫ Φᵀ Cᵀ C Φ`.
        """
        deepest, samples, moments = self.rule
        whole = self.rule._replace(depth=deepest + self.number.bit_length() - 1)
        halving = xp.asarray(halves(whole))
        ending = xp.asarray(bands_at(whole, tuple(self.shares[1:]), True))
        starting = xp.asarray(bands_at(whole, tuple(self.shares[:-1]), False))

        def bands(level: Any, G: Array, H: Array | None) -> tuple[Array, Any]:
            return mix(ending[level], G), None if H is None else mix(starting[level], H)

        def double(level: Any, state: tuple) -> tuple:
            family, gathered = state
            both = jax.tree.map(lambda x: mix(halving[level], x), family)
            family, far = join(at(both, 0), at(both, 1), moments)
            level = level + 1
            return family, gather(gathered, level - first, *bands(level, *far))

        first, short = deepest - depth, 0.5**depth / self.number
        shares = np.linspace(0, 1, samples) * (1 - short) + short * STAGE_TIMES[:, None]
        times = starts + (ends - starts) * shares[..., None]
        times = dynamics.inside(times, starts, ends)[..., None]
        A, B = dynamics.A(times)[..., 0, :, :], dynamics.B(times)[..., 0, :, :]
        C = dynamics.C(times)[..., 0, :, :] if observed else None
        width = (ends - starts + rounding() ** 2 * dynamics.length) * short
        family = first_step(A, B, C, width[:, None, None], moments)
        gathered = gather(gathered, 0, *bands(first, *family[1:]))
        (X, _, _), gathered = counted(first, deepest, double, (family, gathered))
        return mix(starting[deepest], X) + np.eye(dynamics.order, dtype=bool), gathered
