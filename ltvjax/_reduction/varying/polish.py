"""Momentum TSIA, which polishes a model that is already good. Plain calls only.

The last model's coordinates are smooth, so `X Pr⁻¹` needs no smoothing, only holding
where `Pr` is weak. Bare steps creep, or else make the model unstable. So they have
momentum, and one that raises the trace formula at the nodes is taken back.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.engine import xp
from ..._base.linalg import beside, inverse, trapezoid_weights
from ..._base.precision import Array, Scalar
from ..._cells.grid import beside_jumps
from ..._cells.roughness import roughness
from ..._sampling.dynamics import Dynamics
from ..._sequences.error import excess_of
from ..._sequences.error import overlap as overlap_of
from ..._sequences.periodic import closed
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


class _State(NamedTuple):
    """`pace` is the share of a step that is taken, and `brakes` that at each node.

    `observed` is the system `_at_nodes`, and `energy` its squared norm.
    """

    last: _Trial
    gramians: Gramians
    record: Record
    observed: Sequence
    energy: Scalar
    pace: float
    brakes: Float[np.ndarray, " nodes"]


class MomentumTSIA(Iteration):
    def init(self, problem: Problem, start: Model) -> _State:
        times = beside_jumps(problem.nodes, problem.dynamics.resolution)
        sequence, C = problem.sequence, problem.dynamics.C(times[:, None])[:, 0]
        full = _at_nodes(problem, sequence._replace(end=problem.dynamics.end), C)
        energy, first = overlap_of(full, full), _Trial.of(problem, start)
        gramians, record = _assessed(problem, full, energy, first)
        return _State(first, gramians, record, full, energy, 1.0, np.ones(len(times)))

    def step(self, problem: Problem, state: _State) -> _State:
        trial, brakes = _smooth_trial(problem, state)
        if trial is not None:
            gramians, record = _assessed(problem, state.observed, state.energy, trial)
            if 0 <= record.cost < state.record.cost:
                pace = min(_RECOVERY * state.pace, 1.0)
                known = state.observed, state.energy
                return _State(trial, gramians, record, *known, pace, brakes)
        # After a rejected step the momentum is reset; after a second, the step
        # is halved.
        pace = state.pace / (1 if state.last.changes else 2)
        still = state.last._replace(changes=None)
        return state._replace(last=still, pace=pace, brakes=brakes)

    def finish(self, problem: Problem, state: _State) -> Model:
        return state.last.model


def _at_nodes(problem: Problem, sequence: Sequence, C: Array) -> Sequence:
    """The sequence with its outputs read only at the nodes, by the trapezoidal rule.

    Its trace formula `Σ w tr(C P Cᵀ)` then sees modes that are faster than a cell.
    """
    H = np.sqrt(trapezoid_weights(np.diff(problem.nodes)))[:, None, None] * C.mT
    return sequence._replace(H=H[:-1], end=beside(H[-1], sequence.end))


def _assessed(
    problem: Problem, observed: Sequence, energy: Scalar, trial: _Trial
) -> tuple[Gramians, Record]:
    reduced = problem.sampled(trial.dynamics)
    gramians = Gramians.between(problem.sequence, reduced, problem.monodromy)
    reduced = _at_nodes(problem, reduced, trial.model.C[::KNOTS_PER_CELL])
    cost = energy + excess_of(observed, reduced, gramians.X, gramians.Pr)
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
        changes = changes if problem.monodromy is None else closed(changes)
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
    if problem.monodromy is None:
        # A Gramian vanishes at each end, where the basis follows its neighbour.
        steps = [xp.concatenate([x[1:2], x[1:-1], x[-2:-1]]) for x in steps]
    changes = zip(steps, state.last.changes or (0, 0), strict=True)
    return [step + _MOMENTUM * before for step, before in changes]


def _blurred(change: Array, nodes: Array) -> Array:
    """At a jump both copies of the node get one change, so the state never jumps."""
    widths, bends = xp.diff(nodes), xp.diff(change, 2, axis=0)
    free = ((widths[:-1] > 0) & (widths[1:] > 0))[:, None, None]
    change = change + _SHARED * xp.pad(bends * free, ((1, 1), (0, 0), (0, 0)))
    return change[xp.searchsorted(nodes, nodes)]
