"""The end condition of a period: its Gramians end as they began.

Let `M` be the transition across the period, its *monodromy*, and `ΔP` what one period
adds to the Gramian. At the first node `P = M P Mᴴ + ΔP`, and doubling the period sums
that series. From there on, the recursions are the usual ones.

The series diverges if a mode *lasts*: if its multiplier is not inside the unit circle.
Lasting modes are then split off. The system is stable if they add nothing to the
response from any input to any output.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._base.batches import side_by_side
from .._base.doubling import doubled
from .._base.engine import rounding, values_are_known, xp
from .._base.linalg import (
    adjoint,
    beside,
    block_diagonal,
    ratio,
    root,
    squares,
    stacked,
)
from .._base.loops import counted, looped, unless_done
from .._base.precision import Array, Scalar, epsilon
from .._base.refinement import residuals_of
from .._base.results import Status
from .._base.spectral import osborne_weights, outer_projector, paths_of
from .gramians import factor_recursion
from .recursion import driven, period_increment
from .sequence import Sequence, Steps, full, split_rows, square
from .spans import DIED_OUT, Factored, join_factors, marginal_rate

_Tree = TypeVar("_Tree")

# Lasting modes are sought within these shares of the fastest rate of the unit circle,
# the widest first: rounding scatters a repeated multiplier, such as a rigid body's.
_MARGINS = 10.0 ** np.arange(-2, -16, -2)
# A response is only the error of the cells if it lies this far below its terms.
UNSEEN = 1e-8
# A link passes on errors in full unless it is this many times weaker than a decay.
_ANY_LINK = 1e3
# Enough doublings for a period of 1e-16 of the fastest time scale, in float64.
_MOST_DOUBLINGS = 100


class Unstable(ValueError):
    """A periodic system has no finite norm. `part` says which of several."""

    def __init__(self, growth: float, part: int = 0):
        """`growth` is the logarithm of the largest multiplier."""
        size = (
            f" It has a multiplier of size {np.exp(growth):.6g}."
            if growth < 700
            else ""
        )
        super().__init__(
            "The periodic system is unstable: its inputs reach and its outputs see a "
            f"mode that does not decay, so it has no H2 norm.{size} "
            "Build it with periodic=False for a finite horizon."
        )
        self.growth, self.part = growth, part

    def __reduce__(self) -> tuple:
        return Unstable, (self.growth, self.part)


class Steady(NamedTuple):
    """Sequences that share their ports, and have run for ever.

    Attributes:
        parts: Each with its rows of factors of the joint Gramians as its two ends.
            Those leave out the lasting modes, and are infinite unless `is_stable`.
        X: The joint monodromy's increment, `M − I`.
        lasting: The projector on the modes that were left out.
        seen: Their response, over what the errors of the steps could explain.
    """

    parts: tuple[Sequence, ...]
    X: Inexact[Array, "n n"]
    lasting: Inexact[Array, "n n"]
    seen: Scalar
    is_stable: Bool[Array, ""]

    @property
    def kept(self) -> Inexact[Array, "n n"]:
        """The projector on the modes that decay, less the states no port touches."""
        ends = stacked(*(beside(part.start, part.end) for part in self.parts))
        return (xp.eye(len(self.X)) - self.lasting) * (ends != 0).any(axis=1)

    @property
    def monodromy(self) -> Inexact[Array, "n n"]:
        """`M` on the modes that are `kept`."""
        return self.kept + self.X @ self.kept

    def exponents(self) -> list[np.ndarray]:
        """For each part, the sorted `log |μ|` of its multipliers. Plain calls only."""
        edges = np.cumsum([0, *(part.order for part in self.parts)])
        blocks = (slice(*pair) for pair in zip(edges[:-1], edges[1:], strict=True))
        return [exponents_of(np.asarray(self.X)[own, own]) for own in blocks]

    def status(self, periods: Any = 1.0) -> Int[Array, ""]:
        """Or, in a plain call, the error, for a system whose period is so many."""
        if values_are_known() and not self.is_stable:
            largest = [periods * each[-1] for each in self.exponents()]
            raise Unstable(max(largest), int(np.argmax(largest)))
        return Status.unstable.unless(self.is_stable)


def exponents_of(X: Array) -> Float[np.ndarray, " n"]:
    """`log |1 + λ|` for the eigenvalues of an increment, the largest last."""
    if not np.isfinite(X).all():
        return np.full(len(X), np.inf)
    values = np.linalg.eigvals(X)
    return np.sort(np.log1p(np.fmax(2 * values.real + abs(values) ** 2, -1)) / 2)


def largest_multiplier(sequence: Sequence) -> float:
    X = np.asarray(period_increment(sequence.F))
    return float(np.exp(exponents_of(X)[-1]))


def closed(at_nodes: _Tree) -> _Tree:
    """Arrays over the nodes of a period, with the first node's in place of the last."""
    return jax.tree.map(lambda x: xp.concatenate([x[:-1], x[:1]]), at_nodes)


def steady(
    parts: tuple[Sequence, ...],
    ports: tuple[int, int] = (1, 1),
    increments: list[Array] | None = None,
    stiffness: Any = None,
    noise: float = 0.0,
) -> Steady:
    """The steady state of sequences that share their ports.

    Args:
        parts: The sequences. Their own ends play no part.
        ports: The numbers of inputs and of outputs, which the columns of `G` and `H`
            take in turn. Each pair is judged alone, so their units don't matter.
        increments: Each part's `F − I`, if that has more digits than `F`.
        stiffness: The fastest rate times the period; by default the number of steps.
        noise: The relative error of the rates, if it is more than rounding.
    """
    parts = tuple(part.promoted(*parts) for part in parts)
    stiffness = xp.asarray(len(parts[0].F) if stiffness is None else stiffness, float)
    marginal = max(marginal_rate(), noise) * stiffness
    own = increments or [None] * len(parts)
    X = block_diagonal(*map(period_increment, (part.F for part in parts), own))
    added = _added(parts), _added(tuple(part.dual() for part in parts))

    def summed(lasting: Array) -> tuple[Array, ...]:
        kept = xp.eye(len(X)) - lasting
        decaying = X @ kept - lasting
        (L, reached), (R, seen) = side_by_side(
            _steady_factor,
            (decaying, kept @ added[0], marginal),
            (adjoint(decaying), adjoint(kept) @ added[1], marginal),
        )
        return L, R, lasting, xp.zeros((), xp.real(X).dtype), reached & seen

    def without_lasting_modes(_: tuple) -> tuple[Array, ...]:
        lasting, seen = _lasting_modes(parts, X, ports, stiffness, marginal)
        found = summed(xp.where(seen <= 1, lasting, np.nan))
        return *found[:2], lasting, seen, (seen <= 1) & found[-1]

    found = summed(xp.zeros_like(X))
    *ends, lasting, seen, is_stable = unless_done(
        found[-1], without_lasting_modes, found
    )
    sizes = [part.order for part in parts]
    starts, ends = (split_rows(xp.where(is_stable, x, np.inf), sizes) for x in ends)
    parts = tuple(map(Steps.between, (x.steps for x in parts), starts, ends))
    return Steady(parts, X, lasting, seen, is_stable)


def _added(parts: tuple[Sequence, ...]) -> Inexact[Array, "n n"]:
    """A factor of the joint `ΔP`."""
    at_rest = tuple(part._replace(start=part.G[0, :, :0]) for part in parts)
    recursion, first = factor_recursion(at_rest)
    return square(recursion.last(first))


def _steady_factor(X: Array, L: Array, marginal: Scalar) -> tuple[Array, Array]:
    """A factor of `Σ Mᵏ L Lᴴ Mᵏᴴ`, and whether that sum came to an end.

    It has once `|M| ℓ ≪ ℓ`, where `ℓ` holds the lengths of the factor's rows. So each
    state is compared with itself, and one that is never reached has no say.
    """

    def has_ended(span: Factored) -> Array:
        sizes = root(squares(span.L, -1))
        left = xp.abs(span.X + xp.eye(len(X))) @ sizes
        return (xp.isfinite(sizes) & (left <= rounding() ** 0.5 * sizes)).all()

    def is_long_enough(span: Factored) -> Array:
        hopeless = (span.width * marginal > DIED_OUT) | ~xp.isfinite(span.L).all()
        return has_ended(span) | hopeless

    first, levels = Factored(X, xp.ones(()), L), np.arange(_MOST_DOUBLINGS)
    whole, _ = doubled(first, join_factors, levels, until=is_long_enough)
    return whole.L, has_ended(whole)


def _lasting_modes(
    parts: tuple[Sequence, ...],
    X: Array,
    ports: tuple[int, int],
    stiffness: Scalar,
    marginal: Scalar,
) -> tuple[Inexact[Array, "n n"], Scalar]:
    """A projector on the modes that last, and how clearly the ports see them.

    It may hold slow modes as well, which are then unseen too.
    """
    n = len(X)
    sizes = block_diagonal(*(full(xp.abs(x.F).sum(axis=0)) for x in parts))
    slowed = xp.clip(stiffness, rounding(), 1.0)
    coupling = sizes * (1 - xp.eye(n)) / slowed
    decay = xp.maximum(len(parts[0].F) - sizes.diagonal(), 0) / slowed
    driven_by, seen_by = (
        xp.concatenate([xp.abs(part[k]).max(axis=(0, 2)) for part in parts])
        for k in (1, 2)
    )
    weights = osborne_weights(coupling, driven_by, seen_by)[:, None]
    b = weights * block_diagonal(*(_probes(x, ports[0]) for x in parts))
    c = block_diagonal(*(_probes(x.dual(), ports[1]) for x in parts)) / weights
    X, paths = weights * X / weights.T, paths_of(xp.sign(coupling))
    links = _ANY_LINK * weights * coupling / weights.T
    # A state that decays follows the others by the ratio of their link to its decay.
    errors = [
        max(UNSEEN, 100 * epsilon()) * paths_of(links / (own + rounding()))
        + 100 * rounding() * paths
        for own in (decay[:, None], decay)
    ]
    margins = xp.maximum(xp.minimum(stiffness * _MARGINS, 1.0), marginal)

    def narrower(state: tuple) -> tuple:
        lasting = outer_projector(X, margins[state[0]]) * paths
        seen = xp.fmin(state[2], _response_of(lasting, X, b, c, errors))
        return state[0] + 1, lasting, seen

    _, lasting, seen = looped(
        lambda state: (state[2] > 1) & (state[0] < len(_MARGINS)),
        narrower,
        (xp.zeros((), int), xp.zeros_like(X), xp.full((), np.inf, xp.real(X).dtype)),
    )
    return lasting / weights * weights.T, seen


def _probes(sequence: Sequence, ports: int) -> Inexact[Array, "n ports"]:
    """For each input, the state in which a period of white noise ends."""
    steps, n, columns = sequence.G.shape
    noise = np.random.default_rng(0).standard_normal((steps, 1, columns))
    each_port = (
        (sequence.G * xp.asarray(noise)).reshape(steps, n, -1, ports).sum(axis=2)
    )
    return driven(sequence.F, each_port).last(xp.zeros_like(each_port[0]))


def _response_of(
    lasting: Array, X: Array, b: Array, c: Array, errors: list[Array]
) -> Scalar:
    """The largest residual of `cᴴ Π Mᵏ Π b = 0`, over lags `k` and pairs of ports.

    Entry `[i, j]` of the `errors` is the share of state `j` that may show in state `i`
    by mistake: first for `Π b` on its way to `c`, then for `b` on its way to `Πᴴ c`.
    """
    M, seen = X + xp.eye(len(X)), adjoint(lasting) @ c

    def terms(left: Array, shares: Array, right: Array) -> Array:
        return root((xp.abs(left) ** 2).T @ shares**2 @ xp.abs(right) ** 2)

    def at_next_lag(_: Any, state: tuple) -> tuple:
        x, y, largest = state
        allowed = terms(c, errors[0], x) + terms(y, errors[1], b)
        largest = xp.maximum(largest, residuals_of(adjoint(seen) @ x, allowed).max())
        x, y = lasting @ (M @ x), adjoint(lasting) @ (adjoint(M) @ y)
        size = xp.maximum(xp.abs(x).max(), xp.abs(y).max())
        return ratio(x, size), ratio(y, size), largest

    modes = xp.clip(xp.nan_to_num(xp.real(xp.trace(lasting))) + 0.5, 1, len(X))
    first = lasting @ b, seen, xp.zeros((), xp.real(X).dtype)
    return counted(0, modes.astype(int), at_next_lag, first)[2]
