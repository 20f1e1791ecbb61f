"""The worst-case gain: the largest singular value of the map from input to output.

Inputs and outputs are polynomials on each cell, which makes the map a sequence of
steps. Lanczos iteration needs only that sequence run forwards and its dual backwards.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from .._analysis.simulation import step_through
from .._base import tolerances
from .._base.batches import each
from .._base.calls import public
from .._base.compiling import kernel
from .._base.differentiation import with_derivative, without_derivative
from .._base.engine import to_engine, values_are_known, working_on, xp
from .._base.linalg import adjoint, eigh, ratio, root, squares, stacked, widened
from .._base.loops import scan
from .._base.memory import fits
from .._base.precision import Array, Scalar, Times, as_array
from .._base.refinement import refine, residuals_of
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._base.spline import locate
from .._base.trees import assigned, stop_gradient
from .._cells.cells import cross, work_of
from .._cells.grid import even_grid, given_grid, subdivide
from .._cells.rules import GAUSS, Rule, depth_for, orthonormal
from .._projection.paths import close, projections_of, settled
from .._projection.subspace import Projection
from .._sampling.cellwise import following_jumps
from .._sampling.dynamics import Dense, Dynamics
from .._sampling.oversight import oversight
from .._sampling.reading import Reading
from .._sampling.steps import stack_of, to_sequence
from .._sampling.tables import Fixed, Table
from .._sequences.sequence import Sequence
from .._systems.base import System
from .._systems.checks import (
    check_system,
    known_grid,
    optional_grid,
    require_finite_horizon,
)
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem, steps_of
from .._systems.sampled import Sampled, unchecked_table

_MOMENTS, _FIRST_CELLS, _TRACED_CELLS, _MOST_CELLS = 3, 64, 256, 2**14
# The length of one Lanczos run. A plain call restarts it while that still gains.
_STEPS, _TRACED_STEPS, _RESTARTS = 40, 120, 12
_INPUT_DERIVATIVE = "The worst input has no derivative here, though the gain has."


class Gain(eqx.Module):
    """What `l2_gain` returns.

    Attributes:
        gain: The largest ratio of the output's L2 norm to the input's.
        input: An input of unit energy that attains it, as `simulate` takes it: a
            `Sampled`, or for a discrete system an array with time first.
    """

    gain: Float[jax.Array, ""]
    input: Sampled | Inexact[jax.Array, "steps m"]

    def __repr__(self) -> str:
        return f"Gain(gain={self.gain})"


class _Map(NamedTuple):
    sequence: Sequence
    direct: Inexact[Array, "steps outputs inputs"]

    def __call__(self, u: Inexact[Array, "steps inputs 1"]) -> Array:
        return step_through(self.sequence, u) + self.direct @ u

    def dual(self) -> "_Map":
        return _Map(self.sequence.dual(), adjoint(self.direct[::-1]))


@public("Finding the worst case")
def l2_gain(
    system: System,
    *,
    ts: Times | None = None,
    stiffness: float | None = None,
    progress: bool | None = None,
) -> Gain:
    """The worst-case gain from `u` to `y` over the horizon, with `D` included.

    `l2_gain(system - rom)` is the worst-case error of a reduced model. The state
    starts at zero, so initial states and final outputs play no part.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.l2_gain(lag).gain), 2)
        0.44

    Args:
        system: The system.
        ts: Nodes from `t0` to `t1` that fix the grid of a continuous system. A plain
            call refines its own, and a traced one takes 256 even cells.
        stiffness: As for `h2_norm`.
        progress: As for `reduce`.
    """
    check_system(system)
    require_finite_horizon(system, "l2_gain")
    if 0 in (system.num_inputs, system.num_outputs):
        raise ValueError("A gain needs at least one input and one output.")
    system = replace(system, initial_states=None, final_outputs=None)
    optional_grid(system, ts)
    with working_on(system, steps_of(system)) as on:
        if isinstance(system, DiscreteSystem):
            gain, u = _largest(_Map(to_sequence(system), stack_of(system, "D")), 1e-8)
            signal, status = as_array(u[..., 0]), Status.successful
        else:
            if ts is None and on.traced:
                ts = np.linspace(system.t0, system.t1, _TRACED_CELLS + 1)
            (gain, signal), status = _timed(system, ts, stiffness)
        status = worst(status, Status.overflow.unless(all_finite(gain)))
        return checked(Gain(as_array(gain), signal), status)


def _largest(operator: _Map, rtol: float) -> tuple[Scalar, Array]:
    """The largest singular value, and its input. To first order only the map moves."""
    shape = *operator.direct.shape[::2], 1
    start = np.random.default_rng(0).standard_normal(shape)
    gain, u = _restarted(stop_gradient(operator), start, rtol)
    gain = with_derivative(gain, _size_of_response, operator, u, order=1)
    return gain, without_derivative(u + 0 * gain, _INPUT_DERIVATIVE)


def _restarted(operator: _Map, u: Array, rtol: float) -> tuple[Scalar, Array]:
    if not values_are_known():
        return _lanczos(operator, u, min(_TRACED_STEPS, u.size))
    gain = xp.zeros(())
    for _ in range(_RESTARTS):
        last, (gain, u) = gain, _lanczos(operator, u, min(_STEPS, u.size))
        if not gain > last * (1 + rtol):
            break
    return gain, u


def _size_of_response(operator: _Map, u: Array) -> Scalar:
    return root(squares(operator(u)))


@kernel
def _lanczos(operator: _Map, start: Array, steps: int) -> tuple[Scalar, Array]:
    """The largest `‖T u‖` for a unit `u` in a Krylov space of `T* T`, and that `u`."""
    dtype, dual = (
        xp.result_type(start, operator.direct, operator.sequence.F),
        operator.dual(),
    )

    def unit(x: Array) -> Array:
        return ratio(x, root(squares(x)))

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple, Array]:
        basis, u = assigned(state[0], k, state[1]), state[1]
        new = dual(operator(u.reshape(start.shape))[::-1])[::-1].ravel()
        column = basis.conj() @ new
        rest = new - column @ basis
        rest = rest - (basis.conj() @ rest) @ basis
        # Once the space is exhausted, what is left is rounding and must not enter it.
        return (basis, unit(rest) * (squares(rest) > 1e-24 * squares(new))), column

    first = xp.zeros((steps, start.size), dtype), unit(xp.asarray(start, dtype).ravel())
    (basis, _), columns = scan(step, first, np.arange(steps))
    upper = columns.T
    best = eigh(upper + adjoint(xp.triu(upper, 1)))[1][:, -1]
    u = unit(best @ basis).reshape(start.shape)
    return _size_of_response(operator, u), u


def _timed(
    system: Any, ts: Times | None, stiffness: float | None
) -> tuple[tuple[Scalar, Sampled], Any]:
    ts = None if ts is None else known_grid(system, ts)
    reading = Reading(system.t0, system.t1, system.breakpoints)
    D = reading.table(system.D, "D")

    def evaluate(candidate: Projection) -> tuple[tuple[Scalar, Sampled], Any]:
        dense = candidate.dense
        edges = np.union1d(
            dense.edges, [t for t in reading.corners if system.t0 < t < system.t1]
        )
        if ts is not None:
            nodes = given_grid(edges, ts)
            coarse = _on_grid(
                *stop_gradient((dense, D)), given_grid(edges, nodes[::2])
            )[0]
            found = _on_grid(dense, D, nodes)
            agree = abs(found[0] - coarse) <= tolerances.ON_GIVEN_GRID * found[0]
            missed = oversight(dense.dynamics, nodes)
            return found, worst(missed, Status.unsettled.unless(agree))
        return _refined(dense, D, edges, _about_the_peak(D, reading))

    candidates = projections_of(system, 1e-6, stiffness=stiffness)
    return settled(
        candidates, evaluate, lambda a, b: close(a[0], b[0], 5 * tolerances.GAIN)
    )


def _about_the_peak(D: Table, reading: Reading) -> np.ndarray:
    """The knots of `D`, and more toward its largest, where a brief input gains that."""
    if not len(knots := reading.all_knots(_MOST_CELLS // 4)):
        return knots
    k = np.argmax(np.linalg.norm(to_engine(D)(knots), 2, axis=(1, 2)))
    sides = np.r_[reading.t0, knots, reading.t1][[k, k + 2]] - knots[k]
    return np.append(knots, knots[k] + np.outer(sides, 0.25 ** np.arange(1, 7)))


def _refined(
    dense: Dense, D: Table, edges: np.ndarray, knots: np.ndarray
) -> tuple[tuple[Scalar, Sampled], Any]:
    """Start on cells that resolve every mode that rings, since one may be the worst."""
    poles, length = dense.dynamics.poles(), edges[-1] - edges[0]
    ringing = np.abs(poles.imag)[np.abs(poles.imag) > 2 * np.abs(poles.real)].max(  # pyright: ignore[reportAttributeAccessIssue]
        initial=0
    )
    cells = int(np.clip(ringing * length / 4, _FIRST_CELLS, _MOST_CELLS / 2))
    # A gain far below the sizes that cancel in it is known only to their rounding.
    scales = dense.dynamics.scales
    noise = 1e-9 * scales.typical_state(length) * scales.output_gain

    def evaluate(nodes: Array, last: tuple | None) -> tuple[tuple, Any]:
        gain, u = _on_grid(dense, D, nodes)
        # An overflow stays one on any grid.
        gap = np.nan_to_num(gain - last[0]) if last else np.inf
        return (gain, u, len(nodes)), residuals_of(gap, tolerances.GAIN * gain + noise)

    def finer(nodes: Array, *_: Any) -> Array | None:
        room = len(nodes) < _MOST_CELLS and fits(
            8 * len(nodes) * dense.dynamics.order**2
        )
        return given_grid(edges, subdivide(np.unique(nodes), 2)) if room else None

    first = given_grid(edges, np.union1d(even_grid(edges, cells), knots))
    (gain, u, count), settled = refine(first, evaluate, finer)
    return (gain, u), Status.unsettled.unless(settled and ringing * length <= 4 * count)


def _on_grid(dense: Dense, D: Table, nodes: Array) -> tuple[Scalar, Sampled]:
    steps = (nodes[-1] - nodes[0]) / np.diff(nodes).max()
    rule = Rule.of(max(depth_for(dense.stiffness, steps / 2), 1), 5, _MOMENTS)
    moving = following_jumps((dense.dynamics,), xp.asarray(nodes))
    gain, u = _largest(_sampled(dense.dynamics, D, moving, rule), tolerances.GAIN / 4)
    full = np.flatnonzero(np.diff(nodes))
    starts, widths = nodes[full, None], np.diff(nodes)[full, None]
    moments = u[full].reshape(len(full), _MOMENTS, -1) / np.sqrt(widths)[..., None]
    values = (orthonormal(GAUSS, _MOMENTS) @ moments).reshape(-1, moments.shape[-1])
    ends = orthonormal(np.array([0.0, 1.0]), _MOMENTS)
    values = stacked(ends[:1] @ moments[0], values, ends[1:] @ moments[-1])
    knots = np.concatenate([nodes[:1], (starts + widths * GAUSS).ravel(), nodes[-1:]])
    return gain, unchecked_table(knots, values)


class _Tested(eqx.Module):
    """`top` above `ports` times each Legendre polynomial of the cell, as more rows.

    Integrating those rows gives the moments of the output.
    """

    top: Table
    ports: Table
    nodes: Float[Array, " nodes"]
    is_square: bool = eqx.field(static=True)

    def __call__(self, times: Float[Array, "cells k"]) -> Array:
        k = locate(self.nodes, times.mean(axis=-1))[:, None]
        start, width = self.nodes[k], self.nodes[k + 1] - self.nodes[k]
        x = 2 * ratio(times - start, width) - 1
        shapes = 1 + 0 * x, 3**0.5 * x, 5**0.5 * (1.5 * x * x - 0.5)
        ports = self.ports(times) * ratio(1.0, root(width))[..., None, None]
        rows = stacked(
            self.top(times), *(ports * each[..., None, None] for each in shapes)
        )
        return widened(rows, rows.shape[-2] * self.is_square)


@kernel
def _sampled(dynamics: Dynamics, D: Table, nodes: Array, rule: Rule) -> _Map:
    n, p = dynamics.order, dynamics.C(nodes[None, :1]).shape[-2]
    A, B = (
        _Tested(dynamics.A, dynamics.C, nodes, True),
        _Tested(dynamics.B, D, nodes, False),
    )
    wide = replace(dynamics, A=A, B=B, C=Fixed(xp.zeros((1, n + _MOMENTS * p))))

    def cells(edges: tuple[Array, Array], wide: Dynamics) -> tuple[Array, Array]:
        crossing = cross(wide, *edges, rule)
        return crossing.F[..., :n], crossing.G_whole

    F, G = each(cells, (nodes[:-1], nodes[1:]), work_of(dynamics, rule), wide)
    # An empty cell was read just after its time, but must pass nothing.
    passes = (xp.diff(nodes) > 0)[:, None, None]
    sequence = Sequence(
        F[:, :n], G[:, :n] * passes, F[:, n:].mT * passes, dynamics.start, dynamics.end
    )
    return _Map(sequence, G[:, n:] * passes)
