"""A continuous system on one grid, and the models that answer it."""

from typing import Any

import equinox as eqx
from jaxtyping import Float

from ..._base.engine import xp
from ..._base.precision import Array, Scalar
from ..._base.spline import splines_through
from ..._base.trees import at, stop_gradient
from ..._cells.cells import sample
from ..._cells.grid import subdivide
from ..._cells.rules import Rule
from ..._sampling.dynamics import Dynamics
from ..._sampling.scales import scales_of
from ..._sequences.balancing import Bases
from ..._systems.coefficients import replace
from ..reducer import Model
from ..sampled_problem import Gramians, SampledProblem
from .projection import KNOTS_PER_CELL, project
from .smoothing import MIXED, Gauge, smooth_bases


class Problem(SampledProblem):
    """`left_out` is the largest Hankel singular value beyond the order."""

    dynamics: Dynamics
    nodes: Float[Array, " nodes"]
    left_out: Scalar
    rule: Rule = eqx.field(static=True)
    gauge: Gauge = eqx.field(static=True, default=MIXED)

    @property
    def knots(self) -> Float[Array, " knots"]:
        return subdivide(self.nodes, KNOTS_PER_CELL)

    def realised(self, *bases: Bases) -> list[Model]:
        """The continuous models on some bases, which are smoothed side by side."""
        together = Bases(*(xp.stack(each, axis=1) for each in zip(*bases, strict=True)))
        V, W = smooth_bases(together, self.nodes, self.left_out, self.gauge)
        return project(self.dynamics, self.nodes, V, W)

    def projected(self, V: Array, W: Array, normalise: bool = True) -> Model:
        """The continuous model on bases that are smooth already."""
        return project(self.dynamics, self.nodes, V[:, None], W[:, None], normalise)[0]

    def reduced(self, model: Any) -> Dynamics:
        return dynamics_of(model, self.nodes, self.dynamics, scaled=False)

    def gramians(self, model: Any) -> Gramians:
        return self.gramians_against(self.reduced(model))

    def gramians_against(self, reduced: Dynamics) -> Gramians:
        return Gramians.between(self.sequence, sample(reduced, self.nodes, self.rule))


def dynamics_of(
    model: Any, nodes: Array, like: Dynamics, scaled: bool = True
) -> Dynamics:
    """A model's `A`, `B`, `C`, `start` and `end` on the knots, ready to be integrated.

    Only adaptive steps need it `scaled`.
    """
    knots = subdivide(nodes, KNOTS_PER_CELL)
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
