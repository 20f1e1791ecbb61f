"""The best training loss that a user could write: the baseline for `H2Loss`.

Each cell is crossed by three-point Gauss collocation, the full model's only once, and
the error comes from the trace formula. It suits mild models and errors above 1e-5.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_ROOT = 15**0.5
_POINTS, _WEIGHTS = np.array([5 - _ROOT, 5, 5 + _ROOT]) / 10, np.array([5, 8, 5]) / 18
# Row i integrates the parabola through the points from 0 to point i.
_BUTCHER = (_POINTS[:, None] ** np.arange(1, 4) / np.arange(1, 4)) @ np.linalg.inv(
    np.vander(_POINTS, increasing=True)
)
_ITERATIONS = 5


class _Cells(NamedTuple):
    F: jax.Array
    G: jax.Array
    H: jax.Array
    inside: jax.Array


def crossed(system: Any, nodes: np.ndarray) -> _Cells:
    widths = np.diff(nodes)[:, None]
    times = nodes[:-1, None] + widths * _POINTS
    A, B, C = (jax.vmap(jax.vmap(getattr(system, k)))(times) for k in "ABC")
    A, one = widths[..., None, None] * A, jnp.eye(system.order)
    roots = np.sqrt(widths * _WEIGHTS)[..., None, None]

    def integral(values: jax.Array) -> jax.Array:
        return jnp.einsum("ij,cjab->ciab", _BUTCHER, values)

    def picard(pair: tuple, _: None) -> tuple[tuple, None]:
        return (one + integral(A @ pair[0]), one - integral(pair[1] @ A)), None

    first = one + integral(A), one - integral(A)
    forward, backward = jax.lax.scan(picard, first, length=_ITERATIONS)[0]
    F = one + jnp.einsum("j,cjab->cab", _WEIGHTS, A @ forward)
    pulled = (backward @ B * roots).swapaxes(1, 2).reshape(len(F), system.order, -1)
    H = (C @ forward * roots).reshape(len(F), -1, system.order)
    return _Cells(F, F @ pulled, H, H @ pulled)


def collocation_loss(full: Any, cells: int) -> Callable[[Any], jax.Array]:
    nodes = np.linspace(full.t0, full.t1, cells + 1)
    causal = np.kron(_BUTCHER / _WEIGHTS, np.ones((full.num_outputs, full.num_inputs)))

    def overlap(a: _Cells, b: _Cells) -> jax.Array:
        def step(X: jax.Array, pair: tuple) -> tuple[jax.Array, jax.Array]:
            (F, G, H), (Fr, Gr, Hr) = pair
            return F @ X @ Fr.T + G @ Gr.T, jnp.vdot(H @ X, Hr)

        start = jnp.zeros((a.F.shape[-1], b.F.shape[-1]))
        across = jax.lax.scan(step, start, (a[:3], b[:3]))[1].sum()
        return across + jnp.sum(causal * a.inside * b.inside)

    own = crossed(full, nodes)
    energy = overlap(own, own)

    def loss(rom: Any) -> jax.Array:
        other = crossed(rom, nodes)
        return jnp.sqrt(energy - 2 * overlap(own, other) + overlap(other, other))

    return loss
