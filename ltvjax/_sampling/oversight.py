"""Whether a grid that can't be refined steps over a pulse."""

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


def oversight(parts: tuple[Dynamics, ...], nodes: Array) -> Int[Array, ""]:
    """The status of figures that were found on the cells between these nodes."""
    missed = [_misses_a_pulse(*stop_gradient((part, nodes))) for part in parts]
    return Status.unsettled.where(xp.stack(missed).any())


def _misses_a_pulse(part: Dynamics, nodes: Float[Array, " nodes"]) -> Array:
    """Whether a coefficient does much in stretches far shorter than their cells.

    Two grids could both step over those, and agree. In the middle of each, the
    coefficient is compared with its values a little way off on both sides.
    """
    known = namespace_of((part.stops, part.knots, nodes))
    times = known.sort(known.concatenate([part.stops, *part.knots, nodes]))
    times, nodes = known.clip(times, nodes[0], nodes[-1]), known.asarray(nodes)
    widths, middles = known.diff(times), (times[1:] + times[:-1]) / 2
    cell = known.clip(known.searchsorted(nodes, middles), 1, len(nodes) - 1)
    start, end = nodes[cell - 1], nodes[cell]
    is_brief = (widths < _BRIEF * (end - start)) & (widths > 0)
    rows = np.flatnonzero(is_brief) if known is np else ...
    if len(times) == len(nodes) or not len(widths := (widths * is_brief)[rows]):
        return xp.asarray(False)
    sides = middles[:, None] + (end - start)[:, None] * _BRIEF * np.array([-1, 0, 1])
    sides = part.inside(sides[rows], start[rows, None], end[rows, None])
    usual, missed = scattered(part.t0, part.t1, POINTS), []
    for table in (x for x in (part.A, part.B, part.C) if not isinstance(x, Fixed)):
        values = table(xp.append(sides.ravel(), usual)[:, None])[:, 0]
        before, own, after = (values[k:-POINTS:3] for k in range(3))
        size = xp.abs(values[-POINTS:]).max()
        heights = beyond(own, before, after).max(axis=(1, 2))
        missed.append(
            widths @ (heights * (heights + size)) > _TOLERANCE * size**2 * part.length
        )
    return xp.stack([xp.asarray(False), *missed]).any()
