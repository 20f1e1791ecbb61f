"""The paper's Algorithm 1, on the continuous reduced model."""

from typing import NamedTuple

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
_WEAK = 0.2
# The share of the last change that is made again, and the regrowth of a cut pace.
_MOMENTUM, _RECOVERY = 0.8, 1.2


class _State(NamedTuple):
    model: Model
    gramians: Gramians
    record: Record


class _Descent(NamedTuple):
    """`drift` is the last change of `V` and `W`, and `pace` the share of a step."""

    model: Model
    gramians: Gramians
    record: Record
    traces: Traces
    drift: tuple[Array, Array] | None = None
    pace: float = 1.0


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
    holding where `Pr` is weak. Its steps creep, or else leap into instability. So they
    have momentum, and the trace formula at the nodes takes back any that does harm.
    This runs only in plain calls.
    """

    def init(self, problem: Problem, start: Start) -> _Descent:
        widths = xp.diff(problem.nodes)
        weights = (xp.append(widths, 0) + xp.append(0, widths)) / 2
        traces = Traces.of(problem.dynamics, problem.sequence, problem.nodes, weights)
        return self._state(problem, start.model, traces)

    def step(self, problem: Problem, state: _Descent) -> _Descent:
        (X, Y, Pr, Qr), V, W = state.gramians, state.model.V, state.model.W
        floor = (_WEAK * problem.left_out / state.pace) ** 2 * np.eye(V.shape[-1])
        damping = state.pace * inverse(Pr @ Qr + floor)
        drift = state.drift or (0.0, 0.0)
        dV = _to_the_ends((X - V @ Pr) @ Qr @ damping) + _MOMENTUM * drift[0]
        dW = _to_the_ends((Y - W @ Qr) @ Pr @ damping.mT) + _MOMENTUM * drift[1]
        V, W = V + dV, W + dW
        model = problem.projected(V, W @ inverse(overlap(V, W)).mT)
        tried = self._state(problem, model, state.traces)
        if 0 <= tried.record.cost < state.record.cost:
            return tried._replace(drift=(dV, dW), pace=min(_RECOVERY * state.pace, 1.0))
        return state._replace(drift=None, pace=state.pace / (1 if state.drift else 2))

    def finish(self, problem: Problem, state: _Descent) -> Model:
        return state.model

    def _state(self, problem: Problem, model: Model, traces: Traces) -> _Descent:
        gramians = problem.gramians(model)
        cost = traces.error(gramians, model.C[::KNOTS_PER_CELL], model.end)
        return _Descent(model, gramians, Record(cost, {}), traces)


def _to_the_ends(change: Array) -> Array:
    """A Gramian vanishes at each end, where the basis follows its neighbour."""
    return xp.concatenate([change[1:2], change[1:-1], change[-2:-1]])
