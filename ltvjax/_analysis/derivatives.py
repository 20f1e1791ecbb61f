"""Theorem 1: the derivatives of the squared error in the reduced coefficients."""

from typing import Any

from jaxtyping import Inexact

from .._base.calls import public
from .._base.engine import working_on, xp
from .._base.linalg import adjoint
from .._base.memory import require_fit
from .._base.precision import Array, Times, as_array
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._h2.steady import one_period
from .._h2.theorem_one import theorem_one
from .._sampling.steps import to_sequence
from .._sequences.error import stepped_theorem_one
from .._sequences.gramians import stepped_gramians
from .._systems.alignment import duration_of
from .._systems.base import System
from .._systems.checks import check_comparable, steps_within, times_within
from .._systems.discrete import DiscreteSystem, steps_of
from .gramians import dense_parts, joint_gramians

Derivatives = tuple[
    Inexact[Array, "times r r"],
    Inexact[Array, "times r m"],
    Inexact[Array, "times p r"],
]


@public("Finding the derivatives")
def functional_derivatives(
    system: System,
    rom: System,
    ts: Times | None = None,
    *,
    progress: bool | None = None,
) -> Derivatives:
    """Theorem 1: `(∂J/∂Ar, ∂J/∂Br, ∂J/∂Cr)` at `ts`, time first.

    `J` is the square of `h2_error(system, rom)`. A small change `ΔAr(t)` changes it
    by `∫ tr(∂J/∂Ar(t)ᵀ ΔAr(t)) dt`, and likewise for the others. If `rom` has a mass
    matrix, `Ar` and `Br` stand for `E⁻¹A` and `E⁻¹B`.

    For discrete systems `ts` holds step numbers, by default all, and the change is
    `Σ Re tr(∂J/∂Ar[k]ᴴ ΔAr[k])`. For complex ones, `jax.grad` gives the conjugates.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> by_A, by_B, by_C = ltv.functional_derivatives(lag, fast, [0.5])
        >>> bool(by_A.item() < 0)  # a slower pole would be better
        True
    """
    check_comparable(system, rom)
    with working_on((system, rom, ts), steps_of(system)):
        (A, B, C), status = _derivatives(*one_period((system, rom)), ts=ts)
        found = A, B[..., : rom.num_inputs], C[:, : rom.num_outputs]
        found = tuple(x / duration_of(system) for x in found)
        status = worst(status, Status.overflow.unless(all_finite(found)))
        return checked(tuple(map(as_array, found)), status)  # pyright: ignore[reportReturnType]


def _derivatives(system: Any, rom: Any, ts: Times | None) -> tuple[Derivatives, Any]:
    n = system.order
    if isinstance(system, DiscreteSystem):
        steps = steps_within(ts, system.steps - 1)
        require_fit(n, 6 * system.steps * rom.order / n, stepped=True)
        full, reduced = to_sequence(system), to_sequence(rom)
        blocks = *stepped_gramians(full, reduced), *stepped_gramians(reduced, reduced)
        F, G, H, *_ = stepped_theorem_one(full, reduced, *blocks)
        return (F[steps], G[steps], adjoint(H[steps])), Status.successful
    ts = xp.asarray(times_within(system, ts))
    full, reduced = dense_parts((system, rom), len(ts))
    (P, Q), status = joint_gramians([full, reduced], ts)
    blocks = P[:, :n, n:], Q[:, :n, n:], P[:, n:, n:], Q[:, n:, n:]
    return theorem_one(full.dynamics, reduced.dynamics, ts, *blocks), status
