"""Keeping a constant reduced model where rounding does not stop its descent."""

import math

import jax.numpy as jnp

from ..._base.exponential import exponential
from ..._base.precision import Array, epsilon
from ..._base.spectral import matrix_sign
from ..._base.trees import select, stop_gradient
from ..._cells.constant import factored_span
from ..._sequences.balancing import balanced
from .problem import ConstantProblem, Matrices

# The share of the digits that a pole may cost by outgrowing the system.
_DIGITS = 0.55


def well_conditioned(problem: ConstantProblem, model: Matrices) -> Matrices:
    """The model in balanced coordinates, with its runaway poles turned round."""
    length, levels = problem.reachability.length, problem.reachability.levels
    limit = problem.reachability.growth - _DIGITS * math.log(epsilon())
    model = _mirrored(model, length, limit)
    L, R = (
        factored_span(side.A, side.B, length, levels, integral=False).L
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
    projector = (identity + matrix_sign(A - limit * identity)) / 2
    projector = jnp.where(jnp.trace(projector) > 0.5, projector, 0.0)
    halfway = exponential(A @ projector / 2, 24)
    return Matrices(
        model.A - 2 * model.A @ projector, halfway @ model.B, model.C @ halfway
    )
