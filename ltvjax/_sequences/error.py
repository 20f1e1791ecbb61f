"""The norm of a sequence, and its distance from others."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact

from .._base.compiling import kernel
from .._base.differentiation import with_derivative
from .._base.engine import rounding, xp
from .._base.linalg import adjoint, squares
from .._base.loops import unless_done
from .._base.precision import Array, Scalar
from .._base.trees import stop_gradient
from .diagonal import blur_of, by_inner_products, is_diagonal
from .gramians import cross_gramian, factor_recursion, reduced_gramians
from .recursion import Products
from .sequence import Sequence, moved, split_rows


def gaps(responses: list[Array], axis: tuple[int, ...] | None = None) -> Array:
    """The energy of the first response, and of each other one's difference from it."""
    first, *others = responses
    energies = squares(first, axis), *(squares(first - other, axis) for other in others)
    return xp.stack(energies, axis=-1)


def between(
    H: list[Array], G: list[Array], axis: tuple[int, ...] | None = None
) -> Array:
    """`‖Hᴴ G‖²` of the first part, and `‖Hᴴ G − Hrᴴ Gr‖²` for each other one."""
    return gaps([adjoint(h) @ g for h, g in zip(H, G, strict=True)], axis)


@kernel
def energies(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """The first part's squared norm, then the squared error of each other one.

    The values are sums of squares of differences, from factors of the joint Gramians,
    so small errors do not cancel. Their derivatives are those of the trace formula.
    """
    parts = tuple(part.promoted(*parts) for part in parts)
    if all(map(is_diagonal, parts)):
        return diagonal_energies(lambda function: function(parts))
    return with_derivative(by_factors(stop_gradient(parts)), by_traces, parts)


def diagonal_energies(total: Callable[[Callable], Array]) -> Float[Array, " parts"]:
    """The same for diagonal steps, summed over systems: `total(f)` is `Σ f(parts)`.

    Their traces are far cheaper than factors. So the factors are found only if the
    traces may have lost half of their digits.
    """
    known = stop_gradient(traces := total(by_inner_products))
    blur = total(lambda parts: blur_of(stop_gradient(parts)))
    is_sound = (blur < rounding() ** 0.5 * known).all() & xp.isfinite(known).all()

    def exactly(_: Array) -> Array:
        return total(lambda parts: by_factors(stop_gradient(parts)))

    return with_derivative(unless_done(is_sound, exactly, known), xp.asarray, traces)


def by_factors(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """`Σ ‖Hᴴ L − Hrᴴ Lr‖²`, where `[L; Lr]` is a factor of the joint `P`."""
    (recursion, first), sizes = factor_recursion(parts), [x.order for x in parts]

    def visit(L: Array, F: list[Array], G: Array, H: list[Array]) -> tuple:
        return recursion.step(L, F, G), between(H, split_rows(L, sizes), (-2, -1))

    ends, gained = recursion.scan(visit, first, [part.H for part in parts])
    last = split_rows(ends[-1] if recursion.chunks.are_several else ends, sizes)
    return gained.sum(axis=0) + between([part.end for part in parts], last)


def by_traces(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """`‖h − hr‖² = ⟨h, h⟩ − 2 ⟨h, hr⟩ + ⟨hr, hr⟩`, which cancels if they are close."""
    own = overlap(parts[0], parts[0])
    return xp.stack([own, *(own + excess(parts[0], x) for x in parts[1:])])


def overlap(first: Sequence, second: Sequence) -> Scalar:
    """`⟨h, hr⟩`, the inner product of two impulse responses."""
    return _seen(first, cross_gramian(first, second), second)


def excess(
    sequence: Sequence,
    reduced: Sequence,
    products: Products = (),
    M: Array | None = None,
) -> Scalar:
    """The squared error less the squared norm: `⟨hr, hr⟩ − 2 ⟨h, hr⟩`.

    Given the monodromy `M`, that is over one period, and infinite for an unstable
    model.
    """
    if M is None:
        return excess_of(
            sequence, reduced, *reduced_gramians(sequence, reduced, products)
        )
    parts = sequence.without_ends(), reduced.without_ends()
    found = excess_of(*parts, *reduced_gramians(*parts, products, M))
    return xp.where(xp.isfinite(found), found, np.inf)


def excess_of(sequence: Sequence, reduced: Sequence, X: Array, Pr: Array) -> Array:
    """The `excess`, from the paper's Gramians."""
    return _seen(reduced, Pr, reduced) - 2 * _seen(sequence, X, reduced)


def _seen(
    first: Sequence, X: Inexact[Array, "nodes ... n r"], second: Sequence
) -> Array:
    """`Σ Re tr(Hᴴ X Hr)`, with the final outputs at the last node."""

    def trace(left: Array, X: Array, right: Array) -> Array:
        return xp.real(left.conj() * (X @ right)).sum(axis=(-2, -1))

    final = trace(first.end, X[-1], second.end)
    return trace(first.H, X[:-1], second.H).sum(axis=0) + final


def stepped_theorem_one(
    full: Sequence, reduced: Sequence, X: Array, Y: Array, Pr: Array, Qr: Array
) -> Sequence:
    """The derivatives of `J` in each array of `reduced`: Theorem 1 in discrete time.

    `∂J/∂Fr[k] = 2 (Qr[k+1] Fr Pr[k] − Y[k+1]ᴴ F X[k])`, and likewise for the ports.
    """
    halves = (
        Qr[1:] @ moved(reduced.F, Pr[:-1]) - adjoint(Y[1:]) @ moved(full.F, X[:-1]),
        Qr[1:] @ reduced.G - adjoint(Y[1:]) @ full.G,
        Pr[:-1] @ reduced.H - adjoint(X[:-1]) @ full.H,
        Qr[0] @ reduced.start - adjoint(Y[0]) @ full.start,
        Pr[-1] @ reduced.end - adjoint(X[-1]) @ full.end,
    )
    return Sequence(*(2 * half for half in halves))
