"""Checks on a system's values, for when they are not traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._memory import STEP_MATRICES, SUBSPACE_MATRICES, fits, require_fit
from .._tracing import as_float, has_tracer, is_traced
from .arrays import on_host
from .coefficients import Coefficient, Constant, tables_in
from .factorisation import require_nonsingular, singular_mass_matrix
from .probing import PROBES, find_corners, require_finite
from .sampled import checked_times
from .system import (
    LTVSystem,
    is_constant,
    is_sparse,
    named_coefficients,
    rounding_slack,
)

_MOST_CORNERS = 100


def check_system(system: Any, name: str = "system", values: bool = True) -> None:
    """Look for non-finite coefficients and a singular E along the horizon."""
    if not isinstance(system, LTVSystem):
        hint = " Pass its `.rom`." if hasattr(system, "rom") else ""
        raise TypeError(
            f"{name} must be an LTVSystem, not {type(system).__name__}.{hint}"
        )
    if not is_sparse(system) and not fits(system.order, SUBSPACE_MATRICES):
        require_fit(system.order, STEP_MATRICES)
    if not values or is_traced(system):
        return
    ts = np.linspace(system.t0, system.t1, PROBES)
    require_finite(named_coefficients(system), ts)
    if system.E is not None and not isinstance(system.E, Constant):
        _require_nonsingular_along(system.E, ts[::8], system.breakpoints)


def with_all_breakpoints(system: LTVSystem) -> LTVSystem:
    """The system with the jumps and kinks of its callables and short linear tables."""
    parts = named_coefficients(system)
    dynamic = {name: part for name, part in parts.items() if name != "D"}
    found = find_corners(dynamic, system.t0, system.t1)
    for table in tables_in(dynamic):
        if table.interpolation == "linear" and len(table.ts) <= _MOST_CORNERS:
            found += np.asarray(table.ts).tolist()
    known = [system.t0, system.t1, *system.breakpoints]
    for t in found:
        if np.abs(np.subtract(known, t)).min() > 100 * rounding_slack(
            system.t0, system.t1
        ):
            known.append(t)
    if len(known) == 2 + len(system.breakpoints):
        return system
    return LTVSystem(**parts, t0=system.t0, t1=system.t1, breakpoints=known)


def _require_nonsingular_along(
    E: Coefficient, ts: np.ndarray, jumps: tuple[float, ...]
) -> None:
    signs = []
    for t in ts:
        matrix = on_host(E(as_float(t)))
        require_nonsingular(matrix, f" at t={t:g}")
        signs.append(np.linalg.slogdet(matrix)[0] if type(matrix) is np.ndarray else 1)
    for k in np.flatnonzero(np.diff(signs)):
        if not any(ts[k] <= jump <= ts[k + 1] for jump in jumps):
            raise singular_mass_matrix(f" between t={ts[k]:g} and t={ts[k + 1]:g}")


def require_constant(system: LTVSystem, user: str) -> None:
    if not is_constant(system):
        raise ValueError(
            f"{user} needs a constant system, but this one is time-varying: A, B, C "
            "and E must be matrices, not callables or tables. For a time-varying "
            "system use TSIA, BalancedTruncation, h2_norm or h2_error."
        )


def check_rival(system: LTVSystem, rom: Any, name: str = "rom") -> None:
    """Check that `rom` can stand in for `system`."""
    check_system(rom, name)
    ours, theirs = ((s.num_inputs, s.num_outputs) for s in (system, rom))
    if ours != theirs:
        raise ValueError(
            f"The shapes don't fit: the system has {ours[0]} inputs and {ours[1]} "
            f"outputs, but {name} has {theirs[0]} and {theirs[1]}."
        )
    if max(abs(system.t0 - rom.t0), abs(system.t1 - rom.t1)) > rounding_slack(
        system.t0, system.t1
    ):
        raise ValueError(
            f"The horizons differ: the system's is [{system.t0:g}, {system.t1:g}], "
            f"but that of {name} is [{rom.t0:g}, {rom.t1:g}]."
        )


def times_within(
    system: LTVSystem, ts: Any, name: str = "ts"
) -> Float[Array, " times"]:
    """Sorted times on the horizon, with rounding at its ends removed."""
    times = checked_times(ts, name)
    if has_tracer(times):
        return jnp.clip(times, system.t0, system.t1)
    known, slack = np.asarray(times), rounding_slack(system.t0, system.t1)
    if known[0] < system.t0 - slack or known[-1] > system.t1 + slack:
        raise ValueError(
            f"{name} runs from {known[0]:g} to {known[-1]:g}, outside the horizon "
            f"[{system.t0:g}, {system.t1:g}]."
        )
    return as_float(np.clip(known, system.t0, system.t1))
