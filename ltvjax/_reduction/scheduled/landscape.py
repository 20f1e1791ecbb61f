"""The pooled error of a reduced model's terms, as descent sees it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.engine import HOST, at, length, running_on, to_engine, together
from ..._base.linalg import squares
from ..._base.precision import Array, Scalar
from ..._sequences.gramians import cross_gramian
from ..._sequences.sequence import Sequence
from ..descent import Arrays, Landscape
from .pool import Run
from .terms import Terms

# A mixture of signals that varies this much less than the liveliest is left alone: the
# schedules say nothing of it. Above that, a weak mixture or state is amplified less.
_UNEXCITED, _WEAK = 1e-8, 1e-6


def pooled_gramians(pool: Run, sequences: list[Sequence]) -> tuple[Array, Array]:
    """`P` and `Q` of a sequence for each run, summed over time and over the runs."""
    P = Q = 0.0
    for shares, own in zip(pool.shares, sequences, strict=True):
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

    @classmethod
    def of(cls, pool: Run, terms: Terms) -> "TermLandscape":
        reduced = [at(pool, k).reduced(terms) for k in range(length(pool))]
        P, Q = pooled_gramians(pool, reduced)
        rows, columns = _inverse_root(Q), _inverse_root(P)
        # What enters a state, against what it holds, is twice its rate of decay.
        rates = (
            sum(
                squares(columns @ x.G, (0, 2)) + squares(rows @ x.H, (0, 2))
                for x in reduced
            )
            / 4
        )
        speeds = np.sqrt(pool.shares.sum() * np.add.outer(rates, rates))
        return cls(
            tuple(terms), pool.energy.sum(), rows, columns, _mixing(pool), speeds
        )

    @classmethod
    def around(cls, problem: Pooled, centre: Arrays) -> Landscape:
        return problem.landscape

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

    def error(self, problem: Pooled, arrays: Arrays) -> Scalar:
        return jax.vmap(lambda run: run.error(Terms(*arrays)))(problem.pool).sum()

    def error_and_theorem(
        self, problem: Pooled, arrays: Arrays
    ) -> tuple[Scalar, Arrays]:
        # On the host this is as quick as compiled code, which takes seconds to make.
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (self.energy, arrays)
        )
        return jax.pure_callback(_error_and_gradient, shapes, problem.pool, arrays)

    def model(self, problem: Pooled, arrays: Arrays) -> Any:
        return Terms(*arrays)


def _error_and_gradient(pool: Run, arrays: Arrays) -> tuple[Scalar, Arrays]:
    with running_on(HOST):
        pool, terms = to_engine((pool, Terms(*arrays)))
        runs = (at(pool, k) for k in range(length(pool)))
        each = together(
            *(functools.partial(run.error_and_gradient, terms) for run in runs)
        )
    return jax.tree.map(lambda *parts: np.asarray(sum(parts), arrays[0].dtype), *each)


def _inverse_root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(gramian)
    floor = _WEAK * values[-1] + np.finfo(float).tiny
    return vectors / np.sqrt(np.abs(values) + floor) @ vectors.T


def _mixing(pool: Run) -> Array:
    shares = np.ravel(pool.shares / pool.shares.sum())
    signals = np.reshape(pool.signals, (len(shares), -1))[:, 1:]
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
