"""Theorem 1's quadrature inside a traced program, one step at a time from the end."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from ..._engine import at
from ..._sampling.dynamics import Dynamics
from ..._sampling.error_system import error_system
from .substeps import Substeps
from .theorem_one import (
    Sensitivity,
    crossed,
    gauss_terms,
)


class Sums(NamedTuple):
    """What goes back in time: `Q`, the gradient so far, and `H(s⁻) − H(s⁺)`."""

    Q: Float[Array, "n n"]
    gradient: PyTree
    leaps: Float[Array, " stops"]


class WayBack(NamedTuple):
    """`parts` give the Gramians. `varied` give `dA`, `dB` and `dC`, in `wanted` arrays.

    The two are the same systems, unless the reduced model is to move with the full one.
    """

    parts: tuple[Dynamics, ...]
    varied: tuple[Dynamics, ...]
    wanted: PyTree
    substeps: Substeps
    doublings: Int[Array, ""]

    def first(self) -> Sums:
        end = error_system(self.parts).end
        nothing = jax.tree.map(jnp.zeros_like, eqx.filter(self.varied, self.wanted))
        return Sums(end @ end.T, nothing, _stops_of(nothing))

    def step(
        self, sums: Sums, step: Float[Array, "2"], P: Float[Array, "n n"]
    ) -> tuple[Sums, Float[Array, "n n"]]:
        """Add a step's share, given `P` at its start; and return `P` at its end."""
        joint, (start, end) = error_system(self.parts), step[:, None]
        inside = crossed(joint, start, end, self.substeps, self.doublings)
        P, Q = inside.gramians(P[None], sums.Q[None])
        samples = self.substeps.times(joint, start, end)
        found = Sensitivity.of(P, Q, joint.B(samples), joint.C(samples))
        gradient, leaps = self._added(sums.gradient, found, start, end), sums.leaps
        if len(leaps):
            ends = np.s_[0, :: self.substeps.count]
            H = at(found, ends).hamiltonian(*joint.at(samples[ends]))
            stops = _stops_of(eqx.filter(self.varied, self.wanted))
            touching = jnp.abs(stops - step[:, None]) <= joint.resolution
            # Of stops that coincide, the first takes the whole leap.
            shares = H * np.array([-1, 1]) * touching.any(axis=1)
            leaps = leaps.at[touching.argmax(axis=1)].add(shares)
        return Sums(Q[0, 0], gradient, leaps), P[0, -1]

    def _added(
        self, gradient: PyTree, found: Sensitivity, start: Array, end: Array
    ) -> PyTree:
        moving, fixed = eqx.partition(self.varied, self.wanted)
        times, terms = gauss_terms(found, start, end)

        def read(moving: PyTree) -> Sensitivity:
            own = error_system(eqx.combine(moving, fixed))
            return Sensitivity(own.A(times), own.B(times), own.C(times))

        return jax.tree.map(jnp.add, gradient, *jax.vjp(read, moving)[1](terms))

    def gradient(self, sums: Sums, P: Float[Array, "n n"]) -> PyTree:
        """With the terms of the two ends and of the jumps. `P` is that at `t1`."""
        moving, fixed = eqx.partition(self.varied, self.wanted)
        joint = error_system(self.parts)

        def linear_terms(moving: PyTree) -> Scalar:
            own = error_system(eqx.combine(moving, fixed))
            ends = jnp.vdot(sums.Q @ joint.start, own.start) + jnp.vdot(
                P @ joint.end, own.end
            )
            return 2 * ends + sums.leaps @ _stops_of(moving)

        return jax.tree.map(jnp.add, sums.gradient, jax.grad(linear_terms)(moving))


def _stops_of(moving: PyTree) -> Float[Array, " stops"]:
    stops = (part.stops for part in moving if part.stops is not None)
    return jnp.concatenate([jnp.zeros(0), *stops])
