"""The weights of a regulator, which are the noises of a filter, and their checks."""

import equinox as eqx
import numpy as np
from jaxtyping import Inexact

from .._base.engine import xp
from .._base.linalg import adjoint, eigh, root
from .._base.precision import Array, epsilon
from .._base.reporting import refused_if
from .._base.trees import stop_gradient
from .._sampling.tables import Table


def require_square(shape: tuple[int, ...], size: int, name: str) -> None:
    if shape not in ((size, size), (1, 1)):
        raise ValueError(
            f"{name} has shape {shape}, but must be {(size, size)} or a number."
        )


def grown(weight: Array, size: int) -> Array:
    """A number as that multiple of the identity."""
    return weight if weight.shape[-2:] == (size, size) else weight * np.eye(size)


def positive(
    weights: Inexact[Array, "... n n"], name: str, definite: bool = False
) -> Inexact[Array, "... n n"]:
    """`weights`, if `D⁻¹ W D⁻¹ ⪰ 0` for `D² = diag W`, so that units don't matter."""
    known = stop_gradient(weights)
    sizes = root(xp.abs(known.diagonal(0, -2, -1)))
    sizes = xp.where(sizes > 0, sizes, 1.0)
    known = known / (sizes[..., None] * sizes[..., None, :])
    least, slack = eigh(known)[0].min(initial=1.0), epsilon() ** 0.5
    wrong = (least <= 10 * epsilon()) if definite else (least < -slack)
    wrong |= xp.abs(known - adjoint(known)).max(initial=0.0) > slack
    kind = "definite" if definite else "semidefinite"
    return refused_if(weights, wrong, f"{name} must be symmetric and positive {kind}.")


class Grown(eqx.Module):
    """A table of weights, each `grown` to `size`."""

    weight: Table
    size: int = eqx.field(static=True)

    def __call__(self, times: Array) -> Array:
        return grown(self.weight(times), self.size)
