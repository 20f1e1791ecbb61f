"""Momentum TSIA, which polishes a model that is already good. Plain calls only.

The last model's coordinates are smooth, so `X Pr⁻¹` needs no smoothing, only holding
where `Pr` is weak. Bare steps creep, or else leap into instability. So they have
momentum, and one that raises the trace formula at the nodes is taken back.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.engine import xp
from ..._base.linalg import inverse, trapezoid_weights
from ..._base.precision import Array, Scalar
from ..._cells.grid import beside_jumps
from ..._cells.roughness import roughness
from ..._sampling.dynamics import Dynamics
from ..._sequences.gramians import cross_gramian
from ..._sequences.sequence import Sequence
from ..iteration import Iteration, Record
from ..reducer import Model
from ..sampled_problem import Gramians
from .problem import Problem
from .projection import KNOTS_PER_CELL, overlap

# A direction this far below the best one left out keeps the basis that it has.
_WEAK = 0.2
# The share of the last change that is made again, and the regrowth of a cut pace.
_MOMENTUM, _RECOVERY = 0.8, 1.2
# A cell may grow this rough at once, then by a tenth a step up to the second figure.
# Past that, the trace formula at the nodes no longer sees the harm.
_ROUGH, _ROUGHEST, _TRIES = 0.3, 1.0, 4
# What is left of the change at the eight nodes round a cell that grew too rough.
_BRAKING = 0.25 ** np.array([0.3, 0.7, 1, 1, 1, 1, 0.7, 0.3])
# The share of each neighbour in a node's change, which damps zigzags.
_SHARED = 0.2


class _Trial(NamedTuple):
    """A model, the changes of `V` and `W` that led to it, and its cells' roughness."""

    model: Model
    dynamics: Dynamics
    changes: tuple[Array, Array] | None
    roughness: Float[np.ndarray, " cells"]

    @classmethod
    def of(cls, problem: Problem, model: Model, changes: Any = None) -> "_Trial":
        dynamics = problem.reduced(model)
        return cls(model, dynamics, changes, roughness(dynamics, problem.nodes))


class Traces(NamedTuple):
    """The trace formula for the error, summed with `weights` at a sequence's nodes."""

    times: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    C: Float[Array, "nodes p n"]
    end: Float[Array, "n final"]
    energy: Scalar

    @classmethod
    def of(
        cls, full: Dynamics, sequence: Sequence, nodes: Array, weights: Array
    ) -> "Traces":
        times = beside_jumps(nodes, full.resolution)
        C, P = full.C(times[:, None])[:, 0], cross_gramian(sequence, sequence)
        energy = (
            weights @ ((C @ P) * C).sum((1, 2)) + ((P[-1] @ full.end) * full.end).sum()
        )
        return cls(times, weights, C, full.end, energy)

    def error(self, gramians: Gramians, Cr: Array, end: Array) -> Scalar:
        """`J = ‖h‖² + ∫ tr(Cr Pr Crᵀ − 2 C X Crᵀ) dt`, and the final outputs' term."""
        X, _, Pr, _ = gramians
        powers = ((Cr @ Pr - 2 * self.C @ X) * Cr).sum((1, 2))
        final = ((Pr[-1] @ end - 2 * X[-1].T @ self.end) * end).sum()
        return self.energy + self.weights @ powers + final


class _State(NamedTuple):
    """`pace` is the share of a step that is taken, and `brakes` that at each node."""

    last: _Trial
    gramians: Gramians
    record: Record
    traces: Traces
    pace: float
    brakes: Float[np.ndarray, " nodes"]


class MomentumTSIA(Iteration):
    def init(self, problem: Problem, start: Model) -> _State:
        weights = trapezoid_weights(np.diff(problem.nodes))
        traces = Traces.of(problem.dynamics, problem.sequence, problem.nodes, weights)
        gramians, record = _assessed(
            problem, traces, first := _Trial.of(problem, start)
        )
        return _State(first, gramians, record, traces, 1.0, np.ones(len(weights)))

    def step(self, problem: Problem, state: _State) -> _State:
        trial, brakes = _smooth_trial(problem, state)
        if trial is not None:
            gramians, record = _assessed(problem, state.traces, trial)
            if 0 <= record.cost < state.record.cost:
                pace = min(_RECOVERY * state.pace, 1.0)
                return _State(trial, gramians, record, state.traces, pace, brakes)
        # After a rejected step the momentum is reset; after a second, the step
        # is halved.
        pace = state.pace / (1 if state.last.changes else 2)
        still = state.last._replace(changes=None)
        return state._replace(last=still, pace=pace, brakes=brakes)

    def finish(self, problem: Problem, state: _State) -> Model:
        return state.last.model


def _assessed(
    problem: Problem, traces: Traces, trial: _Trial
) -> tuple[Gramians, Record]:
    gramians, model = problem.gramians_against(trial.dynamics), trial.model
    cost = traces.error(gramians, model.C[::KNOTS_PER_CELL], model.end)
    return gramians, Record(cost, {})


def _smooth_trial(problem: Problem, state: _State) -> tuple[_Trial | None, np.ndarray]:
    """The next model, braked wherever it would grow rough, and those brakes."""
    last, brakes = state.last, np.minimum(_RECOVERY * state.brakes, 1.0)
    wanted = _wanted(problem, state)
    allowed = np.clip(
        1.1 * last.roughness, _ROUGH, np.maximum(_ROUGHEST, 1.01 * last.roughness)
    )
    for _ in range(_TRIES):
        changes = [_blurred(x * brakes[:, None, None], problem.nodes) for x in wanted]
        V, W = last.model.V + changes[0], last.model.W + changes[1]
        model = problem.projected(V, W @ inverse(overlap(V, W)).mT)
        trial = _Trial.of(problem, model, tuple(changes))
        if not (spoilt := ~(trial.roughness <= allowed)).any():
            return trial, brakes
        braking = np.exp(np.convolve(spoilt, np.log(_BRAKING))[3:-3])
        brakes = brakes * np.maximum(braking, _BRAKING.min())
    return None, brakes


def _wanted(problem: Problem, state: _State) -> list[Array]:
    """The changes of `V` and `W` toward Theorem 2's, with their momentum.

    `ΔV = (X − V Pr) Qr (Pr Qr + ε)⁻¹` is `X Pr⁻¹ − V` wherever the state matters.
    """
    (X, Y, Pr, Qr), V, W = state.gramians, state.last.model.V, state.last.model.W
    floor = (_WEAK * problem.left_out / state.pace) ** 2 * np.eye(V.shape[-1])
    damping = state.pace * inverse(Pr @ Qr + floor)
    steps = (X - V @ Pr) @ Qr @ damping, (Y - W @ Qr) @ Pr @ damping.mT
    # A Gramian vanishes at each end, where the basis follows its neighbour.
    return [
        xp.concatenate([step[1:2], step[1:-1], step[-2:-1]]) + _MOMENTUM * before
        for step, before in zip(steps, state.last.changes or (0, 0), strict=True)
    ]


def _blurred(change: Array, nodes: Array) -> Array:
    """At a jump both copies of the node get one change, so the state never jumps."""
    widths, bends = xp.diff(nodes), xp.diff(change, 2, axis=0)
    free = ((widths[:-1] > 0) & (widths[1:] > 0))[:, None, None]
    change = change + _SHARED * xp.pad(bends * free, ((1, 1), (0, 0), (0, 0)))
    return change[xp.searchsorted(nodes, nodes)]
