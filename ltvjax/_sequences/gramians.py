"""Gramians and their factors at every node: step by step, or by a parallel scan.

The parallel form joins the steps in pairs, solves the shorter problem, and fills in
the nodes between, so its depth is the logarithm of the steps (Blelloch, 1990).

There are two recursions. `factors` keeps `L` with `L Lᴴ = P`, from `L₊ = [F L, G]` and
a QR, so singular values down to `ε σ₁` survive. `cross_gramian` keeps the matrix
itself, `X₊ = F X Frᴴ + G Grᴴ`: it need not be square, and has every derivative.
"""

from collections.abc import Callable

from jaxtyping import Inexact

from .._base.engine import by_depth, each, kernel, together, with_host_form, xp
from .._base.linalg import adjoint, beside, compress, widened
from .._base.precision import Array
from .sequence import Sequence, Steps, march, moved, narrowed, square

# Up to this size a product of transitions costs less than a turn of Python's loop.
SMALL = 32


def interleaved(even: Array, odd: Array, count: int) -> Array:
    woven = xp.stack([even[: len(odd)], odd], axis=1).reshape(-1, *odd.shape[1:])
    return xp.concatenate([woven, even[len(odd) :]])[:count]


def _factors_in_turn(sequence: Sequence) -> Inexact[Array, "nodes n n"]:
    def step(L: Array, cell: tuple[Array, Array]) -> Array:
        return compress(beside(moved(cell[0], L), cell[1]))

    return march(step, square(sequence.start), (sequence.F, sequence.G))


def _factors_by_pairs(
    sequence: Sequence, shorter: Callable[[Sequence], Array], tidy: Callable
) -> Inexact[Array, "nodes n k"]:
    first, second = sequence.steps.in_pairs()
    size = sequence.order**2

    def join(both: tuple[Steps, Steps]) -> Steps:
        (F1, G1, H), (F2, G2, _) = both
        return Steps(moved(F2, F1), tidy(beside(moved(F2, G1), G2)), H)

    def fill(cell: tuple[Steps, Array]) -> Array:
        return tidy(beside(moved(cell[0].F, cell[1]), cell[0].G))

    even = shorter(Sequence(*each(join, (first, second), size), *sequence[3:]))
    odd = each(fill, (first, even[:-1]), size)
    return interleaved(widened(even, odd.shape[-1]), odd, len(sequence.F) + 1)


def _factors_in_parallel(sequence: Sequence) -> Inexact[Array, "nodes n n"]:
    if len(sequence.F) <= 2:
        return _factors_in_turn(sequence)
    return _factors_by_pairs(sequence, _factors_in_parallel, narrowed)


def _factors_on_host(sequence: Sequence) -> Inexact[Array, "nodes n k"]:
    """A QR costs several products, so while `G` is narrow every other is skipped."""
    if len(sequence.F) > 2 and 8 * sequence.G.shape[-1] <= sequence.order:
        return _factors_by_pairs(sequence, _factors_on_host, lambda wide: wide)
    return _factors_in_turn(sequence)


@with_host_form(_factors_on_host)
def factors(sequence: Sequence) -> Inexact[Array, "nodes n k"]:
    """`L` with `L Lᴴ = P` at every node, where `P₊ = F P Fᴴ + G Gᴴ`. It has n columns
    or more.

    A QR of `[F L, G]ᴴ` keeps the factor narrow, and `P` is never formed.
    """
    return by_depth(_factors_in_turn, _factors_in_parallel, sequence)


@kernel
def both_factors(sequence: Sequence) -> tuple[Array, Array]:
    """Factors of the reachability and observability Gramians, in the order of time."""
    L, R = together(lambda: factors(sequence), lambda: factors(sequence.dual()))
    return L, R[::-1]


def _congruence(F: Array, X: Array, other: Array) -> Array:
    """`F X otherᴴ`."""
    return adjoint(moved(other, adjoint(moved(F, X))))


def _sums_in_turn(F: Array, other: Array, added: Array, first: Array) -> Array:
    def step(X: Array, cell: tuple[Array, Array, Array]) -> Array:
        return _congruence(cell[0], X, cell[1]) + cell[2]

    return march(step, first, (F, other, added))


def _sums_in_parallel(F: Array, other: Array, added: Array, first: Array) -> Array:
    if len(F) <= 2:
        return _sums_in_turn(F, other, added, first)
    early, late = (
        tuple(x[k : len(F) - 1 + k : 2] for x in (F, other, added)) for k in (0, 1)
    )

    def join(both: tuple[tuple, tuple]) -> tuple[Array, Array, Array]:
        (F1, other1, added1), (F2, other2, added2) = both
        summed = _congruence(F2, added1, other2) + added2
        return moved(F2, F1), moved(other2, other1), summed

    def fill(cell: tuple[Array, ...]) -> Array:
        return _congruence(cell[0], cell[3], cell[1]) + cell[2]

    even = _sums_in_parallel(*each(join, (early, late), first.size), first)
    cells = F[::2], other[::2], added[::2], even[: len(F[::2])]
    return interleaved(even, each(fill, cells, first.size), len(F) + 1)


def _sums_on_host(F: Array, other: Array, added: Array, first: Array) -> Array:
    small = max(F.shape[-1], other.shape[-1]) <= SMALL
    return (_sums_in_parallel if small else _sums_in_turn)(F, other, added, first)


@with_host_form(_sums_on_host)
def _sums(F: Array, other: Array, added: Array, first: Array) -> Array:
    """`X₊ = F X otherᴴ + added` at every node. Diagonal steps join at no cost."""
    if F.shape[-1] == other.shape[-1] == 1:
        return _sums_in_parallel(F, other, added, first)
    return by_depth(_sums_in_turn, _sums_in_parallel, F, other, added, first)


def cross_gramian(sequence: Sequence, other: Sequence) -> Inexact[Array, "nodes n r"]:
    """The paper's `X`, with `other` as the reduced model: `X₊ = F X Frᴴ + G Grᴴ`."""
    return summed_from(sequence, other, sequence.start @ adjoint(other.start))


def summed_from(sequence: Sequence, other: Sequence, first: Array) -> Array:
    """The `cross_gramian` that is `first` at the first node."""
    return _sums(sequence.F, other.F, sequence.G @ adjoint(other.G), first)


@kernel
def stepped_gramians(first: Sequence, second: Sequence) -> tuple[Array, Array]:
    """The paper's `X` and `Y` at every node, with `second` as the reduced model."""
    first, second = first.promoted(second), second.promoted(first)
    Y = cross_gramian(first.dual(), second.dual())
    return cross_gramian(first, second), Y[::-1]
