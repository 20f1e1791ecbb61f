"""Factorisations whose derivatives stay finite at rank deficiency.

Gramian factors start at zero and singular values cross, and JAX's own rules for QR
and the SVD give NaN in both cases. The rules here leave out or damp only the terms
on which no result depends.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._tracing import epsilon


def root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root with slope zero at and below zero. NaN stays NaN."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0.0, jnp.sqrt(jnp.where(vanishes, 1.0, square)))


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """`top / bottom`, and zero where `bottom` is."""
    vanishes = bottom == 0
    return jnp.where(vanishes, 0.0, top / jnp.where(vanishes, 1.0, bottom))


@jax.custom_jvp
def compress(wide: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A square factor with the same `L @ L.T`, which alone may be differentiated."""
    return jnp.linalg.qr(wide.T, mode="r").T


@compress.defjvp
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    rotation, triangle = jnp.linalg.qr(primals[0].T)
    return triangle.T, tangents[0] @ rotation


@jax.custom_jvp
def span(tall: Float[Array, "k r"]) -> Float[Array, "k r"]:
    """Orthonormal columns with the same span, which alone may be differentiated."""
    return jnp.linalg.qr(tall)[0]


@span.defjvp
def _span_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(primals[0])
    left, sigma, right = jnp.linalg.svd(triangle)
    inverse = (right.T * _damped_inverse(sigma, sigma[0], 0.7)) @ left.T
    change = tangents[0] @ inverse
    return basis, change - basis @ (basis.T @ change)


@jax.custom_jvp
def svd(
    square: Float[Array, "r r"],
) -> tuple[Float[Array, "r r"], Float[Array, " r"], Float[Array, "r r"]]:
    """`U`, `sigma` and `V` (not transposed) with `square = U diag(sigma) V.T`."""
    left, sigma, right = jnp.linalg.svd(square)
    return left, sigma, right.T


@svd.defjvp
def _svd_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    left, sigma, right = svd(primals[0])
    change = left.T @ tangents[0] @ right
    gaps = _damped_inverse(sigma - sigma[:, None], sigma[0], 0.7)
    sums = _damped_inverse(sigma + sigma[:, None], sigma[0], 0.7)
    together = gaps * (change + change.T) / 2
    apart = sums * (change - change.T) / 2
    turned = left @ (together + apart), jnp.diag(change), right @ (together - apart)
    return (left, sigma, right), turned


def _damped_inverse(values: Array, scale: Array, digits: float) -> Array:
    """`1 / values`, fading to zero below `scale * epsilon**digits`."""
    relative = ratio(values, scale)
    return ratio(relative / (relative**2 + epsilon() ** (2 * digits)), scale)


def symmetric_power(
    matrix: Float[Array, "r r"], power: float, floor: Array | float
) -> Float[Array, "r r"]:
    """A power of a positive semidefinite matrix, with `floor` added to its spectrum."""
    vectors, values, _ = svd(matrix)
    return (vectors * (values + floor) ** power) @ vectors.T
