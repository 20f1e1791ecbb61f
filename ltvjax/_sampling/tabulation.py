"""Reading a function of time into polynomial pieces that hold about ten digits."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from .._base import tolerances
from .._base.memory import require_room
from .._base.precision import epsilon
from .._base.spline import Pieces
from .compression import few_terms
from .probes import beyond
from .tables import Fixed, Table, Weighted

Reader = Callable[[np.ndarray], np.ndarray]

POINTS = 13
# With this many pieces no two points are over 1/240 of the horizon apart.
_FEWEST_PIECES, _MOST_PIECES = 32, 8192
# A short piece acts only briefly, and may be off by up to this much. That lets in
# functions with noise, such as a network in float32.
_LOOSEST = 1e-5
# However short, a piece may always miss this share of the integral over a full one.
_BRIEF = 1e-13
# A function this much larger in one instant than in any full piece has a pole there.
_UNBOUNDED = 1e6
# The least jump, and the least change of slope times the horizon, that is a corner.
_JUMP, _KINK = 1e-4, 1e-2
# A smooth pulse rises by this share of its entry's size, and ends at this share of
# that.
_BUMP = 1e-3
# The most, as a share of its rise, by which the rounding of times may excuse a piece.
_STEEP = 1e-3
# Between its points a piece may be off by so many times its tolerance.
_BETWEEN = 1e3
# An entry above this share of the largest is never taken for that one's rounding.
_SMALL_ENTRY = 1e-4


class Tabulated(NamedTuple):
    """The feet and the peak of a smooth pulse count among the `kinks`."""

    table: Table
    edges: Float[np.ndarray, " edges"]
    jumps: list[float]
    kinks: list[float]


class Demands(NamedTuple):
    """`share` is how much of the whole horizon is being read. Any entry may be off by
    `slack` times the largest, as suits a projection that is no more exact than that."""

    share: float = 1.0
    slack: float = 0.0


STRICT = Demands()


class _Piece(NamedTuple):
    """The `values` of those `entries` that differ here from the first sample.

    `residual` is the size of their last Chebyshev coefficients, over what is `allowed`.
    """

    end: float
    entries: Int[np.ndarray, " k"]
    values: Float[np.ndarray, "points k"]
    residual: float
    allowed: Float[np.ndarray, " k"]


@functools.cache
def interpolation(count: int, closed: bool = True) -> tuple[np.ndarray, ...]:
    """Points in [0, 1], and what turns values there into powers, and into the tail."""
    points = (chebyshev.chebpts2 if closed else chebyshev.chebpts1)(count)
    series = np.linalg.inv(chebyshev.chebvander(points, count - 1))
    powers = np.zeros((count, count))
    for k, unit in enumerate(np.eye(count)):
        powers[: k + 1, k] = chebyshev.cheb2poly(unit)
    return (points + 1) / 2, series, powers


def scattered(t0: Any, t1: Any, count: int) -> Any:
    """Times spaced by the golden ratio, which miss the zeros of periodic functions."""
    return t0 + (t1 - t0) * (0.618034 * np.arange(1, count + 1) % 1)


class _Fitter:
    """Fits one piece at a time. Each entry is judged against its own size."""

    def __init__(self, read: Reader, name: str, t0: float, t1: float, demands: Demands):
        self.read, self.name, self.longest = (
            read,
            name,
            (t1 - t0) / _FEWEST_PIECES / demands.share,
        )
        self.slack = demands.slack
        self.margin = 4 * epsilon() * max(abs(t0), abs(t1))
        self.instant = 16 * self.margin
        first = self.values(scattered(t0, t1, POINTS))
        self.first, self.shape = first[0].ravel().copy(), first.shape[1:]
        self.sizes = np.nan_to_num(np.abs(first), posinf=0.0).max(axis=0).ravel()
        self.largest = self.sizes.max(initial=0)
        # Rounding the times is noise too, on a horizon far from zero.
        self.noise = max(50 * epsilon(), self.margin / self.longest)

    def values(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self.read(times))

    def fit(self, start: float, end: float) -> _Piece:
        points, series, _ = interpolation(POINTS)
        width, margin = end - start, min(self.margin, (end - start) / 2)
        times = np.clip(start + width * points, start + margin, end - margin)
        flat = self.values(times).reshape(POINTS, -1)
        entries = np.flatnonzero((flat != self.first).any(axis=0))
        flat = flat if len(entries) == len(self.first) else flat[:, entries]
        sizes = np.maximum(flat.max(axis=0), -flat.min(axis=0))
        if not np.isfinite(largest := sizes.max(initial=0)):
            t = times[~np.isfinite(flat).all(axis=1)][0]
            raise ValueError(f"{self.name}(t) is NaN or infinite at t={t:g}.")
        shortness = (self.longest / max(width, self.margin)) ** 2
        tolerance = max(min(tolerances.TABLE * shortness, _LOOSEST), self.noise)
        # An entry that all but vanishes here needs no digits of its own.
        share = (
            self.noise + _BRIEF * shortness**0.5 + 0.1 * tolerance * (shortness > 64)
        )
        floor = share * self.sizes[entries] + np.finfo(float).tiny
        floor += epsilon() * (4 * largest + 1e-5 * self.largest)
        floor += self.slack * min(shortness, 100) * self.largest
        # The two end points are moved by the margin, which shows on a steep flank.
        floor += min(4 * self.margin / width, _STEEP) * np.ptp(flat, axis=0)
        tail = np.abs(series[-3:] @ flat).max(axis=0)
        allowed = tolerance * sizes + floor
        residual = float((tail / allowed).max(initial=0))
        if residual <= 1 and 8 * width >= self.longest:
            self.sizes[entries] = np.maximum(self.sizes[entries], sizes)
            self.largest = max(self.largest, largest)
        return _Piece(end, entries, flat, residual, allowed)

    def longest_piece(self, start: float, end: float) -> _Piece:
        """The piece up to `end`, or one that stops just where the function turns bad.

        On a smooth function the residual grows steadily with the length, and the search
        ends at once. At a corner it jumps, and the search closes in on that.
        """
        bad, good = self.fit(start, end), None
        if bad.residual <= 1:
            return bad
        low = start
        while bad.end - low > self.instant / 16:
            piece = self.fit(start, (low + bad.end) / 2)
            if piece.residual > 1:
                bad = piece
                continue
            good, low = piece, piece.end
            steady = 2 * ((bad.end - start) / (low - start)) ** (POINTS - 1)
            if bad.residual < steady * good.residual and good.residual > 0.02:
                return good
        if good is not None and low - start > self.instant:
            return good._replace(end=bad.end)
        return self._instant(start, min(start + self.instant, end))

    def _instant(self, start: float, end: float) -> _Piece:
        """A stretch too short to resolve, as at the foot of a square root."""
        _, entries, values, _, allowed = self.fit(start, end)
        if np.abs(values).max(initial=0) > _UNBOUNDED * self.largest > 0:
            raise ValueError(f"{self.name}(t) grows without bound near t={start:g}.")
        return _Piece(end, entries, values[[POINTS // 2] * POINTS], 0.0, allowed)

    def confirmed_piece(self, start: float, end: float, suspects: np.ndarray) -> _Piece:
        """The longest piece that is right at the `suspects` too.

        If it is wrong at one, the search begins again with that time as its end.
        """
        while True:
            piece = self.longest_piece(start, end)
            inside = start + self.instant, piece.end - self.instant
            times = suspects[slice(*np.searchsorted(suspects, inside))]
            if (
                not len(times)
                or not (wrong := self._is_wrong(piece, start, times)).any()
            ):
                return piece
            end = float(times[wrong][0])

    def _is_wrong(self, piece: _Piece, start: float, times: np.ndarray) -> np.ndarray:
        places = 2 * (times - start) / (piece.end - start) - 1
        series = interpolation(POINTS)[1] @ piece.values
        expected = np.tile(self.first, (len(times), 1))
        expected[:, piece.entries] = chebyshev.chebvander(places, POINTS - 1) @ series
        allowed = max(tolerances.TABLE, self.noise) * self.sizes
        allowed += (epsilon() + self.slack) * self.largest
        allowed[piece.entries] = piece.allowed
        found = self.values(times).reshape(len(times), -1)
        return ~(np.abs(found - expected) <= _BETWEEN * allowed).all(axis=1)


def tabulate(
    read: Reader,
    name: str,
    t0: float,
    t1: float,
    stops: Sequence[float] = (),
    demands: Demands = STRICT,
    suspects: Any = (),
) -> Tabulated:
    """No piece straddles one of the `stops`, and each is tried at the `suspects`."""
    suspects = np.unique(suspects)
    fitter = _Fitter(read, name, t0, t1, demands)
    edges, pieces, width = [t0], [], fitter.longest
    for stop in [*sorted({t for t in stops if t0 < t < t1}), t1]:
        while (start := edges[-1]) < stop:
            end = stop if start + 1.01 * width >= stop else start + width
            piece = fitter.confirmed_piece(start, end, suspects)
            taken = piece.end - start
            width = max(2 * taken, width / 4 if piece.end < stop else width)
            width = min(max(width, fitter.instant), fitter.longest)
            edges.append(piece.end)
            pieces.append(piece)
            _require_progress(name, edges, t1, len(stops), piece.values.size)
    return _assembled(np.array(edges), pieces, fitter)


def _require_progress(
    name: str, edges: list[float], t1: float, stops: int, size: int
) -> None:
    """Refuse once the pace so far shows that the pieces would be too many."""
    count, done = len(edges) - stops, (edges[-1] - edges[0]) / (t1 - edges[0])
    if count > _MOST_PIECES * min(1 / 32 + 4 * done, 1):
        raise ValueError(
            f"{name}(t) can't be tabulated accurately: it is noisy, or varies too "
            f"quickly, near t={edges[-1]:g}. It must give the same value whenever it "
            "is called at the same time. Shorten the horizon, list its jumps in "
            "`breakpoints`, or pass your own samples as ltvjax.Sampled(ts, values)."
        )
    if len(edges) % 16 == 2:
        advice = "Give it as an Affine, or a sparse matrix."
        require_room(3 * size * max(len(edges), _FEWEST_PIECES), f"{name}(t)", advice)


def _assembled(edges: np.ndarray, pieces: list[_Piece], fitter: _Fitter) -> Tabulated:
    varying = np.zeros(len(fitter.first), bool)
    for piece in pieces:
        varying[piece.entries] = True
    steady: Any = np.where(varying, 0.0, fitter.first)
    if not varying.any():
        return Tabulated(Fixed(steady.reshape(fitter.shape)), edges[[0, -1]], [], [])
    values = np.tile(fitter.first[varying], (len(pieces), POINTS, 1))
    columns = np.cumsum(varying) - 1
    for own, piece in zip(values, pieces, strict=True):
        own[:, columns[piece.entries]] = piece.values
    weights, terms = few_terms(values.reshape(-1, values.shape[-1]), len(steady)) or (
        values,
        None,
    )
    _, series, powers = interpolation(POINTS)
    weights = weights.reshape(len(pieces), POINTS, -1)
    coefficients = powers @ (series @ weights)
    jumps, kinks = _corners(edges, weights, fitter)
    corners = jumps, kinks + _bumps(edges, weights, fitter.longest, jumps + kinks)
    if terms is None:
        whole: Any = np.zeros((len(pieces), POINTS, len(steady)))
        whole[:, 0], whole[:, :, varying] = steady, coefficients
        table = Pieces(edges, whole.reshape(len(pieces), POINTS, *fitter.shape))
        return Tabulated(table, edges, *corners)
    whole = np.zeros((len(terms), len(steady)))
    whole[:, varying] = terms
    if steady.any():
        one = np.broadcast_to(np.eye(POINTS, 1), (len(pieces), POINTS, 1))
        whole, coefficients = np.vstack([whole, steady]), np.dstack([coefficients, one])
    table = Weighted(Pieces(edges, coefficients), whole.reshape(-1, *fitter.shape))
    return Tabulated(table, edges, *corners)


def _corners(
    edges: np.ndarray, values: Float[np.ndarray, "pieces points k"], fitter: _Fitter
) -> tuple[list[float], list[float]]:
    """The edges at which the pieces on either side disagree in value, or in slope."""
    # A piece ends a little past a kink, so its last value is left out.
    points, widths = 2 * interpolation(POINTS)[0][:-1] - 1, np.diff(edges)
    series = np.linalg.solve(
        chebyshev.chebvander(points, POINTS - 2), np.eye(POINTS - 1)
    )
    series = np.moveaxis(series @ values[:, :-1], 1, 0)
    slopes = chebyshev.chebder(series) * (2 / widths)[:, None]
    gaps, bends = (
        chebyshev.chebval(-1, x[:, 1:]) - chebyshev.chebval(1, x[:, :-1])
        for x in (series, slopes)
    )
    sizes = np.abs(values).max(axis=(0, 1))
    narrow = np.minimum(widths[:-1], widths[1:])
    doubt = np.clip(
        tolerances.TABLE * (fitter.longest / narrow) ** 2, fitter.noise, _LOOSEST
    )
    doubt = np.maximum(doubt, 1e6 * fitter.slack)
    noise = 10 * epsilon() + 100 * fitter.slack

    def allowed(least: Any, gain: Any) -> np.ndarray:
        """For each edge and entry. `gain` is the factor by which errors show in it.

        A small entry is judged by its own size, down to the rounding of the largest.
        """
        share = np.maximum(least, gain * doubt)
        floor = np.minimum(_SMALL_ENTRY * share, gain * noise) * sizes.max()
        return np.maximum(share[:, None] * sizes, floor[:, None])

    jumped = (np.abs(gaps) > allowed(_JUMP, 10)).any(axis=1)
    scale = allowed(_KINK / (edges[-1] - edges[0]), 10 * POINTS**2 / narrow)
    gaps, bends = gaps / scale, bends / scale
    kinked = (np.abs(bends) > 1).any(axis=1) & ~jumped
    # The kink itself lies where the two polynomials meet.
    meeting = edges[1:-1] - (gaps * bends).sum(axis=1) / (bends**2).sum(axis=1)
    close = np.abs(meeting - edges[1:-1]) < 1e-3 * narrow
    kinks = np.where(close, meeting, edges[1:-1])[kinked]
    return edges[1:-1][jumped].tolist(), kinks.tolist()


def _bumps(
    edges: np.ndarray,
    values: Float[np.ndarray, "pieces points k"],
    longest: float,
    corners: list[float],
) -> list[float]:
    """The feet and the peak of each smooth pulse. It shows as a run of short pieces."""
    widths, sizes = np.diff(edges), np.abs(values).max(axis=(0, 1))
    times = edges[:-1, None] + widths[:, None] * interpolation(POINTS)[0]
    sizes, found = sizes + _SMALL_ENTRY**2 * sizes.max(), []
    runs = np.flatnonzero(np.diff(widths < longest / 4, prepend=False, append=False))
    for first, last in runs.reshape(-1, 2):
        run = values[first:last].reshape(-1, len(sizes)) / sizes
        heights, own = (
            beyond(run, run[0], run[-1]).max(axis=1),
            times[first:last].ravel(),
        )
        start, end = own[heights >= _BUMP * heights.max()][[0, -1]]
        is_marked = any(own[0] <= t <= own[-1] for t in corners)
        if heights.max() > _BUMP and end - start < longest / 2 and not is_marked:
            found += [float(t) for t in (start, own[heights.argmax()], end)]
    return found
