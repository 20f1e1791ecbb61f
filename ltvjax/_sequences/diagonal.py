"""Inner products of sequences with diagonal steps, whose Gramians are elementwise."""

import numpy as np
from jaxtyping import Float

from .._base.engine import rounding, xp
from .._base.linalg import adjoint, squares, stacked
from .._base.loops import lean_scan, scan
from .._base.precision import Array, Scalar
from .gramians import cross_recursion
from .recursion import driven
from .sequence import Sequence


def is_diagonal(sequence: Sequence) -> bool:
    return sequence.F.shape[-1] == 1


def inner(first: Sequence, second: Sequence) -> Scalar:
    """`⟨h, hr⟩ = Σ Re tr(Hᴴ X Hr)`, where `X₊ = (F Frᴴ) ∘ X + G Grᴴ`.

    Memory is slower than these products, so a gradient stores `X` and nothing else.
    """
    # Only chunks need `G Grᴴ` at every step, to find where each of them starts.
    recursion = driven(first.F, first.G)._replace(F=[first.F, second.F], is_dear=True)
    if recursion.chunks.are_several:
        recursion = cross_recursion(first, second)._replace(is_dear=True)

    def seen(X: Array, H: Array, Hr: Array) -> Array:
        return xp.real(_outer(H, Hr).conj() * X).sum(axis=(-2, -1))

    def visit(X: Array, F: list[Array], _: Array, G: tuple, H: tuple) -> tuple:
        return _outer(F[0], F[-1]) * X + _outer(*G), seen(X, *H)

    ports = zip(first[1:3], second[1:3], strict=True)
    start = first.start @ adjoint(second.start)
    ends, terms = recursion.scan(visit, start, *ports, loop=lean_scan)
    last = ends[-1] if recursion.chunks.are_several else ends
    return terms.sum(axis=0) + seen(last, first.end, second.end)


def _outer(left: Array, right: Array) -> Array:
    """`left rightᴴ`. For single columns, a compiler can fuse it with what follows."""
    return left * adjoint(right) if left.shape[-1] == 1 else left @ adjoint(right)


def by_inner_products(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """`⟨h, h⟩`, and `⟨h, h⟩ − 2 ⟨h, hr⟩ + ⟨hr, hr⟩` for each other part."""
    own = inner(parts[0], parts[0])
    return xp.stack([own, *(own + excess(parts[0], x) for x in parts[1:])])


def excess(sequence: Sequence, reduced: Sequence) -> Scalar:
    """The squared error less the squared norm."""
    return inner(reduced, reduced) - 2 * inner(reduced, sequence)


def blur_of(parts: tuple[Sequence, ...]) -> Scalar:
    """The rounding error of `by_inner_products`: at most about `ε Σ ‖|H|ᵀ √R‖²`.

    Each step rounds a Gramian by `ε` times its entries, and that error then decays as
    they do. So `R₊ = |F|² R + diag P₊`.
    """
    F, *ports = (abs(stacked(*x)) for x in zip(*parts, strict=True))
    # A square that underflows is lost whole, as if it were the rounding of this one's.
    least = (np.finfo(F.dtype).tiny / rounding()) ** 0.5
    G, H, start, end = (x + least for x in ports)

    def seen(H: Array, R: Array) -> Scalar:
        return squares((H * xp.sqrt(R)[:, None]).sum(axis=0))

    def step(state: tuple, cell: tuple) -> tuple:
        (variances, R), (F, G, H) = state, cell
        variances = F[:, 0] ** 2 * variances + squares(G, -1)
        return (variances, F[:, 0] ** 2 * R + variances), seen(H, R)

    (_, R), terms = scan(step, (squares(start, -1),) * 2, (F, G, H))
    return rounding() * (terms.sum() + seen(end, R))
