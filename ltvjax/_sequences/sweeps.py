"""TSIA in Gauss-Seidel order, from several starts at once.

With `W` fixed, the best `V` is rebuilt forwards; then the best `W` backwards. Each
half lowers the error, and nothing is inverted, so a Gramian of zero does no harm.

On an accelerator a half runs in all chunks at once. Each chunk starts from the last
model's `X Pr^(-1/2)`, whose linear recursion brings news from the whole past, and runs
a second time from where the chunk before it ended.

A period is swept in the same way on any device, with its last chunk before its first.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._base.chunks import Chunks
from .._base.engine import rounding, xp
from .._base.linalg import adjoint, beside, ratio, span, squares, widened
from .._base.loops import repeat
from .._base.precision import Array, Scalar, has_tracer
from .._base.trees import at, stop_gradient
from .balancing import Bases, balanced
from .error import excess_of
from .gramians import divided, reduced_gramians
from .recursion import Products
from .sequence import Sequence, all_moved, march

# How strongly the inputs are mixed in the first half-sweep of the model itself, which
# should leave a saddle but stay in a true valley, and of the other starts.
_PERTURBATIONS = 0.1, 0.5
# Bounds on the share by which the gains of successive sweeps are taken to shrink.
_QUICKEST, _SLOWEST = 0.3, 0.95
# In chunks the gains come unevenly, so one that is small says less.
_QUICKEST_IN_CHUNKS = 0.6
# Squared errors that differ by less than this share count as equal.
_TIE = 5e-4
# With one pass over the chunks, a few errors in a hundred end over 1 % higher.
_PASSES = 2


class Multistart(NamedTuple):
    """The bases of each start, its squared error, and its gains in the last two sweeps.

    A start that is `out` can no longer win. On the host it is dropped altogether. If
    the sweeps run in chunks or round a period, `factors` are the `V` to start each
    from.
    """

    V: Inexact[Array, "nodes starts n r"]
    W: Inexact[Array, "nodes starts n r"]
    costs: Float[Array, " starts"]
    gains: Float[Array, "2 starts"]
    out: Bool[Array, " starts"]
    perturbations: Float[Array, " starts"]
    factors: Inexact[Array, "chunks starts n r"] | None

    @property
    def best(self) -> Int[Array, ""]:
        """Of starts that end alike, the earliest: the result then varies smoothly."""
        least = self.costs.min()
        return xp.argmax(self.costs <= least + _TIE * xp.abs(least))

    @property
    def best_bases(self) -> Bases:
        return balanced(self.V[:, self.best], self.W[:, self.best])

    @property
    def forecasts(self) -> Float[Array, " starts"]:
        """Where each start would end if its gains went on shrinking as they have.

        Gains that hold steady or grow mark a start on its way out of a saddle.
        """
        before, last = self.gains
        quickest = _QUICKEST if self.factors is None else _QUICKEST_IN_CHUNKS
        rate = xp.clip(ratio(last, before), quickest, _SLOWEST)
        left = xp.where(xp.isfinite(before), last * rate / (1 - rate), np.inf)
        return xp.where(self.out, np.inf, self.costs - left)


def first_starts(
    own: Bases, cost: Scalar, directions: Bases, periodic: bool
) -> Multistart:
    """A model with its squared error, and more starts from the `directions`.

    Sweeps never leave a subspace that decouples, such as one channel's or one
    oscillation's. So the others trade the weakest directions for those that were left
    out, and all starts are perturbed: their first half-sweep mixes the inputs.
    """
    order = own.W.shape[-1]
    count = 1 + max(directions.W.shape[-1] - order, 0)

    def with_others(first: Array, all_: Array) -> Array:
        others = [
            beside(all_[..., : max(order - k, 0)], all_[..., max(k, order) : order + k])
            for k in range(1, count)
        ]
        return xp.stack([first, *others], axis=1)

    V, W = with_others(own.V, directions.V), with_others(own.W, directions.W)
    costs = xp.where(np.arange(count) == 0, cost, np.inf)
    perturbations = xp.asarray(
        np.where(np.arange(count) == 0, *_PERTURBATIONS), costs.dtype
    )
    gains, out = xp.full((2, count), np.inf, costs.dtype), xp.zeros(count, bool)
    chunks = Chunks.of(len(V) - 1)
    factors = V[: -1 : chunks.size] if chunks.are_several or periodic else None
    return Multistart(V, W, costs, gains, out, perturbations, factors)


def sweep(
    sequence: Sequence,
    products: tuple[Products, Products],
    energy: Scalar,
    starts: Multistart,
    tolerance: float,
    M: Array | None = None,
) -> Multistart:
    """One pass forwards and one backwards. `energy` is the sequence's squared norm, and
    `M` its monodromy if it is a period.

    A start stays in while it is forecast to beat the best by `tolerance`. In chunks all
    stay in: their errors do not fall steadily, and an accelerator has room for them.
    """
    periodic, sizes = M is not None, starts.perturbations
    sequence = sequence.without_ends() if periodic else sequence
    dual, factors = sequence.dual(), None
    G, start = (_perturbed(x, sizes) for x in (sequence.G, sequence.start))
    V = _rebuilt(sequence.F, G, start, starts.W, starts.factors, periodic)
    if starts.factors is not None:
        backwards = None if M is None else adjoint(M)
        factors = _assessed(dual, products[1], starts.W[::-1], V[::-1], backwards)[0]
    H, end = (_copied(x, sizes) for x in (dual.G, dual.start))
    W = _rebuilt(dual.F, H, end, V[::-1], factors, periodic)[::-1]
    energy = stop_gradient(energy)
    if starts.factors is None:
        # The model is now an orthogonal projection of the system: Pythagoras.
        fixed, G, start = stop_gradient((W, sequence.G, sequence.start))
        captured = squares(adjoint(fixed[1:]) @ G[:, None], (0, 2, 3))
        costs = energy - captured - squares(adjoint(fixed[0]) @ start, (1, 2))
    else:
        factors, excess = _assessed(sequence, products[0], V, W, M)
        costs = energy + stop_gradient(excess)
    costs = xp.where(starts.out | ~xp.isfinite(costs), np.inf, costs)
    # A gain that is only rounding must not look like a steady one.
    gain = xp.maximum(starts.costs - costs - 30 * rounding() * energy, 0.0)
    gains = xp.stack(
        [starts.gains[1], xp.where(starts.perturbations > 0, np.inf, gain)]
    )
    starts = Multistart(V, W, costs, gains, starts.out, 0 * sizes, factors)
    if factors is not None:
        return starts
    best = starts.best
    mark = costs[best] - xp.where(
        xp.isfinite(gains[0, best]), _QUICKEST * gain[best], 0
    )
    out = (starts.forecasts >= (1 - tolerance) * mark) & (np.arange(len(costs)) != best)
    return _without(starts, out)


def swept(sequence: Sequence, W: Array, sweeps: int) -> tuple[Array, Array]:
    """`X Pr^(-1/2)` and `Y Qr^(-1/2)` after so many whole sweeps from `W` alone."""

    def half(side: Sequence, other: Array) -> Array:
        return _rebuilt(side.F, side.G[:, None], side.start[None], other[:, None])[:, 0]

    def both(bases: tuple[Array, Array]) -> tuple[Array, Array]:
        V = half(sequence, bases[1])
        return V, half(sequence.dual(), V[::-1])[::-1]

    return repeat(sweeps, both, (W, W))


def _copied(G: Inexact[Array, "... n k"], sizes: Float[Array, " starts"]) -> Array:
    return xp.broadcast_to(
        G[..., None, :, :], (*G.shape[:-2], len(sizes), *G.shape[-2:])
    )


def _perturbed(G: Inexact[Array, "... n k"], sizes: Float[Array, " starts"]) -> Array:
    """`G (I + size · M)` for each start, where `M` is a seeded random matrix."""
    # After the first sweep no start is perturbed, which spares the copies.
    if not (has_tracer(sizes) or sizes.any()):
        return _copied(G, sizes)
    count = G.shape[-1]
    mixing = np.random.default_rng(0).standard_normal((count, count))
    change = (G @ mixing / max(count, 1) ** 0.5)[..., None, :, :]
    return G[..., None, :, :] + sizes[:, None, None] * change


def _without(starts: Multistart, out: Bool[Array, " starts"]) -> Multistart:
    """A program has fixed shapes, and so can only mark the starts that are `out`."""
    if has_tracer(out):
        return starts._replace(out=out)
    V, W, costs, gains, _, sizes, _ = starts
    V, W, gains = at((V, W, gains), np.s_[:, ~out])
    return Multistart(V, W, costs[~out], gains, out[~out], sizes[~out], None)


def _rebuilt(
    F: Inexact[Array, "steps n _"],
    G: Inexact[Array, "steps starts n inputs"],
    start: Inexact[Array, "starts n initial"],
    W: Inexact[Array, "nodes starts n r"],
    factors: Inexact[Array, "chunks starts n r"] | None = None,
    periodic: bool = False,
) -> Inexact[Array, "nodes starts n r"]:
    """The best `V` for a fixed `W`, which spans Theorem 2's `X Pr⁻¹`.

    With `Z = [F V, G]`, the next basis is `Z orth(Zᴴ W₊)`: of all that is reached, it
    keeps what `W` sees. Given `factors` to start them from, it runs in chunks.
    """

    def project(reach: Array, W: Array) -> Array:
        return reach @ span(adjoint(reach) @ W)

    def step(V: Array, cell: tuple[Array, Array, Array]) -> Array:
        return project(beside(all_moved(cell[0], V), cell[1]), cell[2])

    def one_pass(last: tuple[Array, Array]) -> tuple[Array, Array]:
        starts = last[0] if chunks.are_several else last[0][0]
        later = chunks.scan(lambda *x: (step(*x),) * 2, starts, cells)[1]
        V = xp.concatenate([later[-1:] if periodic else last[0][:1], later])
        return V[: -1 : chunks.size], V

    chunks, cells = Chunks.of(len(F)), (F, G, W[1:])
    if factors is None or not periodic:
        first = project(widened(start, W.shape[-1]), W[0])
        if factors is None:
            return march(step, first, cells)
        factors = xp.concatenate([first[None], factors[1:]])
    return repeat(_PASSES, one_pass, (factors, xp.zeros_like(W)))[1]


def _assessed(
    sequence: Sequence, products: Products, V: Array, W: Array, M: Array | None
) -> tuple[Inexact[Array, "chunks starts n r"], Float[Array, " starts"]]:
    """Of each model on `V` and `W`: `X Pr^(-1/2)` where the chunks start, and `excess`.

    Chunks that have not yet settled disagree, so Pythagoras would flatter their model.
    """
    firsts = slice(None, -1, Chunks.of(len(sequence.F)).size)
    own, (V, W) = V[firsts], balanced(V, W).biorthogonal()
    shared = Sequence(*at(sequence.steps, np.s_[:, None]), *sequence[3:])
    reduced = Sequence(
        adjoint(W[1:]) @ all_moved(sequence.F, V[:-1]),
        adjoint(W[1:]) @ shared.G,
        adjoint(V[:-1]) @ shared.H,
        adjoint(W[0]) @ shared.start,
        adjoint(V[-1]) @ shared.end,
    )
    X, Pr = reduced_gramians(shared, reduced, at(products, np.s_[:, None]), M)
    cost, (X, Pr) = excess_of(shared, reduced, X, Pr), at((X, Pr), firsts)
    if M is None:
        return divided(X, Pr, 0.5), cost
    # An unstable model has no Gramians, and goes on from its own basis.
    stable = xp.isfinite(cost)[:, None, None]
    X, Pr = (xp.where(stable, x, 0.0) for x in (X, Pr))
    return xp.where(stable, divided(X, Pr, 0.5), own), cost
