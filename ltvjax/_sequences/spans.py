"""A span of time of a constant system, and how two are joined. `doubled` does the rest.

With `F = exp(A t)`, the Gramian `P(t) = ∫₀ᵗ F B Bᵀ Fᵀ` and its integral `S(t) = ∫₀ᵗ P`,

    P(t + s) = P(t) + F(t) P(s) F(t)ᵀ,    S(t + s) = S(t) + s P(t) + F(t) S(s) F(t)ᵀ.

The periods of a periodic system are such spans too, since all of them are alike.
Transitions are kept as their increments `X = F − I`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._base.doubling import doubled
from .._base.engine import rounding, xp
from .._base.linalg import adjoint, beside, chained, compress, root, squares
from .._base.precision import Array

# A multiplier is on the unit circle if its mode is this power of rounding slower than
# the fastest. That leaves room for the digits that skew coordinates cost.
_MARGINAL = 0.8
# After so many of its time constants, nothing is left of a mode even in float64.
DIED_OUT = 40.0


def marginal_rate() -> float:
    """The share of the fastest rate below which a decay can't be told from none."""
    return rounding() ** _MARGINAL


class Factored(NamedTuple):
    """A span with `P = L Lᴴ` and, if that is wanted, `S = M Mᴴ`.

    Factors keep the digits of small errors.
    """

    X: Inexact[Array, "n n"]
    width: Any
    L: Inexact[Array, "n k"]
    M: Any = None

    def then(self, later: "Factored") -> "Factored":
        """The factors come back wide, as `[L, F L]` and `[M, √s L, F M]`."""
        X, width, L, M = self
        if M is not None and later.M is not None:
            M = beside(M, root(later.width) * L, later.M + X @ later.M)
        L = beside(L, later.L + X @ later.L)
        return Factored(chained(X, later.X), width + later.width, L, M)

    def with_factors(self, change: Callable[[Array], Array]) -> "Factored":
        M = None if self.M is None else change(self.M)
        return self._replace(L=change(self.L), M=M)


def join_factors(early: Factored, late: Factored, _: Any) -> tuple[Factored, None]:
    return early.then(late).with_factors(compress), None


class Summed(NamedTuple):
    """A span with `P` and `S` themselves, which have every derivative.

    With the increments of two systems in `X`, they are cross Gramians.
    """

    X: tuple[Inexact[Array, "... _ _"], ...]
    width: Any
    P: Inexact[Array, "... n r"]
    S: Inexact[Array, "... n r"] | None = None

    def carried(self, gramian: Array) -> Array:
        """`F gramian Frᴴ`."""
        half = gramian + self.X[0] @ gramian
        return half + half @ adjoint(self.X[-1])


def join_sums(early: Summed, late: Summed, _: Any) -> tuple[Summed, None]:
    X, S = tuple(map(chained, early.X, late.X)), early.S
    if S is not None and late.S is not None:
        S = S + late.width * early.P + early.carried(late.S)
    return Summed(X, early.width + late.width, early.P + early.carried(late.P), S), None


def steady_sum(
    increments: tuple[Array, Array], added: Inexact[Array, "... n r"]
) -> Array:
    """The solution of `X = M X Mrᴴ + added`, which is infinite if its series diverges.

    The `increments` are `M − I` and `Mr − I`. It takes products alone, and so has every
    derivative.
    """

    def has_ended(span: Summed) -> Any:
        more, so_far = (squares(x, -1) for x in (span.carried(span.P), span.P))
        return ((more <= rounding() ** 2 * so_far) & xp.isfinite(so_far)).all(axis=-1)

    first = Summed(increments, xp.ones(()), added)
    levels = np.arange(math.ceil(math.log2(DIED_OUT / marginal_rate())))
    whole, _ = doubled(first, join_sums, levels, until=lambda x: has_ended(x).all())
    return whole.P * xp.where(has_ended(whole), 1.0, np.inf)[..., None, None]
