"""The norm and errors of a large system whose tables force short steps.

A cell must resolve the impulse response of the fastest mode, and costs several products
of matrices for each of its samples. The Gramian of that mode only drifts. So where
knots keep the steps short anyway, it is quicker to step `P` itself.
"""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.engine import rounding
from .._base.linalg import block_diagonal, squares, stacked
from .._base.precision import Array
from .._base.progress import advance
from .._base.refinement import doubled_up_to, refine
from .._cells.cells import STAGE_TIMES, STAGE_WEIGHTS, runge_kutta
from .._cells.grid import subdivide
from .._cells.interior import signs_of
from .._cells.rules import STABLE
from .._sampling.dynamics import Dynamics
from .two_grids import Measurement

# The longest step, in the fastest time scale. `P` moves twice as fast as a state, and
# the steps that check it are twice as long.
LONGEST_STEP = STABLE / 4
# Steps that are still not short enough after this many halvings are left to the cells.
_HALVINGS = 2
# The coefficients that are read at once, in numbers of their entries.
_ROOM = 2**20


def by_lyapunov_steps(
    parts: tuple[Dynamics, ...], nodes: np.ndarray, rtol: Float[np.ndarray, " parts"]
) -> Measurement | None:
    """The squared norm and errors, and their gaps to steps twice as long.

    It gives `None` if the gaps do not meet `rtol`, or if cancellation would spoil that.
    """
    # These steps pass over knots. If that matters, the first gap shows it.
    first, uncancelled = _energies(parts, np.append(nodes[:-1:2], nodes[-1]))
    if not (first * rtol > tolerances.CANCELLATION * rounding() * uncancelled).all():
        return None

    def evaluate(count: int, last: Measurement | None) -> tuple[Measurement, Array]:
        found = _energies(parts, subdivide(nodes, count))[0]
        gaps = np.abs((first if last is None else last.energies) / found - 1)
        return Measurement.of(found, gaps=gaps), gaps / rtol

    found, settled = refine(1, evaluate, doubled_up_to(2**_HALVINGS))
    return found if settled else None


def _energies(
    parts: tuple[Dynamics, ...], nodes: Array
) -> tuple[Float[Array, " parts"], float]:
    """`J = ∫ tr(C P Cᵀ) dt` with `P' = A P + P Aᵀ + B Bᵀ`, for the joined systems.

    The second value is the same integral of `‖|C| √diag P‖²`, in which nothing cancels.
    """
    advance(f"measuring in {len(nodes) - 1:,} steps", 0)
    signs = signs_of([part.order for part in parts])[:, None]
    start, end = (stacked(*(getattr(x, k) for x in parts)) for k in ("start", "end"))

    def powers(C: Array, P: Array) -> Float[Array, " parts+1"]:
        signed, sizes = signs * C, np.abs(C) @ np.abs(P.diagonal()) ** 0.5
        return np.append((signed @ P * signed).sum((1, 2)), squares(sizes))

    def slope(stage: tuple[Array, ...], change: Array) -> tuple[Array, Array]:
        (A, B, H), now = stage, P + change
        half = A @ now + B @ (B.T / 2)
        return half + half.T, powers(H.T, now)

    P, total = start @ start.T, 0.0
    count = max(_ROOM // (len(STAGE_TIMES) * P.size), 1)
    for k in range(0, len(nodes) - 1, count):
        some = nodes[k : k + count + 1, None]
        first, last = some[:-1], some[1:]
        times = parts[0].inside(first + (last - first) * STAGE_TIMES, first, last)
        A = [part.A(times) for part in parts]
        B = stacked(*(part.B(times) for part in parts))
        H = stacked(*(part.C(times).mT for part in parts))
        steps = last - first, block_diagonal(*A) if A[1:] else A[0], B, H
        for (width,), *stages in zip(*steps, strict=True):
            change, seen = runge_kutta(slope, tuple(stages), P.shape, width)
            P, total = P + change, total + width * STAGE_WEIGHTS @ seen
    total = total + powers(end.T, P)
    return total[:-1], float(total[-1])
