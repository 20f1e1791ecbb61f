"""The gradient of the least error, by the envelope theorem.

At an optimum `J` does not change with the reduced model, so Theorem 1 for the full
system is the whole gradient. A model that is only nearly optimal leaves a first-order
term. Two things shrink it: a few steps of momentum TSIA, and holding the bases fixed in
place of the model, so that `dAr = Wᵀ dA V`, `dBr = Wᵀ dB` and `dCr = dC V`.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..._base import tolerances
from ..._base.engine import to_engine, working_on
from ..._base.linalg import ratio, squares, trapezoid_weights
from ..._base.precision import Array
from ..._base.results import warn
from ..._base.spline import splines_through
from ..._cells.grid import beside_jumps
from ..._cells.rules import DEEP
from ..._h2.plain_gradient import (
    Share,
    add_theorem_one,
    pull_back_to,
    share_of_part,
)
from ..._h2.pull_back import PullBack
from ..._h2.theorem_one import Sensitivity, theorem_one
from ..._projection.subspace import Projection
from ..._sampling.error_system import state_slices
from ..._systems.system import LTVSystem
from ..reducer import Model, Outcome, error_floor
from ..sampled_problem import Gramians
from .polish import MomentumTSIA
from .problem import Problem, dynamics_of
from .small_errors import extrapolated_slopes

# The gaps allowed in the squared norm and error, which are known no better than this.
_RTOL = np.array([tolerances.REDUCED_NORM, tolerances.REDUCED_ERROR])
# The steps after which the gradient is compared with the one before.
_COMPARED = 2, 4, 8, 16, 24, 32, 48, 64
# A model is at its optimum if even this share of a step does not improve it.
_STILL = 0.05
_UNSETTLED = (
    "The gradient of the reduction's error did not settle, and may be off by more than "
    "2 %. Pass a grid ts, or differentiate h2_error with the model held fixed."
)
# The term that is left grows against the gradient as the error falls. Below this
# relative error momentum TSIA can stall before it is gone, and `small_errors` is used.
_SMALL_ERROR = 1e-3
# How far the gradient may move between two iterates: as a share of itself, and, for a
# parameter that hardly matters, of the error.
_DRIFT, _NEGLIGIBLE = 1e-2, 2e-4
_Iterate = tuple[Model, Gramians]


def plain_gradients(
    outcome: Outcome, found: Projection, system: LTVSystem, wanted: LTVSystem
) -> tuple[PyTree, PyTree]:
    """Of the norm and of the error, once the error's agrees between two estimates."""
    with working_on():
        problem, model = to_engine((outcome.problem, outcome.model))
        full = to_engine(found.dense.dynamics)
        norm = pull_back_to(system, wanted, found)
        blank, own = copy.copy(norm), share_of_part(norm, (full,), 0)
        sizes = np.array([outcome.norm, outcome.error], float)
        if sizes[1] < _SMALL_ERROR * sizes[0]:
            add_theorem_one((full,), [own], _RTOL[:1], sizes[:1] ** 2, [problem.nodes])
            estimates = extrapolated_slopes(blank, problem, model.W)
            if problem.rule.depth >= DEEP:
                # They never settle if the error lies in modes far faster than a cell.
                later = _by_momentum(blank, [], problem, model, sizes)
                estimates = itertools.chain(estimates, later)
        else:
            estimates = _by_momentum(blank, [own], problem, model, sizes)
        slopes, values = ratio(0.5, sizes), eqx.filter(system, wanted)
        # An error below the floor is known only to its order of magnitude.
        floor = error_floor() * sizes[0]
        negligible = _NEGLIGIBLE * sizes[1] if sizes[1] > floor else floor
        by_error = _scaled(next(estimates), slopes[1])
        for estimate in estimates:
            before, by_error = by_error, _scaled(estimate, slopes[1])
            drift = _effect(jax.tree.map(np.subtract, by_error, before), values)
            if (drift <= _DRIFT * _effect(by_error, values) + negligible).all():
                break
        else:
            warn(_UNSETTLED)
        return _scaled(norm.sums, slopes[0]), by_error


def _by_momentum(
    blank: PullBack, more: list[Share], problem: Problem, model: Model, sizes: Array
) -> Iterator[PyTree]:
    """`dJ` at ever later iterates. `more` shares are summed on the way."""
    iterates = _iterates(problem, model)
    before, last = next(iterates), next(iterates)
    model, full = last[0], problem.dynamics
    parts = full, dynamics_of(model, problem.nodes, full)
    V, W = splines_through(problem.nodes, (model.V, model.W))
    above, below = state_slices(parts)

    def held(found: Sensitivity, times: Array) -> Sensitivity:
        own, reduced = found.block(above), found.block(below, -1)
        left, right = W(times), V(times).mT
        return Sensitivity(
            own.A + left @ reduced.A @ right,
            own.B + left @ reduced.B,
            own.C + reduced.C @ right,
        )

    def held_ends(start: Array, end: Array) -> tuple[Any, Any]:
        lifted = model.W[0] @ start[below], model.V[-1] @ end[below]
        return start[above] + lifted[0], end[above] - lifted[1]

    error = Share(copy.copy(blank), below.stop, held, held_ends)
    add_theorem_one(parts, [*more, error], _RTOL, sizes**2, [problem.nodes])
    yield _changed(error.sums, problem, last, before)
    yield error.sums.sums
    for later in iterates:
        yield _changed(error.sums, problem, last, later)


def _scaled(gradient: PyTree, factor: Array) -> PyTree:
    return jax.tree.map(lambda x: factor * x, gradient)


def _iterates(problem: Problem, model: Model) -> Iterator[_Iterate]:
    """Two that are equal only since some steps were taken back would prove nothing."""
    polish, last = MomentumTSIA(_COMPARED[-1], 1, 0.0), None
    state = polish.init(problem, model)
    for step in range(1, _COMPARED[-1] + 1):
        state = polish.step(problem, state)
        if step in _COMPARED and (state.last.model is not last or state.pace < _STILL):
            yield (last := state.last.model), state.gramians


def _changed(known: PullBack, problem: Problem, *iterates: _Iterate) -> PyTree:
    """The second model's `dJ` from the first's, by the trapezoidal rule at the nodes.

    The terms in `P` and `Q` are the same for both, so neither is needed.
    """
    full, widths = problem.dynamics, np.diff(problem.nodes)
    times = beside_jumps(problem.nodes, full.resolution)

    def integrand(model: Model, gramians: Gramians) -> tuple[Array, ...]:
        (X, Y, _, _), reduced = gramians, problem.reduced(model)
        _, Br, Cr = reduced.at(times)
        A, B, C = theorem_one(full, reduced, times, *gramians)
        V, W = model.V.mT, model.W
        return W @ A @ V - 2 * Y @ X.mT, W @ B - 2 * Y @ Br, C @ V - 2 * Cr @ X.mT

    weights = trapezoid_weights(widths)[:, None, None]
    before, after = (integrand(*each) for each in iterates)
    sums = copy.copy(known)
    sums.add(times, *(weights * (b - a) for a, b in zip(before, after, strict=True)))
    return sums.sums


def _effect(gradient: PyTree, values: PyTree) -> Float[np.ndarray, " 2"]:
    """The gradient's length in changes relative to each entry, and to each array.

    The first does not depend on units. The second also counts entries near zero.
    """

    def squared(g: Array, x: Array) -> np.ndarray:
        largest = np.abs(x).max(initial=0)
        weights = (x, largest) if largest else (1, 1)
        return np.array([squares(g * weight) for weight in weights])

    leaves = map(jax.tree.leaves, (gradient, to_engine(values)))
    return np.sqrt(sum(map(squared, *leaves), np.zeros(2)))
