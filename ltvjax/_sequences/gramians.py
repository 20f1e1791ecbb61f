"""Gramians and their factors at every node.

There are two recursions. `factors` keeps `L` with `L Lᴴ = P`, from `L₊ = [F L, G]` and
a QR, so singular values down to `ε σ₁` survive. `cross_gramian` keeps the matrix
itself, `X₊ = F X Frᴴ + G Grᴴ`: it need not be square, and has every derivative.
"""

import numpy as np
from jaxtyping import Inexact

from .._base.batches import side_by_side
from .._base.chunks import SMALL
from .._base.compiling import kernel
from .._base.engine import rounding, with_host_form, xp
from .._base.linalg import adjoint, beside, compress, stacked, symmetric_power, widened
from .._base.precision import Array
from .recursion import Products, Recursion
from .sequence import Sequence, moved, narrowed, split_rows, square


@with_host_form(lambda n: n if n <= SMALL else n + n // 4)
def most_columns(n: int) -> int:
    """Those of a factor. A QR costs several products, so NumPy lets one grow first."""
    return n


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
    return Recursion(step, F, G, products, factorises=True), first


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
    L, R = side_by_side(factors, *zip(alike(sides), products, strict=True))
    return L, R[::-1]


@with_host_form(lambda sides: sides)
def alike(sides: tuple[Sequence, ...]) -> tuple[Sequence, ...]:
    """The sequences with ports of one width, so that one program serves all."""
    widths = [max(x.shape[-1] for x in arrays) for arrays in zip(*sides, strict=True)]
    return tuple(Sequence(*map(widened, side, widths)) for side in sides)


@kernel
def both_factors(sequence: Sequence) -> tuple[Array, Array]:
    """Factors of the reachability and observability Gramians, in the order of time."""
    return factors_of_both(sequence, sequence.dual())


def _sum_step(X: Array, F: list[Array], added: Array) -> Array:
    """`F X Frᴴ + added`, where one transition stands for both."""
    return adjoint(moved(F[-1], adjoint(moved(F[0], X)))) + added


def sum_recursion(
    sequence: Sequence, other: Sequence, products: Products = ()
) -> tuple[Recursion, Array]:
    """`X₊ = F X Frᴴ + G Grᴴ`, and its start. `products` are those of `sequence`."""
    F = [sequence.F] if other is sequence else [sequence.F, other.F]
    recursion = Recursion(_sum_step, F, sequence.G @ adjoint(other.G), products)
    return recursion, sequence.start @ adjoint(other.start)


def cross_gramian(
    sequence: Sequence, other: Sequence, products: Products = ()
) -> Inexact[Array, "nodes n r"]:
    """The paper's `X`, with `other` as the reduced model: `X₊ = F X Frᴴ + G Grᴴ`."""
    recursion, first = sum_recursion(sequence, other, products)
    return recursion.states(first)


def reduced_gramians(
    sequence: Sequence, reduced: Sequence, products: Products = ()
) -> list[Array]:
    """The paper's `X` and `Pr`, from `[X; Pr]₊ = [F X; Fr Pr] Frᴴ + [G; Gr] Grᴴ`."""
    parts, sizes = (sequence, reduced), [sequence.order, reduced.order]

    def step(both: Array, F: list[Array], added: Array) -> Array:
        carried = stacked(*map(moved, F, split_rows(both, sizes)))
        return adjoint(moved(F[1], adjoint(carried))) + added

    added = stacked(*(part.G @ adjoint(reduced.G) for part in parts))
    first = stacked(*(part.start @ adjoint(reduced.start) for part in parts))
    recursion = Recursion(step, [sequence.F, reduced.F], added, products)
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
