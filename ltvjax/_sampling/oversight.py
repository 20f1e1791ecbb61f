"""Whether a grid that can't be refined steps over a pulse."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.engine import xp
from .._base.precision import Array, namespace_of
from .._base.results import Status
from .._base.trees import stop_gradient
from .dynamics import Dynamics
from .probes import beyond
from .tables import Fixed
from .tabulation import POINTS, scattered

# A stretch below this share of its cell may fall between the samples.
_BRIEF = 1 / 8
# The share of a coefficient's integral, or of its square's, that may be overlooked.
_TOLERANCE = 1e-3


class Stretches(NamedTuple):
    """The stretches between a system's stops that are far shorter than their cells.

    Two grids could both step over those, and agree. In the middle of each, a
    coefficient is compared with its values a little way off on both sides. The `times`
    are those three for each, and then a few that give the coefficient's usual size.
    """

    widths: Float[Array, " stretches"]
    times: Float[Array, " times"]

    @classmethod
    def of(cls, part: Dynamics, nodes: Float[Array, " nodes"]) -> "Stretches":
        part, nodes = stop_gradient((part, nodes))
        known = namespace_of((part.stops, part.knots, nodes))
        edges = known.sort(known.concatenate([part.stops, *part.knots, nodes]))
        edges, nodes = known.clip(edges, nodes[0], nodes[-1]), known.asarray(nodes)
        widths, middles = known.diff(edges), (edges[1:] + edges[:-1]) / 2
        cell = known.clip(known.searchsorted(nodes, middles), 1, len(nodes) - 1)
        start, end = nodes[cell - 1, None], nodes[cell, None]
        is_brief = (widths < _BRIEF * (end - start)[:, 0]) & (widths > 0)
        rows = np.flatnonzero(is_brief) if known is np else ...
        widths = (widths * is_brief)[rows]
        if len(edges) == len(nodes) or not len(widths):
            return cls(np.zeros(0), np.zeros(0))
        sides = middles[:, None] + (end - start) * _BRIEF * np.array([[-1, 0, 1]])
        sides = part.inside(sides[rows], start[rows], end[rows])
        return cls(
            widths, xp.append(sides.ravel(), scattered(part.t0, part.t1, POINTS))
        )

    def status(self, part: Dynamics) -> Int[Array, ""]:
        """Unsettled, if a coefficient does much in them."""
        missed, part = xp.asarray(False), stop_gradient(part)
        for table in (part.A, part.B, part.C) if len(self.times) else ():
            if not isinstance(table, Fixed):
                values = table(self.times[:, None])[:, 0]
                before, own, after = (values[k:-POINTS:3] for k in range(3))
                size = xp.abs(values[-POINTS:]).max()
                heights = beyond(own, before, after).max(axis=(1, 2))
                overlooked = self.widths @ (heights * (heights + size))
                missed |= overlooked > _TOLERANCE * size**2 * part.length
        return Status.unsettled.where(missed)


def oversight(part: Dynamics, nodes: Array) -> Int[Array, ""]:
    """The status of figures that were found on the cells between these nodes."""
    return Stretches.of(part, nodes).status(part)
