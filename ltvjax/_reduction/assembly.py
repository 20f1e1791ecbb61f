"""From an attempt to the `Reduction` that the user gets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._propagation.subspace import StandIn
from .._systems.coefficients import Coefficient, Constant
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem
from .._tracing import as_float, has_tracer
from .attempt import Attempt
from .result import Basis, Reduction


def assemble(
    system: LTVSystem, stand_in: StandIn, attempt: Attempt, order: int | None
) -> Reduction:
    """Cut the arrays to `order` states, or pad them with states that do nothing."""
    order = order or attempt.order
    # NumPy spares a compilation for each of these small steps.
    xp: Any = jnp if has_tracer(attempt) else np

    def coefficient(ts: Array | None, values: Array, *axes: int) -> Coefficient:
        values = xp.nan_to_num(xp.asarray(values), posinf=0.0, neginf=0.0)
        for axis in axes:
            padding = [(0, 0)] * values.ndim
            padding[axis] = (0, max(order - values.shape[axis], 0))
            values = xp.take(xp.pad(values, padding), np.arange(order), axis)
        if ts is None:
            return Constant(as_float(values))
        keep = slice(None) if xp is jnp else _needed(np.asarray(ts))
        return Sampled(xp.asarray(ts)[keep], values[keep])

    Ar, Br, Cr = attempt.coefficients
    rom = LTVSystem(
        A := coefficient(attempt.ts, Ar, -2, -1),
        coefficient(attempt.ts, Br, -2),
        coefficient(attempt.ts, Cr, -1),
        system.D,
        t0=system.t0,
        t1=system.t1,
        breakpoints=() if attempt.ts is None else system.breakpoints,
    )
    V, W = (coefficient(attempt.nodes, basis, -1) for basis in attempt.bases)
    norm, error = xp.asarray(attempt.norm), xp.asarray(attempt.error)
    measurable = xp.isfinite(norm) & (norm > 0)
    return Reduction(
        rom=rom,
        ts=A.ts if isinstance(A, Sampled) else as_float([system.t0, system.t1]),
        error=as_float(error),
        relative_error=as_float(error / xp.where(measurable, norm, 1.0)),
        norm=as_float(norm),
        # At the level of rounding, the bound can come out above the error.
        lower_bound=as_float(xp.minimum(xp.nan_to_num(attempt.lower_bound), error)),
        history=attempt.history,
        result=attempt.result,
        V=Basis(V, stand_in.right),
        W=Basis(W, stand_in.left, V, stand_in.system.E),
    )


def _needed(ts: np.ndarray) -> np.ndarray:
    """The first and last copy of a repeated knot, and one copy at either end."""
    return (np.diff(ts, prepend=ts[0]) > 0) | (np.diff(ts, append=ts[-1]) > 0)
