"""TSIA in Gauss-Seidel order, from several starts at once.

With `W` fixed, the best `V` is rebuilt forwards; then the best `W` backwards. Each
half lowers the error, and nothing is inverted, so a Gramian of zero does no harm.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, Scalar

from .._engine import engine, frozen, rounding, xp
from .._linalg import adjoint, beside, ratio, span, squares, widened
from .balancing import Bases, balanced
from .sequence import Sequence, all_moved, march

# How strongly the inputs are mixed in the first half-sweep of a rival, and of the
# model itself, which should leave a saddle but stay in a true valley.
_NUDGE, _OWN_NUDGE = 0.5, 0.1
# Bounds on the share by which the gains of successive sweeps are taken to shrink.
_QUICKEST, _SLOWEST = 0.3, 0.95
# Squared errors that differ by less than this share count as equal.
_TIE = 5e-4


class Race(NamedTuple):
    """The bases of each start, its squared error, and its gains in the last two sweeps.

    A start that is `out` has lost all hope. On the host it is dropped altogether.
    """

    V: Inexact[Array, "nodes starts n r"]
    W: Inexact[Array, "nodes starts n r"]
    costs: Float[Array, " starts"]
    gains: Float[Array, "2 starts"]
    out: Bool[Array, " starts"]
    nudges: Float[Array, " starts"]

    @property
    def best(self) -> Int[Array, ""]:
        """Of starts that end alike, the earliest: the result then varies smoothly."""
        least = self.costs.min()
        return xp.argmax(self.costs <= least + _TIE * xp.abs(least))

    @property
    def leader(self) -> Bases:
        return balanced(self.V[:, self.best], self.W[:, self.best])

    @property
    def hopes(self) -> Float[Array, " starts"]:
        """Where each start would end if its gains went on shrinking as they have.

        Gains that hold steady or grow mark a start on its way out of a saddle.
        """
        before, last = self.gains
        rate = xp.clip(ratio(last, before), _QUICKEST, _SLOWEST)
        left = xp.where(xp.isfinite(before), last * rate / (1 - rate), np.inf)
        return xp.where(self.out, np.inf, self.costs - left)


def lined_up(own: Bases, cost: Scalar, directions: Bases) -> Race:
    """A model with its squared error, and rivals made of the system's `directions`.

    Sweeps never leave a subspace that decouples, such as one channel's or one
    oscillation's. So the rivals trade the weakest directions for those that were left
    out, and all starts are nudged: their first half-sweep mixes the inputs.
    """
    order = own.W.shape[-1]
    spare = directions.W[..., order:]
    rivals = [
        beside(
            directions.W[..., : max(order - k, 0)], spare[..., max(k - order, 0) : k]
        )
        for k in range(1, spare.shape[-1] + 1)
    ]
    count = 1 + len(rivals)
    costs = xp.where(np.arange(count) == 0, cost, np.inf)
    V, W = xp.stack([own.V] * count, axis=1), xp.stack([own.W, *rivals], axis=1)
    nudges = xp.asarray(np.where(np.arange(count), _NUDGE, _OWN_NUDGE), costs.dtype)
    return Race(
        V,
        W,
        costs,
        xp.full((2, count), np.inf, costs.dtype),
        xp.zeros(count, bool),
        nudges,
    )


def sweep(sequence: Sequence, energy: Scalar, race: Race, tolerance: float) -> Race:
    """One pass forwards and one backwards. `energy` is the sequence's squared norm.

    A start stays in while it can hope to beat the leader by `tolerance`.
    """

    def mixed(G: Array) -> Array:
        if engine().on_host and not race.nudges.any():
            return copied(G)
        count = G.shape[-1]
        mixing = np.random.default_rng(0).standard_normal((count, count))
        change = (G @ mixing / max(count, 1) ** 0.5)[..., None, :, :]
        return G[..., None, :, :] + race.nudges[:, None, None] * change

    def copied(G: Array) -> Array:
        return xp.broadcast_to(
            G[..., None, :, :], (*G.shape[:-2], len(race.costs), *G.shape[-2:])
        )

    dual = sequence.dual()
    V = _rebuilt(sequence.F, mixed(sequence.G), mixed(sequence.start), race.W)
    W = _rebuilt(dual.F, copied(dual.G), copied(dual.start), V[::-1])[::-1]
    # The model is now an orthogonal projection of the system: Pythagoras.
    fixed, G, start, energy = frozen((W, sequence.G, sequence.start, energy))
    captured = squares(adjoint(fixed[1:]) @ G[:, None], (0, 2, 3))
    costs = energy - captured - squares(adjoint(fixed[0]) @ start, (1, 2))
    costs = xp.where(race.out, np.inf, costs)
    # A gain that is only rounding must not look like a steady one.
    gain = xp.maximum(race.costs - costs - 30 * rounding() * energy, 0.0)
    gains = xp.stack([race.gains[1], xp.where(race.nudges > 0, np.inf, gain)])
    race = Race(V, W, costs, gains, race.out, 0 * race.nudges)
    best = race.best
    mark = costs[best] - xp.where(
        xp.isfinite(gains[0, best]), _QUICKEST * gain[best], 0
    )
    out = (race.hopes >= (1 - tolerance) * mark) & (np.arange(len(costs)) != best)
    if not engine().on_host:
        return race._replace(out=out)
    return Race(
        V[:, ~out],
        W[:, ~out],
        costs[~out],
        gains[:, ~out],
        out[~out],
        race.nudges[~out],
    )


def _rebuilt(
    F: Inexact[Array, "steps n _"],
    G: Inexact[Array, "steps starts n inputs"],
    start: Inexact[Array, "starts n initial"],
    W: Inexact[Array, "nodes starts n r"],
) -> Inexact[Array, "nodes starts n r"]:
    """The best `V` for a fixed `W`: at each node, keep what `W` sees of the reach."""

    def squeeze(reach: Array, W: Array) -> Array:
        return reach @ span(adjoint(reach) @ W)

    def step(V: Array, cell: tuple[Array, Array, Array]) -> Array:
        return squeeze(beside(all_moved(cell[0], V), cell[1]), cell[2])

    return march(step, squeeze(widened(start, W.shape[-1]), W[0]), (F, G, W[1:]))
