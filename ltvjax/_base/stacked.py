"""Factorisations of whole stacks under JAX, in the way that each platform takes them.

CUDA has one call for a stack of Cholesky, LU or Householder factorisations, triangular
solves or symmetric eigenproblems. It loops over a stack to form a large `Q` or SVD, so
those two are built here from the others.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Inexact

from .engine import our_settings
from .precision import Array

# jaxlib shares a stack among XLA's threads from twice this many operations, and waits
# for them. Two such calls side by side can hold every thread, and then wait for ever.
_UNSHARED = 100_000
# The largest sides for which CUDA forms a stack of `Q`s, and of SVDs, in one call.
LARGEST_Q, LARGEST_SVD = 128, 32


def on_stacks(
    routine: Callable[..., Any],
    weight: float = math.inf,
    accelerated: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """A LAPACK routine for any stack of matrices, including one that `vmap` makes.

    An m×n matrix costs it at most `weight · m n min(m, n)` operations. A CPU gets the
    stack in pieces too small to be shared, and an accelerator all at once.
    """

    def in_pieces(*arrays: Array) -> Any:
        *stack, m, n = arrays[-1].shape
        cost = (
            weight * max(m * n * min(m, n), 1) * (1 + 2 * jnp.iscomplexobj(arrays[-1]))
        )
        count, most = math.prod(stack), max(int(_UNSHARED / cost), 1)
        if not stack or (count <= most and most > 1) or not count:
            return routine(*arrays)
        pieces = -(-count // most)
        size = -(-count // pieces)

        def cut(array: Array) -> Array:
            own = array.shape[len(stack) :]
            margins = [(0, pieces * size - count)] + [(0, 0)] * len(own)
            padded = jnp.pad(array.reshape(count, *own), margins)
            return padded.reshape(pieces, size, *own) if size > 1 else padded

        def rejoined(array: Array) -> Array:
            own = array.shape[1 + (size > 1) :]
            return array.reshape(pieces * size, *own)[:count].reshape(*stack, *own)

        done = jax.lax.map(lambda x: routine(*x), [cut(x) for x in arrays])
        return jax.tree.map(rejoined, done)

    @custom_vmap
    def on_platform(*arrays: Array) -> Any:
        default = accelerated or routine
        return jax.lax.platform_dependent(*arrays, cpu=in_pieces, default=default)

    call = jax.jit(on_platform)

    @on_platform.def_vmap
    def as_longer_stack(size: int, batched: list[bool], *arrays: Array) -> tuple:
        found = call(
            *(
                x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
                for x, has_axis in zip(arrays, batched, strict=True)
            )
        )
        return found, jax.tree.map(lambda _: True, found)

    return call


def triangle_of_stack(matrix: Inexact[Array, "... m n"]) -> Inexact[Array, "... _ n"]:
    """The `R` of a QR, with no `Q` in the program."""
    packed = jnp.linalg.qr(matrix, mode="raw")[0].mT
    return jnp.triu(packed[..., : min(matrix.shape[-2:]), :])


def qr_of_stack(matrix: Inexact[Array, "... m n"]) -> tuple[Array, Array]:
    """The thin `Q` and `R`. With the reflectors `Y` and their factors `τ`,

        Q = I − Y T Yᴴ,    (I + diag(τ) · strictly_upper(Yᴴ Y)) T = diag(τ).

    Source: Joffrain and others, "Accumulating Householder transformations, revisited",
    2006.
    """
    *stack, m, n = matrix.shape
    if max(m, n) <= LARGEST_Q or math.prod(stack) == 1:
        Q, R = jnp.linalg.qr(matrix)
        return Q, R
    packed, tau = jnp.linalg.qr(matrix, mode="raw")
    k, packed, tau = min(m, n), packed.mT, tau[..., None]
    first = jnp.eye(m, k, dtype=matrix.dtype)
    with our_settings():
        Y = jnp.tril(packed[..., :k], -1) + first
        coupling = tau * jnp.triu(Y.mT.conj() @ Y, 1)
        solve = functools.partial(jax.lax.linalg.triangular_solve, left_side=True)
        amounts = solve(coupling, tau * Y[..., :k, :].mT.conj(), unit_diagonal=True)
        return first - Y @ amounts, jnp.triu(packed[..., :k, :])


def svd_of_stack(matrix: Inexact[Array, "... m n"]) -> tuple[Array, Array, Array]:
    """The thin `U`, `σ` and `Vᴴ`, from `[[0, M], [Mᴴ, 0]] [u; v] = σ [u; v]`.

    Nothing is squared, so `σ` is good to a rounding error of the largest. Where `σ` is
    zero the two halves are arbitrary, and a QR makes them orthonormal.
    """
    *stack, m, n = matrix.shape
    if max(m, n) <= LARGEST_SVD or math.prod(stack) == 1:
        U, sigma, V = jnp.linalg.svd(matrix, full_matrices=False)
        return U, sigma, V
    corner = jnp.pad(matrix, [(0, 0)] * len(stack) + [(0, n), (m, 0)])
    values, vectors = jnp.linalg.eigh(corner + corner.mT.conj())
    values, vectors = (x[..., ::-1][..., : min(m, n)] for x in (values, vectors))

    def orthonormal(half: Array) -> Array:
        Q, R = qr_of_stack(half)
        return jnp.where(jnp.real(R.diagonal(0, -2, -1))[..., None, :] < 0, -Q, Q)

    with our_settings():
        U, V = orthonormal(vectors[..., :m, :]), orthonormal(vectors[..., m:, :])
    return U, jnp.maximum(values, 0), V.mT.conj()
