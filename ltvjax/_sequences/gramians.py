"""Gramians and their factors at every node.

There are two recursions. `factors` keeps `L` with `L Lᴴ = P`, from `L₊ = [F L, G]` and
a QR, so singular values down to `ε σ₁` survive. `cross_gramian` keeps the matrix
itself, `X₊ = F X Frᴴ + G Grᴴ`: it need not be square, and has every derivative.
"""

import numpy as np
from jaxtyping import Inexact

from .._base.batches import side_by_side
from .._base.compiling import kernel
from .._base.engine import rounding, xp
from .._base.linalg import (
    adjoint,
    beside,
    compress,
    most_columns,
    of_one_width,
    stacked,
    symmetric_power,
)
from .._base.precision import Array
from .recursion import Products, Recursion, period_increment
from .sequence import Sequence, moved, narrowed, split_rows, square
from .spans import steady_sum


def factor_recursion(
    parts: tuple[Sequence, ...], products: Products = ()
) -> tuple[Recursion, Array]:
    """`L₊ L₊ᴴ = F L Lᴴ Fᴴ + G Gᴴ` for parts that share their inputs, and its start."""
    sizes = [part.order for part in parts]
    most = most_columns(sum(sizes))

    def step(L: Array, F: list[Array], G: Array) -> Array:
        wide = beside(stacked(*map(moved, F, split_rows(L, sizes))), G)
        return compress(wide) if wide.shape[-1] > most else wide

    G, start = (stacked(*(getattr(x, k) for x in parts)) for k in ("G", "start"))
    first = narrowed(start) if most > sum(sizes) else square(start)
    F = [part.F for part in parts]
    return Recursion(step, F, G, products, is_dear=True), first


def factors(sequence: Sequence, products: Products = ()) -> Inexact[Array, "nodes n k"]:
    """`L` with `L Lᴴ = P` at every node, where `P₊ = F P Fᴴ + G Gᴴ`. It has n columns
    or more.

    A QR of `[F L, G]ᴴ` keeps the factor narrow, and `P` is never formed.
    """
    recursion, first = factor_recursion((sequence,), products)
    return recursion.states(first, most_columns(sequence.order))


def factors_of_both(
    sequence: Sequence, dual: Sequence, products: tuple[Products, Products] = ((), ())
) -> tuple[Array, Array]:
    """The `factors` of a sequence and of its dual, both in the order of time."""
    sides = sequence.reachable(), dual.reachable()
    L, R = side_by_side(factors, *zip(of_one_width(sides), products, strict=True))
    return L, R[::-1]


@kernel
def both_factors(sequence: Sequence) -> tuple[Array, Array]:
    """Factors of the reachability and observability Gramians, in the order of time."""
    return factors_of_both(sequence, sequence.dual())


def _sum_step(X: Array, F: list[Array], added: Array) -> Array:
    """`F X Frᴴ + added`, where one transition stands for both."""
    return adjoint(moved(F[-1], adjoint(moved(F[0], X)))) + added


def cross_recursion(
    sequence: Sequence, other: Sequence, products: Products = ()
) -> Recursion:
    """`X₊ = F X Frᴴ + G Grᴴ`."""
    F = [sequence.F] if other is sequence else [sequence.F, other.F]
    return Recursion(_sum_step, F, sequence.G @ adjoint(other.G), products)


def cross_gramian(
    sequence: Sequence,
    other: Sequence,
    products: Products = (),
    increments: tuple[Array, Array] | None = None,
) -> Inexact[Array, "nodes n r"]:
    """The paper's `X`, with `other` as the reduced model: `X₊ = F X Frᴴ + G Grᴴ`.

    `products` are those of `sequence`. Given the `increments` of both monodromies, the
    steps are a period, and `X` is the one that ends as it began.
    """
    recursion = cross_recursion(sequence, other, products)
    if increments is None:
        return recursion.states(sequence.start @ adjoint(other.start))
    from_rest = recursion.last(xp.zeros_like(recursion.added[0]))
    return recursion.states(steady_sum(increments, from_rest))


def reduced_gramians(
    sequence: Sequence,
    reduced: Sequence,
    products: Products = (),
    M: Array | None = None,
) -> list[Array]:
    """The paper's `X` and `Pr`, from `[X; Pr]₊ = [F X; Fr Pr] Frᴴ + [G; Gr] Grᴴ`.

    Given the sequence's monodromy `M`, they are the periodic ones.
    """
    parts, sizes = (sequence, reduced), [sequence.order, reduced.order]

    def step(both: Array, F: list[Array], added: Array) -> Array:
        carried = stacked(*map(moved, F, split_rows(both, sizes)))
        return adjoint(moved(F[1], adjoint(carried))) + added

    added = stacked(*(part.G @ adjoint(reduced.G) for part in parts))
    recursion = Recursion(step, [sequence.F, reduced.F], added, products)
    if M is None:
        first = stacked(*(part.start @ adjoint(reduced.start) for part in parts))
    else:
        X, Pr = split_rows(recursion.last(xp.zeros_like(added[0])), sizes)
        whole, own = M - xp.eye(sizes[0]), period_increment(reduced.F)
        first = stacked(steady_sum((whole, own), X), steady_sum((own, own), Pr))
    return split_rows(recursion.states(first), sizes)


@kernel
def stepped_gramians(first: Sequence, second: Sequence) -> tuple[Array, Array]:
    """The paper's `X` and `Y` at every node, with `second` as the reduced model."""
    first, second = first.promoted(second), second.promoted(first)
    Y = cross_gramian(first.dual(), second.dual())
    return cross_gramian(first, second), Y[::-1]


def divided(X: Array, Pr: Array, power: float) -> Inexact[Array, "nodes n r"]:
    """`X Pr⁻ᵖ`. A direction in which `Pr` is only rounding fades to zero."""
    size = xp.trace(Pr, axis1=-2, axis2=-1).real[..., None]
    floor = 100 * rounding() * size + np.finfo(size.dtype).tiny ** 0.5
    return X @ symmetric_power(Pr, -power, floor)
