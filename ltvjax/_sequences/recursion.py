"""Linear recursions along the steps, in chunks.

In `X₊ = step(X, F, added)`, the transitions `F` carry the state and `added` joins it. A
whole chunk is then one such step too: its transitions are the products of its own, and
it adds the state that it reaches from zero. That shorter recursion gives each chunk
its start. It runs in chunks itself, so the depth grows as the logarithm of the steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._base.chunks import Chunks
from .._base.engine import xp
from .._base.linalg import widened
from .._base.loops import scan
from .._base.precision import Array
from .sequence import full, moved

# The transitions across the chunks, across the chunks of those, and so on.
Products = tuple[Inexact[Array, "_ n _"], ...]


def chunk_products(F: Inexact[Array, "steps n _"], ahead: bool = False) -> Products:
    """They cost n³ for each step, so a full model's are found once and passed on.

    If they are found `ahead`, they are those that compiled code will need.
    """
    if not (chunks := (Chunks.compiled if ahead else Chunks.of)(len(F))).are_several:
        return ()
    across = _product(_split(chunks, F))
    return across, *chunk_products(across, ahead)


def product_of(F: Inexact[Array, "steps ... n _"]) -> Inexact[Array, "... n _"]:
    """The transition across all the steps. That of diagonal ones is diagonal."""
    return _product((F, *chunk_products(F))[-1])


def monodromy(F: Inexact[Array, "steps ... n _"]) -> Inexact[Array, "... n n"]:
    """The same as a full matrix."""
    return full(product_of(F))


def _identity(F: Inexact[Array, "... n _"]) -> Inexact[Array, "n _"]:
    n, columns = F.shape[-2:]
    return xp.ones((n, 1), F.dtype) if columns == 1 else xp.eye(n, dtype=F.dtype)


def _product(F: Inexact[Array, "steps ... n _"]) -> Inexact[Array, "... n _"]:
    first = xp.broadcast_to(_identity(F), F.shape[1:])
    return scan(lambda M, step: (moved(step, M), None), first, F)[0]


def _split(chunks: Chunks, F: Inexact[Array, "steps n _"]) -> Array:
    """The steps that fill the last chunk leave the state as it is."""
    if not chunks.are_several or not chunks.steps % chunks.size:
        return chunks.split(F)
    idle = ~chunks.split(np.ones(chunks.steps, bool))
    idle = idle.reshape(*idle.shape, *[1] * (F.ndim - 1))
    return xp.where(idle, _identity(F), chunks.split(F))


class Recursion(NamedTuple):
    """`X₊ = step(X, F, added)`. `products` are those of `F[0]`, if they are known.

    A step that factorises its state, or is redone for a gradient, `is_dear` even where
    `F` is diagonal.
    """

    step: Callable[[Array, list[Array], Array], Array]
    F: list[Inexact[Array, "steps _ _"]]
    added: Inexact[Array, "steps rows _"]
    products: Products = ()
    is_dear: bool = False

    @property
    def chunks(self) -> Chunks:
        sides = [F.shape[-1] for F in self.F] + [self.added.shape[-2]] * self.is_dear
        return Chunks.of(len(self.added), max(sides))

    def starts(self, first: Array) -> Array:
        """The state at the start of each chunk."""
        if not (chunks := self.chunks).are_several:
            return first
        F = [_split(chunks, x) for x in self.F]
        # Products that were found for another engine span other chunks.
        known = [x for x in self.products[:1] if len(x) == chunks.number]

        def extend(so_far: tuple, cell: tuple) -> tuple[tuple, None]:
            (reached, across), (F, added) = so_far, cell
            across = [moved(*x) for x in zip(F[len(known) :], across, strict=True)]
            return (self.step(reached, F, added), across), None

        nothing = xp.zeros((chunks.number, *first.shape), first.dtype)
        idle = [xp.broadcast_to(_identity(x), x.shape[1:]) for x in F[len(known) :]]
        cells = F, chunks.split(self.added)
        (reached, across), _ = scan(extend, (nothing, idle), cells)
        further = self.products[1:] if known else ()
        shorter = self._replace(F=[*known, *across], added=reached, products=further)
        return shorter.states(first)[:-1]

    def scan(
        self,
        visit: Callable[..., tuple[Array, Any]],
        first: Array,
        *more: Any,
        loop: Callable = scan,
    ) -> tuple[Array, Any]:
        """The state that ends each chunk, and the outputs of all steps.

        `visit(X, F, added, *more)` takes the step, and returns its output too.
        """
        chunks = self.chunks
        cells = [_split(chunks, x) for x in self.F], *chunks.split((self.added, *more))
        ends, outputs = loop(lambda X, cell: visit(X, *cell), self.starts(first), cells)
        return ends, chunks.merged(outputs)

    def states(self, first: Array, columns: int = 0) -> Array:
        """The state at every node, with zeros up to so many `columns`."""

        def visit(X: Array, F: list[Array], added: Array) -> tuple[Array, Array]:
            X = self.step(X, F, added)
            return X, widened(X, columns)

        later = self.scan(visit, first)[1]
        return xp.concatenate([widened(first, columns)[None], later])

    def last(self, first: Array) -> Array:
        """The state at the last node, with none of the others stored."""
        ends, _ = self.scan(lambda *cell: (self.step(*cell), None), first)
        return ends[-1] if self.chunks.are_several else ends


def driven(F: Inexact[Array, "steps ... n _"], added: Array) -> Recursion:
    """`X₊ = F X + added`."""
    return Recursion(lambda X, F, added: moved(F[0], X) + added, [F], added)


def period_increment(
    F: Array, increments: Array | None = None
) -> Inexact[Array, "... n n"]:
    """`M − I`, from `X₊ = F X + (F − I)` if the steps' own `increments` are known."""
    if increments is None:
        return monodromy(F) - xp.eye(F.shape[-2])
    return driven(F, increments).last(xp.zeros_like(increments[0]))
