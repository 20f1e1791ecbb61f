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
from .._base.chunks import Chunks
from .._base.compiling import kernel
from .._base.differentiation import with_derivative
from .._base.engine import xp
from .._base.linalg import beside, inverse, root, squares, stacked
from .._base.loops import scan
from .._base.precision import Array
from .._base.trees import at, stop_gradient
from .._cells.cells import STAGE_TIMES, runge_kutta, short_steps, whole_cell, work_of
from .._cells.rules import Rule
from .._sampling.dynamics import Dynamics
from .._sampling.tables import Table
from .._sequences.filtering import factor_of, next_factor
from .._sequences.sequence import march
from .weights import uncorrelated

# Cells are joined no further than this, since a long stretch's map may grow.
_FEW_CELLS = 128


class Hamiltonian(eqx.Module):
    """That of a filter, with the process noise `N` and `M = Cᵀ V⁻¹ C`.

    `S` is the correlation of the two noises, if they have any.
    """

    dynamics: Dynamics
    N: Table
    V: Table
    S: Table | None

    def matrices(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """`A`, `C`, `N` and `V` of the same filter without a correlation."""
        A, C, N, V = (
            x(times) for x in (self.dynamics.A, self.dynamics.C, self.N, self.V)
        )
        if self.S is not None:
            A, N, _ = uncorrelated(A, C, N, V, self.S(times))
        return A, C, N, V

    def correlated(self, seen: Float[Array, "... n p"], times: Array) -> Array:
        """`P Cᵀ + S`, where `P Cᵀ` is what is `seen`. Times `V⁻¹`, it is the gain."""
        return seen if self.S is None else seen + self.S(times)

    def __call__(self, times: Array) -> Float[Array, "... 2n 2n"]:
        A, C, N, V = self.matrices(times)
        return stacked(beside(-A.mT, C.mT @ inverse(V) @ C), beside(N, A))


class Map(NamedTuple):
    F: Float[Array, "... n n"]
    N: Float[Array, "... n n"]
    M: Float[Array, "... n n"]

    def then(self, later: "Map") -> "Map":
        """`F₂ K F₁`, `N₂ + F₂ K N₁ F₂ᵀ`, `M₁ + F₁ᵀ M₂ K F₁`; `K = (I + N₁ M₂)⁻¹`."""
        spread = root(xp.abs(self.N.diagonal(0, -2, -1)))
        units = 1 / xp.maximum(spread, np.finfo(spread.dtype).tiny ** 0.25)
        damping = _inverse_in(units, np.eye(self.F.shape[-1]) + self.N @ later.M)
        carried = later.F @ damping
        N = later.N + carried @ self.N @ later.F.mT
        return Map(carried @ self.F, N, self.M + self.F.mT @ later.M @ damping @ self.F)

    def applied_to(self, P: Array) -> Array:
        """`N + F P (I + M P)⁻¹ Fᵀ`."""
        P = self.N + self.F @ P @ inverse(np.eye(len(P)) + self.M @ P) @ self.F.mT
        return (P + P.mT) / 2


def _inverse_in(units: Float[Array, "... n"], matrix: Array) -> Array:
    """The pivots are chosen after multiplying each row by its entry of `units`."""
    units = stop_gradient(units)
    return inverse(units[..., None] * matrix) * units[..., None, :]


@kernel
def maps_of(hamiltonian: Hamiltonian, starts: Array, ends: Array, rule: Rule) -> Map:
    n = hamiltonian.dynamics.order

    def cross(edges: tuple[Array, Array], hamiltonian: Hamiltonian) -> Map:
        width, read = short_steps(hamiltonian.dynamics, *edges, rule, STAGE_TIMES)
        H = read(hamiltonian)
        X, _ = runge_kutta(lambda H, X: (H @ X + H, None), H, H.shape[1:], width)
        units = 1 / hamiltonian.dynamics.scales.weights
        undone = _inverse_in(units, X[..., :n, :n] + np.eye(n))
        short = Map(undone.mT, X[..., n:, :n] @ undone, undone @ X[..., :n, n:])
        return whole_cell(short, lambda early, late: (early.then(late), None), rule)[0]

    size = 8 * work_of(hamiltonian.dynamics, rule)
    return each(cross, (starts, ends), size, hamiltonian)


@kernel
def solve_riccati(
    maps: Any,
    first: Float[Array, "n n"],
    C: Float[Array, "nodes p n"],
    units: Float[Array, " n"],
) -> tuple[Float[Array, "nodes n p"], Float[Array, "nodes n"]]:
    """`P Cᵀ` and `P`'s diagonal at the nodes. `P` is carried as a square-root factor.

    The errors of the maps are alike in size once the states are multiplied by `units`.
    """
    L, seen = (
        factors_from(*stop_gradient((maps, factor_of(stop_gradient(first)), units))),
        stop_gradient(C),
    )
    seen = with_derivative(L @ (seen @ L).mT, _by_covariances, maps, first, C)
    return seen, squares(L, -1)


def factors_from(maps: Map, first: Array, units: Array) -> Float[Array, "nodes n n"]:
    """From the factor `first` of the first covariance, that at every node.

    The maps of a chunk are joined into one, and those give each chunk its start.
    """

    def in_factors(maps: Map, units: Array) -> tuple[Array, Array]:
        return factor_of(maps.M, 1 / units), factor_of(maps.N, units)

    count, starts = len(maps.F), first
    chunks = (
        Chunks.of(count, len(first)) if count > _FEW_CELLS else Chunks(count, count)
    )
    if chunks.are_several:
        across = composed(chunks.split(maps))
        starts = factors_from(at(across, slice(-1)), first, units)
    cells = maps.F, *each(in_factors, maps, 16 * len(units) ** 2, units)
    _, later = chunks.scan(lambda L, cell: (next_factor(L, *cell),) * 2, starts, cells)
    return xp.concatenate([first[None], later])


def composed(maps: Map) -> Map:
    """Successive maps as one."""
    first, later = at(maps, 0), at(maps, slice(1, None))
    return scan(lambda early, late: (early.then(late), None), first, later)[0]


def _by_covariances(maps: Map, first: Array, C: Array) -> Array:
    """The same without factors, which has every derivative."""
    return march(lambda P, cell: cell.applied_to(P), first, maps) @ C.mT
