"""The gradient of the least error, by the envelope theorem.

At an optimum `J` does not change with the reduced model, so Theorem 1 for the full
system is the whole gradient. A model that is only nearly optimal leaves a first-order
term. Two things shrink it: a few steps of Algorithm 1, and holding the bases fixed in
place of the model, so that `dAr = Wᵀ dA V`, `dBr = Wᵀ dB` and `dCr = dC V`.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..._base import tolerances
from ..._base.engine import to_engine, working_on
from ..._base.linalg import ratio
from ..._base.precision import Array
from ..._h2.plain_gradient import (
    Share,
    add_theorem_one,
    pull_back_to,
    share_of_part,
)
from ..._h2.theorem_one import Sensitivity
from ..._projection.subspace import Projection
from ..._sampling.error_system import state_slices
from ..._systems.spline import splines_through
from ..._systems.system import LTVSystem
from ..iteration import iterate
from ..progress import SILENT
from ..reducer import Outcome
from .polish import Polish
from .problem import dynamics_of

# The gaps allowed in the squared norm and error, which are known no better than this.
_RTOL = np.array([tolerances.REDUCED_NORM, tolerances.REDUCED_ERROR])
_STEPS = 4
# The term that is left grows against the gradient as the error falls. Below this
# relative error it can pass a hundredth, and the iteration is differentiated instead.
_LEAST_ERROR = 1e-2


def envelope_holds(outcome: Outcome) -> bool:
    return bool(outcome.error >= _LEAST_ERROR * outcome.norm)


def plain_gradients(
    outcome: Outcome, found: Projection, system: LTVSystem, wanted: LTVSystem
) -> tuple[PyTree, PyTree]:
    """Of the norm and of the error, where every value is known."""
    with working_on((), 0):
        problem, model = to_engine((outcome.problem, outcome.model))
        model, _ = iterate(Polish(_STEPS, _STEPS, 0.0), problem, model, SILENT)
        full = to_engine(found.dense.dynamics)
        parts = full, dynamics_of(model, problem.nodes, full)
        V, W = splines_through(problem.nodes, (model.V, model.W))
        above, below = state_slices(parts)

        def held(found: Sensitivity, times: Array) -> Sensitivity:
            own, reduced, left, right = (
                found.block(above),
                found.block(below, -1),
                W(times),
                V(times).mT,
            )
            return Sensitivity(
                own.A + left @ reduced.A @ right,
                own.B + left @ reduced.B,
                own.C + reduced.C @ right,
            )

        def held_ends(start: Array, end: Array) -> tuple[Any, Any]:
            return start[above] + model.W[0] @ start[below], end[above] - model.V[
                -1
            ] @ end[below]

        norm, error = (pull_back_to(system, wanted, found) for _ in range(2))
        shares = [
            share_of_part(norm, parts[:1], 0),
            Share(error, below.stop, held, held_ends),
        ]
        sizes = np.array([outcome.norm, outcome.error], float)
        add_theorem_one(parts, shares, _RTOL, sizes**2, [problem.nodes])
        by_norm, by_error = (
            jax.tree.map(functools.partial(np.multiply, slope), each.sums)
            for slope, each in zip(ratio(0.5, sizes), (norm, error), strict=True)
        )
        return by_norm, by_error
