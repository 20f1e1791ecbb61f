"""Theorem 1: the derivatives of the squared error in the reduced coefficients."""

from typing import Any

from jaxtyping import Array, Inexact

from .._engine import working_on, xp
from .._linalg import adjoint
from .._memory import require_fit
from .._precision import as_array
from .._reporting import checked
from .._results import Status, all_finite, worst
from .._sampling.dynamics import Dynamics
from .._sampling.steps import to_sequence
from .._sequences.sequence import Sequence, moved
from .._systems.base import System
from .._systems.checks import check_rival, steps_within, times_within
from .._systems.discrete import DiscreteSystem, steps_of
from .gramians import dense_parts, joint_gramians, stepped_gramians

Derivatives = tuple[
    Inexact[Array, "times r r"],
    Inexact[Array, "times r m"],
    Inexact[Array, "times p r"],
]


def theorem_one(
    full: Dynamics,
    reduced: Dynamics,
    ts: Array,
    X: Array,
    Y: Array,
    Pr: Array,
    Qr: Array,
) -> Derivatives:
    B, C, Br, Cr = (
        f(ts[:, None])[:, 0] for f in (full.B, full.C, reduced.B, reduced.C)
    )
    return 2 * (Qr @ Pr - Y.mT @ X), 2 * (Qr @ Br - Y.mT @ B), 2 * (Cr @ Pr - C @ X)


def stepped_theorem_one(full: Sequence, reduced: Sequence) -> Sequence:
    """The derivatives in each array of `reduced`, from the Gramians beside it."""
    (X, Y), (Pr, Qr) = (
        stepped_gramians(full, reduced),
        stepped_gramians(reduced, reduced),
    )
    halves = (
        Qr[1:] @ moved(reduced.F, Pr[:-1]) - adjoint(Y[1:]) @ moved(full.F, X[:-1]),
        Qr[1:] @ reduced.G - adjoint(Y[1:]) @ full.G,
        Pr[:-1] @ reduced.H - adjoint(X[:-1]) @ full.H,
        Qr[0] @ reduced.start - adjoint(Y[0]) @ full.start,
        Pr[-1] @ reduced.end - adjoint(X[-1]) @ full.end,
    )
    return Sequence(*(2 * half for half in halves))


def functional_derivatives(system: System, rom: System, ts: Any = None) -> Derivatives:
    """Theorem 1: `(∂J/∂Ar, ∂J/∂Br, ∂J/∂Cr)` at `ts`, time first.

    `J` is the square of `h2_error(system, rom)`. A small change `ΔAr(t)` changes it
    by `∫ tr(∂J/∂Ar(t)ᵀ ΔAr(t)) dt`, and likewise for the others. If `rom` has a mass
    matrix, `Ar` and `Br` stand for `E⁻¹A` and `E⁻¹B`.

    For discrete systems `ts` holds step numbers, by default all, and the change is
    `Σ Re tr(∂J/∂Ar[k]ᴴ ΔAr[k])`. For complex ones, `jax.grad` gives the conjugates.
    """
    check_rival(system, rom)
    with working_on((system, rom, ts), system.order, steps_of(system)):
        (A, B, C), status = _derivatives(system, rom, ts)
        found = A, B[..., : rom.num_inputs], C[:, : rom.num_outputs]
        status = worst(status, Status.overflow.unless(all_finite(found)))
        return checked(tuple(map(as_array, found)), status)  # pyright: ignore[reportReturnType]


def _derivatives(system: Any, rom: Any, ts: Any) -> tuple[Derivatives, Any]:
    n = system.order
    if isinstance(system, DiscreteSystem):
        steps = steps_within(ts, system.steps - 1)
        require_fit(n, 6 * system.steps * rom.order / n)
        F, G, H, *_ = stepped_theorem_one(to_sequence(system), to_sequence(rom))
        return (F[steps], G[steps], adjoint(H[steps])), Status.successful
    ts = xp.asarray(times_within(system, ts))
    full, reduced = dense_parts((system, rom), len(ts))
    (P, Q), status = joint_gramians([full, reduced], ts)
    blocks = P[:, :n, n:], Q[:, :n, n:], P[:, n:, n:], Q[:, n:, n:]
    return theorem_one(full.dynamics, reduced.dynamics, ts, *blocks), status
