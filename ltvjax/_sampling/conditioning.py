"""How many digits a system's coordinates cost, found by rounding it in two ways."""

import numpy as np
from jaxtyping import Float, Int

from .._base.doubling import doubled
from .._base.engine import rounding, xp
from .._base.linalg import chained, ratio, squares
from .._base.precision import Array, Scalar, has_tracer
from .._base.results import Status, worst

_TRACED_LEVELS = 32
# A response this far below its coefficients' size is zero by design, as in `a - a`.
_CANCELLED = 1e-3
# The shares of the response that rounding may take: in silence, and with a warning.
_HARMLESS, _RUINOUS = 1e-5, 0.1


def rounding_noise(
    A: Float[Array, "times n n"],
    B: Float[Array, "times n m"],
    C: Float[Array, "times p n"],
    weights: Float[Array, " n"],
    length: Scalar,
) -> Scalar:
    """The relative gap between two computations of the frozen systems' responses.

    Both square a short step, as every solve does, in coordinates scaled differently.
    Exact arithmetic would give the same; transient growth amplifies the rounding.
    """
    scales = weights * np.stack(
        [np.ones(len(weights)), 1 + np.cos(np.arange(len(weights))) / 3]
    )
    rows, columns = scales[:, None, :, None], scales[:, None, None, :]
    A, B, C = A * (rows / columns), B * rows, C / columns
    first = xp.minimum(ratio(0.25, xp.abs(A).sum(axis=-1).max()), length)
    levels = _TRACED_LEVELS
    if not has_tracer(first):
        levels = int(np.clip(np.nan_to_num(np.log2(length / first)), 0, 200)) + 1

    def join(X: Array, later: Array, span: Array) -> tuple[Array, Array]:
        response = C @ (B + X @ B)
        energies = (
            squares(response[0], (1, 2)),
            squares(response[1] - response[0], (1, 2)),
        )
        # Past this size the squares would overflow, whether or not the growth is real.
        usable = (span <= length) & (
            energies[0] + energies[1] < np.finfo(X.dtype).max ** 0.7
        )
        return chained(X, later), xp.where(usable, span * xp.stack(energies), 0.0)

    step = A * first
    _, energies = doubled(
        step + step @ step / 2, join, first * 2.0 ** np.arange(levels)
    )
    size, gap = energies.sum(axis=0)
    floor = (
        (_CANCELLED * rounding() ** 0.25) ** 2
        * first
        * squares(B[0], (1, 2))
        * squares(C[0], (1, 2))
    )
    return xp.sqrt(ratio(gap, xp.maximum(size, floor)).max())


def conditioning(noise: Scalar) -> Int[Array, ""]:
    harmless = max(_HARMLESS, 1e5 * rounding())
    return worst(
        Status.ill_conditioned.where(noise > harmless),
        Status.digits_lost.where(noise > _RUINOUS),
    )
