"""The Riccati equation `P' = A P + P Aᵀ + N − P M P`, at any stiffness.

A stretch of time maps `P` to `N + F P (I + M P)⁻¹ Fᵀ`, with its own `F`, `N` and `M`.
Two such maps make a third, and none grows as the Hamiltonian's transition matrix does
(Anderson, "Second-order convergent algorithms for the steady-state Riccati equation",
1978). So cells are crossed by the same doubling as in `cells`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._base.batches import each
from .._base.chunks import SMALL
from .._base.compiling import kernel
from .._base.differentiation import with_derivative
from .._base.engine import rounding, with_host_form, xp
from .._base.linalg import beside, inverse, ratio, stacked
from .._base.loops import looped, scan
from .._base.precision import Array
from .._base.trees import at, stop_gradient
from .._cells.cells import STAGE_TIMES, doubled, runge_kutta, short_steps, work_of
from .._cells.rules import Rule
from .._sampling.dynamics import Dynamics
from .._sampling.tables import Table
from .._sequences.filtering import factor_of, next_factor
from .._sequences.periodic import DOUBLINGS
from .._sequences.sequence import march

# What the last doubling of the period may still change, as a share of the covariance.
_STEADY = 1e-4
# Cells are joined no further than this, since a long stretch's map may grow.
_FEW_CELLS = 128


class Hamiltonian(eqx.Module):
    """That of a filter, with the process noise `N` and `M = Cᵀ V⁻¹ C`."""

    dynamics: Dynamics
    N: Table
    V: Table

    def __call__(self, times: Array) -> Float[Array, "... 2n 2n"]:
        A, C = self.dynamics.A(times), self.dynamics.C(times)
        M = C.mT @ inverse(self.V(times)) @ C
        return stacked(beside(-A.mT, M), beside(self.N(times), A))


class Map(NamedTuple):
    F: Float[Array, "... n n"]
    N: Float[Array, "... n n"]
    M: Float[Array, "... n n"]

    def then(self, later: "Map") -> "Map":
        """`F₂ K F₁`, `N₂ + F₂ K N₁ F₂ᵀ`, `M₁ + F₁ᵀ M₂ K F₁`; `K = (I + N₁ M₂)⁻¹`."""
        damping = inverse(np.eye(self.F.shape[-1]) + self.N @ later.M)
        carried = later.F @ damping
        N = later.N + carried @ self.N @ later.F.mT
        return Map(carried @ self.F, N, self.M + self.F.mT @ later.M @ damping @ self.F)

    def applied_to(self, P: Array) -> Array:
        """`N + F P (I + M P)⁻¹ Fᵀ`."""
        P = self.N + self.F @ P @ inverse(np.eye(len(P)) + self.M @ P) @ self.F.mT
        return (P + P.mT) / 2


@kernel
def steady_covariance(maps: Map) -> Float[Array, "n n"]:
    """The stabilising `P` that the maps of one period bring back to itself.

    Doubling the period forgets the start. That start is not zero, so that an unstable
    mode gets a gain even if no noise drives it.
    """
    whole = (
        scan(
            lambda early, late: (early.then(late), None),
            at(maps, 0),
            at(maps, slice(1, None)),
        )[0]
        if len(maps.F) > 1
        else at(maps, 0)
    )
    sizes = whole.N.diagonal()
    P = xp.diag(sizes + ratio(1.0, whole.M.diagonal().max()) * (sizes == 0))

    def is_open(state: tuple) -> Array:
        _, P, last, count = state
        gap = xp.abs(P - last).max() > rounding() ** 0.75 * xp.abs(P).max()
        return (count == 0) | (gap & (count < DOUBLINGS))

    def double(state: tuple) -> tuple:
        span, P, _, count = state
        return span.then(span), span.applied_to(P), P, count + 1

    _, P, last, _ = looped(is_open, double, (whole, P, P, 0))
    return xp.where(xp.abs(P - last).max() <= _STEADY * xp.abs(P).max(), P, np.inf)


@kernel
def maps_of(hamiltonian: Hamiltonian, starts: Array, ends: Array, rule: Rule) -> Map:
    n = hamiltonian.dynamics.order

    def cross(edges: tuple[Array, Array], hamiltonian: Hamiltonian) -> Map:
        width, read = short_steps(hamiltonian.dynamics, *edges, rule, STAGE_TIMES)
        H = read(hamiltonian)
        X, _ = runge_kutta(lambda H, X: (H @ X + H, None), H, H.shape[1:], width)
        undone = inverse(X[..., :n, :n] + np.eye(n))
        short = Map(undone.mT, X[..., n:, :n] @ undone, undone @ X[..., :n, n:])
        return doubled(short, lambda early, late: (early.then(late), None), rule)[0]

    size = 8 * work_of(hamiltonian.dynamics, rule)
    return each(cross, (starts, ends), size, hamiltonian)


@kernel
def solve_riccati(
    maps: Any,
    first: Float[Array, "n n"],
    C: Float[Array, "nodes p n"],
    units: Float[Array, " n"],
) -> Float[Array, "nodes n p"]:
    """`P Cᵀ` at the nodes. `P` goes from cell to cell as a square-root factor.

    The errors of the maps are alike in size once the states are multiplied by `units`.
    """
    L, seen = (
        factors_from(*stop_gradient((maps, factor_of(stop_gradient(first)), units))),
        stop_gradient(C),
    )
    return with_derivative(L @ (seen @ L).mT, _by_covariances, maps, first, C)


def _in_factors(maps: Map, units: Array) -> tuple[Array, Array, Array]:
    def both(maps: Map, units: Array) -> tuple[Array, Array]:
        return factor_of(maps.M, 1 / units), factor_of(maps.N, units)

    return maps.F, *each(both, maps, 16 * len(units) ** 2, units)


def _factors_in_turn(maps: Map, first: Array, units: Array) -> Array:
    cells = _in_factors(maps, units)
    return march(lambda L, cell: next_factor(L, *cell), first, cells)


def _factors_by_pairs(maps: Map, first: Array, units: Array) -> Array:
    """Neighbours are joined, and the nodes between filled in, many at a time."""
    if len(maps.F) <= _FEW_CELLS or len(first) > SMALL:
        return _factors_in_turn(maps, first, units)
    early, late = (at(maps, slice(k, len(maps.F) - 1 + k, 2)) for k in (0, 1))
    even = _factors_by_pairs(early.then(late), first, units)
    onward = at(maps, slice(None, None, 2))
    odd = next_factor(even[: len(onward.F)], *_in_factors(onward, units))
    woven = np.empty((len(maps.F) + 1, *odd.shape[1:]), odd.dtype)
    woven[::2], woven[1::2] = even, odd
    return woven


# From the factor `first` of the first covariance, that at every node.
factors_from = with_host_form(_factors_by_pairs)(_factors_in_turn)


def _by_covariances(maps: Map, first: Array, C: Array) -> Array:
    """The same without factors, which has every derivative."""
    return march(lambda P, cell: cell.applied_to(P), first, maps) @ C.mT
