"""A sequence of steps: a discrete-time system, or a continuous one cut into cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact

from .._base.batches import each
from .._base.engine import xp
from .._base.linalg import (
    adjoint,
    beside,
    compress,
    squares,
    widened,
)
from .._base.loops import scan
from .._base.precision import Array, Scalar
from .._base.trees import at, joined

# Ports with this many columns for each state, of at least so many, repay a QR.
_WIDE, _FEW = 4, 32


def moved(F: Inexact[Array, "... n _"], block: Inexact[Array, "... n k"]) -> Array:
    """`F @ block`. A transition with a single column stands for a diagonal one."""
    return F * block if F.shape[-1] == 1 else F @ block


def all_moved(F: Array, blocks: Inexact[Array, "... blocks n k"]) -> Array:
    """`moved` for several blocks, in one product that reads `F` once."""
    across = blocks.swapaxes(-3, -2)
    after = moved(F, across.reshape(*across.shape[:-2], -1))
    return after.reshape(across.shape).swapaxes(-3, -2)


def reversed_transition(F: Inexact[Array, "... n _"]) -> Inexact[Array, "... n _"]:
    return F.conj() if F.shape[-1] == 1 else adjoint(F)


def full(F: Inexact[Array, "... n _"]) -> Inexact[Array, "... n n"]:
    return F * np.eye(F.shape[-2], dtype=bool) if F.shape[-1] == 1 else F


def split_rows(joint: Inexact[Array, "... all k"], sizes: list[int]) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [joint[..., end - n : end, :] for n, end in zip(sizes, ends, strict=True)]


def march(step: Callable[[Array, Any], Array], first: Array, items: Any) -> Array:
    """The state at every node, from `step(state, items[k])`."""

    def body(state: Array, item: Any) -> tuple[Array, Array]:
        state = step(state, item)
        return state, state

    return xp.concatenate([first[None], scan(body, first, items)[1]])


class Steps(NamedTuple):
    """Each step has a transition `F`, adds `G Gᴴ` to the reachability Gramian at its
    end, and adds `H Hᴴ` to the observability Gramian at its start."""

    F: Inexact[Array, "*steps n _"]
    G: Inexact[Array, "*steps n inputs"]
    H: Inexact[Array, "*steps n outputs"]

    def then(self, later: "Steps") -> "Steps":
        """Two steps as one: `F₂ F₁`, `[F₂ G₁, G₂]` and `[H₁, F₁ᴴ H₂]`."""
        return Steps(
            moved(later.F, self.F),
            beside(moved(later.F, self.G), later.G),
            beside(self.H, moved(reversed_transition(self.F), later.H)),
        )

    def between(self, start: Array, end: Array) -> "Sequence":
        return Sequence(self.F, self.G, self.H, start, end)

    def idle(self) -> "Steps":
        """One step like these that does nothing."""
        (n, columns), zero = (
            self.F.shape[-2:],
            jax.tree.map(lambda x: xp.zeros_like(x[:1]), self),
        )
        return zero._replace(F=zero.F + (np.eye(n, dtype=bool) if columns > 1 else 1))

    def in_pairs(self) -> tuple["Steps", "Steps"]:
        """The odd and the even steps. An odd count gains one that does nothing."""
        steps = joined([self, self.idle()]) if len(self.F) % 2 else self
        return at(steps, slice(0, None, 2)), at(steps, slice(1, None, 2))


class Sequence(NamedTuple):
    """`Steps`, with factors of the Gramians that its two ends already have."""

    F: Inexact[Array, "steps n _"]
    G: Inexact[Array, "steps n inputs"]
    H: Inexact[Array, "steps n outputs"]
    start: Inexact[Array, "n initial"]
    end: Inexact[Array, "n final"]

    @property
    def steps(self) -> Steps:
        return Steps(self.F, self.G, self.H)

    @property
    def order(self) -> int:
        return self.G.shape[-2]

    def promoted(self, *others: "Sequence") -> "Sequence":
        """With every array complex, if any is."""
        dtype = xp.result_type(*jax.tree.leaves((self, others)))
        return jax.tree.map(lambda x: xp.asarray(x, dtype), self)

    def dual(self) -> "Sequence":
        """The adjoint system. Its nodes run from the last to the first."""
        F = reversed_transition(self.F[::-1])
        return Sequence(F, self.H[::-1], self.G[::-1], self.end, self.start)

    def reachable(self) -> "Sequence":
        """Without its outputs, which the reachability Gramian does not need."""
        return self._replace(H=self.H[..., :0], end=self.end[..., :0])

    def without_ends(self) -> "Sequence":
        return self._replace(start=self.start[..., :0], end=self.end[..., :0])

    def projected(self, V: Array, W: Array) -> "Sequence":
        """The model on these bases: `Fr = W₊ᴴ F V`, `Gr = W₊ᴴ G` and `Hr = Vᴴ H`."""

        def project(cell: tuple[Steps, Array, Array]) -> Steps:
            (F, G, H), V, W = cell
            return Steps(adjoint(W) @ moved(F, V), adjoint(W) @ G, adjoint(V) @ H)

        steps = each(project, (self.steps, V[:-1], W[1:]), V[0].size)
        return steps.between(adjoint(W[0]) @ self.start, adjoint(V[-1]) @ self.end)

    def thinned(self) -> "Sequence":
        """The same Gramians from narrower ports, which no other sequence shares."""
        if max(self.G.shape[-1], self.H.shape[-1]) <= _WIDE * max(self.order, _FEW):
            return self
        G, H = each(
            lambda ports: tuple(map(narrowed, ports)), self[1:3], self.H[0].size
        )
        return self._replace(G=G, H=H)

    def merged(self) -> tuple["Sequence", Scalar]:
        """The steps joined in pairs, and the energy that then lies inside a step."""
        first, second = self.steps.in_pairs()
        pairs = each(
            lambda both: both[0].then(both[1]), (first, second), self.F[0].size
        )
        inside = squares(adjoint(second.H) @ first.G)
        return pairs.between(self.start, self.end), inside

    def seen(self, L: Inexact[Array, "nodes n k"]) -> Scalar:
        """The squared norm `Σ ‖Hᴴ L‖²`, from factors of the reachability Gramian."""
        return squares(adjoint(self.H) @ L[:-1]) + squares(adjoint(self.end) @ L[-1])


def narrowed(factor: Inexact[Array, "... n k"]) -> Inexact[Array, "... n narrow"]:
    """A factor of the same Gramian, with no more columns than rows."""
    return compress(factor) if factor.shape[-1] > factor.shape[-2] else factor


def square(factor: Inexact[Array, "... n k"]) -> Inexact[Array, "... n n"]:
    return widened(narrowed(factor), factor.shape[-2])
