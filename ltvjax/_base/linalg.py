"""Factorisations of stacks of matrices, on either engine.

Gramian factors start at zero and singular values cross, and JAX's own rules for QR
and the SVD give NaN in both cases. The rules here leave out or damp only the terms
on which no result depends.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike, Float, Inexact, PyTree

from .chunks import SMALL
from .differentiation import last_derivative
from .engine import our_settings, rounding, with_host_form, xp
from .precision import Array, Integer
from .stacked import on_stacks, qr_of_stack, svd_of_stack, triangle_of_stack

_Tree = TypeVar("_Tree")
Axes = int | tuple[int, ...] | None

# For this few small matrices, NumPy's wrapper of QR costs more than LAPACK's work.
_FEW = 4
# An array of this many numbers no longer fits the fastest caches.
_BULKY = 2**15
_HOUSEHOLDER: dict[str, Any] = {
    kind: scipy.linalg.get_lapack_funcs(("geqrf", "orgqr"), dtype=dtype)
    for kind, dtype in (("f", float), ("c", complex))
}


def root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root with slope zero at and below zero. NaN stays NaN."""
    vanishes = square <= 0
    return xp.where(vanishes, 0.0, xp.sqrt(xp.where(vanishes, 1.0, square)))


def ratio(top: ArrayLike, bottom: Any) -> Array:
    """`top / bottom`, and zero where `bottom` is."""
    vanishes = bottom == 0
    return xp.where(vanishes, 0.0, top / xp.where(vanishes, 1.0, bottom))


def adjoint(matrix: Inexact[Array, "... i j"]) -> Inexact[Array, "... j i"]:
    return matrix.mT.conj() if matrix.dtype.kind == "c" else matrix.mT


def _sum_of_squares(values: Array, axis: Axes = None) -> Array:
    if values.dtype.kind == "c":
        real, imaginary = xp.real(values), xp.imag(values)
        return (real * real + imaginary * imaginary).sum(axis=axis)
    return (values * values).sum(axis=axis)


def _squares_in_one_pass(values: np.ndarray, axis: Axes = None) -> Array:
    if values.dtype.kind != "f" or values.size <= _BULKY:
        return _sum_of_squares(values, axis)
    every = range(values.ndim)
    summed = np.atleast_1d(every if axis is None else axis) % values.ndim
    return np.einsum(values, every, values, every, np.setdiff1d(every, summed).tolist())


@with_host_form(_squares_in_one_pass)
def squares(values: Inexact[Array, "..."], axis: Axes = None) -> Float[Array, "..."]:
    """`Σ |x|²`."""
    return _sum_of_squares(values, axis)


def beside(*blocks: Inexact[Array, "... rows _"]) -> Inexact[Array, "... rows all"]:
    return xp.concatenate(blocks, axis=-1)


def stacked(*blocks: Inexact[Array, "... _ columns"]) -> Inexact[Array, "... all _"]:
    return xp.concatenate(blocks, axis=-2) if blocks[1:] else blocks[0]


def widened(matrix: Inexact[Array, "... i j"], columns: int) -> Array:
    """`matrix`, with zero columns added until it has at least that many."""
    missing = columns - matrix.shape[-1]
    if missing <= 0:
        return matrix
    return beside(matrix, xp.zeros((*matrix.shape[:-1], missing), matrix.dtype))


def _plus_identity_in_place(wide: np.ndarray) -> np.ndarray:
    np.einsum("...ii->...i", wide[..., : wide.shape[-2]])[...] += 1
    return wide


@with_host_form(_plus_identity_in_place)
def plus_identity(wide: Float[Array, "... n k"]) -> Float[Array, "... n k"]:
    """`wide + [I 0]`. On the host that is done in place."""
    rows, columns = wide.shape[-2:]
    return wide + np.eye(rows, columns, dtype=bool)


def _plus_at_right_in_place(wide: np.ndarray, block: np.ndarray) -> np.ndarray:
    wide[..., wide.shape[-1] - block.shape[-1] :] += block
    return wide


@with_host_form(_plus_at_right_in_place)
def plus_at_right(wide: Float[Array, "... n k"], block: Array) -> Array:
    """`wide + [0 block]`. On the host that is done in place."""
    skipped = wide.shape[-1] - block.shape[-1]
    return wide + jnp.pad(block, [(0, 0)] * (block.ndim - 1) + [(skipped, 0)])


def block_diagonal(*blocks: Inexact[Array, "... _ _"]) -> Inexact[Array, "... i j"]:
    ends = np.cumsum([block.shape[-1] for block in blocks]).tolist()
    rows = [
        widened(
            beside(xp.zeros((*b.shape[:-1], end - b.shape[-1]), b.dtype), b), ends[-1]
        )
        for b, end in zip(blocks, ends, strict=True)
    ]
    return stacked(*rows)


def _on_either_engine(
    routine: Callable[[Any, Array], Any], *for_stacks: Any
) -> Callable[[Array], Any]:
    def by_numpy(matrix: np.ndarray) -> PyTree:
        try:
            return routine(np.linalg, matrix)
        except np.linalg.LinAlgError:
            # NumPy raises where JAX gives NaN, which then becomes a status.
            harmless = np.zeros_like(matrix) + np.eye(
                matrix.shape[-2], matrix.shape[-1]
            )
            return jax.tree.map(lambda x: x * np.nan, routine(np.linalg, harmless))

    by_jax = on_stacks(functools.partial(routine, jnp.linalg), *for_stacks)
    return with_host_form(by_numpy)(by_jax)


_triangle = _on_either_engine(
    lambda linalg, x: linalg.qr(x, mode="r"), 2, triangle_of_stack
)
_qr = _on_either_engine(lambda linalg, x: tuple(linalg.qr(x)), 2, qr_of_stack)
_svd = _on_either_engine(
    lambda linalg, x: tuple(linalg.svd(x, full_matrices=False)), 10, svd_of_stack
)
eigh = _on_either_engine(lambda linalg, x: tuple(linalg.eigh(x)))
_inverse = _on_either_engine(lambda linalg, x: linalg.inv(x), 1)


def _with_rule(rule: Callable[[Array, Array], tuple]) -> Callable[[Callable], Callable]:
    """Attach `rule(matrix, change) -> (value, change)`, which only JAX needs."""

    def decorate(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        differentiable = jax.custom_jvp(function)
        differentiable.defjvp(our_settings()(lambda x, change: rule(*x, *change)))
        return with_host_form(function)(differentiable)

    return decorate


@with_host_form(_inverse)
def inverse(matrix: Inexact[Array, "... n n"]) -> Inexact[Array, "... n n"]:
    """As a linear solve, it has derivatives of every order."""
    value = _inverse(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=value.dtype), matrix.shape),
        lambda _, x: jnp.matmul(value, x, precision="highest"),
        lambda _, x: jnp.matmul(value.mT, x, precision="highest"),
    )


def _compress_rule(wide: Array, change: Array) -> tuple[Array, Array]:
    rotation, triangle = _qr(last_derivative(adjoint(wide)))
    return adjoint(triangle), change @ rotation


@_with_rule(_compress_rule)
def compress(wide: Inexact[Array, "... n k"]) -> Inexact[Array, "... n narrow"]:
    """At most n columns with the same `L Lᴴ`, which alone may be differentiated."""
    return adjoint(_triangle(adjoint(wide)))


def _span_rule(tall: Array, change: Array) -> tuple[Array, Array]:
    basis, triangle = _qr(last_derivative(tall))
    left, sigma, right = svd(triangle)
    damped = _damped_inverse(sigma, sigma[..., :1])[..., None, :]
    change = change @ ((right * damped) @ adjoint(left))
    return basis, change - basis @ (adjoint(basis) @ change)


def _span_by_lapack(tall: np.ndarray) -> np.ndarray:
    if tall.ndim != 3 or len(tall) > _FEW:
        return _qr(tall)[0]
    factorise, expand = _HOUSEHOLDER[tall.dtype.kind]
    return np.array([expand(*factorise(one)[:2])[0] for one in tall])


@with_host_form(_span_by_lapack)
@_with_rule(_span_rule)
def span(tall: Inexact[Array, "... k r"]) -> Inexact[Array, "... k r"]:
    """Orthonormal columns with the same span, which alone may be differentiated."""
    return _qr(tall)[0]


def _svd_rule(square: Array, change: Array) -> tuple[tuple, tuple]:
    left, sigma, right = svd(last_derivative(square))
    change = adjoint(left) @ change @ right
    across, down, top = sigma[..., None, :], sigma[..., None], sigma[..., :1, None]
    together = _damped_inverse(across - down, top) * (change + adjoint(change)) / 2
    apart = _damped_inverse(across + down, top) * (change - adjoint(change)) / 2
    growth = jnp.diagonal(change, axis1=-2, axis2=-1).real
    turned = left @ (together + apart), growth, right @ (together - apart)
    return (left, sigma, right), turned


@_with_rule(_svd_rule)
def svd(square: Inexact[Array, "... r r"]) -> tuple[Array, Array, Array]:
    """`U`, `sigma` and `V` (not its adjoint) with `square = U diag(sigma) Vᴴ`."""
    left, sigma, right = _svd(square)
    return left, sigma, adjoint(right)


def _damped_inverse(values: Array, scale: Array) -> Array:
    """`1 / values`, fading to zero once `values / scale` loses 70 % of its digits."""
    relative = ratio(values, scale)
    return ratio(relative / (relative**2 + rounding() ** 1.4), scale)


def symmetric_power(
    matrix: Float[Array, "... r r"], power: float, floor: Any
) -> Float[Array, "... r r"]:
    """A power of a positive semidefinite matrix, with `floor` added to its spectrum."""
    vectors, values, _ = svd(matrix)
    return (vectors * ((values + floor) ** power)[..., None, :]) @ adjoint(vectors)


def pseudo_inverse(wide: Float[Array, "r k"]) -> Float[Array, "k r"]:
    rotation = span(wide.T)
    left, sigma, right = svd(wide @ rotation)
    kept = xp.where(sigma > 10 * wide.shape[1] * rounding() * sigma[0], sigma, 0.0)
    return rotation @ (right * ratio(1.0, kept)) @ left.T


def mix(weights: Any, family: Any) -> Array:
    """The sums of a few arrays, one for each row of `weights`."""
    flat = family.reshape(len(family), math.prod(family.shape[1:]))
    return (weights @ flat).reshape(*weights.shape[:-1], *family.shape[1:])


def _in_one_product(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    rows = stack.reshape(math.prod(stack.shape[:-1]), len(matrix))
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


@with_host_form(_in_one_product)
def all_times(stack: Float[Array, "... k"], matrix: Float[Array, "k j"]) -> Array:
    """`stack @ matrix`. NumPy would call BLAS once for each matrix of the stack."""
    return stack @ matrix


def lagrange(shares: Array, points: np.ndarray) -> Float[Array, "... points"]:
    """The weights that interpolate from some known points to the `shares`."""
    own = np.eye(len(points), dtype=bool)
    factors = (shares[..., None, None] - points.view()) / (
        points[:, None] - points + own
    )
    return xp.where(own, 1.0, factors).prod(axis=-1)


def trapezoid_weights(widths: Float[Array, " cells"]) -> Float[Array, " nodes"]:
    """`(hₖ₋₁ + hₖ) / 2` at each node of known cells."""
    return (np.append(widths, 0) + np.append(0, widths)) / 2


def chained(early: Array, late: Array) -> Inexact[Array, "... n n"]:
    """`(I + late) (I + early) − I`, for two transitions given by their *increments*.

    The increment of a transition `F` is `F − I`. It keeps the digits of a short step.
    """
    return early + late + late @ early


@with_host_form(lambda weights, family, count: mix(weights[:count], family[:count]))
def mix_leading(weights: Array, family: Array, count: Integer) -> Array:
    """`mix`, for weights that are zero after the first `count`."""
    return mix(weights, family)


def _blocks_added_in_place(
    placed: list[tuple[Any, tuple]], shape: tuple[int, ...]
) -> Any:
    values = [value for value, _ in placed]
    batch = np.broadcast_shapes(*(value.shape[:-2] for value in values))
    total = np.zeros((*batch, *shape), np.result_type(float, *values))
    for value, (row, column, gain) in placed:
        height, width = value.shape[-2:]
        block = total[..., row : row + height, column : column + width]
        block += value if gain == 1 else gain * value
    return total


@with_host_form(_blocks_added_in_place)
def sum_of_blocks(placed: list[tuple[Any, tuple]], shape: tuple[int, ...]) -> Any:
    """The sum of `gain · value` over pairs of a value and `(row, column, gain)`."""

    def padded(value: Any, row: int, column: int, gain: float) -> Any:
        *batch, height, width = value.shape
        margins = (row, shape[0] - row - height), (column, shape[1] - column - width)
        return jnp.pad(gain * value, [*[(0, 0)] * len(batch), *margins])

    return sum(padded(value, *place) for value, place in placed)


@with_host_form(lambda n: n if n <= SMALL else n + n // 4)
def most_columns(n: int) -> int:
    """Those of a factor. A QR costs several products, so NumPy lets one grow first."""
    return n


@with_host_form(lambda trees: trees)
def of_one_width(trees: tuple[_Tree, ...]) -> tuple[_Tree, ...]:
    """Trees of factors, `widened` alike so that one program serves all of them."""

    def like_widest(own: Array, *every: Array) -> Array:
        return widened(own, max(x.shape[-1] for x in every))

    return tuple(jax.tree.map(like_widest, tree, *trees) for tree in trees)
