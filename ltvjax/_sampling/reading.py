"""The one place that calls a user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np
import scipy.sparse

from .._base.engine import (
    HOST,
    JAX,
    engine,
    running_on,
    to_engine,
    values_are_known,
    xp,
)
from .._base.precision import Array, has_tracer, namespace_of
from .._base.spline import through
from .._base.trees import stop_gradient
from .._systems.arrays import dense, on_host
from .._systems.coefficients import (
    Affine,
    Coefficient,
    Composite,
    Constant,
    layout_of,
    replace,
    traced,
)
from .._systems.function import Function
from .._systems.host_function import HostFunction, any_host_function
from .._systems.period import Period, Repeats, repeats_of
from .._systems.repeating import Repeated
from .._systems.sampled import Sampled
from .compression import few_terms
from .fixed_switches import known_switches
from .pulses import narrow_features, suspect_times
from .switches import followed_switches
from .tables import Fixed, Live, Table, Weighted, Wrapped, joins_smoothly
from .tabulation import STRICT, Demands, Reader, tabulate

# With more kinks than this, a model is better treated as rough than cut at each.
_MOST_KINKS = 100
# Every knot of a spline this short is worth stopping at.
_SHORT = 17
# The most knots of a spline that one step can cross and still sample between all.
_KNOTS_PER_STEP = 12

# The fewest knots in each period of a table, and of a function that is not tabulated.
_STEPS, _LIVE_STEPS = 4, 64


class Reading:
    """Turns coefficients into tables on one horizon, and collects their special times.

    Attributes:
        stops: Times that no step may straddle. Unused entries are infinite.
        knots: Sorted times, of which a step may pass one in each array.
        corners: The jumps and kinks at which a reduced model should have them too.
        seams: All times at which a table passes from one polynomial to the next.
        functions: Those that are traced, and so may switch at times not yet known.
        searched: The pulses of known functions, to be shared by several readings.
    """

    def __init__(
        self,
        t0: float,
        t1: float,
        breakpoints: tuple[float, ...] = (),
        demands: Demands = STRICT,
        searched: dict | None = None,
    ):
        self.t0, self.t1, self.breakpoints, self.demands = t0, t1, breakpoints, demands
        self.stops: list[Any] = []
        self.knots: list[Any] = []
        self.corners: list[float] = []
        self.seams: list[Any] = []
        self.functions: list[Function] = []
        self.searched = {} if searched is None else searched

    def table(self, coefficient: Coefficient, name: str) -> Table:
        if repeats_of(coefficient, self.t0, self.t1):
            return self.repeated(coefficient, lambda one: one.table(coefficient, name))
        match coefficient:
            case Constant():
                return Fixed(_dense(coefficient.value))
            case Affine():
                terms = xp.stack([_dense(term) for term in coefficient.terms])
                return Weighted(self.table(coefficient.weights, name), terms)
            case Sampled():
                return self._interpolant(coefficient)
            case Repeated():
                return self.table(coefficient.sources[0], name)
            case Composite():
                sources = tuple(self.table(each, name) for each in coefficient.sources)
                return replace(coefficient, sources=sources)
        if values_are_known() or isinstance(coefficient, HostFunction):
            return self.tabulated(reader(coefficient), name, source=coefficient)
        function = traced(coefficient)
        self.functions.append(function)
        return Live(function)

    def repeated(self, coefficient: Any, read: Callable[["Reading"], Table]) -> Table:
        """`read` one period of a coefficient, and repeat all that is found in it."""
        period: Period = coefficient._period
        breakpoints = getattr(coefficient, "breakpoints", ())
        demands = self.demands._replace(share=1.0)
        one = type(self)(*period, breakpoints, demands, self.searched)
        table, repeats = read(one), Repeats(period, self.t0, self.t1)
        if isinstance(table, Fixed):
            return table
        is_smooth = not (one.functions or has_tracer(table)) and joins_smoothly(
            table, period
        )
        corners = [*breakpoints, *one.corners, *period[: not is_smooth]]
        repeats.require_apart(corners)
        # Steps must be as short in every period as they would be in one alone.
        even = np.linspace(*period, (_LIVE_STEPS if one.functions else _STEPS) + 1)
        self.stops += map(repeats.tiled, [*one.stops, [*breakpoints, period.start]])
        self.knots += (x for x in map(repeats.tiled, [*one.knots, even]) if len(x) > 1)
        self.seams += map(repeats.tiled, one.seams)
        self.corners += repeats.tiled(corners).tolist()
        if not one.functions:
            return Wrapped(table, repeats)
        function = table.function if isinstance(table, Live) else traced(coefficient)
        self.functions.append(function := replace(function, repeats=repeats))
        return Live(function)

    def tabulated(
        self, read: Reader, name: str, stops: Any = (), source: Any = None
    ) -> Table:
        """`source` is the coefficient that `read` reads, whose pulses must be kept."""
        with running_on(HOST):
            horizon, stops = (self.t0, self.t1), (*self.breakpoints, *stops)
            suspects = self.suspects(source, *horizon)
            found = tabulate(read, name, *horizon, stops, self.demands, suspects)
        self.stops.append(np.array(found.jumps + found.kinks))
        self.knots.append(found.edges[::2])
        self.seams.append(found.edges)
        self.corners += found.jumps + found.kinks * (len(found.kinks) <= _MOST_KINKS)
        return found.table

    def suspects(self, part: Any, t0: float, t1: float) -> np.ndarray:
        """The `suspect_times` of all the functions in a known coefficient."""
        if isinstance(part, Repeated) and (repeats := repeats_of(part, t0, t1)):
            return np.asarray(repeats.tiled(self.suspects(part, *repeats.period)))
        match part:
            case None | Constant() | Sampled():
                return np.zeros(0)
            case Affine():
                return self.suspects(part.weights, t0, t1)
            case Composite():
                return np.concatenate([self.suspects(x, t0, t1) for x in part.sources])
        if (key := (id(part), t0, t1)) not in self.searched:
            function = part if isinstance(part, HostFunction) else traced(part)
            # The coefficient is kept too, so that no other can get its `id`.
            self.searched[key] = (
                suspect_times(function, t0, t1, self.demands.share),
                part,
            )
        return self.searched[key][0]

    def _interpolant(self, table: Sampled) -> Table:
        ts, values = to_engine((table.ts, table.values))
        self.note_knots(ts, table.interpolation)
        spikes = narrow_features(*stop_gradient((ts, values)))
        if not has_tracer(spikes):
            self.corners += spikes.tolist()
        if not has_tracer(spikes) or table.interpolation == "cubic":
            self.stops.append(spikes)
        compressed = engine().on_host and few_terms(np.asarray(values))
        if not compressed:
            return through(ts, values, table.interpolation)
        return Weighted(through(ts, compressed[0], table.interpolation), compressed[1])

    def note_knots(self, ts: Array, interpolation: str) -> None:
        """Note the corners, jumps and knots of a table."""
        known = namespace_of(ts)
        self.seams.append(ts := known.asarray(ts))
        if interpolation != "cubic" or len(ts) <= _SHORT:
            self.stops.append(ts)
        else:
            repeated = known.diff(ts) == 0
            repeated = known.append(repeated, False) | known.append(False, repeated)
            self.stops.append(known.where(repeated, ts, np.inf))
            self.knots.append(ts[:: min(len(ts) // 16, _KNOTS_PER_STEP)])
        if known is np:
            kinked = interpolation == "linear" and len(ts) <= _MOST_KINKS
            every = kinked or interpolation == "hold"
            self.corners += (ts if every else ts[1:][np.diff(ts) == 0]).tolist()

    def all_knots(self, most: int) -> np.ndarray:
        """The known knots inside the horizon, or none if they are more than `most`."""
        knots = np.unique(
            np.concatenate([[], *(x for x in self.seams if not has_tracer(x))])
        )
        knots = knots[(self.t0 < knots) & (knots < self.t1)]
        return knots if len(knots) <= most else knots[:0]

    def moving_stops(self) -> list[Array]:
        """Those that are traced. A function is searched when they are first wanted."""
        while self.functions:
            search = self.functions.pop(0), self.t0, self.t1
            self.stops += *followed_switches(*search), known_switches(*search)
        return [each for each in self.stops if has_tracer(each)]

    def all_stops(self) -> Array:
        """Traced ones come first, so that they carry the gradient in a tie."""
        moving = self.moving_stops()
        fixed = [each for each in self.stops if not has_tracer(each)]
        fixed = np.unique(np.concatenate([self.breakpoints, *fixed]))
        stops = xp.concatenate([*moving, fixed[(self.t0 < fixed) & (fixed < self.t1)]])
        return xp.where((self.t0 < stops) & (stops < self.t1), stops, np.inf)


def _dense(matrix: Any) -> Array:
    return dense(matrix if has_tracer(matrix) else on_host(matrix))


def values_at(coefficient: Coefficient, times: Array, name: str) -> Array:
    """The coefficient itself at some times: at a jump, too, it has the last word."""
    if values_are_known():
        values = reader(coefficient)(known := np.asarray(times, float))
        for t in known[~np.isfinite(values).all(tuple(range(1, values.ndim)))][:1]:
            raise ValueError(f"{name}(t) is NaN or infinite at t={t:g}.")
        return to_engine(values)
    with running_on(JAX):
        if not has_tracer(times) and any_host_function(coefficient):
            return xp.asarray(reader(coefficient)(np.asarray(times, float)))
        return jax.vmap(lambda t: dense(coefficient(t)))(times)


def reader(coefficient: Coefficient) -> Reader:
    """Dense values at known times."""
    if (period := getattr(coefficient, "_period", None)) is not None:
        read = reader(_unrepeated(coefficient))
        return lambda times: read(period.wrapped(times))
    if isinstance(coefficient, Constant | Sampled):
        with running_on(HOST):
            return _on_host(Reading(0.0, 0.0).table(coefficient, "A table"))
    if isinstance(coefficient, Composite) and not layout_of(coefficient).is_sparse:
        sources = [reader(each) for each in coefficient.sources]
        if not any(layout_of(each).is_sparse for each in coefficient.sources):
            return _on_host(lambda ts: coefficient.combine(*(f(ts) for f in sources)))
    known = Affine | Composite | HostFunction
    if isinstance(coefficient, known) or layout_of(coefficient).is_sparse:
        at = evaluator(coefficient)
        return lambda times: np.array([dense(at(t)) for t in times])
    return traced(coefficient).at_many


def evaluator(coefficient: Coefficient) -> Callable[[float], Any]:
    """The value at one known time, for NumPy or, if it is sparse, for SciPy."""
    if (period := getattr(coefficient, "_period", None)) is not None:
        at = evaluator(_unrepeated(coefficient))
        return lambda t: at(float(period.wrapped(t)))
    match coefficient:
        case Constant():
            matrix = on_host(coefficient.value)
            return lambda t: matrix
        case HostFunction():
            return coefficient.on_host
        case Sampled():
            read = reader(coefficient)
            return lambda t: read(np.array([t]))[0]
        case Affine():
            terms, weights = map(on_host, coefficient.terms), coefficient.weights
            return _weighted_sum(list(terms), evaluator(weights))
        case Composite():
            sources = [evaluator(each) for each in coefficient.sources]
            return _on_host(lambda t: coefficient.combine(*(at(t) for at in sources)))
    return _called(traced(coefficient))


def _unrepeated(coefficient: Any) -> Coefficient:
    if isinstance(coefficient, Repeated):
        return coefficient.sources[0]
    return replace(coefficient, _period=None)


def _on_host(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def call(times: Any) -> Any:
        with running_on(HOST):
            return function(times)

    return call


def _called(function: Function) -> Callable[[float], Any]:
    def at(t: float) -> Any:
        with jax.core.eval_context():
            return on_host(function(np.float64(t)))

    return at


def _weighted_sum(terms: list[Any], weights: Callable) -> Callable[[float], Any]:
    def at(t: float) -> Any:
        scaled = [w * term for w, term in zip(np.ravel(weights(t)), terms, strict=True)]
        total = sum(scaled[1:], start=scaled[0])
        return total.tocsc() if scipy.sparse.issparse(total) else total

    return at
