"""Theorem 1: how the squared error `J` changes with every coefficient.

For the error system, with `P` and `Q` its two Gramians,

    dJ = 2 ∫ ⟨Q P, dA⟩ + ⟨Q B, dB⟩ + ⟨C P, dC⟩ dt
       + 2 ⟨Q(t0) X₀, dX₀⟩ + 2 ⟨P(t1) F, dF⟩ + Σ (H(s⁻) − H(s⁺)) ds.

`X₀` and `F` are the factors of `P(t0)` and `Q(t1)`. The sum is over jumps at times `s`
that move, and `H = 2 ⟨Q P, A⟩ + ⟨Q B, B⟩ + ⟨C P, C⟩` is the Hamiltonian. The paper's
three derivatives are the blocks of the integrand that belong to the reduced model.
For one system alone, `J` is its squared norm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._base.engine import scan, xp
from .._base.linalg import widened
from .._base.precision import Array
from .._cells.substeps import Substeps
from .._sampling.dynamics import Dynamics


class Sensitivity(NamedTuple):
    """The integrand: `dJ = ∫ ⟨A, dA⟩ + ⟨B, dB⟩ + ⟨C, dC⟩ dt` for these three."""

    A: Float[Array, "*times n n"]
    B: Float[Array, "*times n m"]
    C: Float[Array, "*times p n"]

    @classmethod
    def of(cls, P: Array, Q: Array, B: Array, C: Array) -> "Sensitivity":
        return cls(2 * Q @ P, 2 * Q @ B, 2 * C @ P)

    def hamiltonian(self, A: Array, B: Array, C: Array) -> Float[Array, "*times"]:
        pairs = zip(self, (A, B / 2, C / 2), strict=True)
        by_A, by_B, by_C = ((x * y).sum(axis=(-2, -1)) for x, y in pairs)
        return by_A + by_B + by_C

    def block(self, states: slice, sign: float = 1.0) -> "Sensitivity":
        """The share of one part of the error system, whose `C` enters with `sign`."""
        A, B, C = self
        return Sensitivity(
            A[..., states, states], B[..., states, :], sign * C[..., states]
        )


class Crossed(NamedTuple):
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


def crossed(
    joint: Dynamics,
    starts: Array,
    ends: Array,
    substeps: Substeps,
    doublings: Array | int,
) -> Crossed:
    """Steps of the error system, with `2**doublings` explicit steps in a substep."""

    def gather(added: Array, _: Array, G: Array, H: Array) -> Array:
        bands = xp.stack([widened(G, H.shape[-1]), widened(H, G.shape[-1])])
        return added + bands @ bands.mT

    nothing = xp.zeros((2, substeps.number, len(ends), joint.order, joint.order))
    found = substeps.cross(joint, starts, ends, doublings, gather, nothing)
    return Crossed(*found)


def gauss_terms(
    found: Sensitivity, starts: Float[Array, " steps"], ends: Float[Array, " steps"]
) -> tuple[Float[Array, "steps nodes"], Sensitivity]:
    """Gauss nodes in each step, and the weighted integrand there, from even samples.

    No node lies on an end, where the derivative of a coefficient may jump.
    """
    count, half = found.A.shape[1], (ends - starts)[:, None] / 2
    points, weights = legendre.leggauss(min(count - 1, 5))
    samples = legendre.legvander(np.linspace(-1, 1, count), count - 1)
    rule = (
        weights[:, None]
        * legendre.legvander(points, count - 1)
        @ np.linalg.inv(samples)
    )
    terms = ((half[..., None] * rule) @ x.reshape(len(x), count, -1) for x in found)
    shaped = (
        x.reshape(len(x), -1, *like.shape[2:])
        for x, like in zip(terms, found, strict=True)
    )
    return starts[:, None] + half * (1 + points), Sensitivity(*shaped)


def theorem_one(
    full: Dynamics,
    reduced: Dynamics,
    ts: Array,
    X: Array,
    Y: Array,
    Pr: Array,
    Qr: Array,
) -> tuple[Array, Array, Array]:
    """As the paper states it, for the reduced model alone, at the times `ts`:

    `∂J/∂Ar = 2 (Qr Pr − Yᵀ X)`, `∂J/∂Br = 2 (Qr Br − Yᵀ B)` and
    `∂J/∂Cr = 2 (Cr Pr − C X)`.
    """
    B, C, Br, Cr = (
        f(ts[:, None])[:, 0] for f in (full.B, full.C, reduced.B, reduced.C)
    )
    return 2 * (Qr @ Pr - Y.mT @ X), 2 * (Qr @ Br - Y.mT @ B), 2 * (Cr @ Pr - C @ X)
