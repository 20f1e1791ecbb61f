"""The norm of a sequence, and its distance from others."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from .._base.differentiation import with_derivative
from .._base.engine import at, by_depth, each, frozen, kernel, scan, with_host_form, xp
from .._base.linalg import adjoint, beside, compress, squares, stacked
from .._base.precision import Array, Scalar
from .gramians import cross_gramian
from .sequence import Sequence, Steps, moved, square

# Up to this many columns, batches of small QRs beat Python's loop.
_NARROW = 32


def gaps(responses: list[Array], axis: tuple[int, ...] | None = None) -> Array:
    """The energy of the first response, and of each other one's difference from it."""
    first, *others = responses
    energies = squares(first, axis), *(squares(first - other, axis) for other in others)
    return xp.stack(energies, axis=-1)


def split_rows(joint: Array, sizes: list[int]) -> list[Array]:
    return list(xp.split(joint, np.cumsum(sizes)[:-1].tolist(), axis=-2))


def between(
    H: list[Array], G: list[Array], axis: tuple[int, ...] | None = None
) -> Array:
    """`‖Hᴴ G‖²` of the first part, and `‖Hᴴ G − Hrᴴ Gr‖²` for each other one."""
    return gaps([adjoint(h) @ g for h, g in zip(H, G, strict=True)], axis)


def _energies_on_host(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    return _by_pairs(_promoted(parts), while_narrow=True)


@kernel
@with_host_form(_energies_on_host)
def energies(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """The first part's squared norm, then the squared error of each other one.

    The values are sums of squares of differences, from factors of the joint Gramians,
    so small errors do not cancel. Their derivatives are those of the trace formula.
    """
    parts = _promoted(parts)
    value = by_depth(_in_turn, _by_pairs, frozen(parts))
    return with_derivative(value, by_traces, parts)


def _promoted(parts: tuple[Sequence, ...]) -> tuple[Sequence, ...]:
    return tuple(part.promoted(*parts) for part in parts)


def _in_turn(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """`Σ ‖Hᴴ L − Hrᴴ Lr‖²`, where `[L; Lr]` is a factor of the joint `P`."""
    sizes = [part.order for part in parts]

    def step(L: Array, cell: list[Steps]) -> tuple[Array, Array]:
        rows = split_rows(L, sizes)
        wide = [beside(moved(c.F, own), c.G) for c, own in zip(cell, rows, strict=True)]
        return compress(stacked(*wide)), between([c.H for c in cell], rows)

    first = square(stacked(*(part.start for part in parts)))
    L, gained = scan(step, first, [part.steps for part in parts])
    return gained.sum(axis=0) + between(
        [part.end for part in parts], split_rows(L, sizes)
    )


def _by_pairs(
    parts: tuple[Sequence, ...], while_narrow: bool = False
) -> Float[Array, " parts"]:
    """Join neighbours until one step is left, counting what flows between them.

    Joining needs no QR `while_narrow`. After that, going in turn needs half as many.
    """
    sizes = [part.order for part in parts]

    def narrowed_together(blocks: Any) -> Any:
        wide = blocks[0].shape[-1] > sum(sizes)
        return split_rows(compress(stacked(*blocks)), sizes) if wide else blocks

    def narrow(steps: list[Steps]) -> list[Steps]:
        F, G, H = zip(*steps, strict=True)
        G, H = (narrowed_together(factor) for factor in (G, H))
        return [Steps(*step) for step in zip(F, G, H, strict=True)]

    def join(both: list[tuple[Steps, Steps]]) -> tuple[list[Steps], Array]:
        flow = between([b.H for _, b in both], [a.G for a, _ in both], (-2, -1))
        return narrow([a.then(b) for a, b in both]), flow

    steps, total = [part.steps for part in parts], 0.0
    if while_narrow and sum(sizes) <= _NARROW:
        steps = each(narrow, steps, sum(sizes) ** 2)
    while len(steps[0].F) > 1:
        columns = min(max(x.shape[-1] for x in steps[0][1:]), sum(sizes))
        if while_narrow and 2 * columns > max(sum(sizes), 2 * _NARROW):
            pairs = zip(steps, parts, strict=True)
            return total + _in_turn(tuple(Sequence(*x, *part[3:]) for x, part in pairs))
        steps, flow = each(join, [one.in_pairs() for one in steps], sum(sizes) ** 2)
        total = total + flow.sum(axis=0)
    whole = list(zip(at(steps, 0), parts, strict=True))
    reached = [beside(moved(step.F, part.start), step.G) for step, part in whole]
    total = total + between([step.H for step, _ in whole], [p.start for p in parts])
    return total + between([part.end for part in parts], reached)


def by_traces(parts: tuple[Sequence, ...]) -> Float[Array, " parts"]:
    """`‖h − hr‖² = ⟨h, h⟩ − 2 ⟨h, hr⟩ + ⟨hr, hr⟩`, which cancels if they are close."""
    own = overlap(parts[0], parts[0])
    errors = [own - 2 * overlap(parts[0], x) + overlap(x, x) for x in parts[1:]]
    return xp.stack([own, *errors])


def overlap(first: Sequence, second: Sequence) -> Scalar:
    """`⟨h, hr⟩ = Σ Re tr(Hᴴ X Hr)`, the inner product of two impulse responses."""
    X = cross_gramian(first, second)
    return _trace(first.H, X[:-1], second.H) + _trace(first.end, X[-1], second.end)


def _trace(left: Array, X: Inexact[Array, "... n r"], right: Array) -> Scalar:
    return xp.real(left.conj() * (X @ right)).sum()


def excess(sequence: Sequence, reduced: Sequence) -> Scalar:
    """The squared error less the squared norm: `⟨hr, hr⟩ − 2 ⟨h, hr⟩`."""
    return overlap(reduced, reduced) - 2 * overlap(sequence, reduced)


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
