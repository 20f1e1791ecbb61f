"""Keeping a constant reduced model where rounding does not stop its descent."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._base.linalg import inverse
from ..._base.precision import Array, epsilon
from ..._base.trees import select, stop_gradient
from ..._cells.doubling import doubled, exponential
from ..._sequences.balancing import balanced
from .problem import ConstantProblem, Matrices

# The share of the digits that a pole may cost by outgrowing the system.
_DIGITS = 0.55
_SIGN_STEPS = 40


def well_conditioned(problem: ConstantProblem, model: Matrices) -> Matrices:
    """The model in balanced coordinates, with its runaway poles turned round."""
    length, levels = (
        2 * problem.reachability.widths[-1],
        len(problem.reachability.widths),
    )
    limit = problem.reachability.growth - _DIGITS * math.log(epsilon())
    model = _mirrored(model, length, limit)
    L, R = (
        doubled(side.A, side.B, length, levels, integral=False).L
        for side in stop_gradient((model, model.dual()))
    )
    pair = balanced(L, R)
    negligible = epsilon() ** 0.75 * pair.sigma.max()
    # A state that is too weak to balance now may be needed later.
    regular = jnp.all(pair.sigma > negligible)
    return select(regular, model.projected(*pair.biorthogonal(negligible)), model)


def _mirrored(model: Matrices, length: Array, limit: Array) -> Matrices:
    """Reverse in time the modes that grow by more than `exp(limit)`.

    A spare pole can run off to fit the last instant of the response, ever more
    sharply, and then no gradient can be resolved. The first instant is as useful.
    """
    A, identity = stop_gradient(model.A) * length, jnp.eye(len(model.A))
    projector = (identity + _sign(A - limit * identity)) / 2
    projector = jnp.where(jnp.trace(projector) > 0.5, projector, 0.0)
    halfway = exponential(A @ projector / 2, 24)
    return Matrices(
        model.A - 2 * model.A @ projector, halfway @ model.B, model.C @ halfway
    )


def _sign(matrix: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Newton's iteration; unlike an eigendecomposition, it runs on any device."""

    def newton(_: Array, S: Array) -> Array:
        undone = inverse(S)
        scale = jnp.sqrt(jnp.linalg.norm(undone) / jnp.linalg.norm(S))
        return (scale * S + undone / scale) / 2

    return jax.lax.fori_loop(0, _SIGN_STEPS, newton, matrix)
