"""A small dense stand-in for a large system, on a constant subspace."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from .._systems.arrays import Matrix, dense, on_host
from .._systems.coefficients import Coefficient, Constant, Derived, transformed
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem, is_constant, is_sparse
from .._tracing import as_float, compiled, epsilon, one_blas_thread
from .snapshots import Interval, snapshots, truncated

# Sizes are shapes, so they move on a ladder to let compiled code be reused.
_SIZES = (8, 16, 24, 32, 48, 64, 96, 128, 160, 192, 256, 320, 400)
_INPUT_SAMPLES = 24
_KNOTS = 513
# Growth rates times the horizon; past the second, the projection is to blame.
_HARMLESS_GROWTH, _SPURIOUS_GROWTH = 2.0, 30.0


class StandIn(NamedTuple):
    """`system` has the state `z`, with `x = right @ z` and rows combined by `left`.

    Both are `None` when `system` is the original itself.
    """

    system: LTVSystem
    right: Float[Array, "n q"] | None = None
    left: Float[Array, "n q"] | None = None


def stand_in(
    system: LTVSystem,
    level: int,
    rtol: float,
    order: int = 0,
    x0: np.ndarray | None = None,
) -> StandIn:
    """Balance and truncate the time-averaged Gramians, with effort growing by `level`.

    Singular values are kept down to `rtol` times the largest beyond `order`. Each
    level samples other times and shifts, so two levels check one another.
    """
    with one_blas_thread():
        reach, sight = _both_snapshots(system, level, rtol, order, x0)
        weighted = _mass(system, (system.t0 + system.t1) / 2) @ reach
        U, sigma, Vt = np.linalg.svd(sight.T @ weighted, full_matrices=False)
    rank = int((sigma > 1e-13 * sigma.max(initial=0)).sum())
    if rank == 0:
        first = np.eye(system.order, 1)
        return _projected(system, first, first)
    scale = np.sqrt(sigma[:rank])
    right, left = reach @ (Vt[:rank].T / scale), sight @ (U[:, :rank] / scale)
    wanted = (sigma > rtol * 0.03**level * sigma[min(order, rank - 1)]).sum()
    size = min(next((s for s in _SIZES if s >= wanted), _SIZES[-1]), rank)
    tried = []
    for kept in range(size, max(size - 4, 0), -1):
        candidate = _projected(system, right[:, :kept], left[:, :kept])
        tried.append((_growth(candidate.system), candidate))
        if tried[-1][0] < _HARMLESS_GROWTH:
            return candidate
    # Growth that is the system's own stays when a state is dropped.
    least = min(growth for growth, _ in tried)
    if least < _SPURIOUS_GROWTH:
        return next(each for growth, each in tried if growth < least + _HARMLESS_GROWTH)
    # An orthogonal projection is twice the size, but keeps dissipation.
    both = np.linalg.qr(np.hstack([right[:, :size], left[:, :size]]))[0]
    return _projected(system, both, both)


def _mass(system: LTVSystem, t: float) -> Any:
    if system.E is not None:
        E = on_host(system.E(as_float(t)))
        return scipy.sparse.csc_array(E) if is_sparse(system) else E
    return scipy.sparse.eye_array(system.order, format="csc")


def _both_snapshots(
    system: LTVSystem, level: int, rtol: float, order: int, x0: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    effort = 1.5**level
    edges = np.linspace(system.t0, system.t1, round(7 * effort) + 1)
    if len(system.breakpoints) <= 4 * len(edges):
        edges = np.union1d(edges, system.breakpoints)
    count = len(edges) - 1
    # Errors in the two factors multiply, and a Gram matrix holds only eight digits.
    factor_rtol = max((rtol * 0.1 ** (order > 0)) ** 0.75 * 0.1**level, 3e-8)

    def interval(k: int, dual: bool) -> Interval:
        start, length = edges[k], edges[k + 1] - edges[k]
        A, E = (
            on_host(system.A(as_float(start + length / 2))),
            _mass(system, start + length / 2),
        )
        samples = 1 if is_constant(system) else _INPUT_SAMPLES
        times = as_float(start + length * (np.arange(samples) + 0.5) / samples)
        ports = np.asarray(_samples(system.C if dual else system.B, times), float)
        B = truncated(np.hstack(list(ports.mT if dual else ports)) / samples**0.5, 3e-8)
        return Interval(A.T, E.T, B, length) if dual else Interval(A, E, B, length)

    nothing = np.zeros((system.order, 0))
    start = nothing if x0 is None else x0[:, None]
    return (
        snapshots(lambda k: interval(k, False), count, start, effort, factor_rtol),
        snapshots(
            lambda k: interval(count - 1 - k, True), count, nothing, effort, factor_rtol
        ),
    )


@compiled
def _samples(coefficient: Coefficient, ts: Array) -> Array:
    return jax.lax.map(lambda t: dense(coefficient(t)), ts)


def _projected(system: LTVSystem, right: np.ndarray, left: np.ndarray) -> StandIn:
    varying_mass = system.E is not None and not isinstance(system.E, Constant)
    if not varying_mass:
        left = np.linalg.solve(left.T @ (_mass(system, system.t0) @ right), left.T).T
    bases = as_float(right), as_float(left)
    A, B, C, E = _project(system, *bases, varying_mass)
    if not system.breakpoints:
        A, B, C, E = (part and _tabulated(part, system) for part in (A, B, C, E))
    horizon: dict[str, Any] = dict(
        t0=system.t0, t1=system.t1, breakpoints=system.breakpoints
    )
    return StandIn(LTVSystem(A, B, C, E=E, **horizon), *bases)


@compiled
def _project(
    system: LTVSystem, right: Array, left: Array, varying_mass: bool
) -> tuple[Any, ...]:
    E = system.E if varying_mass else None
    return (
        transformed(system.A, _both_sides, left, right),
        transformed(system.B, _from_left, left),
        transformed(system.C, _from_right, right),
        E and transformed(E, _both_sides, left, right),
    )


def _tabulated(coefficient: Coefficient, system: LTVSystem) -> Coefficient:
    """A table, if one fits, for a callable that is projected anew at each call."""
    if not isinstance(coefficient, Derived):
        return coefficient
    ts = np.linspace(system.t0, system.t1, _KNOTS)
    values = np.asarray(_samples(coefficient, as_float(ts)), float)
    # The spline through half the knots has 16 times the error of the whole table.
    miss = CubicSpline(ts[::2], values[::2])(ts[1::2]) - values[1::2]
    if np.abs(miss).max() <= max(3e-7, 100 * epsilon()) * np.abs(values).max():
        return Sampled(ts, values)
    return coefficient


def _both_sides(matrix: Matrix, left: Array, right: Array) -> Array:
    return left.T @ (matrix @ right)


def _from_left(matrix: Matrix, left: Array) -> Array:
    return left.T @ matrix


def _from_right(matrix: Matrix, right: Array) -> Array:
    return matrix @ right


def _growth(system: LTVSystem) -> float:
    """The fastest growth rate of the frozen system, times the horizon."""
    ts = np.linspace(system.t0, system.t1, 1 if is_constant(system) else 9)
    frozen = np.array([system.A(t) for t in ts])
    if system.E is not None:
        frozen = np.linalg.solve([system.E(t) for t in ts], frozen)
    return float(np.linalg.eigvals(frozen).real.max()) * (system.t1 - system.t0)
