"""Whether a growing mode makes up nearly all of a sequence's norm."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Inexact

from .._base.batches import side_by_side
from .._base.compiling import kernel
from .._base.doubling import doubled
from .._base.engine import xp
from .._base.linalg import ratio
from .._base.loops import unless_done
from .._base.precision import Array, Scalar
from .._base.trees import stop_gradient
from .error import overlap
from .recursion import product_of
from .sequence import Sequence, moved

# Past this growth, the other modes lie below the least error that a reduction aims for.
_GROWTH = 1e6
_STRETCHES = 8
# So many squarings bring a norm within a tenth of the spectral radius, in any units.
_SQUARINGS = 8


@kernel
def is_dominated_by_growth(sequence: Sequence) -> Bool[Array, ""]:
    """A mode that the ports can't see may grow too. If they see it, short stretches
    of the horizon, in which it has no time to grow, hold next to none of the norm."""
    sequence, steps, no = stop_gradient(sequence), len(sequence.F), xp.zeros((), bool)
    if steps < 2 * _STRETCHES:
        return no

    def by_stretches(_: Array) -> Array:
        inner = np.diff(np.arange(steps + 1) * _STRETCHES // steps)[:, None, None] == 0
        F, G, H, start, end = sequence
        cut = Sequence(F * inner, G * inner, H, 0 * start, 0 * end)
        apart, whole = side_by_side(lambda x: overlap(x, x), (cut,), (sequence,))
        return (apart > 0) & (_GROWTH * apart < whole)

    is_tame = _log_radius(product_of(sequence.F)) <= np.log(_GROWTH)
    return unless_done(is_tame, by_stretches, no)


def _log_radius(M: Inexact[Array, "n _"]) -> Scalar:
    """Gelfand's formula, `log ρ = lim log ‖Mᵏ‖ / k`."""

    def squared(early: Array, late: Array, _: Any) -> tuple[Array, Array]:
        size = xp.abs(early).max()
        return moved(ratio(late, size), ratio(early, size)), xp.log(size)

    logs = doubled(M, squared, np.arange(_SQUARINGS))[1]
    return logs @ xp.asarray(0.5 ** np.arange(_SQUARINGS), logs.dtype)
