"""A plant sampled under each of its schedules, and a reduced model's error over all."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._base.engine import xp
from ..._base.precision import Array, Scalar
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import first_size, graded_grid
from ..._cells.rules import Rule, depth_for, moments_for
from ..._h2.theorem_one import theorem_one
from ..._sampling.dynamics import Dense, Dynamics, to_dense
from ..._sampling.steps import to_sequence
from ..._sampling.tables import Weighted
from ..._sampling.tabulation import interpolation
from ..._sequences.error import excess, overlap, stepped_theorem_one
from ..._sequences.sequence import Sequence
from ..._systems.coefficients import Constant, replace
from ..._systems.lpv import LPVSystem, scheduled
from ..._systems.schedule import with_one
from ..._systems.spline import Pieces
from ..sampled_problem import Gramians
from ..varying.problem import Traces
from .terms import Terms


class Run(eqx.Module):
    """The plant under one schedule. At each node, `signals` are `[1, p]`, and `shares`
    are the node's weight in a sum over time."""

    sequence: Sequence
    signals: Float[Array, "nodes terms"]
    shares: Float[Array, " nodes"]
    energy: Scalar

    @abc.abstractmethod
    def reduced(self, terms: Terms) -> Sequence:
        """A reduced model under the same schedule."""

    @abc.abstractmethod
    def error_and_slopes(self, terms: Terms) -> tuple[Scalar, tuple[Array, ...]]:
        """Its squared error by the trace formula, and Theorem 1 times the shares."""

    def error(self, terms: Terms) -> Scalar:
        return self.error_and_slopes(terms)[0]

    def error_and_gradient(self, terms: Terms) -> tuple[Scalar, tuple[Array, ...]]:
        """`∂J/∂M[i] = Σ p[i](t) ∂J/∂M(t)`."""
        error, slopes = self.error_and_slopes(terms)
        return error, tuple(
            xp.tensordot(self.signals[: len(x)].T, x, 1) for x in slopes
        )


class SteppedRun(Run):
    def reduced(self, terms: Terms) -> Sequence:
        A, B, C = (xp.tensordot(self.signals[:-1], x, 1) for x in terms)
        return Sequence(A, B, C.mT, A[0, :, :0], A[0, :, :0])

    def error_and_slopes(self, terms: Terms) -> tuple[Scalar, tuple[Array, ...]]:
        reduced = self.reduced(terms)
        F, G, H, *_ = stepped_theorem_one(self.sequence, reduced)
        return self.energy + excess(self.sequence, reduced), (F, G, H.mT)


class TimedRun(Run):
    """`dynamics` is the plant, whose tables all hold the same weights `[1, p(t)]`."""

    dynamics: Dynamics
    nodes: Float[Array, " nodes"]
    traces: Traces
    rule: Rule = eqx.field(static=True)

    def reduced(self, terms: Terms) -> Sequence:
        return sample(_with_terms(self.dynamics, terms), self.nodes, self.rule)

    def error_and_slopes(self, terms: Terms) -> tuple[Scalar, tuple[Array, ...]]:
        gramians = Gramians.between(self.sequence, self.reduced(terms))
        reduced, C = (
            _with_terms(self.dynamics, terms),
            xp.tensordot(self.signals, terms.C, 1),
        )
        slopes = theorem_one(self.dynamics, reduced, self.traces.times, *gramians)
        weighted = tuple(self.shares[:, None, None] * x for x in slopes)
        return self.traces.error(gramians, C, reduced.end), weighted


def _with_terms(dynamics: Any, terms: Terms, weights: Any = None) -> Dynamics:
    tables = {
        k: Weighted(weights or dynamics.A.weights, x)
        for k, x in terms._asdict().items()
    }
    nothing = terms.A[0, :, :0]
    return replace(dynamics, **tables, start=nothing, end=nothing)


def pool_of(plant: LPVSystem, terms: Terms, schedules: list[Any], cells: int) -> Run:
    """The runs of all schedules, stacked. `terms` stand in for those of `plant`."""
    explicit = LPVSystem(
        *terms, t0=plant.t0, t1=plant.t1, steps=plant.steps, dt=plant.dt
    )
    if plant.steps is not None:
        runs = [_stepped_run(explicit, signals) for signals in schedules]
    else:
        runs = _timed_runs(explicit, terms, schedules, cells)
    return jax.tree.map(lambda *each: np.stack(each), *runs)


def _stepped_run(plant: Any, signals: Any) -> SteppedRun:
    system: Any = scheduled(plant, signals)
    sequence, count = to_sequence(system), plant.steps + 1
    weights: Any = np.atleast_2d(with_one(signals))
    weights = np.pad(weights, ((0, count - len(weights)), (0, 0)), "edge")
    return SteppedRun(sequence, weights, np.ones(count), overlap(sequence, sequence))


def _timed_runs(
    plant: LPVSystem, terms: Terms, schedules: list[Any], cells: int
) -> list[TimedRun]:
    """All get as many cells and one rule, so that one program serves for them."""
    # As an `Affine`, a constant schedule is read like any other.
    forms = [x if callable(x) else Constant(x) for x in schedules]
    systems: list[Any] = [scheduled(plant, signals) for signals in forms]
    read: list[Dense] = [to_dense(system) for system in systems]
    cells = max(first_size(each.edges, cells) for each in read)
    grids = [graded_grid(each.edges, cells) for each in read]
    widest = [np.diff(nodes).max() for nodes in grids]
    pairs = list(zip(read, widest, strict=True))
    depth = max(
        depth_for(float(x.dynamics.scales.rate * width), 1.0) for x, width in pairs
    )
    moments = max(moments_for(x.dynamics.poles(), width) for x, width in pairs)
    rule = sampling_rule(depth, moments)
    return [
        _timed_run(x.dynamics, terms, nodes, rule)
        for x, nodes in zip(read, grids, strict=True)
    ]


def _timed_run(read: Any, terms: Terms, nodes: Array, rule: Rule) -> TimedRun:
    points, series, powers = interpolation(5, closed=False)
    widths = np.diff(nodes)
    signals = read.A.weights(nodes[:-1, None] + widths[:, None] * points)
    weights = Pieces(nodes, powers @ series @ signals, by_row=True)
    dynamics = replace(_with_terms(read, terms, weights), stops=np.zeros(0), knots=())
    shares = (np.append(widths, 0) + np.append(0, widths)) / 2
    sequence = sample(dynamics, nodes, rule)
    traces = Traces.of(dynamics, sequence, nodes, shares)
    signals = weights(traces.times[:, None])[:, 0]
    return TimedRun(
        sequence, signals, shares, traces.energy, dynamics, nodes, traces, rule
    )
