"""The squared norm or error under `jit` or `vmap`, with its gradient by Theorem 1.

diffrax integrates `P` forward with adaptive steps. `Q` goes back over the same steps,
and the quadrature with it. No solver is differentiated: only the coefficients are.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .._base.compiling import kernel
from .._base.differentiation import paired, wanted_of, with_derivative
from .._base.engine import Engine, for_later, our_settings, running_on
from .._base.precision import Array, Scalar
from .._base.results import Status, worst
from .._base.trees import at, select, stop_gradient
from .._integration.equations import Factor
from .._integration.solver import Checkpoint, integrate_segment, status_of
from .._sampling.dynamics import Dynamics
from .._sampling.error_system import error_system
from .._sampling.jumps import jump_term, jump_times, nearest, nodes_with_masks
from .._sampling.tangents import panels_for
from .._systems.coefficients import replace
from .._systems.function import Function
from .adjoint import Segment
from .measuring import accurate_rule, by_steps
from .output_energy import (
    OutputEnergy,
    most_knots,
    required_knots,
)
from .theorem_one import Sensitivity, at_ends, at_jumps

# `P` is kept for a step to each knot and this many more, and otherwise found again.
_STEPS_KEPT = 256


class _Settings(NamedTuple):
    stiffness: float | None
    rtol: tuple[float, ...]
    engine: Engine


def squared_error(
    parts: tuple[Dynamics, ...], stiffness: float | None, rtol: tuple[float, ...]
) -> tuple[Scalar, Int[Array, ""]]:
    """`J` of a system and its reduced model, or of one system; and the status."""
    return _squared_error(parts, how=_Settings(stiffness, rtol, for_later()))


@eqx.filter_custom_jvp
def _squared_error(
    parts: tuple[Dynamics, ...], *, how: _Settings
) -> tuple[Array, Array]:
    with running_on(how.engine), our_settings():
        return _forward(parts, how.stiffness, how.rtol)


@_squared_error.def_jvp
def _by_theorem_one(primals: tuple, tangents: tuple, *, how: _Settings) -> tuple:
    (parts,), (changes,) = primals, tangents
    wanted = wanted_of(parts, changes)
    with running_on(how.engine), our_settings():
        *found, status = _adjoint_sweep(stop_gradient(parts), wanted, how)
        settings = wanted, how.stiffness, how.rtol
        J, gradient = with_derivative(
            tuple(found), _through_the_steps, parts, *settings
        )
        return (J, status), (paired(gradient, changes), None)


def _through_the_steps(
    parts: tuple[Dynamics, ...], wanted: PyTree, stiffness: float | None, rtol: tuple
) -> tuple[Scalar, PyTree]:
    """`J` and its gradient by autodiff, which only a second derivative needs."""
    moving, fixed = eqx.partition(parts, wanted)

    def J(moving: PyTree) -> Scalar:
        whole, rule = eqx.combine(moving, fixed), accurate_rule(stiffness)
        whole = tuple(map(_with_own_jumps, whole, wanted))
        return by_steps(whole, rule, np.array(rtol) / 10).energies[-1]

    return jax.value_and_grad(J)(moving)


def _with_own_jumps(part: Dynamics, wanted: Dynamics) -> Dynamics:
    """Stops that move with the tables, whose gradient then holds the jump term."""
    tables, masks = ((x.A, x.B, x.C) for x in (part, wanted))
    times = jump_times(tables, masks, (part.t0, part.t1))
    times = jnp.where((part.t0 < times) & (times < part.t1), times, jnp.inf)
    # A stop that came twice would make a step of no length, and an infinite curvature.
    known, own = stop_gradient((part.stops, jnp.sort(times)))
    repeated = (
        jnp.abs(own[nearest(own, known)] - known) <= part.resolution
        if len(own)
        else False
    )
    return replace(part, stops=jnp.append(times, jnp.where(repeated, jnp.inf, known)))


@kernel
def _forward(
    parts: tuple[Dynamics, ...], stiffness: float | None, rtol: tuple[float, ...]
) -> tuple[Scalar, Int[Array, ""]]:
    # Stopping at a spline's knots is quicker than finding each by rejected steps.
    knots = required_knots(parts) or None
    equation, first = OutputEnergy.of(parts, stiffness, np.array(rtol), knots=knots)
    max_steps = equation.most_steps + len(equation.stops)
    leg, end = Checkpoint.first(equation, first), parts[0].t1
    leg, _ = integrate_segment(equation, leg, end, diffrax.ForwardMode(), max_steps)
    return equation.read(leg.y)[-1], leg.status(equation)


class _Sums(NamedTuple):
    """What goes back in time: `Q`, the gradient, and `[P, Q]` at moving jumps."""

    Q: Float[Array, "n n"]
    gradient: PyTree
    at_stops: Float[Array, "stops 2 n n"]


class _Adjoint(NamedTuple):
    """The sweep, a step at a time, for the `wanted` arrays of the equation's parts."""

    equation: OutputEnergy
    wanted: PyTree
    edges: Float[Array, " edges"]
    stops: Float[Array, " stops"]

    def first(self) -> _Sums:
        end, moving = self.joint.end, eqx.filter(self.equation.parts, self.wanted)
        nothing = jnp.zeros((len(self.stops), 2, len(end), len(end)))
        return _Sums(end @ end.T, jax.tree.map(jnp.zeros_like, moving), nothing)

    @property
    def joint(self) -> Dynamics:
        return error_system(self.equation.parts)

    def step(
        self, sums: _Sums, nodes: Float[Array, "2"], P: Float[Array, "n n"]
    ) -> _Sums:
        """Add a step's share, given `P` at its start."""
        segment = Segment.of(self.equation, nodes, P, sums.Q)
        integrand, Q, at_stops = (
            segment.integrand(self.joint),
            segment.Q[0, 0],
            sums.at_stops,
        )

        def add(gradient: PyTree, panel: Float[Array, "2"]) -> PyTree:
            times, terms = segment.quadrature(
                integrand, np.zeros(1, int), *panel[:, None]
            )
            return self._added(
                gradient,
                lambda x: Sensitivity(x.A(times), x.B(times), x.C(times)),
                terms,
            )

        def add_next(k: Array, gradient: PyTree) -> PyTree:
            return add(
                gradient, jax.lax.dynamic_slice_in_dim(self.edges, k, 2).clip(*nodes)
            )

        if len(self.stops):
            k = jnp.searchsorted(self.stops, nodes[0])
            row = jnp.where(jnp.asarray(self.stops)[k] == nodes[0], k, len(at_stops))
            at_stops = jnp.asarray(at_stops).at[row].set(jnp.stack([P, Q]), mode="drop")
        if not len(self.edges):
            return _Sums(Q, add(sums.gradient, nodes), at_stops)
        first, last = (self.edges <= nodes[0]).sum() - 1, (self.edges < nodes[1]).sum()
        return _Sums(
            Q, jax.lax.fori_loop(first, last, add_next, sums.gradient), at_stops
        )

    def gradient(self, sums: _Sums, P: Float[Array, "n n"]) -> PyTree:
        """With the terms of the two ends and of the jumps. `P` is that at `t1`."""
        ends = at_ends(self.joint, sums.Q, P)
        gradient = self._added(sums.gradient, lambda x: (x.start, x.end), ends)
        if not len(self.stops):
            return gradient
        horizon = self.joint.t0, self.joint.t1
        times = jnp.minimum(self.stops, self.joint.t1)
        weights = at_jumps(self.joint, times, *sums.at_stops.swapaxes(0, 1))
        return self._added(
            gradient,
            lambda x: jump_term((x.A, x.B, x.C), self.stops, weights, horizon),
            jnp.ones(()),
        )

    def _added(self, gradient: PyTree, read: Callable, weights: PyTree) -> PyTree:
        """`gradient`, plus that of `⟨weights, read(the error system)⟩`."""
        moving, fixed = eqx.partition(self.equation.parts, self.wanted)
        _, back = jax.vjp(lambda x: read(error_system(eqx.combine(x, fixed))), moving)
        return jax.tree.map(jnp.add, gradient, *back(weights))


def _adjoint_of(
    parts: tuple[Dynamics, ...], wanted: PyTree, how: _Settings
) -> tuple[_Adjoint, Factor, Int[Array, ""]]:
    """The sweep, the first state of its equation, and the status of its panels."""
    first, edges, status = parts[0], jnp.zeros(0), jnp.zeros((), int)
    stops = [part.stops for part, mask in zip(parts, wanted, strict=True) if mask.stops]
    functions = [
        (f, mask.closed_over) for f, mask in nodes_with_masks(parts, wanted, Function)
    ]
    if functions:
        panels = panels_for(functions, error_system(parts).stops, first.t0, first.t1)
        edges = jnp.concatenate([np.array([-np.inf]), panels.edges, np.array([np.inf])])
        parts = replace(first, stops=jnp.append(first.stops, panels.steps)), *parts[1:]
        status = panels.status
    equation, state = OutputEnergy.of(
        parts, how.stiffness, np.array(how.rtol), knots=required_knots(parts, wanted)
    )
    stops = jnp.sort(jnp.concatenate([np.zeros(0), *stops]))
    return _Adjoint(equation, wanted, edges, stops), state, status


class _Way(NamedTuple):
    """The way out and back, which goes by legs of as many steps as are kept."""

    starts: Checkpoint
    leg: Int[Array, ""]
    last: Checkpoint
    returning: Bool[Array, ""]
    sums: _Sums


@kernel
def _adjoint_sweep(
    parts: tuple[Dynamics, ...], wanted: PyTree, how: _Settings
) -> tuple[Scalar, PyTree, Int[Array, ""]]:
    """`J`, its gradient in the `wanted` arrays of the parts, and the status."""
    adjoint, first, status = _adjoint_of(parts, wanted, how)
    equation = adjoint.equation
    kept = _STEPS_KEPT + min(most_knots(equation.knots), 4 * _STEPS_KEPT)
    legs = (equation.most_steps + len(equation.stops)) // kept

    def one_leg(way: _Way) -> _Way:
        start, forward = at(way.starts, way.leg), diffrax.ForwardMode()
        leg, (ts, factors) = integrate_segment(
            equation, start, parts[0].t1, forward, kept, lambda y: y.L
        )
        tired = leg.result == diffrax.RESULTS.max_steps_reached
        returning = way.returning | ~tired | (way.leg == legs - 1)
        last = select(way.returning, way.last, leg)
        sound = returning & (last.result == diffrax.RESULTS.successful)
        steps = jnp.where(sound, jnp.isfinite(ts).sum() - 1, 0)

        def back(k: Array, sums: _Sums) -> _Sums:
            step = jax.lax.dynamic_slice_in_dim(ts, steps - k - 1, 2)
            L = factors[steps - k - 1]
            return adjoint.step(sums, step, L @ L.T)

        return _Way(
            jax.tree.map(lambda x, new: x.at[way.leg + 1].set(new), way.starts, leg),
            jnp.where(returning, jnp.where(sound, way.leg - 1, -1), way.leg + 1),
            last,
            returning,
            jax.lax.fori_loop(0, steps, back, way.sums),
        )

    leg = Checkpoint.first(equation, first)
    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (legs + 1, *jnp.shape(x))), leg)
    way = _Way(starts, jnp.zeros((), int), leg, jnp.zeros((), bool), adjoint.first())
    _, _, last, _, sums = jax.lax.while_loop(lambda way: way.leg >= 0, one_leg, way)
    gradient = adjoint.gradient(sums, last.y.L @ last.y.L.T)
    if wanted[0].stops:
        gradient = (
            replace(gradient[0], stops=jnp.zeros_like(parts[0].stops)),
            *gradient[1:],
        )
    # The panels have looked for NaN already, which spares a copy of the user's graph.
    ended = (
        status_of(last.result, int(Status.overflow))
        if len(adjoint.edges)
        else last.status(equation)
    )
    return equation.read(last.y)[-1], gradient, worst(status, ended)
