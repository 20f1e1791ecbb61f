"""A large system for the host: its matrices at any time, and their projections."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._base.precision import Array
from .._systems.algebra import Blocks, Product
from .._systems.arrays import dense, on_host
from .._systems.coefficients import (
    Affine,
    Coefficient,
    Constant,
    Layout,
    layout_of,
    shape_of,
    tables_in,
)
from .._systems.factorisation import (
    factorise,
    require_nonsingular_along,
    spectral_radius,
)
from .._systems.period import repeats_of
from .._systems.repeating import Repeated
from .._systems.sampled import Sampled, knots_on
from .._systems.system import LTVSystem, is_constant, is_sparse
from .dynamics import Dense, Dynamics, edges_of, explicit
from .pulses import narrow_features, standing_out
from .reading import Reading, evaluator, reader
from .tables import Fixed, Switched, Table, Weighted, table_times, times_table
from .tabulation import Demands, scattered

# The times that a mean is taken over.
_AVERAGED = 21
# A mode is looked for down to this share of the fastest rate, and followed for so many
# of its time constants.
_SLOWEST, _TIME_CONSTANTS = 1e-11, 10.0


class Operators:
    """`A` and `E` at one time, and `B` and `C` at many, for NumPy and SciPy."""

    def __init__(self, system: LTVSystem, own: Dense | None, slack: float):
        """A system that has been read already, as `own`, is not read again.

        Projected functions are tabulated to within `slack` of their size.
        """
        self.slack, self.searched = slack, {}
        self.own = own if system.E is None else None
        self.system, n = system, system.order
        self.t0, self.t1, self.is_constant = system.t0, system.t1, is_constant(system)
        self.varying_mass = system.E is not None and not isinstance(system.E, Constant)
        self.A = _finite(evaluator(system.A), "A")
        self.B, self.C = (_finite(reader(getattr(system, k)), k) for k in "BC")
        if self.own is not None:
            tables = self.own.dynamics
            self.A, self.B, self.C = lambda t: tables.A(np.array(t)), tables.B, tables.C
        if system.periodic:
            # A mode that lasts must be found in any channel, whatever its units.
            times = scattered(self.t0, self.t1, _AVERAGED)
            self.B, self.C = _evened(self.B, times, 1), _evened(self.C, times, 2)
        self.E: Callable[[float], Any] = lambda t: scipy.sparse.eye_array(
            n, format="csc"
        )
        if system.E is not None:
            mass = _finite(evaluator(system.E), "E")
            self.E = (
                (lambda t: scipy.sparse.csc_array(mass(t)))
                if is_sparse(system)
                else mass
            )
        if self.varying_mass:
            require_nonsingular_along(self.E, self.t0, self.t1, system.breakpoints)
        X0, F = system.initial_states, system.final_outputs
        self.start = np.zeros((n, 0)) if X0 is None else on_host(X0)
        self.end = np.zeros((n, 0)) if F is None else on_host(F).T

        self.breakpoints, self.periodic = system.breakpoints, system.periodic

    def has_fixed_port(self, dual: bool) -> bool:
        return isinstance(self.system.C if dual else self.system.B, Constant)

    @functools.cached_property
    def pulses(self) -> dict[str, np.ndarray]:
        """For `A`, `B` and `C`, a time in each pulse that even samples would miss."""
        reading = Reading(self.t0, self.t1, searched=self.searched)
        edges = np.array([self.t0, *self.breakpoints, self.t1])
        marked = (edges[1:] + edges[:-1]) / 2
        found = {}
        for name in "ABC":
            part = getattr(self.system, name)
            times = [marked, reading.suspects(part, self.t0, self.t1)]
            for table in tables_in(part):
                knots = narrow_features(table.ts, table.values)
                repeats = repeats_of(table, self.t0, self.t1)
                times.append(np.asarray(repeats.tiled(knots) if repeats else knots))
            times = np.concatenate(times)[: 0 if isinstance(part, Constant) else None]
            found[name] = standing_out(evaluator(part), times, self.t0, self.t1)
        return found

    @functools.cached_property
    def transports(self) -> bool:
        """Whether states are carried along, or ring, more than they spread."""
        A = self.A((self.t0 + self.t1) / 2)
        return bool(abs(A - A.T).max() > np.abs(A.diagonal()).max())

    def solved(self, block: np.ndarray, t: float) -> np.ndarray:
        """`E⁻¹ block`."""
        return (
            block
            if self.system.E is None or not block.size
            else factorise(self.E(t))(block)
        )

    @functools.cached_property
    def turning(self) -> float:
        """How far `A` and `E` stray from multiples of themselves, in the worst row."""
        if isinstance(self.system.A, Constant) and not self.varying_mass:
            return 0.0
        edges = [self.t0, *self.breakpoints, self.t1]
        middles = np.convolve(edges, [0.5, 0.5], "valid")[:32]
        times = np.r_[scattered(self.t0, self.t1, 8), middles, self.pulses["A"]]
        probe = np.random.default_rng(0).standard_normal(self.system.order)
        strays = [0.0]
        for matrix in self.A, self.E:
            first, *others = (matrix(t) @ probe for t in times)
            sizes = abs(matrix(times[0])) @ np.ones(len(probe))
            for other in others:
                along = first * (first @ other) / (first @ first or 1)
                strays.append(
                    np.abs((other - along) / np.where(sizes > 0, sizes, 1)).max()
                )
        return float(max(strays))

    @functools.cached_property
    def averaged(self) -> tuple[Any, Any, float]:
        """The means of `A` and `E` over a period, and a time that their modes outlast.

        Modes that are far slower than the period are those of these means.
        """
        times = scattered(self.t0, self.t1, 1 if self.is_constant else _AVERAGED)
        A, E = (sum(map(matrix, times)) / len(times) for matrix in (self.A, self.E))
        shift = _SLOWEST * spectral_radius(factorise(E), A)
        slowest = spectral_radius(factorise(A - shift * E), E, steps=8)
        return A, E, max(_TIME_CONSTANTS * slowest, self.t1 - self.t0)

    def projected(
        self,
        left: np.ndarray,
        right: np.ndarray,
        horizon: tuple[float, float] | None = None,
    ) -> Dense:
        """The system on `x = right @ z`. A constant `leftᵀ E right` is the identity."""
        system, size, (t0, t1) = (
            self.system,
            right.shape[1],
            horizon or (self.t0, self.t1),
        )
        if self.own is not None and horizon is None:
            return transformed(self.own, left, right)
        reading = Reading(
            t0,
            t1,
            system.breakpoints,
            Demands((t1 - t0) / (self.t1 - self.t0), self.slack),
            self.searched,
        )
        A = _projected(system.A, left, right, reading, "A")
        B, C = Fixed(np.zeros((size, 1))), Fixed(np.zeros((1, size)))
        if system.num_inputs:
            B = _projected(system.B, left, None, reading, "B")
        if system.num_outputs:
            C = _projected(system.C, None, right, reading, "C")
        start, E = left.T @ (self.E(t0) @ self.start), None
        if system.E is not None and self.varying_mass:
            E = _projected(system.E, left, right, reading, "E")
            start = np.linalg.solve(E(np.array(t0)), start)
        edges = edges_of(system, [t0, t1, *reading.corners])
        edges = edges[
            (t0 - 1e-9 * (t1 - t0) <= edges) & (edges <= t1 + 1e-9 * (t1 - t0))
        ]
        return _dense(
            explicit(A, B, C, E, start, right.T @ self.end, reading),
            edges,
            self,
        )


def _dense(found: tuple[Dynamics, Any], edges: np.ndarray, like: Any) -> Dense:
    """It is constant, or periodic, if the system that it is `like` is."""
    dynamics, status = found
    stiffness = float(dynamics.scales.rate * dynamics.length)
    return Dense(dynamics, stiffness, edges, like.is_constant, status, like.periodic)


def _with_stops_of(edges: np.ndarray, *parts: Dynamics) -> Reading:
    reading = Reading(edges[0], edges[-1])
    reading.stops = [edges, *(part.stops for part in parts)]
    reading.knots = [knots for part in parts for knots in part.knots]
    return reading


def transformed(own: Dense, left: np.ndarray, right: np.ndarray) -> Dense:
    """A system that has been read, on `x = right @ z`, with `leftᵀ right = I`."""
    old = own.dynamics
    A, B = (times_table(Fixed(left.T), part) for part in (old.A, old.B))
    A, C = (table_times(part, right) for part in (A, old.C))
    ends = left.T @ old.start, right.T @ old.end
    return _dense(
        explicit(A, B, C, None, *ends, _with_stops_of(own.edges, old)),
        own.edges,
        own,
    )


def in_windows(windows: list[Dense], whole: Operators) -> Dense:
    """Systems on successive horizons as one, whose state carries over as it is."""
    parts = [window.dynamics for window in windows]
    switches: Any = np.array([part.t0 for part in parts] + [whole.t1])
    A, B, C = (
        Switched(switches, tuple(getattr(x, name) for x in parts)) for name in "ABC"
    )
    edges = edges_of(whole.system, [t for window in windows for t in window.edges])
    found = explicit(
        A, B, C, None, parts[0].start, parts[-1].end, _with_stops_of(edges, *parts)
    )
    return _dense(found, edges, whole)


def _evened(ports: Callable, times: np.ndarray, states: int) -> Callable:
    """Each port divided by its largest entry. `states` is the states' axis."""
    sizes = np.max(
        [np.abs(ports(t[None])).max(states, keepdims=True) for t in times], 0
    )
    return lambda times: ports(times) / np.where(sizes > 0, sizes, 1.0)


def _finite(function: Callable[[Any], Any], name: str) -> Callable[[Any], Any]:
    def checked(times: Any) -> Any:
        value = function(times)
        entries = value.data if scipy.sparse.issparse(value) else value
        if not np.isfinite(entries).all():
            bad = ~np.isfinite(entries.reshape(np.size(times), -1)).all(axis=1)
            t = np.ravel(times)[bad][0]
            raise ValueError(f"{name}(t) is NaN or infinite at t={t:g}.")
        return value

    return checked


def _between(left: Array | None, matrix: Any, right: Array | None) -> np.ndarray:
    """`leftᵀ matrix right`, where `None` stands for the identity."""
    matrix = matrix if right is None else matrix @ right
    return dense(matrix if left is None else left.T @ matrix)


def _projected(
    coefficient: Coefficient,
    left: Array | None,
    right: Array | None,
    reading: Reading,
    name: str,
) -> Table:
    """Stored matrices are projected once each, and a function as it is read."""
    rows, columns = shape_of(coefficient)
    shape = (
        rows if left is None else left.shape[1],
        columns if right is None else right.shape[1],
    )
    if repeats_of(coefficient, reading.t0, reading.t1):
        return reading.repeated(
            coefficient, lambda one: _projected(coefficient, left, right, one, name)
        )
    match coefficient:
        case Repeated():
            return _projected(coefficient.sources[0], left, right, reading, name)
        case Constant():
            return Fixed(_between(left, on_host(coefficient.value), right))  # pyright: ignore[reportArgumentType]
        case Affine():
            terms = [_between(left, on_host(term), right) for term in coefficient.terms]
            return Weighted(reading.table(coefficient.weights, name), np.array(terms))  # pyright: ignore[reportArgumentType]
        case Sampled():
            values = _between(left, np.asarray(coefficient.values, float), right)
            return reading.table(
                Sampled(coefficient.ts, values, coefficient.interpolation), name
            )
        case Product():
            first, second = coefficient.sources
            halves = (first, left, None), (second, None, right)
            return Product(
                tuple(_projected(*x, reading, name) for x in halves), Layout(shape)
            )
        case Blocks():
            sources, places = [], []
            for source, (row, column, gain) in zip(
                coefficient.sources, coefficient.places, strict=True
            ):
                height, width = shape_of(source)
                above = None if left is None else left[row : row + height]
                below = None if right is None else right[column : column + width]
                sources.append(_projected(source, above, below, reading, name))
                places.append((row * (left is None), column * (right is None), gain))
            return Blocks(tuple(sources), Layout(shape), tuple(places))
    stops = [
        t for x in tables_in(coefficient) for t in knots_on(x, reading.t0, reading.t1)
    ]
    if layout_of(coefficient).is_sparse or rows * columns > 2**22:
        at = evaluator(coefficient)
        return reading.tabulated(
            lambda ts: np.array([_between(left, at(t), right) for t in ts]),
            name,
            stops,
            coefficient,
        )
    read = reader(coefficient)
    return reading.tabulated(
        lambda ts: _stack_between(left, read(ts), right), name, stops, coefficient
    )


def _stack_between(
    left: Array | None, stack: np.ndarray, right: Array | None
) -> np.ndarray:
    """As `_between`, in one product for all times, since the bases may be very tall."""
    if right is not None:
        stack = np.tensordot(stack, right, 1)
    return stack if left is None else np.tensordot(stack, left, (1, 0)).mT
