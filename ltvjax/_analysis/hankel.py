"""Singular values of the Hankel operator at one time, from Gramian factors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import root, span, svd
from .._systems.system import LTVSystem, is_constant
from .gramians import hankel_singular_values


def leading_triplets(
    L: Float[Array, "n n"], R: Float[Array, "n n"], count: int
) -> tuple[Float[Array, "n k"], Float[Array, "n k"], Float[Array, " k"]]:
    """The square-root method: `V`, `W` and `sigma` with `W.T @ V = diag(sigma)`.

    At least `count` are returned. Where that is a small share of all, subspace
    iteration finds them; its values never exceed the true ones.
    """
    hankel = R.T @ L
    width = count + max(count // 2, 10)
    if 2 * width >= len(hankel):
        left, sigma, right = svd(hankel)
        return L @ right, R @ left, sigma
    rows = np.random.default_rng(0).standard_normal((len(hankel), width))
    columns = span(hankel @ span(hankel.T @ span(hankel @ rows)))
    rows = span(hankel.T @ columns)
    left, sigma, right = svd(columns.T @ hankel @ rows)
    return L @ (rows @ right), R @ (columns @ left), sigma


def tail_norms(sigma: Float[Array, "*times n"]) -> Float[Array, "*times n+1"]:
    """The norm of all but the first `r` values, for each `r`.

    By Eckart and Young, no model of order `r` has a smaller H2 error.
    """
    squares = jnp.concatenate([sigma, jnp.zeros_like(sigma[..., :1])], axis=-1) ** 2
    return root(jnp.cumsum(squares[..., ::-1], axis=-1)[..., ::-1])


def lower_bounds(system: LTVSystem) -> Float[np.ndarray, " n+1"]:
    """For each order from zero, an error that no model of that order beats."""
    ts = np.linspace(system.t0, system.t1, 9 if is_constant(system) else 101)
    return np.asarray(tail_norms(hankel_singular_values(system, ts))).max(axis=0)
