"""The pooled error of a reduced model's terms, as descent sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.linalg import squares, trapezoid_weights
from ..._base.precision import Array, Scalar
from ..._base.trees import at, length
from ..._h2.reference import Cells
from ..._sequences.gramians import cross_gramian
from ..._sequences.periodic import steady
from ..._sequences.sequence import Sequence
from ..descent import Arrays, Landscape
from .pool import Run
from .terms import Terms

# A mixture of signals that varies this much less than the liveliest is left alone: the
# schedules say nothing of it. Above that, a weak mixture or state is amplified less.
_UNEXCITED, _WEAK = 1e-8, 1e-6


def pooled_gramians(
    grids: list[Cells], sequences: list[Sequence]
) -> tuple[Array, Array]:
    """`P` and `Q` of a sequence for each run, summed over time and over the runs."""
    P = Q = 0.0
    for cells, own in zip(grids, sequences, strict=True):
        shares = np.ones(len(cells.widths) + 1)
        if cells.rule is not None:
            shares = trapezoid_weights(cells.widths)
        if cells.periodic:
            (own,), shares = steady((own,)).parts, shares / cells.widths.sum()
        P = P + np.tensordot(shares, cross_gramian(own, own), 1)
        Q = Q + np.tensordot(shares[::-1], cross_gramian(own.dual(), own.dual()), 1)
    return np.asarray(P), np.asarray(Q)


class Pooled(NamedTuple):
    """The runs, and the landscape round the start, which is found on the host."""

    pool: Run
    landscape: "TermLandscape"


class TermLandscape(Landscape):
    """`rows` and `columns` whiten by the pooled reduced Gramians, as they do in TSIA.

    The columns of `mixing` are mixtures of `[1, p]` with unit power and no correlation.
    A change of `Ar[i, j]` is remembered for about `1 / (λᵢ + λⱼ)`, which `speeds` undo.
    """

    mixing: Float[Array, "terms terms"]
    speeds: Float[Array, "r r"]
    first: Scalar

    @classmethod
    def of(cls, pool: Run, terms: Terms) -> "TermLandscape":
        runs = [at(pool, k) for k in range(length(pool))]
        crossed = [run.crossed(terms) for run in runs]
        first = sum(
            run.reference.squared_error(x) for run, x in zip(runs, crossed, strict=True)
        )
        reduced = [x.sequence for x in crossed]
        P, Q = pooled_gramians([run.reference.cells for run in runs], reduced)
        rows, columns = _inverse_root(Q), _inverse_root(P)
        # What enters a state, against what it holds, is twice its rate of decay.
        rates = (
            sum(
                squares(columns @ x.G, (0, 2)) + squares(rows @ x.H, (0, 2))
                for x in reduced
            )
            / 4
        )
        cells = pool.reference.cells
        span = cells.widths.sum() / (
            cells.widths[0].sum() ** 2 if cells.periodic else 1
        )
        speeds = np.sqrt(span * np.add.outer(rates, rates))
        return cls(
            tuple(terms),
            pool.reference.energy.sum(),
            rows,
            columns,
            _mixing(pool),
            speeds,
            np.asarray(first),
        )

    @classmethod
    def around(cls, problem: Pooled, centre: Arrays) -> Landscape:
        return problem.landscape

    def first_error(self, problem: Pooled) -> Scalar:
        return self.first

    def origin(self, problem: Pooled) -> Arrays:
        return self.centre

    def changes(self, problem: Pooled, corrections: Arrays) -> Arrays:
        scale = sum(x.size for x in corrections) ** -0.5
        A, B, C = (jnp.tensordot(scale * self.mixing, x, 1) for x in corrections)
        return (
            self.rows @ (self.speeds * A) @ self.columns,
            self.rows @ B,
            C @ self.columns,
        )

    def error(self, problem: Pooled, arrays: Arrays, theorem: bool = False) -> Scalar:
        terms = Terms(*arrays)
        return jax.vmap(lambda run: run.error(terms, theorem))(problem.pool).sum()

    def model(self, problem: Pooled, arrays: Arrays) -> Any:
        return Terms(*arrays)


def _inverse_root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(gramian)
    floor = _WEAK * values[-1] + np.finfo(float).tiny
    return vectors / np.sqrt(np.abs(values) + floor) @ vectors.T


def _mixing(pool: Run) -> Array:
    widths, middle = pool.reference.cells.widths, pool.signals.shape[1] // 2
    shares = np.ravel(widths / widths.sum())
    signals = np.reshape(pool.signals[:, middle], (len(shares), -1))[:, 1:]
    mean, sizes = shares @ signals, np.abs(signals).max(axis=0, initial=0.0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    centred = (signals - mean) / sizes
    values, vectors = np.linalg.eigh(centred.T @ (shares[:, None] * centred))
    own = (
        vectors
        * np.where(values > _UNEXCITED, np.maximum(values, _UNEXCITED) ** -0.5, 0.0)
        / sizes[:, None]
    )
    return np.block(
        [[np.ones((1, 1)), -mean[None] @ own], [np.zeros((len(own), 1)), own]]
    )
