"""Theorem 1's quadrature inside a traced program, one step at a time from the end."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base.engine import at
from .._base.precision import Array, Scalar
from .._sampling.dynamics import Dynamics
from .._sampling.error_system import error_system
from .output_energy import OutputEnergy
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
    """The gradient of the equation's `J`, in the `wanted` arrays of its parts."""

    equation: OutputEnergy
    wanted: PyTree

    @property
    def parts(self) -> tuple[Dynamics, ...]:
        return self.equation.parts

    def first(self) -> Sums:
        end = error_system(self.parts).end
        nothing = jax.tree.map(jnp.zeros_like, eqx.filter(self.parts, self.wanted))
        return Sums(end @ end.T, nothing, _stops_of(nothing))

    def step(self, sums: Sums, step: Float[Array, "2"], P: Float[Array, "n n"]) -> Sums:
        """Add a step's share, given `P` at its start."""
        joint, (start, end) = error_system(self.parts), step[:, None]
        inside = crossed(
            joint, start, end, self.equation.both_halves, self.equation.doublings
        )
        P, Q = inside.gramians(P[None], sums.Q[None])
        samples = self.equation.both_halves.times(joint, start, end)
        found = Sensitivity.of(P, Q, joint.B(samples), joint.C(samples))
        gradient, leaps = self._added(sums.gradient, found, start, end), sums.leaps
        if len(leaps):
            ends = np.s_[0, :: self.equation.both_halves.number]
            H = at(found, ends).hamiltonian(*joint.at(samples[ends]))
            stops = _stops_of(eqx.filter(self.parts, self.wanted))
            touching = jnp.abs(stops - step[:, None]) <= joint.resolution
            # Of stops that coincide, the first takes the whole leap.
            shares = H * np.array([-1, 1]) * touching.any(axis=1)
            leaps = jnp.asarray(leaps).at[touching.argmax(axis=1)].add(shares)
        return Sums(Q[0, 0], gradient, leaps)

    def _added(
        self, gradient: PyTree, found: Sensitivity, start: Array, end: Array
    ) -> PyTree:
        moving, fixed = eqx.partition(self.parts, self.wanted)
        times, terms = gauss_terms(found, start, end)

        def read(moving: PyTree) -> Sensitivity:
            own = error_system(eqx.combine(moving, fixed))
            return Sensitivity(own.A(times), own.B(times), own.C(times))

        return jax.tree.map(jnp.add, gradient, *jax.vjp(read, moving)[1](terms))

    def gradient(self, sums: Sums, P: Float[Array, "n n"]) -> PyTree:
        """With the terms of the two ends and of the jumps. `P` is that at `t1`."""
        moving, fixed = eqx.partition(self.parts, self.wanted)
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
