"""Singular values of the Hankel operator at one time, from Gramian factors."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.calls import public
from .._base.engine import HOST, running_on, working_on
from .._base.linalg import widened
from .._base.memory import STEP_MATRICES, fits, require_fit
from .._base.precision import Array, Times, as_array, has_tracer
from .._base.progress import advance
from .._base.refinement import refine, residuals_of
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._base.trees import joined
from .._cells.frozen import frozen_cells, frozen_grid, most_cells
from .._cells.grid import subdivide
from .._h2.steady import in_steady_state, one_period
from .._projection.paths import LARGEST_DENSE, close, projections_of, settled
from .._projection.subspace import Projection
from .._sampling.dynamics import Dynamics, to_dense
from .._sampling.steps import to_sequence
from .._sequences.balancing import singular_values, tail_norms
from .._sequences.filtering import factor_of
from .._sequences.gramians import both_factors
from .._sequences.sequence import Steps
from .._systems.base import System
from .._systems.checks import check_system, steps_within, times_within
from .._systems.discrete import DiscreteSystem, steps_of
from .._systems.system import LTVSystem, is_constant, is_sparse
from .gramians import joint_factors
from .periodic_bounds import periodic_bounds_of

# A singular value for a picture may be off by this share of its peak, unless it is so
# far below the largest as the second share.
_SKETCH, _UNSEEN = 1e-2, 1e-4
# A cell's transition and Gramians, their factors, and those of the whole.
_MATRICES = 10


@public("Finding the Hankel singular values")
def hankel_singular_values(
    system: System,
    ts: Times | None = None,
    *,
    progress: bool | None = None,
) -> Float[jax.Array, "times n"]:
    """The roots of the eigenvalues of `P(t) Q(t)`, time first and descending.

    They come from Gramian factors, so small ones are accurate too. On the sparse
    path, those too small to resolve are zero. `ts` is as for `gramians`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.hankel_singular_values(lag, [0.5]).item(), 4)
        0.3161
    """
    check_system(system)
    with working_on((system, ts), steps_of(system)):
        sigma, status = _singular_values(system, ts)
        status = worst(status, Status.overflow.unless(all_finite(sigma)))
        return checked(as_array(widened(sigma, system.order)), status)


def _singular_values(system: Any, ts: Times | None) -> tuple[Array, Any]:
    if has_tracer(system) or isinstance(system, DiscreteSystem):
        (system,) = one_period((system,))
    if isinstance(system, DiscreteSystem):
        steps = steps_within(ts, system.steps)
        require_fit(system.order, 6 * system.steps)
        L, R = both_factors(to_sequence(system))
        return singular_values(L[steps], R[steps]), Status.successful
    ts = times_within(system, ts)

    def evaluate(candidate: Projection) -> tuple[Array, Any]:
        require_fit(candidate.dense.dynamics.order, STEP_MATRICES + 5 * len(ts))
        read = [candidate.dense]
        factors, status = joint_factors(
            in_steady_state(read) if read[0].periodic else read, ts
        )
        return singular_values(*factors), status

    def agree(old: Array, new: Array) -> bool:
        return close(widened(old, new.shape[1]), widened(new, old.shape[1]), 1e-5)

    return settled(projections_of(system, tolerances.PROJECTION), evaluate, agree)


def rough_singular_values(system: Any, ts: Times) -> Float[np.ndarray, "times n"]:
    """For pictures and bounds, which need not resolve the oscillations of a rotor."""
    check_system(system)
    dense = isinstance(system, LTVSystem) and not (system.periodic or is_sparse(system))
    if dense and system.order <= LARGEST_DENSE and not has_tracer(system):
        with working_on():
            read, times = to_dense(system), np.asarray(times_within(system, ts), float)
            sigma = _on_frozen_cells(read.dynamics, times)
            if sigma is not None and read.status == Status.successful:
                return np.asarray(sigma)
    return np.asarray(hankel_singular_values(system, ts))


def _on_frozen_cells(
    dynamics: Dynamics, ts: Float[np.ndarray, " times"]
) -> Float[Array, "times n"] | None:
    """Hankel singular values to two digits, and rather too small than too large.

    It gives `None` for a system that does not ring, or changes too fast to be frozen.
    """
    most = most_cells(dynamics)
    if not most or (first := frozen_grid((dynamics,), np.r_[_SKETCH], most)) is None:
        return None

    def if_affordable(nodes: Array) -> Array | None:
        size = _MATRICES * len(nodes) * dynamics.order**2
        return nodes if len(nodes) <= most and fits(size) else None

    def evaluate(nodes: Array, last: tuple | None) -> tuple[tuple, Array]:
        advance(f"balancing on {len(nodes) - 1:,} frozen cells", 0)
        F, P, Q, _ = joined(list(frozen_cells((dynamics,), nodes)))
        steps = Steps(F[:, 0], factor_of(P[:, 0]), factor_of(Q[:, 0]))
        L, R = both_factors(steps.between(dynamics.start, dynamics.end))
        wanted = np.searchsorted(nodes, ts)
        sigma = singular_values(L[wanted], R[wanted])
        gaps, peaks = np.abs(sigma - (last[0] if last else np.inf)), sigma.max(axis=0)
        return (sigma, gaps), residuals_of(gaps, _SKETCH * (peaks + _UNSEEN * peaks[0]))

    if (first := if_affordable(np.union1d(first, ts))) is None:
        return None
    (sigma, gaps), settled = refine(
        first, evaluate, lambda nodes, *_: if_affordable(subdivide(nodes, 2))
    )
    return np.maximum(sigma - gaps, 0.0) if settled else None


def some_times(system: System, count: int) -> np.ndarray:
    """About `count` even times for `gramians` and its siblings, or even steps."""
    if isinstance(system, DiscreteSystem):
        return np.unique(np.linspace(0, system.steps, 10 * count).round()).astype(int)
    return np.linspace(system.t0, system.t1, count)


def lower_bounds(system: System) -> Float[np.ndarray, " n+1"]:
    """For each order from zero, an error that no model of that order beats."""
    if system.periodic:
        return periodic_bounds_of(system)
    sigma = rough_singular_values(
        system, some_times(system, 9 if is_constant(system) else 101)
    )
    with running_on(HOST):
        return np.max(tail_norms(sigma), axis=0)
