"""The gradient of the least error, by the envelope theorem.

At an optimum `J` does not change with the reduced model, so Theorem 1 for the full
system is the whole gradient. A model that is only nearly optimal leaves a first-order
term, which outweighs the gradient of a small error. Most of it goes if the bases are
held fixed instead: `dAr = Wᵀ dA V`, `dBr = Wᵀ dB` and `dCr = dC V`.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from ..._differentiation import with_derivative, with_gradient
from ..._engine import frozen, to_engine, working_on
from ..._linalg import ratio, root
from ..._propagation.dense.theorem_one import Sensitivity
from ..._propagation.dense.traced_gradient import gradient_on_grid
from ..._propagation.plain_gradient import (
    Share,
    add_theorem_one,
    pull_back_to,
    share_of_part,
)
from ..._propagation.sparse.subspace import StandIn
from ..._sampling.cellwise import following_jumps
from ..._sampling.dynamics import Dynamics, to_dense
from ..._sampling.error_system import state_slices
from ..._sampling.tables import Table
from ..._systems.algebra import Product, Transpose
from ..._systems.coefficients import Layout, replace
from ..._systems.spline import splines_through
from ..._systems.system import LTVSystem
from ..reducer import Model, Outcome
from .problem import dynamics_of

# The gaps allowed in each step. The model's distance from the optimum matters more.
_RTOL = np.array([1e-3, 1e-3])


def plain_gradients(
    outcome: Outcome, found: StandIn, system: LTVSystem, wanted: LTVSystem
) -> tuple[PyTree, PyTree]:
    """Of the norm and of the error, where every value is known."""
    with working_on((), 0):
        full, model = to_engine((found.dense.dynamics, outcome.model))
        parts = full, dynamics_of(model, outcome.nodes, full)
        V, W = splines_through(outcome.nodes, (model.V, model.W))
        above, below = state_slices(parts)

        def held(found: Sensitivity, times: np.ndarray) -> Sensitivity:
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

        def held_ends(start: np.ndarray, end: np.ndarray) -> tuple[Any, Any]:
            return start[above] + model.W[0] @ start[below], end[above] - model.V[
                -1
            ] @ end[below]

        norm, error = (pull_back_to(system, wanted, found) for _ in range(2))
        shares = [
            share_of_part(norm, parts[:1], 0),
            Share(error, below.stop, held, held_ends),
        ]
        sizes = np.array([outcome.norm, outcome.error], float)
        add_theorem_one(parts, shares, _RTOL, sizes**2, [outcome.nodes])
        by_norm, by_error = (
            jax.tree.map(functools.partial(np.multiply, slope), each.sums)
            for slope, each in zip(ratio(0.5, sizes), (norm, error), strict=True)
        )
        return by_norm, by_error


def with_traced_gradients(outcome: Outcome, system: LTVSystem) -> Outcome:
    """`outcome` was found for `system` held still. Its norm and error now move."""
    given = system, outcome.dynamics, outcome.nodes
    return outcome._replace(
        norm=with_derivative(
            outcome.norm, _moving, outcome.norm, *given, None, order=1, lazily=True
        ),
        error=with_derivative(
            outcome.error, _moving, outcome.error, *given, outcome.model, order=1
        ),
    )


def _moving(
    size: Scalar, system: LTVSystem, full: Dynamics, nodes: Array, model: Model | None
) -> Scalar:
    """The norm, or the error of `model`. `full` is the system as it was read."""
    size, full, nodes, model = frozen((size, full, jax.numpy.asarray(nodes), model))
    varied = to_dense(system).dynamics
    if len(varied.stops):
        varied = replace(varied, stops=following_jumps((varied,), nodes))
    parts, all_varied = (full,), (varied,)
    if model is not None:
        parts += (dynamics_of(model, nodes, full, scaled=False),)
        all_varied += (_on_held_bases(varied, model, nodes),)

    return root(with_gradient(size**2, _gradient, (parts, all_varied, nodes)))


def _gradient(inputs: tuple, wanted: tuple) -> PyTree:
    parts, varied, nodes = frozen(inputs)
    return gradient_on_grid(parts, varied, wanted[1], nodes)


def _on_held_bases(full: Dynamics, model: Model, nodes: Array) -> Dynamics:
    """`Wᵀ A V`, `Wᵀ B` and `C V`, whose derivatives are those of the reduced model."""

    def times(left: Table, right: Table) -> Table:
        return Product((left, right), Layout(()))

    V, W = splines_through(nodes, (model.V, model.W))
    test = Transpose((W,), Layout(()))
    return replace(
        full,
        A=times(test, times(full.A, V)),
        B=times(test, full.B),
        C=times(full.C, V),
        start=model.W[0].T @ full.start,
        end=model.V[-1].T @ full.end,
        stops=np.zeros(0),
    )
