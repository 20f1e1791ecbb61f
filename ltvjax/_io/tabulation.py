"""Sampling coefficients finely enough for a file.

Functions are read by `_sampling`, as for a norm. A file holds only samples, for cubic
or linear interpolation, so what was read is sampled again here.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline

from .._base.engine import HOST, running_on
from .._base.linalg import ratio, squares
from .._base.precision import epsilon, single_precision
from .._cells.grid import split, subdivide
from .._sampling.dynamics import edges_of
from .._sampling.reading import Reading, evaluator
from .._sampling.tabulation import scattered
from .._systems.base import named_coefficients
from .._systems.coefficients import (
    Affine,
    Coefficient,
    Constant,
    layout_of,
    replace,
    shape_of,
    tables_in,
)
from .._systems.period import repeats_of, rounding_slack
from .._systems.repeating import carried_round
from .._systems.sampled import Sampled, knots_on
from .._systems.system import LTVSystem, known_jumps, rebuilt
from .judging import Demand
from .variables import require_within_limit

_ROUNDS = 14
# The first samples in each polynomial piece of a function.
_PER_PIECE = 4
# Times that are closer than this share of the horizon count as one.
_APART = 1e-6
# A larger matrix is tried as an `Affine`, from a sketch of this size squared.
_LARGE, _SKETCH = 10_000, 8
# Times are this many rounding errors of float32 apart, for tools that read them so.
_ULPS = 2
# The least share of the horizon that a ramp takes, however small the tolerance.
_STEEPEST = 1e-10
# Knots are spread to this share of their tolerance, so that few need splitting after.
_AIM = 0.85
# Entries may at first be off by this many times the tolerance, as their errors average.
_FIRST_TRY = 8
# What an empty or a straight interval counts for, so that the knots keep their order.
_TRACE = 1e-6
# Growing a table this much at a time lets it be refused before it fills the memory.
_MOST_PARTS = 32
# The bounds on the tolerance of `D`, which no norm weighs. `h2_error` allows either.
_FEEDTHROUGH = 5e-5, 1e-3


def _sides(ts: np.ndarray, held: bool = False) -> np.ndarray:
    """-1 for the first copy of a repeated time, and 1 for the second."""
    repeated = np.diff(ts) == 0
    return np.append(0, repeated) - np.append(repeated, held)


class _Read:
    """Coefficients as a norm reads them, and first `knots` that miss nothing of that.

    The knots are those of any tables and a few in each polynomial piece of any
    function, with every corner twice.
    """

    def __init__(self, system: LTVSystem, coefficients: dict[str, Coefficient]):
        t0, t1, tables = system.t0, system.t1, tables_in(coefficients)
        self.coefficients, self.slack = coefficients, rounding_slack(t0, t1)
        reading = Reading(t0, t1, system.breakpoints)
        for part in coefficients.values():
            require_within_limit("The table to write", [_PER_PIECE, *shape_of(part)])
        with running_on(HOST):
            self.tables = {k: reading.table(x, k) for k, x in coefficients.items()}
        own = np.concatenate([[], *(knots_on(table, t0, t1) for table in tables)])
        found = np.setdiff1d(reading.corners, own)
        periods = filter(None, (repeats_of(table, t0, t1) for table in tables))
        seams = [t for each in periods for t in each.tiled([each.period.start])]
        period_ends = np.intersect1d(reading.corners, seams)
        corners = edges_of(
            system, [*known_jumps(coefficients, t0, t1), *found, *period_ends]
        )
        if not all(isinstance(x, Sampled | Constant) for x in coefficients.values()):
            seams = np.setdiff1d(
                np.concatenate([np.linspace(t0, t1, 33), *reading.seams]), own
            )
            # A seam that only just misses a corner, or another seam, adds nothing.
            apart = np.abs(seams[:, None] - corners).min(axis=1) > _APART * (t1 - t0)
            seams = seams[apart & (np.diff(seams, append=np.inf) > _APART * (t1 - t0))]
            own = np.append(own, subdivide(np.union1d(seams, corners), _PER_PIECE))
        ts = np.unique(np.clip(np.append(own, corners), t0, t1))
        self.knots = np.sort(np.append(ts, corners[1:-1]))
        # A linear table is exact on its own knots, and on no others.
        self.is_smooth = all(x.interpolation == "cubic" for x in tables)

    def values(self, name: str, ts: np.ndarray) -> np.ndarray:
        """Samples that take each copy of a repeated time from its own side."""
        coefficient = self.coefficients[name]
        require_within_limit("The table to write", [len(ts), *shape_of(coefficient)])
        # A held table jumps to its last sample at its very end.
        held = any(x.interpolation == "hold" for x in tables_in(coefficient))
        with running_on(HOST):
            values = np.asarray(self.tables[name](ts + self.slack * _sides(ts, held)))
        for t in ts[~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))][:1]:
            raise ValueError(f"{name}(t) is NaN or infinite at t={t:g}.")
        return values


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
    repeats = repeats_of(coefficient, system.t0, system.t1)
    if isinstance(coefficient, Constant | Sampled) and not repeats:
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
    return _as_table(coefficient, name, system)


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


def _as_table(coefficient: Coefficient, name: str, system: LTVSystem) -> Sampled:
    read = _Read(system, {name: coefficient})

    def residuals(ts: np.ndarray, middles: np.ndarray) -> np.ndarray:
        values = read.values(name, ts)
        if system.periodic:
            # As it will be when it is loaded, though the ends may meet in a kink.
            ts, values = carried_round(ts, values)
        cuts = np.flatnonzero(np.diff(ts) == 0) + 1
        pieces = zip(
            np.split(ts, cuts),
            np.split(values, cuts),
            np.split(middles, np.searchsorted(middles, ts[cuts])),
            strict=True,
        )
        guesses = np.concatenate([CubicSpline(t, v)(at) for t, v, at in pieces])
        residual = guesses - read.values(name, middles)
        return _exceeds(residual, values, max(1e-8, 100 * epsilon()))

    ts = _bisected(read.knots, residuals)
    return Sampled(ts, read.values(name, ts))


def _shortest(ts: np.ndarray, slack: float, share: float) -> float:
    """An interval that float32 can tell, unless that is over `share` of the horizon."""
    single = _ULPS * np.finfo(np.float32).eps * np.abs(ts).max()
    return max(min(single, share * np.ptp(ts)), 4 * slack)


def _with_ramps(ts: np.ndarray, gap: float) -> np.ndarray:
    """Strictly increasing times: the first copy of a repeated one comes just before."""
    room = np.diff(ts, prepend=ts[0]) / 2
    return ts - np.minimum(gap, room) * np.append(np.diff(ts) == 0, 0)


@running_on(HOST)
def _chord_errors(
    values_on: Callable[[np.ndarray], np.ndarray], ts: np.ndarray, whole: bool
) -> np.ndarray:
    """How far each interval's line misses its middle, as a share of the entries' sizes.

    That is the worst entry's share, or the root mean square of the `whole` matrix's.
    """
    values, middles = values_on(ts), (ts[:-1] + ts[1:]) / 2
    gaps = np.abs((values[:-1] + values[1:]) / 2 - values_on(middles))
    gaps, values = (x.reshape(len(x), -1) for x in (gaps, np.abs(values)))
    sizes = np.gradient(ts) @ values / np.ptp(ts)
    shares = ratio(gaps, np.maximum(sizes, 1e-9 * sizes.max(initial=0)))
    varying = max(shares.any(axis=0).sum(), 1)
    errors = (
        np.sqrt(squares(shares, 1) / varying) if whole else shares.max(1, initial=0)
    )
    return np.multiply(errors, np.diff(ts) > 0)


def _resolved(
    ts: np.ndarray, excess: Callable[[np.ndarray], np.ndarray], shortest: float
) -> np.ndarray:
    """Split each interval as far as its `excess` asks. That falls as `width²`."""
    for _ in range(_ROUNDS):
        room = np.minimum(np.diff(ts) // shortest, _MOST_PARTS)
        if not ((parts := np.minimum(np.ceil(np.sqrt(excess(ts))), room)) > 1).any():
            break
        ts = split(ts, parts.clip(1).astype(int))
    return ts


def _spread(
    ts: np.ndarray, excess: Callable[[np.ndarray], np.ndarray], shortest: float
) -> np.ndarray:
    """The fewest knots whose intervals have no `excess`: `∫ √excess` between jumps."""
    ts = _resolved(ts, excess, shortest)
    shares = np.minimum(np.sqrt(excess(ts) / _AIM), np.diff(ts) / (2 * shortest))
    needed = np.append(0, np.cumsum(shares + _TRACE))
    ends = needed[np.r_[0, 1 + np.flatnonzero(_sides(ts)[1:-1]), -1]]
    ts = np.interp(split(ends, np.ceil(np.diff(ends)).astype(int)), needed, ts)
    return _resolved(ts, excess, shortest)


def _with_true_means(
    ts: np.ndarray, values: np.ndarray, middles: np.ndarray
) -> np.ndarray:
    """A period's samples, moved so that their chords keep the function's local means.

    Chords lie to one side of a curve, and a slow mode adds that bias up over many
    periods. By Simpson's rule, an interval's chord has `⅔ h (chord − f)` too much area,
    where both are taken in its middle. Its two knots share the correction.
    """
    widths = np.diff(ts)[:, None, None]
    areas = 2 / 3 * widths * ((values[1:] + values[:-1]) / 2 - middles)

    def beside(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[-1:], x]) + np.concatenate([x, x[:1]])

    return values - ratio(beside(areas), beside(widths))


def for_linear_lookup(
    system: LTVSystem, demand: Demand
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Strictly increasing times, and tables that linear interpolation reads well.

    The tables are refined until, as a system, they are as close to this one as is
    demanded. A jump becomes a ramp too short to matter.
    """
    parts, rtol = named_coefficients(system), demand.rtol
    read, relative_error = _Read(system, parts), demand.judge(system)
    allowed = max(rtol, 1e-4 * single_precision())
    # A ramp adds about the root of its share of the horizon.
    shortest = _shortest(read.knots, read.slack, max(rtol**2, _STEEPEST))
    pointwise = _FIRST_TRY * min(rtol, _FEEDTHROUGH[1])
    for_D = min(max(rtol, _FEEDTHROUGH[0]), _FEEDTHROUGH[1])

    def excess(ts: np.ndarray) -> np.ndarray:
        def errors(name: str) -> np.ndarray:
            return _chord_errors(functools.partial(read.values, name), ts, name != "D")

        shares = (errors(k) / (for_D if k == "D" else pointwise) for k in parts)
        return functools.reduce(np.maximum, shares)

    for _ in range(6):
        ts = (_spread if read.is_smooth else _resolved)(read.knots, excess, shortest)
        tables = {name: read.values(name, ts) for name in parts}
        if system.periodic:
            middles = read.values("A", between := (ts[1:] + ts[:-1]) / 2)
            if "E" in tables:
                # It is `E⁻¹ A` whose mean counts, and `E` becomes a chord too.
                chords = (tables["E"][1:] + tables["E"][:-1]) / 2
                middles = chords @ np.linalg.solve(read.values("E", between), middles)
            tables["A"] = _with_true_means(ts, tables["A"], middles)
        linear = {
            name: Sampled(ts, values, "linear") for name, values in tables.items()
        }
        A, B, C, E = map(linear.get, "ABCE")
        copy = rebuilt(system, A=A, B=B, C=C, E=E, breakpoints=())
        error = relative_error(copy)
        if error <= allowed:
            return _with_ramps(ts, shortest), tables
        pointwise *= max(_AIM * allowed / error, 1e-3)
    raise ValueError(
        f"No table for linear interpolation came within rtol={rtol:g} of the system. "
        "Save to .npz, which is exact, or allow a larger rtol."
    )


def for_linear_gain(gain: Sampled, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """Strictly increasing times and values, each entry within `rtol` of its size."""
    ts = np.asarray(gain.ts, float)
    slack = rounding_slack(ts[0], ts[-1])
    shortest = _shortest(ts, slack, _APART)
    with running_on(HOST):
        table = Reading(ts[0], ts[-1]).table(gain, "The gain")

        def values_on(ts: np.ndarray) -> np.ndarray:
            return np.asarray(table(ts + slack * _sides(ts)))

        def excess(ts: np.ndarray) -> np.ndarray:
            return _chord_errors(values_on, ts, False) / rtol

        choose = _spread if gain.interpolation == "cubic" else _resolved
        values = values_on(ts := choose(ts, excess, shortest))
    return _with_ramps(ts, shortest), values
