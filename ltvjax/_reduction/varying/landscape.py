"""The error of a continuous reduced model, as descent sees it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.linalg import ratio, root
from ..._base.precision import Array, Scalar
from ..._cells.cells import sample
from ..._h2.theorem_one import theorem_one
from ..._sequences.sequence import Sequence
from ..._systems.spline import through
from ..descent import Arrays, Landscape, whitening
from ..reducer import Model
from ..sampled_problem import Gramians
from .problem import Problem, Traces
from .projection import KNOTS_PER_CELL

# Simpson's three-eighths rule, on the knots of a cell.
_RULE = np.array([1, 3, 3, 1]) / 8
assert len(_RULE) == KNOTS_PER_CELL + 1


class TableLandscape(Landscape):
    """The trace formula on the knots, with corrections that are splines on the nodes.

    `rate` is one over the time for which the state remembers a change of `Ar`.
    """

    sequence: Sequence
    traces: Traces
    rate: Scalar

    @classmethod
    def around(cls, problem: Problem, centre: Arrays) -> Landscape:
        sequence = sample(problem.dynamics, problem.knots, problem.rule)
        widths = jnp.diff(problem.nodes)[:, None]
        rows = KNOTS_PER_CELL * np.arange(len(widths))[:, None] + np.arange(4)
        weights = jnp.zeros_like(problem.knots).at[rows].add(widths * _RULE)
        traces = Traces.of(problem.dynamics, sequence, problem.knots, weights)
        reduced = sample(problem.reduced(centre), problem.knots, problem.rule)
        *_, Pr, Qr = Gramians.between(sequence, reduced)
        rate = ratio(traces.energy, weights @ jnp.sum(Pr * Qr, axis=(1, 2)))
        return cls(
            centre, traces.energy, whitening(Qr), whitening(Pr), sequence, traces, rate
        )

    def origin(self, problem: Problem) -> Arrays:
        A, B, C = (x[::KNOTS_PER_CELL] for x in self.centre[:3])
        return A, B, C, self.centre[3], self.centre[4]

    def changes(self, problem: Problem, corrections: Arrays) -> Arrays:
        A, B, C = (
            through(problem.nodes, x)(self.traces.times) for x in corrections[:3]
        )
        start, end = corrections[3:]
        count = A[0].size + B[0].size + C[0].size + start.size + end.size
        instant, spread = count**-0.5, (count * problem.dynamics.length) ** -0.5
        return (
            spread * root(self.rate) * (self.rows @ A @ self.columns),
            spread * (self.rows @ B),
            spread * (C @ self.columns),
            instant * (self.rows[0] @ start),
            instant * (self.columns[-1] @ end),
        )

    def _gramians(self, problem: Problem, arrays: Arrays) -> Gramians:
        reduced = sample(problem.reduced(arrays), problem.knots, problem.rule)
        return Gramians.between(self.sequence, reduced)

    def error(self, problem: Problem, arrays: Arrays) -> Scalar:
        return self.traces.error(self._gramians(problem, arrays), arrays[2], arrays[4])

    def error_and_theorem(
        self, problem: Problem, arrays: Arrays
    ) -> tuple[Scalar, Arrays]:
        X, Y, Pr, Qr = gramians = self._gramians(problem, arrays)
        full, reduced, times = (
            problem.dynamics,
            problem.reduced(arrays),
            self.traces.times,
        )
        weights: Float[Array, "knots 1 1"] = self.traces.weights[:, None, None]
        A, B, C = (weights * x for x in theorem_one(full, reduced, times, *gramians))
        start = 2 * (Qr[0] @ reduced.start - Y[0].T @ full.start)
        end = 2 * (Pr[-1] @ reduced.end - X[-1].T @ full.end)
        return self.traces.error(gramians, arrays[2], arrays[4]), (A, B, C, start, end)

    def model(self, problem: Problem, arrays: Arrays) -> Model:
        return Model._make((*arrays, *problem.gramians(arrays).quotients()))
