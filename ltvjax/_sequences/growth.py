"""Whether a growing mode makes up nearly all of a sequence's norm."""

import numpy as np

from .._base.engine import HOST, running_on, to_engine, with_traced_form
from .._base.trees import at
from .error import overlap
from .periodic import largest_multiplier
from .sequence import Sequence

# Past this growth, the other modes lie below the least error that a reduction aims for.
_GROWTH = 1e6
_STRETCHES = 8


@with_traced_form(lambda sequence: False)
def is_dominated_by_growth(sequence: Sequence) -> bool:
    """A mode that the ports can't see may grow too. If they see it, short stretches
    of the horizon, in which it has no time to grow, hold next to none of the norm."""
    with running_on(HOST):
        sequence = to_engine(sequence)
        if (
            len(sequence.F) < 2 * _STRETCHES
            or not largest_multiplier(sequence) > _GROWTH
        ):
            return False
        none = sequence.start[:, :0]
        rows = np.array_split(np.arange(len(sequence.F)), _STRETCHES)
        stretches = (at(sequence.steps, some).between(none, none) for some in rows)
        apart = sum(overlap(each, each) for each in stretches)
        return bool(0 < _GROWTH * apart < overlap(sequence, sequence))
