"""The error of a continuous reduced model, as descent sees it."""

import jax.numpy as jnp

from ..._base.linalg import ratio, root
from ..._base.precision import Scalar
from ..._base.spline import splines_through
from ..._cells.cells import sample
from ..._cells.grid import beside_jumps
from ..._h2.reference import Cells, Reference
from ..._sampling.samples import Samples
from ..._sequences.gramians import stepped_gramians
from ..descent import Arrays, Landscape, whitening
from ..reducer import Model
from .problem import Problem
from .projection import KNOTS_PER_CELL


class TableLandscape(Landscape):
    """The loss on the cells, with corrections that are splines on their nodes.

    `rate` is one over the time for which the state remembers a change of `Ar`.
    """

    reference: Reference
    rate: Scalar

    @classmethod
    def around(cls, problem: Problem, centre: Arrays) -> Landscape:
        full, widths = problem.dynamics, jnp.diff(problem.knots)
        cells = Cells(
            jnp.diff(problem.nodes), problem.rule, full.order + centre[0].shape[-1]
        )
        crossed = cells.cross_in_batches(Samples.between(full, problem.nodes))
        reference = Reference.of(crossed, cells)
        reduced = sample(problem.reduced(centre), problem.knots, problem.rule)
        Pr, Qr = stepped_gramians(reduced, reduced)
        rate = ratio(reference.energy, widths @ jnp.sum(Pr * Qr, axis=(1, 2))[1:])
        return cls(
            centre, reference.energy, whitening(Qr), whitening(Pr), reference, rate
        )

    def origin(self, problem: Problem) -> Arrays:
        A, B, C = (x[::KNOTS_PER_CELL] for x in self.centre[:3])
        return A, B, C, self.centre[3], self.centre[4]

    def changes(self, problem: Problem, corrections: Arrays) -> Arrays:
        times = beside_jumps(problem.knots, problem.dynamics.resolution)
        A, B, C = (x(times) for x in splines_through(problem.nodes, corrections[:3]))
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

    def error(self, problem: Problem, arrays: Arrays, theorem: bool = False) -> Scalar:
        model = Samples.between(problem.reduced(arrays), problem.nodes)
        return self.reference.squared_error(self.reference.cells.cross(model), theorem)

    def model(self, problem: Problem, arrays: Arrays) -> Model:
        return Model._make((*arrays, *problem.gramians(arrays).quotients()))
