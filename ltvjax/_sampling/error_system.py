"""A system and a reduced model as one, whose output is the difference of theirs."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._base.engine import xp
from .._base.linalg import beside, block_diagonal, stacked
from .._base.precision import Array
from .._systems.coefficients import replace
from .dynamics import Dynamics
from .tables import Table


class _Joined(eqx.Module):
    """The coefficient `name` of each of several systems, put together."""

    tables: tuple[Table, ...]
    name: str = eqx.field(static=True)

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        first, *others = (table(times) for table in self.tables)
        if self.name == "C":
            return beside(first, *(-other for other in others))
        return (block_diagonal if self.name == "A" else stacked)(first, *others)


def error_system(parts: tuple[Dynamics, ...]) -> Dynamics:
    """`A = diag(A, Ar)`, `B = [B; Br]` and `C = [C, −Cr]`. One system stays itself."""
    first, *others = parts
    if not others:
        return first
    tables = {k: _Joined(tuple(getattr(part, k) for part in parts), k) for k in "ABC"}
    return replace(
        first,
        **tables,
        start=stacked(*(part.start for part in parts)),
        end=stacked(first.end, *(-other.end for other in others)),
        stops=xp.concatenate([part.stops for part in parts]),
        knots=tuple(knots for part in parts for knots in part.knots),
    )


def state_slices(parts: tuple[Dynamics, ...]) -> list[slice]:
    """Where each part's states lie in the error system's."""
    ends = np.cumsum([0, *(part.order for part in parts)]).tolist()
    return [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)]
