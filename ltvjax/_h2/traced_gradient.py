"""The squared norm or error under `jit` or `vmap`, with its gradient by Theorem 1.

For the error system, which is the full and the reduced one side by side,

    P' = A P + P Aᵀ + B Bᵀ,    −Q' = Aᵀ Q + Q A + Cᵀ C,    J = ∫ tr(C P Cᵀ) dt,

    dJ = ∫ ⟨2 Q P, dA⟩ + ⟨2 Q B, dB⟩ + ⟨2 C P, dC⟩ dt + terms at the ends and the jumps.

diffrax integrates `P` forward with adaptive steps. The adjoint sweep then takes `Q`
back over the same steps, and adds each step's share of the integral by Gauss
quadrature. No solver is differentiated: autodiff only pulls the three weights back
through the coefficients, to whichever of their arrays are `wanted`.

The sweep needs `P` at every step, and compiled code must fix its memory before it knows
how many steps there are. So the horizon is cut into *segments* of a fixed number of
steps. Going forward keeps a checkpoint at the start of each. Going back integrates each
segment again from its checkpoint, and keeps its `P` only while `Q` crosses it. Most
systems need one segment, which is then integrated just once.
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

# A segment has a step for each knot of the tables, and this many more.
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
    start, t1 = Checkpoint.first(equation, first), parts[0].t1
    end, _ = integrate_segment(equation, start, t1, diffrax.ForwardMode(), max_steps)
    return equation.read(end.y)[-1], end.status(equation)


class _Sums(NamedTuple):
    """What goes back in time: `Q`, the gradient, and `[P, Q]` at moving jumps."""

    Q: Float[Array, "n n"]
    gradient: PyTree
    at_stops: Float[Array, "stops 2 n n"]


class _Adjoint(NamedTuple):
    """The adjoint sweep, a step at a time.

    Attributes:
        equation: The forward equation, which holds the systems.
        wanted: A mask of the arrays in those systems that the gradient is for.
        edges: Where a step is cut into panels for the quadrature, since a function's
            derivative in a parameter may be narrower than the function. Empty for
            tables.
        stops: The times of the jumps that move with a wanted array.
    """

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
        step = Segment.of(self.equation, nodes, P, sums.Q)
        Q = step.Q[0, 0]
        gradient = self._with_integral(sums.gradient, step, nodes)
        return _Sums(Q, gradient, self._noted(sums.at_stops, nodes[0], P, Q))

    def _with_integral(
        self, gradient: PyTree, step: Segment, nodes: Float[Array, "2"]
    ) -> PyTree:
        """`gradient`, plus Theorem 1's integral over the panels of one step."""
        integrand = step.integrand(self.joint)

        def add(gradient: PyTree, panel: Float[Array, "2"]) -> PyTree:
            times, terms = step.quadrature(integrand, np.zeros(1, int), *panel[:, None])

            def coefficients(x: Dynamics) -> Sensitivity:
                return Sensitivity(x.A(times), x.B(times), x.C(times))

            return self._added(gradient, coefficients, terms)

        def add_panel(k: Array, gradient: PyTree) -> PyTree:
            panel = jax.lax.dynamic_slice_in_dim(self.edges, k, 2)
            return add(gradient, panel.clip(*nodes))

        if not len(self.edges):
            return add(gradient, nodes)
        first, last = (self.edges <= nodes[0]).sum() - 1, (self.edges < nodes[1]).sum()
        return jax.lax.fori_loop(first, last, add_panel, gradient)

    def _noted(self, at_stops: Array, t: Scalar, P: Array, Q: Array) -> Array:
        """Keep both Gramians for the jump term, if `t` is the time of a moving jump."""
        if not len(self.stops):
            return at_stops
        k = jnp.searchsorted(self.stops, t)
        row = jnp.where(jnp.asarray(self.stops)[k] == t, k, len(at_stops))
        return jnp.asarray(at_stops).at[row].set(jnp.stack([P, Q]), mode="drop")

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


class _Position(NamedTuple):
    """Where the sweep stands. One loop goes both ways, so the solver compiles once.

    Attributes:
        starts: The checkpoint at the start of each segment that has been reached.
        segment: The one to integrate next, or -1 when the sweep is over.
        end: The furthest checkpoint, which in the end is that at `t1`.
        is_backward: Whether the forward pass has ended.
        sums: What the backward pass has gathered.
    """

    starts: Checkpoint
    segment: Int[Array, ""]
    end: Checkpoint
    is_backward: Bool[Array, ""]
    sums: _Sums


@kernel
def _adjoint_sweep(
    parts: tuple[Dynamics, ...], wanted: PyTree, how: _Settings
) -> tuple[Scalar, PyTree, Int[Array, ""]]:
    """`J`, its gradient in the `wanted` arrays of the parts, and the status."""
    adjoint, first, status = _adjoint_of(parts, wanted, how)
    equation = adjoint.equation
    kept = _STEPS_KEPT + min(most_knots(equation.knots), 4 * _STEPS_KEPT)
    segments = (equation.most_steps + len(equation.stops)) // kept

    def cross_segment(now: _Position) -> _Position:
        start, mode = at(now.starts, now.segment), diffrax.ForwardMode()
        reached, (ts, factors) = integrate_segment(
            equation, start, parts[0].t1, mode, kept, lambda y: y.L
        )
        is_full = reached.result == diffrax.RESULTS.max_steps_reached
        is_backward = now.is_backward | ~is_full | (now.segment == segments - 1)
        end = select(now.is_backward, now.end, reached)
        # After a failed forward pass there is nothing to go back over.
        goes_back = is_backward & (end.result == diffrax.RESULTS.successful)
        steps = jnp.where(goes_back, jnp.isfinite(ts).sum() - 1, 0)

        def step_back(k: Array, sums: _Sums) -> _Sums:
            nodes = jax.lax.dynamic_slice_in_dim(ts, steps - k - 1, 2)
            L = factors[steps - k - 1]
            return adjoint.step(sums, nodes, L @ L.T)

        starts = jax.tree.map(
            lambda x, new: x.at[now.segment + 1].set(new), now.starts, reached
        )
        earlier = jnp.where(goes_back, now.segment - 1, -1)
        following = jnp.where(is_backward, earlier, now.segment + 1)
        sums = jax.lax.fori_loop(0, steps, step_back, now.sums)
        return _Position(starts, following, end, is_backward, sums)

    start = Checkpoint.first(equation, first)
    starts = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (segments + 1, *jnp.shape(x))), start
    )
    now = _Position(
        starts, jnp.zeros((), int), start, jnp.zeros((), bool), adjoint.first()
    )
    _, _, last, _, sums = jax.lax.while_loop(
        lambda now: now.segment >= 0, cross_segment, now
    )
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
