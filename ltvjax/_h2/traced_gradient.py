"""The squared norm or error under `jit` or `vmap`, with its gradient by Theorem 1.

diffrax integrates `P` forward with adaptive steps. `Q` goes back over the same steps,
and the quadrature with it. No solver is differentiated: only the coefficients are.
"""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from .._base.differentiation import paired, wanted_of, with_derivative
from .._base.engine import (
    Engine,
    at,
    for_later,
    frozen,
    kernel,
    our_settings,
    running_on,
    select,
)
from .._base.precision import Array, Scalar
from .._integration.solver import Leg, go_on
from .._sampling.dynamics import Dynamics
from .measuring import accurate_rule, by_steps
from .output_energy import (
    OutputEnergy,
    knots_to_mind,
    most_knots,
)
from .way_back import Sums, WayBack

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
        settings = wanted, how.stiffness, how.rtol
        *found, status = _there_and_back(frozen(parts), *settings)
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
        return by_steps(whole, rule, np.array(rtol) / 10).energies[-1]

    return jax.value_and_grad(J)(moving)


@kernel
def _forward(
    parts: tuple[Dynamics, ...], stiffness: float | None, rtol: tuple[float, ...]
) -> tuple[Scalar, Int[Array, ""]]:
    # Stopping at a spline's knots is quicker than finding each by rejected steps.
    knots = knots_to_mind(parts) or None
    equation, first = OutputEnergy.of(parts, stiffness, np.array(rtol), knots=knots)
    max_steps = equation.most_steps + len(equation.stops)
    leg, end = Leg.first(equation, first), parts[0].t1
    leg, _ = go_on(equation, leg, end, diffrax.ForwardMode(), max_steps)
    return equation.read(leg.y)[-1], leg.status(equation)


class _Way(NamedTuple):
    """The way out and back, which goes by legs of as many steps as are kept."""

    starts: Leg
    leg: Int[Array, ""]
    last: Leg
    returning: Bool[Array, ""]
    sums: Sums


@kernel
def _there_and_back(
    parts: tuple[Dynamics, ...], wanted: PyTree, stiffness: float | None, rtol: tuple
) -> tuple[Scalar, PyTree, Int[Array, ""]]:
    """`J`, its gradient in the `wanted` arrays of the parts, and the status."""
    equation, first = OutputEnergy.of(
        parts, stiffness, np.array(rtol), knots=knots_to_mind(parts, wanted)
    )
    way_back = WayBack(equation, wanted)
    kept = _STEPS_KEPT + min(most_knots(equation.knots), 4 * _STEPS_KEPT)
    legs = (equation.most_steps + len(equation.stops)) // kept

    def one_leg(way: _Way) -> _Way:
        start, forward = at(way.starts, way.leg), diffrax.ForwardMode()
        leg, (ts, factors) = go_on(
            equation, start, parts[0].t1, forward, kept, lambda y: y.L
        )
        tired = leg.result == diffrax.RESULTS.max_steps_reached
        returning = way.returning | ~tired | (way.leg == legs - 1)
        last = select(way.returning, way.last, leg)
        sound = returning & (last.result == diffrax.RESULTS.successful)
        steps = jnp.where(sound, jnp.isfinite(ts).sum() - 1, 0)

        def back(k: Array, sums: Sums) -> Sums:
            step = jax.lax.dynamic_slice_in_dim(ts, steps - k - 1, 2)
            L = factors[steps - k - 1]
            return way_back.step(sums, step, L @ L.T)

        return _Way(
            jax.tree.map(lambda x, new: x.at[way.leg + 1].set(new), way.starts, leg),
            jnp.where(returning, jnp.where(sound, way.leg - 1, -1), way.leg + 1),
            last,
            returning,
            jax.lax.fori_loop(0, steps, back, way.sums),
        )

    leg = Leg.first(equation, first)
    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (legs + 1, *jnp.shape(x))), leg)
    way = _Way(starts, jnp.zeros((), int), leg, jnp.zeros((), bool), way_back.first())
    _, _, last, _, sums = jax.lax.while_loop(lambda way: way.leg >= 0, one_leg, way)
    gradient = way_back.gradient(sums, last.y.L @ last.y.L.T)
    return equation.read(last.y)[-1], gradient, last.status(equation)
