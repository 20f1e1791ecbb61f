"""Adaptive integration, by one of two loops.

diffrax's serves compiled code. `windows` serves plain calls, since NumPy is quick only
on many steps at once.
"""

import jax.core
from jaxtyping import Float, PyTree

from .._base.compiling import kernel
from .._base.engine import with_host_form  # noqa: TID251
from .._base.precision import Array, Scalar
from .equations import Equation, Run
from .windows import in_windows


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
