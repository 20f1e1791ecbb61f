"""The weights of a regulator, which are the noises of a filter, and their checks."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Inexact

from .._base.engine import xp
from .._base.linalg import adjoint, beside, eigh, inverse, root, stacked
from .._base.precision import Array, epsilon
from .._base.reporting import refused_if
from .._base.trees import stop_gradient
from .._sampling.tables import Table
from .._systems.algebra import blocks
from .._systems.base import System
from .._systems.coefficients import Coefficient, shape_of
from .._systems.discrete import as_coefficient_of


def require_square(shape: tuple[int, ...], size: int, name: str) -> None:
    if shape not in ((size, size), (1, 1)):
        raise ValueError(
            f"{name} has shape {shape}, but must be {(size, size)} or a number."
        )


def as_weight(system: System, value: Any, name: str, size: int) -> Coefficient:
    """A square coefficient, with a number as that multiple of the identity."""
    weight = as_coefficient_of(system, value, name)
    require_square(shape_of(weight), size, name)
    if shape_of(weight) == (size, size):
        return weight
    return blocks((size, size), *((weight, k, k, 1.0) for k in range(size)))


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


def jointly_positive(
    first: Array, cross: Array, second: Array, names: list[str]
) -> Array:
    """`cross`, if `[first, cross; crossᴴ, second] ⪰ 0`."""
    joint = stacked(beside(first, cross), beside(adjoint(cross), second))
    name = "[{}, N; Nᵀ, {}]".format(*names)
    return positive(joint, name)[..., : first.shape[-1], first.shape[-1] :]


def uncorrelated(A: Array, C: Array, N: Array, V: Array, S: Array) -> tuple[Array, ...]:
    """For noises with the correlation `S`: `A − S V⁻¹ C`, `N − S V⁻¹ Sᴴ` and `S V⁻¹`.

    The first two make a filter without one, and the last adds to its gain.
    """
    share = S @ inverse(V)
    return A - share @ C, N - share @ adjoint(S), share


class Grown(eqx.Module):
    """A table of weights, each `grown` to `size`."""

    weight: Table
    size: int = eqx.field(static=True)

    def __call__(self, times: Array) -> Array:
        return grown(self.weight(times), self.size)
