"""Balanced coordinates at every node, and truncation in them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._base.batches import each
from .._base.compiling import kernel
from .._base.engine import rounding, xp
from .._base.linalg import adjoint, ratio, root, span, squares, svd
from .._base.loops import repeat
from .._base.precision import Array, Scalar
from .._base.trees import select, stop_gradient
from .error import excess
from .gramians import factors_of_both
from .periodic import closed, steady
from .recursion import Products, chunk_products
from .sequence import Sequence, narrowed, square

# The directions beyond the order that are found too, for other starts to try.
SPARE = 2


class Bases(NamedTuple):
    """`V` and `W` in balanced coordinates: `Wᴴ V` is `diag(sigma)` at each node.

    Scaled this way they stay finite where a direction can't be reached or seen.
    """

    V: Inexact[Array, "*nodes n r"]
    W: Inexact[Array, "*nodes n r"]
    sigma: Float[Array, "*nodes r"]

    def leading(self, count: int) -> "Bases":
        return Bases(*(part[..., :count] for part in self))

    def biorthogonal(self, negligible: Scalar | None = None) -> tuple[Array, Array]:
        """The bases with `Wᴴ V = I`, and zero in the directions that are only noise."""
        negligible = self.rounding_level if negligible is None else negligible
        sigma = xp.where(self.sigma > negligible, self.sigma, 0.0)
        scale = ratio(1.0, root(sigma))[..., None, :]
        return self.V * scale, self.W * scale

    @property
    def rounding_level(self) -> Scalar:
        return rounding() ** 0.85 * self.sigma.max()


def balanced(L: Inexact[Array, "... n k"], R: Inexact[Array, "... n k"]) -> Bases:
    """The square-root method: with `Rᴴ L = U Σ Zᴴ`, the bases are `L Z` and `R U`.

    `L` and `R` are factors of the Gramians, and `Σ` holds the Hankel singular values.
    """
    left, sigma, right = svd(adjoint(R) @ L)
    return Bases(L @ right, R @ left, sigma)


def leading_directions(L: Array, R: Array, count: int) -> Bases:
    """At least `count` balanced directions at each node, or all there are.

    Where that is a small share of all, subspace iteration finds them; its singular
    values never exceed the true ones.
    """
    n, width = L.shape[-2], count + max(count // 3, 6)

    def all_of_them(pair: tuple[Array, Array]) -> Bases:
        return balanced(*map(narrowed, pair))

    def by_iteration(pair: tuple[Array, Array]) -> Bases:
        def through(rows: Array, first: Array, second: Array) -> Array:
            """The Hankel matrix `Rᴴ L` costs more to form than to apply."""
            return span(adjoint(second) @ (first @ rows))

        def power_step(both: tuple[Array, Array]) -> tuple[Array, Array]:
            columns = through(both[0], L, R)
            return through(columns, R, L), columns

        L, R = pair
        rows = np.random.default_rng(0).standard_normal((L.shape[-1], width))
        rows = xp.broadcast_to(xp.asarray(rows, L.dtype), (len(L), *rows.shape))
        columns = xp.zeros((len(R), R.shape[-1], width), R.dtype)
        rows, columns = repeat(2, power_step, (rows, columns))
        return balanced(L @ rows, R @ columns)

    return each(all_of_them if 2 * width >= n else by_iteration, (L, R), n * n)


def singular_values(L: Array, R: Array) -> Float[Array, "nodes n"]:
    """The Hankel singular values `σ(Rᴴ L) = √λ(P Q)` at each node."""

    def at_nodes(pair: tuple[Array, Array]) -> Array:
        return svd(adjoint(narrowed(pair[1])) @ narrowed(pair[0]))[1]

    return each(at_nodes, (L, R), L.shape[-2] ** 2)


def tail_norms(sigma: Float[Array, "*times n"]) -> Float[Array, "*times n+1"]:
    """The norm of all but the first `r` values, for each `r`, less their rounding.

    By Eckart and Young, no model of order `r` has a smaller H2 error.
    """
    certain = xp.maximum(sigma - 100 * rounding() * sigma.max(), 0.0)
    powers = xp.concatenate([certain, xp.zeros_like(sigma[..., :1])], axis=-1) ** 2
    return root(xp.cumsum(powers[..., ::-1], axis=-1)[..., ::-1])


class Balancing(NamedTuple):
    """A sequence's leading directions, its squared norm, and a bound at each order.

    `products` are the `chunk_products` of the sequence, and of its dual.
    """

    directions: Bases
    energy: Scalar
    bounds: Float[Array, " n+1"]
    products: tuple[Products, Products]


@kernel
def balance(sequence: Sequence, order: int, periodic: bool = False) -> Balancing:
    """Enough directions for `order` states, with `SPARE` more if there are any.

    The ends of a `periodic` sequence are its steady ones, and its energy one period's.
    """
    dual = sequence.dual()
    products = chunk_products(sequence.F), chunk_products(dual.F)
    L, R = factors_of_both(sequence, _untied(dual), products)
    directions = leading_directions(L, R, order + SPARE)
    worst = xp.argmax(squares(directions.sigma[:, order:], 1))
    probes = xp.append(len(L) * np.array([1, 2]) // 3, worst)
    bounds = tail_norms(singular_values(L[probes], R[probes])).max(axis=0)
    kept = directions.leading(order + SPARE)
    if periodic:
        kept, sequence = closed(kept), sequence.without_ends()
    return Balancing(kept, sequence.seen(L), bounds, products)


@kernel
def truncated(
    sequence: Sequence,
    directions: Bases,
    order: int,
    products: Products = (),
    M: Array | None = None,
) -> tuple[Bases, Scalar]:
    """Balanced truncation, and its squared error less the squared norm.

    Truncation forgets a state that leaves the basis. Balancing the result by its own
    Gramians shows the state that enters as the weak one that it then is. `M` is the
    monodromy, if the sequence is a period.
    """
    V, W = directions.leading(order).biorthogonal()
    reduced = own = sequence.projected(V, W)
    if M is not None:
        # An unstable model has no steady ends, and keeps those that it was cut from.
        found, cut = (
            steady((reduced,)),
            reduced.steps.between(*map(square, reduced[3:])),
        )
        own = select(found.is_stable, found.parts[0], cut)
    L, R = map(narrowed, factors_of_both(own, own.dual()))
    bases = balanced(V @ L, W @ R)
    cost = excess(*stop_gradient((sequence, reduced, products, M)))
    return bases if M is None else closed(bases), cost


def _untied(sequence: Sequence) -> Sequence:
    """The sequence with each input weakened by a slightly different share.

    A symmetric system has equal singular values. Where the order splits a pair,
    rounding would pick another direction at each node; this picks one throughout.
    """
    G, start = (
        part * (1 - np.linspace(0, rounding() ** (1 / 3), part.shape[-1]))
        for part in (sequence.G, sequence.start)
    )
    return sequence._replace(G=G, start=start)
