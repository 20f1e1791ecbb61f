"""Adaptive integration, by one of two loops.

diffrax's serves compiled code. `windows` serves plain calls, since NumPy is quick only
on many steps at once.
"""

from typing import NamedTuple

import jax.core
from jaxtyping import Float, Int, PyTree

from .._base.engine import kernel, with_host_form
from .._base.precision import Array, Scalar
from .equations import Equation
from .windows import in_windows


class Run(NamedTuple):
    """What an integration read at each time, and how it ended."""

    saved: PyTree
    status: Int[Array, ""]


def _in_windows(equation: Equation, y0: PyTree, ts: Array, begin: Scalar) -> Run:
    return Run(*in_windows(equation, y0, ts, begin))


@kernel
@with_host_form(_in_windows)
def integrate(
    equation: Equation, y0: PyTree, ts: Float[Array, " times"], begin: Scalar
) -> Run:
    """From `begin` to each of the sorted `ts`."""
    with jax.core.eval_context():
        # Plain calls need no diffrax, which is slow to import.
        from .replay import differentiable_solve
    return differentiable_solve(equation, y0, ts, begin)
