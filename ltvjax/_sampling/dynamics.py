"""The one form in which continuous systems move: dense tables, with E solved away."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.compiling import kernel
from .._base.engine import HOST, engine, running_on, to_engine, values_are_known, xp
from .._base.linalg import beside, inverse, stacked
from .._base.memory import STEP_MATRICES, require_fit
from .._base.modules import LightModule
from .._base.precision import Array, Scalar, epsilon, float_type
from .._base.results import Status, all_finite, worst
from .._base.trees import at, stop_gradient
from .._systems.algebra import Inverse, Product
from .._systems.coefficients import Layout, replace
from .._systems.factorisation import require_nonsingular_along
from .._systems.period import Period, Repeats, rounding_slack
from .._systems.system import LTVSystem, is_constant
from .conditioning import conditioning, rounding_noise
from .mass_matrix import is_singular_somewhere
from .pulses import Survey, may_be_brief, surveyed
from .reading import Reading
from .scales import Scales, scales_of
from .tables import (
    Adjoint,
    Answered,
    Fixed,
    Live,
    Table,
    Wrapped,
    in_shared_shapes,
    padded_to_power_of_two,
    replaced,
    times_table,
)
from .tabulation import scattered

_PROBES, _MOST_SEAMS = 21, 128


class Dynamics(LightModule):
    """`x' = A(t) x + B(t) u`, `y = C(t) x`, and the times at which steps must end.

    `start` and `end` are factors of `P(t0)` and `Q(t1)`, often with no columns.
    `stops` and `knots` are as in `Reading`.
    """

    A: Table
    B: Table
    C: Table
    start: Float[Array, "n initial"]
    end: Float[Array, "n final"]
    t0: Scalar
    t1: Scalar
    stops: Float[Array, " stops"]
    knots: tuple[Float[Array, " knots"], ...]
    scales: Scales

    def dual(self) -> "Dynamics":
        """The adjoint system, in the time `-t`."""
        A, B, C = map(Adjoint, (self.A, self.C, self.B))
        stops = xp.where(xp.isfinite(self.stops), -self.stops, np.inf)
        times = -self.t1, -self.t0, stops, tuple(-ts[::-1] for ts in self.knots)
        return Dynamics(A, B, C, self.end, self.start, *times, self.scales.dual())

    @property
    def order(self) -> int:
        return len(self.start)

    @property
    def length(self) -> Scalar:
        return self.t1 - self.t0

    @property
    def resolution(self) -> Scalar:
        """A few rounding errors of time: enough to be on one side of a jump."""
        return 8 * epsilon() * xp.maximum(xp.abs(self.t0), xp.abs(self.t1))

    def inside(self, times: Array, start: Array, end: Array) -> Array:
        """`times`, moved just off the ends of `[start, end]`, where jumps may lie.

        An interval too short to have an inside lies after the jump.
        """
        last = xp.minimum(
            xp.maximum(end - self.resolution, start + self.resolution),
            self.t1 - self.resolution,
        )
        return times + stop_gradient(
            xp.minimum(xp.maximum(times, start + self.resolution), last) - times
        )

    def at(self, times: Float[Array, " times"]) -> tuple[Array, Array, Array]:
        A, B, C = (part(times[:, None])[:, 0] for part in (self.A, self.B, self.C))
        return A, B, C

    def repeated(self, t0: float, t1: float) -> "Dynamics":
        """A known system whose horizon is a period, on another horizon."""
        repeats = Repeats(Period(float(self.t0), float(self.t1)), float(t0), float(t1))
        A, B, C = (Wrapped(x, repeats) for x in (self.A, self.B, self.C))
        stops = repeats.tiled(np.append(self.stops, self.t0))
        stops = np.where((t0 < stops) & (stops < t1), stops, np.inf)
        times = (
            np.asarray(t0),
            np.asarray(t1),
            stops,
            tuple(map(repeats.tiled, self.knots)),
        )
        return Dynamics(A, B, C, self.start, self.end, *times, self.scales)

    def fewest_stops(self, outputs: int) -> int:
        """The steps that a simulation needs for its tables, and for so many outputs."""
        return max([outputs, *map(len, self.knots)])

    def ports(self) -> tuple[int, int]:
        """The numbers of inputs and of outputs."""
        _, B, C = self.frozen_matrices()
        return B.shape[1], len(C)

    def poles(self) -> np.ndarray:
        """Those of the system frozen at two times. This runs on the host."""
        with running_on(HOST):
            known = to_engine(self)
            A = known.A(scattered(known.t0, known.t1, 2))
        return np.linalg.eigvals(A[: 1 + (A[0] != A[1]).any()]).ravel()

    def frozen_matrices(self) -> tuple[Array, Array, Array]:
        return at(self.at(xp.asarray(self.t0)[None]), 0)


class Dense(NamedTuple):
    """A tabulated system, with its stiffness and its jumps.

    `stiffness` is its fastest rate times its horizon, if that is known. `edges` are
    the ends of the horizon, and between them the times of its jumps and kinks.
    """

    dynamics: Dynamics
    stiffness: float | None
    edges: Float[np.ndarray, " edges"]
    is_constant: bool
    status: Int[Array, ""]
    periodic: bool = False


def to_dense(system: LTVSystem, stiffness: float | None = None) -> Dense:
    require_fit(system.order, STEP_MATRICES)
    if stiffness is not None and not 0 < stiffness < math.inf:
        raise ValueError(f"stiffness must be a positive number, not {stiffness}.")
    if not values_are_known():
        dynamics, edges, status = _read(system)
    else:
        with running_on(HOST):
            dynamics, edges, status = _read(system)
        stiffness = max(float(dynamics.scales.rate * dynamics.length), stiffness or 0)
        dynamics = dynamics if engine().on_host else with_shared_shapes(dynamics)
    return Dense(
        dynamics, stiffness, edges, is_constant(system), status, system.periodic
    )


def _read(system: LTVSystem) -> tuple[Dynamics, np.ndarray, Int[Array, ""]]:
    reading = Reading(system.t0, system.t1, system.breakpoints)
    dynamics, status = explicit(*tables_of(system, reading), reading)
    return dynamics, edges_of(system, reading.corners), status


def tables_of(
    system: LTVSystem, reading: Reading
) -> tuple[Table, Table, Table, Table | None, Array, Array]:
    """`A`, `B`, `C` and `E`, and the factors `start` and `end`."""
    n, A = system.order, reading.table(system.A, "A")
    # A port that does nothing spares every formula the case of none.
    B = reading.table(system.B, "B") if system.num_inputs else Fixed(xp.zeros((n, 1)))
    C = reading.table(system.C, "C") if system.num_outputs else Fixed(xp.zeros((1, n)))
    E = None if system.E is None else reading.table(system.E, "E")
    X0, F = to_engine((system.initial_states, system.final_outputs))
    nothing = xp.zeros((n, 0))
    return A, B, C, E, nothing if X0 is None else X0, nothing if F is None else F.T


def explicit(
    A: Table,
    B: Table,
    C: Table,
    E: Table | None,
    start: Any,
    end: Any,
    reading: Reading,
) -> tuple[Dynamics, Int[Array, ""]]:
    """Tables as `Dynamics`, and what is wrong with them, if anything."""
    dtype, singular = float if engine().on_host else float_type(), False
    t0, t1 = (xp.asarray(t, dtype) for t in (reading.t0, reading.t1))
    stops = reading.all_stops()
    if E is not None:
        if isinstance(E, Fixed):
            undo = Fixed(inverse(E.value))
        else:
            undo = Inverse((E,), Layout(()))
            singular = _watched(E, t0, t1, [stops, *reading.knots])
        A, B = times_table(undo, A), times_table(undo, B)
        if values_are_known() and not isinstance(E, Fixed):
            A, B = _solved_once(A, "E⁻¹A", reading), _solved_once(B, "E⁻¹B", reading)
    count = 1 if all(isinstance(part, Fixed) for part in (A, B, C)) else _PROBES
    probes = scattered(t0, t1, count)
    if count > 1 and values_are_known():
        probes = np.append(probes, _in_brief_stretches(stops, t0, t1))
    (a, b, c), stops, scanned = _scanned((A, B, C), probes, stops, reading)
    scales, status = _probed(*stop_gradient((a, b, c, start, end)), probes, t1 - t0)
    times = (
        t0,
        t1,
        stops,
        tuple(stop_gradient(reading.knots)),
    )
    status = worst(status, scanned, Status.nonfinite_coefficient.where(singular))
    return Dynamics(A, B, C, start, end, *times, scales), status


def _scanned(
    tables: Any, probes: Array, stops: Array, reading: Reading
) -> tuple[Any, Array, Int[Array, ""]]:
    """The tables for the `probes` alone; the `stops` with more at the spikes of traced
    functions; and whether those were enough."""
    found: list[Survey] = []

    def scanned(live: Live) -> Table:
        if not may_be_brief(live.function):
            return live
        found.append(
            surveyed(live.function, probes, reading.t0, reading.t1, known=stops)
        )
        return Answered(found[-1].values)

    tables = replaced(tables, Live, scanned)
    more = (
        xp.where((reading.t0 < x.stops) & (x.stops < reading.t1), x.stops, np.inf)
        for x in found
    )
    status = worst(0, *(Status.unsettled.where(x.overflows) for x in found))
    return tables, xp.concatenate([stops, *more]), status


def _solved_once(quotient: Table, name: str, reading: Reading) -> Table:
    """A table of its own, unless that would take more solves than it saves."""
    seams = np.unique(np.concatenate([[], *reading.seams]))
    return (
        quotient
        if len(seams) > _MOST_SEAMS
        else reading.tabulated(quotient, name, seams)
    )


def _watched(E: Table, t0: Any, t1: Any, times: list[Any]) -> bool | Array:
    """Whether a varying `E` is singular somewhere. If that is known, it raises."""
    if not values_are_known():
        return is_singular_somewhere(stop_gradient(E), t0, t1)
    require_nonsingular_along(lambda t: E(np.array(t)), t0, t1, np.concatenate(times))
    return False


def _in_brief_stretches(stops: Array, t0: Any, t1: Any) -> Float[Array, " times"]:
    """The middles of the shortest stretches between jumps, which probes would miss."""
    edges = np.unique(np.clip(np.append(stops, [t0, t1]), t0, t1))
    widths = np.diff(edges)
    brief = np.flatnonzero(widths < 2 * (t1 - t0) / _PROBES)
    brief = brief[np.argsort(widths[brief])[:_PROBES]]
    return edges[brief] + widths[brief] / 2


@kernel
def _probed(
    A: Table, B: Table, C: Table, start: Array, end: Array, times: Array, length: Any
) -> tuple[Scales, Int[Array, ""]]:
    a, b, c = (part(times[:, None])[:, 0] for part in (A, B, C))
    # A state at one instant is worth an input spread over the horizon.
    spread = xp.ones((len(times), 1, 1)) / xp.sqrt(length)
    b, c = beside(b, spread * start), stacked(c, spread * end.T)
    scales = scales_of(a, b, c, length)
    noise = rounding_noise(a[:2], b[:2], c[:2], scales.weights, length)
    finite = Status.nonfinite_coefficient.unless(all_finite((a, b, c)))
    return scales, worst(finite, conditioning(noise))


def forced(
    dynamics: Dynamics, signal: Table | None, reading: Reading
) -> tuple[Dynamics, Any]:
    """With the one input column `B(t) u(t)` and the times of `u`; and a status."""
    if signal is None:
        return dynamics, Status.successful
    B = Product((dynamics.B, signal), Layout(()))
    probes = xp.asarray(scattered(reading.t0, reading.t1, _PROBES))
    scanned, stops, status = _scanned(signal, probes, reading.all_stops(), reading)
    values = stop_gradient(replace(B, sources=(dynamics.B, scanned)))(probes)
    gain = xp.abs(dynamics.scales.weights[:, None] * values).max()
    return replace(
        dynamics,
        B=B,
        stops=xp.concatenate([stops, dynamics.stops]),
        knots=(*dynamics.knots, *stop_gradient(reading.knots)),
        scales=dynamics.scales._replace(input_gain=gain),
    ), status


def with_edges(nodes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Both, in order and once each. A node right beside another time gives way."""
    slack = 100 * rounding_slack(edges[0], edges[-1])
    after = np.searchsorted(edges, nodes).clip(1, len(edges) - 1)
    apart = np.minimum(nodes - edges[after - 1], edges[after] - nodes) > slack
    return np.union1d(nodes[apart & (np.diff(nodes, prepend=-np.inf) > slack)], edges)


def edges_of(system: LTVSystem, found: list[float]) -> np.ndarray:
    """The system's ends and breakpoints, and the corners `found` that are new."""
    known = np.unique([system.t0, system.t1, *system.breakpoints])
    new = np.array([t for t in found if system.t0 < t < system.t1], float)
    return with_edges(np.unique(new), known)


def with_shared_shapes(dynamics: Dynamics) -> Dynamics:
    """The same dynamics padded to powers of two, for code that plain calls compile."""
    if not values_are_known():
        return dynamics
    A, B, C = map(in_shared_shapes, (dynamics.A, dynamics.B, dynamics.C))
    stops = padded_to_power_of_two(
        np.append(dynamics.stops, np.inf), constant_values=np.inf
    )
    knots = tuple(
        padded_to_power_of_two(np.asarray(ts), mode="edge") for ts in dynamics.knots
    )
    return replace(dynamics, A=A, B=B, C=C, stops=stops, knots=knots)


def stiffest(*systems: Dense) -> float | None:
    known = [system.stiffness for system in systems if system.stiffness is not None]
    return max(known) if len(known) == len(systems) else None
