"""The gradient of the least error, by the envelope theorem.

At an optimum `J` does not change with the reduced model, so Theorem 1 for the full
system is the whole gradient. A model that is only nearly optimal leaves a first-order
term. Two things shrink it: a few steps of momentum TSIA, and holding the bases fixed in
place of the model, so that `dAr = Wᵀ dA V`, `dBr = Wᵀ dB` and `dCr = dC V`.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._base import tolerances
from ..._base.engine import to_engine, working_on
from ..._base.linalg import ratio, trapezoid_weights
from ..._base.precision import Array
from ..._base.results import warn
from ..._cells.grid import beside_jumps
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
from ..._systems.spline import splines_through
from ..._systems.system import LTVSystem
from ..reducer import Model, Outcome
from ..sampled_problem import Gramians
from .polish import MomentumTSIA
from .problem import Problem, dynamics_of

# The gaps allowed in the squared norm and error, which are known no better than this.
_RTOL = np.array([tolerances.REDUCED_NORM, tolerances.REDUCED_ERROR])
# The steps after which the gradient is compared with the one before.
_COMPARED = 2, 4, 8, 16, 24, 32, 48, 64
# Up to this many states, differentiating the iteration takes seconds once compiled.
_SMALL = 32
_UNSETTLED = (
    "The gradient of the reduction's error did not settle, and may be off by more than "
    "2 %. Pass a grid ts, or differentiate h2_error with the model held fixed."
)
# The term that is left grows against the gradient as the error falls. Below this
# relative error it can pass a hundredth, and the iteration is differentiated instead.
_LEAST_ERROR = 1e-2
# How far the gradient may move between two iterates: as a share of itself, and, for a
# parameter that hardly matters, of the error.
_DRIFT, _NEGLIGIBLE = 1e-2, 2e-4
_Iterate = tuple[Model, Gramians]


def envelope_holds(outcome: Outcome) -> bool:
    return bool(outcome.error >= _LEAST_ERROR * outcome.norm)


def plain_gradients(
    outcome: Outcome, found: Projection, system: LTVSystem, wanted: LTVSystem
) -> tuple[PyTree, PyTree] | None:
    """Of the norm and of the error, once the error's agrees between two iterates.

    If it doesn't at first, a small system is better served by differentiating its
    iteration, and gets `None`. A larger one goes on iterating.
    """
    with working_on():
        problem, model = to_engine((outcome.problem, outcome.model))
        iterates = _iterates(problem, model)
        before, last = next(iterates), next(iterates)
        model = last[0]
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

        norm = pull_back_to(system, wanted, found)
        error, blank = copy.copy(norm), copy.copy(norm)
        shares = [
            share_of_part(norm, parts[:1], 0),
            Share(error, below.stop, held, held_ends),
        ]
        sizes = np.array([outcome.norm, outcome.error], float)
        add_theorem_one(parts, shares, _RTOL, sizes**2, [problem.nodes])
        slopes, values = ratio(0.5, sizes), eqx.filter(system, wanted)
        by_norm, by_error = _scaled(norm, slopes[0]), _scaled(error, slopes[1])
        allowed = _DRIFT * _effect(by_error, values) + _NEGLIGIBLE * sizes[1]
        drift = _scaled(_change(blank, problem, before, last), slopes[1])
        while _effect(drift, values) > allowed:
            if full.order <= _SMALL:
                return None
            if (later := next(iterates, None)) is None:
                warn(_UNSETTLED)
                break
            drift, last = (
                _scaled(_change(blank, problem, last, later), slopes[1]),
                later,
            )
            by_error = jax.tree.map(np.add, by_error, drift)
    return by_norm, by_error


def _scaled(found: PullBack, factor: Array) -> PyTree:
    return jax.tree.map(lambda x: factor * x, found.sums)


def _iterates(problem: Problem, model: Model) -> Iterator[_Iterate]:
    polish = MomentumTSIA(_COMPARED[-1], 1, 0.0)
    state = polish.init(problem, model)
    for step in range(1, _COMPARED[-1] + 1):
        state = polish.step(problem, state)
        if step in _COMPARED:
            yield state.last.model, state.gramians


def _change(blank: PullBack, problem: Problem, *iterates: _Iterate) -> PullBack:
    """How `dJ` differs between two models, by the trapezoidal rule at the nodes.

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
    sums = copy.copy(blank)
    sums.add(times, *(weights * (b - a) for a, b in zip(before, after, strict=True)))
    return sums


def _effect(gradient: PyTree, values: PyTree) -> float:
    """The length of a gradient in relative changes, or absolute ones from all zero."""
    pairs = zip(*map(jax.tree.leaves, (gradient, values)), strict=True)
    return math.hypot(*(np.linalg.norm(g * x if np.any(x) else g) for g, x in pairs))
