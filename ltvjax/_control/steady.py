"""The steady covariance of a filter: the stabilising `P` that a period brings back.

A constant system's is the solution of an algebraic Riccati equation, which SciPy finds.
Otherwise the map of one period is doubled until it has forgotten where it started. That
map is taken about a base `P₀`,

    Z ↦ map(P₀ + Z) − P₀,

so that its `F` is the transition of the closed loop. A mode that grows though no noise
drives it would make `F` overflow; the base then moves on until that mode is held. All
of this runs on the host.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_continuous_are, solve_discrete_are

from .._base.doubling import doubled
from .._base.engine import rounding
from .._base.precision import Array
from .._base.results import all_finite
from .._base.trees import at, joined
from .._sequences.filtering import factor_of
from .._sequences.periodic import exponents_of
from .hamiltonian import Map, composed, factors_from

# The first covariance, far below any in use. It lets an undriven mode get a gain too.
_PRIOR = 1e-120
# Each new base gets this share of its variances added, since rounding may have taken
# the weak directions from it.
_JITTER = 1e-12
# The base moves once the closed loop grows by this factor.
_GROWTH, _MOST_BASES = 1e3, 60
# A variance is steady if a doubling changes it by less than this share.
_STEADY = 1e-9
# As shares of the fastest rate: modes slower than the first may be rounding errors of
# ones that last, and no covariance is followed for longer than the second needs.
_NEUTRAL, _SLOWEST = 1e-7, 1e-12
# A mode is unseen if its outputs cancel to this share.
_CANCELLED = 1e-5
# SciPy's solution stands if each entry's residual is this far below its terms.
_SOLVED = 1e-6


def no_steady_gain() -> ValueError:
    return ValueError(
        "There is no steady gain, since the system can't be stabilised: it has a mode "
        "that does not decay, and that no input reaches (for lqr) or no output sees "
        "(for kalman). Remove that mode, or build the system with periodic=False for "
        "a finite horizon."
    )


def algebraic_solution(
    A: Array, H: Array, N: Array, V: Array, discrete: bool
) -> Float[np.ndarray, "n n"] | None:
    """For the outputs `Hᵀ x`; or `None` if there is no stabilising solution.

    Doubling must then tell a harmless mode on the boundary from one that rules out any
    steady gain.
    """
    solve = solve_discrete_are if discrete else solve_continuous_are
    try:
        with warnings.catch_warnings(action="ignore"):
            size = np.abs(V).max()
            P = size * solve(A.T, H, (N + N.T) / (2 * size), (V + V.T) / (2 * size))
        seen = P @ H
        if discrete:
            loop = A - A @ seen @ np.linalg.solve(V + H.T @ seen, H.T)
            terms, poles = (loop @ P @ A.T, N, -P), exponents_of(loop - np.eye(len(A)))
        else:
            loop = A - seen @ np.linalg.solve(V, H.T)
            terms, poles = (loop @ P, P @ A.T, N), np.linalg.eigvals(loop)
    except (ValueError, np.linalg.LinAlgError):
        return None
    sizes = np.abs(P.diagonal()) if discrete else np.abs(loop * P).sum(axis=1)
    sizes = np.sqrt(sizes + np.abs(N.diagonal()))
    is_solved = (np.abs(sum(terms)) <= _SOLVED * np.outer(sizes, sizes)).all()
    fastest = 1.0 if discrete else np.abs(poles).max()
    return P if is_solved and np.real(poles).max() < -_SLOWEST * fastest else None


class Covariance(NamedTuple):
    """The steady `P`, and how many modes of its closed loop should not decay."""

    P: Float[Array, "n n"]
    lasting: int

    def confirm(self, rates: Float[Array, " n"]) -> None:
        """Refuse unless the gain's own closed loop agrees. Its `rates` of growth are
        shares of its fastest rate.

        The maps hold `C` only squared, so their rounding shows an unseen mode at 1e-8.
        """
        if (rates > _NEUTRAL).any() or (rates > -_SLOWEST).sum() > self.lasting:
            raise no_steady_gain()


def steady_covariance(
    maps: Map, stiffness: float, units: Array, guess: Any = 0.0
) -> Covariance:
    """`stiffness` is the fastest rate times the period. `guess` is the first base."""
    identity = np.eye(len(units))
    P = guess + _PRIOR * identity
    if not all_finite(maps):
        return Covariance(np.nan * P, 0)
    for _ in range(_MOST_BASES):
        period = composed(joined([at(Map(identity, P, 0 * P), None), maps]))
        length = max(stiffness, rounding())
        span = _Span(period._replace(N=period.N - P), P, np.inf, length)
        if not (grows := span.grows()):
            levels = np.arange(math.ceil(-math.log2(_SLOWEST * length)))
            span, _ = doubled(span, _join, levels, until=_Span.is_final)
            P, grows = span.P, span.grows()
        if not (grows or span.change <= _STEADY**0.5):
            break
        if not np.isfinite(P).all() or _is_mostly_unseen(P, maps.M[0]):
            break
        if not grows:
            used = P.diagonal() > _PRIOR**0.5
            lasting = int((span.exponents() > -1).sum())
            return Covariance((P + P.T) / 2 * np.outer(used, used), lasting)
        start = factor_of(P + np.diag(_JITTER * np.abs(P.diagonal()) + _PRIOR))
        L = factors_from(maps, start, units)[-1]
        P = L @ L.T
    raise no_steady_gain()


def _is_mostly_unseen(P: Array, M: Array) -> bool:
    """Whether `tr(M P)` cancels, so that nearly all of the variance reaches no output.

    The variance of an unseen mode grows until the errors of the cells seem to show it.
    """
    terms = np.sqrt(np.abs(P.diagonal())) @ np.sqrt(np.abs(M.diagonal()))
    return bool(np.abs((M * P).sum()) < (_CANCELLED * terms) ** 2)


class _Span(NamedTuple):
    """The map of many periods about the `base`, and their `length` in fastest time
    scales. `change` is the largest share by which the last doubling moved a variance.
    """

    map: Map
    base: Float[Array, "n n"]
    change: float
    length: float

    @property
    def P(self) -> Float[Array, "n n"]:
        return self.base + self.map.N

    def exponents(self) -> np.ndarray:
        return exponents_of(self.map.F - np.eye(len(self.base)))

    def grows(self) -> bool:
        return not self.exponents()[-1] < np.log(_GROWTH)

    def is_final(self) -> bool:
        """Whether it grows, or else is steady with no mode still on its way."""
        exponents, neutral = self.exponents(), _NEUTRAL * self.length
        under_way = (np.abs(exponents) > neutral) & (exponents > -1)
        is_steady = self.length > 1 and self.change <= _STEADY and not under_way.any()
        return is_steady or not exponents[-1] < np.log(_GROWTH)


def _join(early: _Span, late: _Span, _: Any) -> tuple[_Span, None]:
    both = early.map.then(late.map)
    sizes = np.abs((early.base + both.N).diagonal())
    # A variance that falls to zero is judged by where it began.
    sizes = sizes + np.abs(early.base.diagonal()) + _PRIOR**0.5
    change = np.max(np.abs((both.N - early.map.N).diagonal()) / sizes)
    return _Span(both, early.base, float(change), early.length + late.length), None
