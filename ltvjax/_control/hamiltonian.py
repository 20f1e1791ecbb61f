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

from .._base.differentiation import with_derivative
from .._base.engine import each, frozen, kernel, xp
from .._base.linalg import beside, inverse, stacked
from .._base.precision import Array
from .._cells.cells import STAGE_TIMES, doubled, runge_kutta, short_steps, work_of
from .._cells.rules import Rule
from .._sampling.dynamics import Dynamics
from .._sampling.tables import Table
from .._sequences.filtering import factor_of, square_root_step
from .._sequences.sequence import march


class Hamiltonian(eqx.Module):
    """That of a filter, with the process noise `N` and `M = Cᵀ V⁻¹ C`."""

    dynamics: Dynamics
    N: Table
    V: Table

    def __call__(self, times: Array) -> Float[Array, "... 2n 2n"]:
        A, C = self.dynamics.A(times), self.dynamics.C(times)
        M = C.mT @ inverse(self.V(times)) @ C
        return stacked(beside(-A.mT, M), beside(self.N(times), A))


class _Map(NamedTuple):
    F: Float[Array, "... n n"]
    N: Float[Array, "... n n"]
    M: Float[Array, "... n n"]

    def then(self, later: "_Map") -> "_Map":
        """`F₂ K F₁`, `N₂ + F₂ K N₁ F₂ᵀ`, `M₁ + F₁ᵀ M₂ K F₁`; `K = (I + N₁ M₂)⁻¹`."""
        damping = inverse(np.eye(self.F.shape[-1]) + self.N @ later.M)
        carried = later.F @ damping
        N = later.N + carried @ self.N @ later.F.mT
        return _Map(
            carried @ self.F, N, self.M + self.F.mT @ later.M @ damping @ self.F
        )

    def applied_to(self, P: Array) -> Array:
        """`N + F P (I + M P)⁻¹ Fᵀ`."""
        P = self.N + self.F @ P @ inverse(np.eye(len(P)) + self.M @ P) @ self.F.mT
        return (P + P.mT) / 2


@kernel
def solve_riccati(
    hamiltonian: Hamiltonian,
    first: Float[Array, "n n"],
    nodes: Array,
    rule: Rule,
    C: Float[Array, "nodes p n"],
) -> Float[Array, "nodes n p"]:
    """`P Cᵀ` at the nodes. `P` goes from cell to cell as a square-root factor."""
    n = len(first)

    def cross(edges: tuple[Array, Array], hamiltonian: Hamiltonian) -> _Map:
        width, read = short_steps(hamiltonian.dynamics, *edges, rule, STAGE_TIMES)
        H = read(hamiltonian)
        X, _ = runge_kutta(lambda H, X: (H @ X + H, None), H, H.shape[1:], width)
        undone = inverse(X[..., :n, :n] + np.eye(n))
        short = _Map(undone.mT, X[..., n:, :n] @ undone, undone @ X[..., :n, n:])
        return doubled(short, lambda early, late: (early.then(late), None), rule)[0]

    size = 4 * work_of(hamiltonian.dynamics, rule)
    maps: Any = each(cross, (nodes[:-1], nodes[1:]), size, hamiltonian)
    L, seen = _factors(*frozen((maps, first))), frozen(C)
    return with_derivative(L @ (seen @ L).mT, _by_covariances, maps, first, C)


def _factors(maps: _Map, first: Array) -> Float[Array, "nodes n n"]:
    def step(L: Array, cell: tuple[Array, Array, Array]) -> Array:
        return square_root_step(L, *cell, xp.eye(len(L)))[0]

    return march(step, factor_of(first), (maps.F, factor_of(maps.M), factor_of(maps.N)))


def _by_covariances(maps: _Map, first: Array, C: Array) -> Array:
    """The same without factors, which has every derivative."""
    return march(lambda P, cell: cell.applied_to(P), first, maps) @ C.mT
