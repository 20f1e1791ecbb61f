"""Floquet multipliers: the eigenvalues of a long product `M = F[N−1] ⋯ F[0]`.

Forming `M` would lose the small ones in the rounding of the large. Orthogonal iteration
round the period, `F[k] Q[k] = Q[k+1] R[k]`, gives the similar matrix

    R[N−1] ⋯ R[0] · Q[0]ᴴ Q[N].

Its rows fall in size as the multipliers do, and each row keeps its own digits. This is
the simplest form of the periodic QR algorithm (Bojanczyk, Golub and Van Dooren, 1992).
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Inexact

from .._base.calls import public
from .._base.compiling import kernel
from .._base.engine import rounding, working_on, xp
from .._base.exponential import exponential
from .._base.linalg import adjoint, span
from .._base.loops import repeat, scan
from .._base.memory import STEP_MATRICES, require_fit
from .._base.precision import Array, as_array
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._base.spectral import osborne_weights
from .._base.trees import stop_gradient
from .._cells.constant import levels_for
from .._integration.equations import Transitions, stiff_rule
from .._integration.stepping import integrate
from .._sampling.dynamics import to_dense
from .._sampling.steps import stack_of
from .._sampling.tables import Fixed
from .._sequences.recursion import product_of
from .._systems.base import System
from .._systems.checks import check_system
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem, steps_of

# A multiplier underflows below about exp(−700). In so many cells, one that does not
# shrinks by few enough digits in each.
_MOST_CELLS = 256
# Each pass sorts the rows further, and parts those of different sizes.
_PASSES = 4
# An entry of `Q[0]ᴴ Q[N]` below this power of rounding is zero. The matrix then falls
# into blocks, and no large multiplier's rounding reaches a small one.
_PARTED = 0.75


@public("Finding the multipliers")
def floquet_multipliers(
    system: System, *, progress: bool | None = None
) -> Complex[jax.Array, " n"]:
    """The eigenvalues of the transition across the horizon, the largest first.

    A periodic system is stable if all of them lie inside the unit circle. Each
    has its own digits, however far it lies below the largest.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1, periodic=True)
        >>> round(abs(ltv.floquet_multipliers(lag)).item(), 4)
        0.3679
    """
    check_system(system)
    with working_on(system, steps_of(system)):
        F, status = _transitions(system)
        M = product_of(F) if F.shape[-1] == 1 else _graded_product(F)
        finite = all_finite(M)
        M = xp.where(finite, M, 0)
        values = (M[:, 0] if F.shape[-1] == 1 else xp.linalg.eigvals(M)) + 0j
        values = as_array(values[xp.argsort(-xp.abs(values), stable=True)])
        return checked(values, worst(status, Status.overflow.unless(finite)))


def _transitions(system: Any) -> tuple[Inexact[Array, "steps n _"], Any]:
    if isinstance(system, DiscreteSystem):
        return stack_of(system, "A"), Status.successful
    (dynamics, stiffness, *_), n = (read := to_dense(system)), system.order
    cells = _MOST_CELLS if stiffness is None else int(min(stiffness, _MOST_CELLS)) + 1
    require_fit(n, STEP_MATRICES + 4 * cells)
    ts = dynamics.t0 + dynamics.length * xp.linspace(0, 1, cells + 1)
    if read.is_constant:
        A = dynamics.frozen_matrices()[0] * dynamics.length / cells
        F = exponential(A, levels_for(stiffness and stiffness / cells))
        return xp.broadcast_to(F, (cells, n, n)), read.status
    free = replace(dynamics, B=Fixed(xp.zeros((n, 1))))
    equation = Transitions((free,), stiff_rule(stiffness, max(cells, 64)), ts)
    moves, status = integrate(equation, xp.eye(n, n + 1), ts[1:], ts[0])
    return moves[..., :n], worst(status, read.status)


@kernel
def _graded_product(F: Inexact[Array, "steps n n"]) -> Inexact[Array, "n n"]:
    n = F.shape[-1]
    # Rotations mix the states, so their units are made alike first.
    coupling = xp.abs(stop_gradient(F)).mean(axis=0) * (1 - xp.eye(n))
    weights = osborne_weights(coupling, *xp.zeros((2, n)))[:, None]
    F = weights * F / weights.T

    def step(state: tuple[Array, Array], own: Array) -> tuple[tuple, None]:
        Q, product = state
        after = span(stop_gradient(own @ Q))
        R = adjoint(after) @ own @ Q
        # Below its diagonal `R` is only rounding, but its derivative there is real.
        return (after, (R - stop_gradient(xp.tril(R, -1))) @ product), None

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, product = scan(step, (state[0], identity), F)[0]
        turn = adjoint(state[0]) @ last
        return last, product @ xp.where(xp.abs(turn) > rounding() ** _PARTED, turn, 0)

    identity = xp.eye(n, dtype=F.dtype)
    first = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    return repeat(_PASSES, one_pass, (xp.asarray(first, F.dtype), identity))[1]
