"""Truncation and sweeps on a periodic sequence."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ..._base.precision import Array
from ..._h2.reference import Crossed, Reference
from ..._sequences.balancing import Bases, balanced
from ..._sequences.gramians import both_factors
from ..._sequences.periodic import Unstable, steady
from ..._sequences.sequence import Sequence, narrowed
from ..._sequences.sweeps import periodic_sweep
from ..iteration import Iteration, Record

# With fewer passes round the period in each sweep, the error lingers on plateaus.
_PASSES = 4


class PeriodicProblem(eqx.Module):
    """A sequence with its steady ends, and the same as a `Reference`."""

    sequence: Sequence
    reference: Reference

    def closed(self, bases: Bases) -> tuple[Array, Array, Sequence]:
        """`V` and `W` that end as they began, and the model on them."""
        V, W = (np.concatenate([x[:-1], x[:1]]) for x in bases.biorthogonal())
        reduced = self.sequence.projected(V, W)
        return (
            V,
            W,
            reduced._replace(start=reduced.start[:, :0], end=reduced.end[:, :0]),
        )

    def assessed(self, bases: Bases) -> "_State":
        """The bases balanced by the model's own steady Gramians, if it is stable."""
        V, W, reduced = self.closed(bases)
        try:
            L, R = map(narrowed, both_factors(steady((reduced,))[0]))
        except Unstable:
            return _State(bases, Record(np.asarray(np.finfo(float).max), {}))
        cost = self.reference.squared_error(Crossed(reduced))
        return _State(balanced(V @ L, W @ R), Record(cost, {}))


class _State(NamedTuple):
    bases: Bases
    record: Record


class PeriodicSweeps(Iteration):
    """Slow modes take many periods to settle, so each sweep starts steady."""

    needs_model: ClassVar[bool] = False

    def init(self, problem: PeriodicProblem, start: Bases) -> _State:
        return problem.assessed(start)

    def step(self, problem: PeriodicProblem, state: _State) -> _State:
        V, W = periodic_sweep(problem.sequence, *state.bases[:2], passes=_PASSES)
        return problem.assessed(balanced(V, W))

    def finish(self, problem: PeriodicProblem, state: _State) -> Any:
        return state.bases
