"""The adjoint sweep: both Gramians inside some steps, and Theorem 1's quadrature there.

This is the one backward pass. NumPy takes many steps in a segment, and `jit` one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from .._base.batches import each
from .._base.engine import xp
from .._base.linalg import lagrange, ratio, widened
from .._base.loops import scan
from .._base.precision import Array
from .._cells.substeps import Substeps
from .._sampling.dynamics import Dynamics
from .._sampling.error_system import error_system
from .._sequences.sequence import march
from .output_energy import OutputEnergy
from .theorem_one import Sensitivity

_MOST_GAUSS_POINTS = 5


class Segment(NamedTuple):
    """Steps between `nodes`, with `P` and `Q` at even `times` in each."""

    nodes: Float[Array, " nodes"]
    times: Float[Array, "steps times"]
    P: Float[Array, "steps times n n"]
    Q: Float[Array, "steps times n n"]

    @classmethod
    def of(cls, equation: OutputEnergy, nodes: Array, P: Array, Q: Array) -> "Segment":
        """From `P` at the first node and `Q` at the last."""
        joint, substeps = error_system(equation.parts), equation.both_halves

        def cross(edges: tuple[Array, Array]) -> tuple:
            F, added = _crossed(joint, *edges, substeps, equation.doublings)
            return xp.moveaxis(F, 1, 0), xp.moveaxis(added, 2, 0)

        def congruence(X: Array, step: tuple) -> Array:
            return step[0] @ X @ step[0].T + step[1]

        steps = nodes[:-1], nodes[1:]
        F, added = (
            each(cross, steps, 8 * substeps.number * joint.order**2)
            if len(nodes) > 2
            else cross(steps)
        )
        inside, starts, ends = (
            _Crossed(xp.moveaxis(F, 0, 1), xp.moveaxis(added, 0, 2)),
            P[None],
            Q[None],
        )
        if len(nodes) > 2:
            F, to_P, to_Q = inside.whole()
            starts = march(congruence, P, (F, to_P))[:-1]
            ends = march(congruence, Q, (F[::-1].mT, to_Q[::-1]))[-2::-1]
        return cls(nodes, substeps.times(joint, *steps), *inside.gramians(starts, ends))

    def leading(self, states: int) -> "Segment":
        own = np.s_[..., :states, :states]
        return self._replace(P=self.P[own], Q=self.Q[own])

    def integrand(self, joint: Dynamics) -> Sensitivity:
        return Sensitivity.of(self.P, self.Q, joint.B(self.times), joint.C(self.times))

    def quadrature(
        self,
        integrand: Sensitivity,
        steps: Int[Array, " panels"],
        starts: Array,
        ends: Array,
    ) -> tuple[Float[Array, "panels points"], Sensitivity]:
        """Gauss points in panels of these `steps`, and the weighted integrand there.

        The integrand is a polynomial in each step, however fine the panels that the
        coefficients' derivatives need. No point lies on an end, where those may jump.
        """
        count, half = self.times.shape[1], (ends - starts)[:, None] / 2
        points, weights = legendre.leggauss(min(count - 1, _MOST_GAUSS_POINTS))
        times = starts[:, None] + half * (1 + points)
        first, last = self.nodes[steps, None], self.nodes[steps + 1, None]
        rule = (
            lagrange(ratio(times - first, last - first), np.linspace(0, 1, count))
            * (half * weights)[..., None]
        )
        terms = (
            (rule @ x[steps].reshape(len(steps), count, -1)).reshape(
                *times.shape, *x.shape[2:]
            )
            for x in integrand
        )
        return times, Sensitivity(*terms)


class _Crossed(NamedTuple):
    """The substeps' transition matrices `F`, and what each adds to `P` and to `Q`."""

    F: Float[Array, "substeps steps n n"]
    added: Float[Array, "2 substeps steps n n"]

    def whole(self) -> tuple[Float[Array, "steps n n"], ...]:
        """Each step's transition matrix, and what it adds to `P` and to `Q`."""
        F, P, Q = self.F[0], *self.added[:, 0]
        for later, to_P, to_Q in zip(self.F[1:], *self.added[:, 1:], strict=True):
            F, P, Q = later @ F, later @ P @ later.mT + to_P, Q + F.mT @ to_Q @ F
        return F, P, Q

    def gramians(
        self, P: Float[Array, "steps n n"], Q: Float[Array, "steps n n"]
    ) -> tuple[Float[Array, "steps times n n"], Float[Array, "steps times n n"]]:
        """`P ← F P Fᵀ + ΔP` from each step's start, `Q ← Fᵀ Q F + ΔQ` from its end."""

        def substep(both: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            both = own[0] @ both @ own[0].mT + own[1]
            return both, both

        F, added, first = *self, xp.stack([P, Q])
        moves = xp.stack([F, F[::-1].mT], 1), xp.stack([added[0], added[1, ::-1]], 1)
        both = xp.concatenate([first[None], scan(substep, first, moves)[1]])
        return xp.moveaxis(both[:, 0], 0, 1), xp.moveaxis(both[::-1, 1], 0, 1)


def _crossed(
    joint: Dynamics,
    starts: Array,
    ends: Array,
    substeps: Substeps,
    doublings: Array | int,
) -> _Crossed:
    """Steps of the error system, with `2**doublings` explicit steps in a substep."""

    def gather(added: Array, _: Array, G: Array, H: Array) -> Array:
        bands = xp.stack([widened(G, H.shape[-1]), widened(H, G.shape[-1])])
        return added + bands @ bands.mT

    nothing = xp.zeros((2, substeps.number, len(ends), joint.order, joint.order))
    found = substeps.cross(joint, starts, ends, doublings, gather, nothing)
    return _Crossed(*found)
