"""A continuous system on one grid, and the models that answer it."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._base.engine import xp
from ..._base.precision import Array, Scalar
from ..._base.spline import splines_through, through
from ..._base.trees import at, joined, stop_gradient
from ..._cells.cells import sample
from ..._cells.grid import beside_jumps, subdivide
from ..._cells.rules import Rule
from ..._sampling.dynamics import Dynamics
from ..._sampling.scales import scales_of
from ..._sequences.balancing import Bases
from ..._sequences.sequence import Sequence
from ..._systems.coefficients import replace
from ..._systems.repeating import carried_round
from ..reducer import Model
from ..sampled_problem import Gramians, SampledProblem, Start, start_at
from .closing import closed_bases, periodic_projection, spanned_by
from .limit import extrapolated_error
from .projection import KNOTS_PER_CELL, project
from .smoothing import MIXED, Gauge, smooth_bases


class Problem(SampledProblem):
    """`left_out` is the largest Hankel singular value beyond the order. A periodic
    system `is_smooth` if it has no corner where two periods meet."""

    dynamics: Dynamics
    nodes: Float[Array, " nodes"]
    left_out: Scalar
    rule: Rule = eqx.field(static=True)
    gauge: Gauge = eqx.field(static=True, default=MIXED)
    is_smooth: bool = eqx.field(static=True, default=False)

    @property
    def knots(self) -> Float[Array, " knots"]:
        return subdivide(self.nodes, KNOTS_PER_CELL)

    def realised(self, *bases: Bases) -> list[Model]:
        """The continuous models on some bases, which are smoothed side by side."""
        together = Bases(*(xp.stack(each, axis=1) for each in zip(*bases, strict=True)))
        V, W = smooth_bases(together, self.nodes, self.left_out, self.gauge)
        if self.monodromy is None:
            return project(self.dynamics, self.nodes, V, W)
        pairs = zip(V.swapaxes(0, 1), W.swapaxes(0, 1), strict=True)
        nodes = np.asarray(self.nodes)
        return [self.projected(*closed_bases(*x, nodes, self.is_smooth)) for x in pairs]

    def projected(self, V: Array, W: Array, normalise: bool = True) -> Model:
        """The continuous model on bases that are smooth already."""
        if self.monodromy is not None:
            return periodic_projection(
                self.dynamics, np.asarray(self.nodes), V, W, self.is_smooth
            )
        return project(self.dynamics, self.nodes, V[:, None], W[:, None], normalise)[0]

    def adopted(self, initial: Dynamics) -> Start:
        tables = initial.at(beside_jumps(self.knots, initial.resolution))
        arrays = *tables, initial.start, initial.end
        reduced = self.sampled(self.reduced(arrays))
        start, gramians = start_at(self.sequence, reduced)
        return start._replace(model=Model(*arrays, *gramians.quotients()))

    def limit(self, bases: Bases) -> tuple[Scalar, Scalar]:
        return extrapolated_error(self.sequence, bases, self.energy, self.monodromy)

    def spanning(self, model: Model) -> "Problem":
        """The problem repeated on a second period, if the model takes two."""
        if self.monodromy is None or len(model.V) == len(self.nodes):
            return self
        nodes, steps = spanned_by(model.V, self.nodes), self.sequence.steps
        seam = [] if self.is_smooth else [steps.idle()]
        return replace(
            self,
            sequence=joined([steps, *seam, steps]).between(*self.sequence[3:]),
            monodromy=self.monodromy @ self.monodromy,
            dynamics=self.dynamics.repeated(nodes[0], nodes[-1]),
            nodes=nodes,
        )

    def reduced(self, model: Any) -> Dynamics:
        periodic = self.monodromy is not None
        return dynamics_of(model, self.nodes, self.dynamics, False, periodic)

    def gramians(self, model: Any) -> Gramians:
        return Gramians.between(
            self.sequence, self.sampled(self.reduced(model)), self.monodromy
        )

    def sampled(self, reduced: Dynamics) -> Sequence:
        return sample(reduced, self.nodes, self.rule)


def dynamics_of(
    model: Any,
    nodes: Array,
    like: Dynamics,
    scaled: bool = True,
    periodic: bool = False,
) -> Dynamics:
    """A model's `A`, `B`, `C`, `start` and `end` on the knots, ready to be integrated.

    Only adaptive steps need it `scaled`.
    """
    knots = subdivide(nodes, KNOTS_PER_CELL)
    if periodic:
        A, B, C = (through(*carried_round(np.asarray(knots), x)) for x in model[:3])
    else:
        A, B, C = splines_through(knots, tuple(model[:3]))
    some = stop_gradient(
        at(tuple(model[:3]), slice(None, None, max(len(knots) // 21, 1)))
    )
    jumps = xp.where(xp.diff(nodes) == 0, nodes[1:], xp.inf)
    times = dict(
        stops=jumps,
        knots=(stop_gradient(nodes[::2]),),
        scales=scales_of(*some, like.length) if scaled else like.scales,  # pyright: ignore[reportCallIssue]
    )
    return replace(like, A=A, B=B, C=C, start=model[3], end=model[4], **times)
