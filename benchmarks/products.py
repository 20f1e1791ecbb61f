"""The quickest reduction that a user could write for a GPU: the baseline for `reduce`.

It is made of batched products, and updates the bases at all nodes at once. It stops at
the reduced sequence, with no continuous model, and trusts the trace formula for its
error. So it does less than `reduce`, and suits mild models and errors above 1e-5.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .collocation import crossed

_UPDATES, _POWERS, _SPARE = 25, 4, 4


class _Sides(NamedTuple):
    """A sequence and its dual on the second axis, cut into about √steps blocks."""

    F: jax.Array
    since_block: jax.Array
    G: jax.Array


def _blocks(x: jax.Array) -> jax.Array:
    size = math.isqrt(len(x) - 1) + 1
    x = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
    return jnp.moveaxis(x.reshape(-1, size, *x.shape[1:]), 1, 0)


def _running(step: Any, first: jax.Array, items: Any) -> jax.Array:
    return jax.lax.scan(lambda x, item: (step(x, item),) * 2, first, items)[1]


def _sides(F: jax.Array, G: jax.Array, H: jax.Array) -> _Sides:
    """The system has as many inputs as outputs."""
    both = _blocks(jnp.stack([F, F[::-1].mT], axis=1))
    ones = jnp.zeros_like(both[0]) + jnp.eye(F.shape[-1])
    products = _running(lambda M, step: step @ M, ones, both)
    return _Sides(both, products, jnp.stack([G, H[::-1].mT], axis=1))


def _gramians(a: _Sides, b: _Sides) -> tuple[jax.Array, jax.Array]:
    def sums(left: jax.Array, right: jax.Array, added: jax.Array) -> jax.Array:
        items = left, right, added
        return _running(lambda X, x: x[0] @ X @ x[1].mT + x[2], 0 * added[0], items)

    local = sums(a.F, b.F, _blocks(a.G @ b.G.mT))
    across = sums(a.since_block[-1], b.since_block[-1], local[-1])
    entering = jnp.roll(across, 1, axis=0).at[0].set(0)
    X = local + a.since_block @ entering @ b.since_block.mT
    X = jnp.moveaxis(X, 0, 1).reshape(-1, *X.shape[2:])[: len(a.G)]
    X = jnp.pad(X, [(1, 0)] + [(0, 0)] * 3)
    return X[:, 0], X[::-1, 1]


def _lifted(M: jax.Array) -> jax.Array:
    """A matrix that can be inverted where a Gramian is zero."""
    size = jnp.trace(M, axis1=-2, axis2=-1).max()
    return M + 500 * jnp.finfo(M.dtype).eps * size * jnp.eye(M.shape[-1])


def _truncated(P: jax.Array, Q: jax.Array, order: int) -> jax.Array:
    L = jnp.linalg.cholesky(_lifted(P))
    K, n = L.mT @ Q @ L, P.shape[-1]
    if 2 * (width := order + _SPARE) < n:
        first = np.random.default_rng(0).normal(size=(len(K), n, width))
        S = jax.lax.fori_loop(0, _POWERS, lambda _, S: jnp.linalg.qr(K @ S)[0], first)
        L, K = L @ S, S.mT @ K @ S
    values, vectors = jnp.linalg.eigh(K)
    sizes = jnp.abs(values[:, None, -order:]) + 1e-24 * values.max()
    return L @ vectors[..., -order:] / sizes**0.25


def relative_error(system: Any, nodes: np.ndarray, order: int) -> jax.Array:
    """That of the best iterate. An update that raises the error is halved."""
    F, G, H, _ = crossed(system, nodes)
    full = _sides(F, G, H)
    P, Q = _gramians(full, full)
    energy, V = jnp.vdot(H @ P[:-1], H), _truncated(P, Q, order)

    def update(_: int, state: tuple) -> tuple:
        kept, aim, least, pace = state
        V, Y = trial = kept + pace * (aim - kept)
        W = jnp.linalg.solve(_lifted(Y.mT @ V), Y.mT)[1:]
        Hr = H @ V[:-1]
        small = _sides(W @ F @ V[:-1], W @ G, Hr)
        (X, Y), (Pr, _) = _gramians(full, small), _gramians(small, small)
        cost = energy + jnp.vdot(Hr @ Pr[:-1] - 2 * H @ X[:-1], Hr)
        wanted = jnp.stack([jnp.linalg.solve(_lifted(Pr), X.mT).mT, Y])
        taken = trial, wanted, cost, jnp.minimum(1.5 * pace, 1)
        refused = kept, aim, least, pace / 2
        return jax.tree.map(lambda a, b: jnp.where(cost < least, a, b), taken, refused)

    start = jnp.stack([V, Q @ V])
    least = jax.lax.fori_loop(0, _UPDATES, update, (start, start, jnp.inf, 1.0))[2]
    return jnp.sqrt(least / energy)
