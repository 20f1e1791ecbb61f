"""The paper's Algorithm 1, on the continuous reduced model."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..._analysis.derivatives import theorem_one
from ..._engine import frozen, xp
from ..._linalg import inverse, svd
from ..._propagation.dense.grid import beside_jumps
from ..._propagation.dense.measuring import on_grid
from ..._propagation.dense.rules import Rule
from ..._sequences.sequence import square
from ..iteration import Iteration, Record
from ..reducer import Model
from ..sampled_problem import Gramians, Start
from .problem import Problem, Traces
from .projection import KNOTS_PER_CELL, overlap

# A direction this far below the best one left out keeps the basis that it has.
_WEAK = 0.03


class _State(NamedTuple):
    model: Model
    gramians: Gramians
    record: Record
    traces: Any = None


class AlgorithmOne(Iteration):
    """Updates both bases at once, from the Gramians of the last model.

    The printed update assumes `WᵀV = I`, which holds only at the fixed point.
    """

    normalise: bool = eqx.field(static=True)

    def init(self, problem: Problem, start: Start) -> _State:
        return self._state(problem, start.model)

    def step(self, problem: Problem, state: _State) -> _State:
        if self.normalise:
            return self._state(problem, *problem.realised(state.gramians.bases()))
        V, W = state.gramians.quotients()
        return self._state(problem, problem.projected(V, W, normalise=False))

    def finish(self, problem: Problem, state: _State) -> Model:
        return state.model

    def _state(self, problem: Problem, model: Model) -> _State:
        gramians = problem.gramians(model)
        problem, parts, fixed = frozen(
            (problem, (problem.dynamics, problem.reduced(model)), gramians)
        )
        times = beside_jumps(problem.nodes, problem.dynamics.resolution)
        peaks = [svd(square(x))[1].max() for x in theorem_one(*parts, times, *fixed)]
        rule = Rule.of(max(problem.rule.depth, 1), 3, problem.rule.moments + 1)
        cost = on_grid(parts, problem.nodes, rule).energies[1]
        details = dict(zip(("DerAr", "DerBr", "DerCr"), peaks, strict=True))
        return _State(model, gramians, Record(cost, details))  # pyright: ignore[reportArgumentType]


class Polish(Iteration):
    """Algorithm 1 from a model that is already good, which makes a step far cheaper.

    The last model's coordinates are smooth, so `X Pr⁻¹` needs no smoothing, only
    holding where `Pr` is weak. The trace formula at the nodes steers it.
    """

    def init(self, problem: Problem, start: Start) -> _State:
        widths = xp.diff(problem.nodes)
        weights = (xp.append(widths, 0) + xp.append(0, widths)) / 2
        traces = Traces.of(problem.dynamics, problem.sequence, problem.nodes, weights)
        return self._state(problem, start.model, traces)

    def step(self, problem: Problem, state: _State) -> _State:
        (X, Y, Pr, Qr), V, W = state.gramians, state.model.V, state.model.W
        floor = (_WEAK * problem.left_out) ** 2 * np.eye(V.shape[-1])
        damping = inverse(Pr @ Qr + floor)
        V = V + _to_the_ends((X - V @ Pr) @ Qr @ damping)
        W = W + _to_the_ends((Y - W @ Qr) @ Pr @ damping.mT)
        W = W @ inverse(overlap(V, W)).mT
        return self._state(problem, problem.projected(V, W), state.traces)

    def finish(self, problem: Problem, state: _State) -> Model:
        return state.model

    def _state(self, problem: Problem, model: Model, traces: Traces) -> _State:
        gramians = problem.gramians(model)
        cost = traces.error(gramians, model.C[::KNOTS_PER_CELL], model.end)
        return _State(model, gramians, Record(cost, {}), traces)


def _to_the_ends(change: Array) -> Array:
    """A Gramian vanishes at each end, where the basis follows its neighbour."""
    return xp.concatenate([change[1:2], change[1:-1], change[-2:-1]])
