"""Scaling and squaring for time-varying systems: the one kernel that moves states.

Over a step short enough for the fastest rate, an explicit Runge-Kutta step gives the
transition matrix. As a function of where the step starts, that matrix is as smooth
as the coefficients, however stiff they are. So a few samples of it are enough, and
each doubling of the step interpolates them (Ying and Candès, "The phase flow
method", 2006). The cost grows with the logarithm of the stiffness, and consists of
matrix products only.

Inputs and outputs are carried as Legendre moments. Keeping the far half of every
doubling apart grades them toward the end of a cell, where the fast modes live.
"""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from numpy.polynomial import legendre

from .dynamics import Dynamics

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = 6
_STAGE_TIMES = np.append(0.0, _TABLEAU.c)[:_STAGES]
_STAGE_WEIGHTS = np.asarray(_TABLEAU.b_sol)[:_STAGES]


class Panel(eqx.Module):
    """Consecutive cells of equal width.

    `G @ G.T` is the reachability Gramian that a cell adds, at its end, and
    `H @ H.T` the observability Gramian that it reads, at its start. `G_smooth`
    is a narrower `G`, as good once the state has crossed one more cell. Its first
    columns are the response to a constant input of unit energy.
    """

    F: Float[Array, "cells n n"]
    G: Float[Array, "cells n graded_inputs"]
    H: Float[Array, "cells n graded_outputs"]
    G_smooth: Float[Array, "cells n smooth_inputs"]


def cross(
    dynamics: Dynamics,
    start: Scalar,
    end: Scalar,
    *,
    cells: int,
    depth: int,
    moments: int,
    samples: int,
) -> Panel:
    """Cross `[start, end]` in `cells` cells, each halved `depth` times.

    Two systems crossed with the same settings share the columns of `G` and `H`,
    so the rows of their panels can be stacked into the panel of a joint system.
    """
    steps = cells * 2**depth
    samples = min(samples, steps)
    width = (end - start) / steps
    starts = start + width * np.linspace(0, steps - 1, samples)
    times = dynamics.inside(starts[:, None] + width * _STAGE_TIMES, start, end)
    first = jax.vmap(lambda ts: _first_step(dynamics, ts, width, moments))(times)
    merge = _merge_moments(moments)

    def double(family: tuple[Array, ...], weights: Array) -> tuple[tuple, tuple]:
        # `X` is the transition matrix less the identity, which keeps short steps exact.
        X1, G1, H1 = (_mix(weights[0], part) for part in family)
        X2, G2, H2 = (_mix(weights[1], part) for part in family)
        G1 = G1 + X2 @ G1
        H2 = H2 + X1.mT @ H2
        return (X1 + X2 + X2 @ X1, join(G1, G2), join(H1, H2)), (G1, H2)

    def join(early: Array, late: Array) -> Array:
        halves = jnp.concatenate([early, late], axis=-1)
        return halves @ np.kron(merge, np.eye(early.shape[-1] // moments))

    doubling, at_starts, at_ends = _interpolation(cells, depth, samples)
    (X, G, _), (far_G, far_H) = jax.lax.scan(double, first, jnp.asarray(doubling))
    if samples != cells:
        X, G = _mix(at_starts[-1], X), _mix(at_starts[-1], G)

    def graded(weights: np.ndarray, near: Array, far: Array) -> Array:
        levels = jnp.concatenate([near[None], far])
        blocks = jnp.einsum("lcs,lsnk->cnlk", weights, levels)
        return blocks.reshape(cells, len(X[0]), -1)

    return Panel(
        F=X + jnp.eye(len(X[0])),
        G=graded(at_ends, first[1], far_G),
        H=graded(at_starts, first[2], far_H),
        G_smooth=G,
    )


def _mix(weights: Array | np.ndarray, family: Array) -> Array:
    # Written as a sum so that it fuses into one pass over the matrices.
    terms = [family[k] * weights[:, k, None, None] for k in range(len(family))]
    return sum(terms[1:], start=terms[0])


def _first_step(
    dynamics: Dynamics, times: Float[Array, " stages"], width: Scalar, moments: int
) -> tuple[Array, Array, Array]:
    """One Runge-Kutta step for the transition matrix and both sets of moments."""
    A = width * jax.vmap(dynamics.A)(times)
    B, C = jax.vmap(dynamics.B)(times), jax.vmap(dynamics.C)(times)
    n = A.shape[-1]
    basis = jnp.sqrt(width) * _legendre(_STAGE_TIMES, moments)
    inputs = jnp.einsum("sj,snm->snjm", basis, B).reshape(_STAGES, n, -1)
    forcing = jnp.concatenate([A, inputs], axis=-1)
    slopes, sights = [forcing[0]], [C[0]]
    for stage in range(1, _STAGES):
        state = _weighted(_TABLEAU.a_lower[stage - 1], slopes)
        slopes.append(A[stage] @ state + forcing[stage])
        sights.append(C[stage] @ state[:, :n] + C[stage])
    state = _weighted(_STAGE_WEIGHTS, slopes)
    H = jnp.einsum("sj,spn->njp", _STAGE_WEIGHTS[:, None] * basis, jnp.stack(sights))
    return state[:, :n], state[:, n:], H.reshape(n, -1)


def _weighted(weights: np.ndarray, terms: list[Array]) -> Array:
    scaled = [float(weight) * term for weight, term in zip(weights, terms, strict=True)]
    return sum(scaled[1:], start=scaled[0])


def _legendre(points: np.ndarray, count: int) -> np.ndarray:
    """The orthonormal polynomials on [0, 1], one in each column."""
    norms = np.sqrt(2 * np.arange(count) + 1)
    return legendre.legvander(2 * points - 1, count - 1) * norms


@functools.cache
def _merge_moments(count: int) -> np.ndarray:
    """The moments on an interval, from those on its halves."""
    points, weights = legendre.leggauss(count)
    points = (points + 1) / 2
    projector = _legendre(points, count).T * weights / 2**1.5
    return np.vstack([projector @ _legendre((points + k) / 2, count) for k in (0, 1)])


@functools.cache
def _interpolation(cells: int, depth: int, samples: int) -> tuple[np.ndarray, ...]:
    """Weights that shift the sampled steps of each level, in units of a cell.

    They give the two halves of the next level's steps, and the steps that start
    and end where the cells do.
    """
    lengths = 2.0 ** np.arange(-depth, 1)
    nodes = np.linspace(0, 1, samples)

    def weights(length: float, starts: np.ndarray) -> np.ndarray:
        points = starts / (cells - length) if length < cells else 0 * starts
        vandermonde = legendre.legvander(2 * nodes - 1, samples - 1)
        wanted = legendre.legvander(2 * points - 1, samples - 1)
        return np.linalg.solve(vandermonde.T, wanted.T).T

    doubling = [
        [weights(length, nodes * (cells - 2 * length) + lag) for lag in (0, length)]
        for length in lengths[:-1]
    ]
    edges = np.arange(cells, dtype=float)
    return (
        np.reshape(doubling, (depth, 2, samples, samples)),
        np.array([weights(length, edges) for length in lengths]),
        np.array([weights(length, edges + 1 - length) for length in lengths]),
    )
