"""Sampling coefficients finely enough for a file."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline

from .._analysis.norms import h2_error, h2_norm
from .._base.precision import epsilon, single_precision
from .._propagation.dense.grid import subdivide
from .._sampling.dynamics import edges_of
from .._sampling.reading import Reading, evaluator, reader
from .._sampling.tabulation import scattered
from .._systems.base import named_coefficients
from .._systems.coefficients import (
    Affine,
    Coefficient,
    Composite,
    Constant,
    layout_of,
    replace,
    shape_of,
    tables_in,
)
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem, rebuilt, rounding_slack, table_jumps
from .variables import require_within_limit

_ROUNDS = 14
# The first samples in a polynomial piece of a function, and in all of its pieces.
_PER_PIECE, _FEWEST = 4, 128
# Times that are closer than this share of the horizon count as one.
_APART = 1e-6
# A larger matrix is tried as an `Affine`, from a sketch of this size squared.
_LARGE, _SKETCH = 10_000, 8


def _values(coefficient: Coefficient, ts: np.ndarray, slack: float) -> np.ndarray:
    """Samples that take each copy of a repeated time from its own side."""
    require_within_limit("The table to write", [len(ts), *shape_of(coefficient)])
    # A held table jumps to its last sample at its very end.
    repeated, ends = (
        np.diff(ts) == 0,
        any(x.interpolation == "hold" for x in tables_in(coefficient)),
    )
    beside = ts - slack * np.append(repeated, ends) + slack * np.append(0, repeated)
    values = reader(coefficient)(beside)
    for t in ts[~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))][:1]:
        raise ValueError(f"A coefficient is NaN or infinite at t={t:g}.")
    return values


def _functions_in(coefficient: Coefficient) -> list[Coefficient]:
    match coefficient:
        case Constant() | Sampled():
            return []
        case Affine():
            return _functions_in(coefficient.weights)
        case Composite():
            return [x for source in coefficient.sources for x in _functions_in(source)]
    return [coefficient]


def _knots(system: LTVSystem, coefficients: list[Coefficient]) -> np.ndarray:
    """Times that miss nothing which a norm would see, with every corner twice.

    They are the knots of any tables, and a few in each piece of any function.
    """
    t0, t1, tables = system.t0, system.t1, tables_in(coefficients)
    own = [np.asarray(table.ts, float) for table in tables]
    reading = Reading(t0, t1, system.breakpoints)
    for function in (x for each in coefficients for x in _functions_in(each)):
        require_within_limit("The table to write", [_FEWEST, *shape_of(function)])
        reading.tabulated(reader(function), "A coefficient")
    corners = edges_of(system, [*table_jumps(tables), *reading.corners])
    if not all(isinstance(each, Sampled | Constant) for each in coefficients):
        seams = np.unique(np.concatenate([np.linspace(t0, t1, 33), *reading.seams]))
        # A seam that only just misses a corner, or another seam, adds nothing.
        apart = np.abs(seams[:, None] - corners).min(axis=1) > _APART * (t1 - t0)
        seams = seams[apart & (np.diff(seams, append=np.inf) > _APART * (t1 - t0))]
        own.append(np.asarray(subdivide(np.union1d(seams, corners), _PER_PIECE)))
    ts = np.unique(np.clip(np.concatenate([*own, corners]), t0, t1))
    return np.sort(np.append(ts, corners[1:-1]))


def _bisected(
    ts: np.ndarray, residuals: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Halve the intervals that `residuals(ts, middles)` marks, until it marks none."""
    for _ in range(_ROUNDS):
        middles = ((ts[:-1] + ts[1:]) / 2)[
            np.diff(ts) > 1e3 * epsilon() * np.abs(ts).max()
        ]
        if not (bad := residuals(ts, middles)).any():
            break
        ts = np.sort(np.append(ts, middles[bad]))
    return ts


def _exceeds(residual: np.ndarray, values: np.ndarray, rtol: float) -> np.ndarray:
    """Each entry is judged against its own typical size, so that units don't matter."""
    sizes = np.abs(values).mean(axis=0)
    allowed = rtol * np.maximum(sizes, 1e-9 * sizes.max(initial=0))
    return (np.abs(residual) > allowed).any(axis=tuple(range(1, residual.ndim)))


def as_stored(coefficient: Coefficient, name: str, system: LTVSystem) -> Coefficient:
    """The coefficient as constants and tables: exact, or good to nine digits."""
    if isinstance(coefficient, Constant | Sampled):
        return coefficient
    if isinstance(coefficient, Affine):
        return replace(
            coefficient, weights=as_stored(coefficient.weights, name, system)
        )
    shape, is_sparse = layout_of(coefficient)
    if is_sparse or (len(shape) == 2 and np.prod(shape) > _LARGE):
        affine = _as_affine(coefficient, name, system)
        if affine is not None:
            return as_stored(affine, name, system)
    return _as_table(coefficient, system)


def _as_affine(coefficient: Coefficient, name: str, system: LTVSystem) -> Affine | None:
    """A large matrix as a few of its own samples times weights, if a few will do.

    A small random sketch of it picks the samples and gives the weights.
    """
    at, random = evaluator(coefficient), np.random.default_rng(0)
    checks = scattered(system.t0, system.t1, 3)
    sizes = sum(abs(at(t)) for t in checks)
    rows, columns = (np.asarray(sizes.sum(axis=k)).ravel() for k in (1, 0))  # pyright: ignore[reportAttributeAccessIssue]
    left, right = (
        random.standard_normal((_SKETCH, len(x)))
        / np.sqrt(np.where(x > 0, x, x.max() or 1))
        for x in (rows, columns)
    )

    def sketch(t: float) -> np.ndarray:
        return (left @ (at(t) @ right.T)).ravel()

    ts = scattered(system.t0, system.t1, 400)
    sketches = np.array([sketch(t) for t in ts])
    if not np.isfinite(sketches).all():
        return None
    triangle, order = scipy.linalg.qr(sketches.T, mode="r", pivoting=True)  # pyright: ignore[reportAssignmentType]
    strengths = np.abs(np.diag(triangle))
    chosen = order[: max(int((strengths > 1e3 * epsilon() * strengths[0]).sum()), 1)]
    terms, unmixing = [at(t) for t in ts[chosen]], np.linalg.pinv(sketches[chosen])
    for t in checks:
        total = sum(
            w * term for w, term in zip(sketch(t) @ unmixing, terms, strict=True)
        )
        if (
            len(chosen) > _SKETCH**2 // 2
            or abs(total - at(t)).max() > 1e6 * epsilon() * sizes.max()  # pyright: ignore[reportAttributeAccessIssue]
        ):
            return None
    return Affine(terms, lambda t: sketch(float(t)) @ unmixing)


def _as_table(coefficient: Coefficient, system: LTVSystem) -> Sampled:
    slack = rounding_slack(system.t0, system.t1)

    def residuals(ts: np.ndarray, middles: np.ndarray) -> np.ndarray:
        values, cuts = (
            _values(coefficient, ts, slack),
            np.flatnonzero(np.diff(ts) == 0) + 1,
        )
        pieces = zip(
            np.split(ts, cuts),
            np.split(values, cuts),
            np.split(middles, np.searchsorted(middles, ts[cuts])),
            strict=True,
        )
        guesses = np.concatenate([CubicSpline(t, v)(at) for t, v, at in pieces])
        residual = guesses - _values(coefficient, middles, slack)
        return _exceeds(residual, values, max(1e-8, 100 * epsilon()))

    ts = _bisected(_knots(system, [coefficient]), residuals)
    return Sampled(ts, _values(coefficient, ts, slack))


def for_linear_lookup(
    system: LTVSystem, rtol: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Strictly increasing times, and tables that linear interpolation reads well.

    The tables are refined until, as a system, they are within `rtol` of this one in
    the relative H2 error. A jump becomes a ramp too short to matter.
    """
    parts = named_coefficients(system)
    slack = rounding_slack(system.t0, system.t1)
    ts = _knots(system, list(parts.values()))
    allowed, pointwise = (
        max(rtol, 1e-4 * single_precision()) * h2_norm(system),
        100 * rtol,
    )

    def residuals(ts: np.ndarray, middles: np.ndarray) -> np.ndarray:
        right = np.searchsorted(ts, middles)
        found = np.zeros(len(middles), bool)
        for name, part in parts.items():
            values = _values(part, ts, slack)
            residual = (values[right - 1] + values[right]) / 2 - _values(
                part, middles, slack
            )
            found |= _exceeds(
                residual, values, min(pointwise, 1e-5) if name == "D" else pointwise
            )
        return found

    for _ in range(6):
        ts = _bisected(ts, residuals)
        tables = {name: _values(part, ts, slack) for name, part in parts.items()}
        linear = {
            name: Sampled(ts, values, "linear") for name, values in tables.items()
        }
        A, B, C, E = map(linear.get, "ABCE")
        copy = rebuilt(system, A=A, B=B, C=C, E=E, breakpoints=())
        if (error := h2_error(system, copy)) <= allowed:
            gap = max(1e-10 * (system.t1 - system.t0), 4 * slack)
            return ts - gap * np.append(np.diff(ts) == 0, 0), tables
        pointwise *= max(0.6 * float(allowed / error), 1e-3)
    raise ValueError(
        f"No table for linear interpolation came within rtol={rtol:g} of the system. "
        "Save to .npz, which is exact, or allow a larger rtol."
    )
