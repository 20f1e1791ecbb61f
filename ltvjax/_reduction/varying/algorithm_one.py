"""The paper's Algorithm 1, on the continuous reduced model."""

from typing import NamedTuple

import equinox as eqx

from ..._base.linalg import svd
from ..._base.trees import stop_gradient
from ..._cells.grid import beside_jumps
from ..._cells.rules import Rule
from ..._h2.theorem_one import theorem_one
from ..._h2.two_grids import on_grid
from ..._sequences.sequence import square
from ..iteration import Iteration, Record
from ..reducer import Model
from ..sampled_problem import Gramians, Start
from .problem import Problem


class _State(NamedTuple):
    model: Model
    gramians: Gramians
    record: Record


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
        problem, parts, fixed = stop_gradient(
            (problem, (problem.dynamics, problem.reduced(model)), gramians)
        )
        times = beside_jumps(problem.nodes, problem.dynamics.resolution)
        peaks = [svd(square(x))[1].max() for x in theorem_one(*parts, times, *fixed)]
        rule = Rule.of(max(problem.rule.depth, 1), 3, problem.rule.moments + 1)
        cost = on_grid(parts, problem.nodes, rule).energies[1]
        details = dict(zip(("DerAr", "DerBr", "DerCr"), peaks, strict=True))
        return _State(model, gramians, Record(cost, details))  # pyright: ignore[reportArgumentType]
