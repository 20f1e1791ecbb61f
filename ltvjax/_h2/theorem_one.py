"""Theorem 1: how the squared error `J` changes with every coefficient.

For the error system, with `P` and `Q` its two Gramians,

    dJ = 2 ∫ ⟨Q P, dA⟩ + ⟨Q B, dB⟩ + ⟨C P, dC⟩ dt
       + 2 ⟨Q(t0) X₀, dX₀⟩ + 2 ⟨P(t1) F, dF⟩.

`X₀` and `F` are the factors of `P(t0)` and `Q(t1)`. A jump that moves adds an impulse
to `dA`, `dB` or `dC`. The paper's three derivatives are the blocks of the integrand
that belong to the reduced model. For one system alone, `J` is its squared norm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.precision import Array
from .._sampling.dynamics import Dynamics

# In units of the resolution of time: how far a table's jump may lie from the true one.
BESIDE = 16


class Sensitivity(NamedTuple):
    """The integrand: `dJ = ∫ ⟨A, dA⟩ + ⟨B, dB⟩ + ⟨C, dC⟩ dt` for these three."""

    A: Float[Array, "*times n n"]
    B: Float[Array, "*times n m"]
    C: Float[Array, "*times p n"]

    @classmethod
    def of(cls, P: Array, Q: Array, B: Array, C: Array) -> "Sensitivity":
        """Gramians of the leading states alone give the slopes of their own norm."""
        n = P.shape[-1]
        return cls(2 * Q @ P, 2 * Q @ B[..., :n, :], 2 * C[..., :n] @ P)

    def block(self, states: slice, sign: float = 1.0) -> "Sensitivity":
        """The share of one part of the error system, whose `C` enters with `sign`."""
        A, B, C = self
        return Sensitivity(
            A[..., states, states], B[..., states, :], sign * C[..., states]
        )


def at_ends(joint: Dynamics, Q0: Array, P1: Array) -> tuple[Array, Array]:
    """The weights of `dX₀` and `dF`, from `Q(t0)` and `P(t1)` of the leading states."""
    return 2 * Q0 @ joint.start[: len(Q0)], 2 * P1 @ joint.end[: len(P1)]


def at_jumps(joint: Dynamics, times: Array, P: Array, Q: Array) -> Sensitivity:
    """The weights of `ΔA`, `ΔB` and `ΔC`: the integrand, with the ports' means.

    That is exact, since `⟨Q B⁻, B⁻⟩ − ⟨Q B⁺, B⁺⟩ = ⟨Q (B⁻ + B⁺), B⁻ − B⁺⟩`.
    """
    sides = (times + BESIDE * joint.resolution * np.array([[-1], [1]]))[..., None]
    B, C = (port(sides)[:, :, 0].mean(axis=0) for port in (joint.B, joint.C))
    return Sensitivity.of(P, Q, B, C)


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
