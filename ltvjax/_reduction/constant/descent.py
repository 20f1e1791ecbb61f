"""Gradient descent on a constant reduced model."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..._base.doubling import doubled
from ..._base.linalg import eigh, ratio, root
from ..._base.precision import Array, Scalar, epsilon
from ..._base.trees import select, stop_gradient
from ..._cells.constant import first_interval
from ..._sequences.spans import Summed, join_sums
from ..iteration import Iteration
from ..optimiser import Position, begin, descend, with_schedules_at
from .conditioning import well_conditioned
from .problem import ConstantModel, ConstantProblem, ConstantState, Doublings, Matrices

_UPDATES = 10
# Much less than this, and rounding hides the directions that feedback reaches poorly.
_ENTRY_PREFERENCE = 0.03


class ConstantDescent(Iteration):
    """Whitens the error by its Gauss-Newton matrix, descends a little, and repeats.

    The curvature spans as many decades as the squared singular values and rates
    together, which no optimiser copes with unaided. `C` is fitted by least squares
    at every point (Golub and Pereyra, 1973), which straightens the narrow valleys.
    """

    optimiser: Any = eqx.field(static=True)

    uses_autodiff: ClassVar[bool] = True

    def init(self, problem: ConstantProblem, start: ConstantModel) -> ConstantState:
        return ConstantState(start, problem.assess(start.matrices), jnp.int32(0))

    def step(self, problem: ConstantProblem, state: ConstantState) -> ConstantState:
        fixed, unit = stop_gradient((problem, state.record.cost))
        start = well_conditioned(fixed, state.model.matrices)
        matrices = stop_gradient(start)
        centre, unravel = ravel_pytree(matrices)
        axes = _whitening(matrices, fixed.reachability) * root(unit / len(centre))

        def cost(z: Array) -> Scalar:
            value = ratio(fixed.refitted(unravel(centre + axes @ z))[1], unit)
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        def update(
            _: Array, pair: tuple[Position, Position]
        ) -> tuple[Position, Position]:
            position = descend(self.optimiser, cost, pair[0])
            return position, select(position.value < pair[1].value, position, pair[1])

        first = begin(self.optimiser, cost, jnp.zeros_like(centre))
        # The optimiser's moments belong to the old axes, but its schedules go on.
        first = with_schedules_at(first, state.updates)
        _, best = jax.lax.fori_loop(0, _UPDATES, update, (first, first))
        reached = fixed.refitted(unravel(centre + axes @ best.parameters))[0]
        change = stop_gradient(jax.tree.map(jnp.subtract, reached, matrices))
        moved = jax.tree.map(jnp.add, start, change)
        found = self.init(problem, state.model._replace(matrices=moved))
        return found._replace(updates=state.updates + _UPDATES)

    def finish(self, problem: ConstantProblem, state: ConstantState) -> ConstantModel:
        return problem.adopted(state.model.matrices)


def _whitening(matrices: Matrices, doublings: Doublings) -> Float[Array, "k k"]:
    """Directions that each change the response by one unit, at right angles.

    Changes of coordinates leave the response as it is, and get no direction.
    """
    centre, unravel = ravel_pytree(matrices)

    def slope(other: Array) -> Array:
        return jax.grad(
            lambda own: _overlap(unravel(own), unravel(jnp.asarray(other)), doublings)
        )(centre)

    curvature = jax.lax.map(
        lambda axis: jax.jvp(slope, (centre,), (axis,))[1], jnp.eye(len(centre))
    )
    moves, preference = _moves(matrices)
    moves *= preference * ratio(1.0, root(jnp.diag(moves.T @ curvature @ moves)))
    values, vectors = eigh(moves.T @ curvature @ moves)
    values = jnp.where(values > 1e3 * epsilon() * values[-1], values, 0.0)
    return (moves @ vectors * ratio(1.0, root(values)))[:, -len(centre) :]


def _moves(matrices: Matrices) -> tuple[Float[Array, "k j"], Float[Array, " j"]]:
    """Ways to change a model, more than are needed, and how much each is preferred.

    Feedback, `A + B K`, comes before a change of one entry of `A` or `B`. With one
    input it is linear in the characteristic polynomial, so it follows in a straight
    line the valley along which a weak pole travels with the zero that hides it.
    """
    A, B, C = matrices
    feedback = jnp.kron(B, jnp.eye(len(A)))
    feedback = jnp.pad(feedback, ((0, B.size + C.size), (0, 0)))
    entries = jnp.full(A.size + B.size, _ENTRY_PREFERENCE)
    preference = jnp.concatenate([jnp.ones(B.size), entries, jnp.ones(C.size)])
    return jnp.hstack([feedback, jnp.eye(len(feedback))]), preference


def _overlap(first: Matrices, second: Matrices, doublings: Doublings) -> Scalar:
    """The time-limited inner product of two impulse responses."""
    a, b = (first_interval(x.A, x.B, doublings.shortest) for x in (first, second))
    short = Summed((a.X, b.X), a.width, a.L @ b.L.T)
    cross = doubled(short, join_sums, np.arange(doublings.levels))[0].P
    return jnp.sum((first.C @ cross) * second.C)
