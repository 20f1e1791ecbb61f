"""Theorem 1: how the squared error `J` changes with every coefficient.

For the error system, with `P` and `Q` its two Gramians,

    dJ = 2 ∫ ⟨Q P, dA⟩ + ⟨Q B, dB⟩ + ⟨C P, dC⟩ dt
       + 2 ⟨Q(t0) X₀, dX₀⟩ + 2 ⟨P(t1) F, dF⟩ + Σ (H(s⁻) − H(s⁺)) ds.

`X₀` and `F` are the factors of `P(t0)` and `Q(t1)`. The sum is over jumps at times `s`
that move, and `H = 2 ⟨Q P, A⟩ + ⟨Q B, B⟩ + ⟨C P, C⟩` is the Hamiltonian. The paper's
three derivatives are the blocks of the integrand that belong to the reduced model.

`P` is integrated forward, with adaptive steps. `Q` goes back over the same steps, and
the quadrature with it. No solver is differentiated: only the coefficients are.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from ..._engine import at, counted, kernel, scan, select, xp
from ..._sampling.dynamics import Dynamics
from ..._sampling.error_system import error_system
from .equations import Factor
from .output_energy import OutputEnergy
from .solver import Leg, go_on
from .substeps import Substeps

# The quadrature of `dJ` has nine nodes to a step: those of the step's two halves.
_SUBSTEPS = 8
# `P` is kept for this many steps at a time, and otherwise found again.
_STEPS_KEPT = 256


class Sensitivity(NamedTuple):
    """`dJ = Σ ⟨A, dA⟩ + ⟨B, dB⟩ + ⟨C, dC⟩` over the nodes, whose weights are included."""

    A: Float[Array, "steps nodes n n"]
    B: Float[Array, "steps nodes n m"]
    C: Float[Array, "steps nodes p n"]


def substeps_of(equation: OutputEnergy) -> Substeps:
    return Substeps(_SUBSTEPS, equation.rule._replace(samples=_SUBSTEPS))


def crossed(
    equation: OutputEnergy, starts: Array, ends: Array
) -> tuple[Float[Array, "substeps steps n n"], Float[Array, "2 substeps steps n n"]]:
    """The transition matrices of the substeps, and what each adds to `P` and to `Q`."""
    joint = error_system(equation.parts)

    def gather(added: Array, _: Any, G: Array, H: Array) -> Array:
        return added + xp.stack([G @ G.mT, H @ H.mT])

    nothing = xp.zeros((2, _SUBSTEPS, len(ends), joint.order, joint.order))
    substeps = substeps_of(equation)
    return substeps.cross(joint, starts, ends, equation.doublings, gather, nothing)


def gramians_inside(
    F: Array, added: Array, P: Float[Array, "steps n n"], Q: Float[Array, "steps n n"]
) -> tuple[Float[Array, "steps nodes n n"], Float[Array, "steps nodes n n"]]:
    """`P ← F P Fᵀ + ΔP` from each step's start, and `Q ← Fᵀ Q F + ΔQ` from its end."""

    def substep(both: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        both = own[0] @ both @ own[0].mT + own[1]
        return both, both

    first = xp.stack([P, Q])
    moves = xp.stack([F, F[::-1].mT], axis=1), xp.stack([added[0], added[1, ::-1]], axis=1)
    both = xp.concatenate([first[None], scan(substep, first, moves)[1]])
    return xp.moveaxis(both[:, 0], 0, 1), xp.moveaxis(both[::-1, 1], 0, 1)


def integrand(
    P: Array, Q: Array, values: tuple[Array, ...], weights: Float[Array, "steps nodes"]
) -> tuple[Sensitivity, Float[Array, "steps 2"]]:
    """The weighted integrand, given `A`, `B` and `C`, and `H` at each step's ends."""
    _, B, C = values
    halves = Q @ P, Q @ B, C @ P
    ends = np.s_[:, ::_SUBSTEPS]
    by_A, by_B, by_C = (
        (x[ends] * y[ends]).sum(axis=(-2, -1)) for x, y in zip(halves, values, strict=True)
    )
    weighted = (2 * weights[..., None, None] * x for x in halves)
    return Sensitivity(*weighted), 2 * by_A + by_B + by_C


@kernel
def energies(equation: OutputEnergy, first: Factor) -> tuple[Array, Int[Array, ""]]:
    """The squared norm and error alone, and how the solve ended."""
    max_steps = equation.most_steps + len(equation.stops)
    leg, end = Leg.first(equation, first), equation.parts[0].t1
    leg, _ = go_on(equation, leg, end, diffrax.ForwardMode(), max_steps)
    return equation.read(leg.y), leg.status(equation)


class _Way(NamedTuple):
    """The state of the way out and back, which goes by legs of `_STEPS_KEPT` steps."""

    starts: Leg
    index: Int[Array, ""]
    last: Leg
    returning: Array
    Q: Float[Array, "n n"]
    gradient: PyTree
    leaps: Float[Array, " stops"]


@kernel
def energies_and_gradient(
    equation: OutputEnergy, first: Factor, wanted: PyTree
) -> tuple[Array, Int[Array, ""], tuple[Dynamics, ...]]:
    """As `energies`, and the last one's gradient in the `wanted` arrays of the parts."""
    moving, fixed = eqx.partition(equation.parts, wanted)
    joint, substeps = error_system(equation.parts), substeps_of(equation)
    stops = jnp.concatenate([jnp.full(1, np.inf), *(p.stops for p in moving if p.stops is not None)])

    def step_back(way: _Way, start: Array, end: Array, L: Array) -> _Way:
        times = substeps.times(joint, start[None], end[None])[..., None]

        def read(moving: PyTree) -> tuple[Array, ...]:
            own = error_system(eqx.combine(moving, fixed))
            return tuple(table(times)[:, :, 0] for table in (own.A, own.B, own.C))

        values, pull_back = jax.vjp(read, moving)
        F, added = crossed(equation, start[None], end[None])
        P, Q = gramians_inside(F, added, (L @ L.T)[None], way.Q[None])
        found, H = integrand(P, Q, values, (end - start) * substeps.weights[None])
        gradient = jax.tree.map(jnp.add, way.gradient, *pull_back(tuple(found)))
        # Of stops that coincide, the first takes the whole leap.
        touching = jnp.abs(stops - jnp.stack([start, end])[:, None]) <= joint.resolution
        leaps = way.leaps.at[touching.argmax(axis=1)].add(H[0] * np.array([-1, 1]))
        return way._replace(Q=Q[0, 0], gradient=gradient, leaps=leaps)

    def one_leg(way: _Way) -> _Way:
        """Out to the end of the horizon, and then each leg again on the way back."""
        leg, (ts, factors) = go_on(
            equation, at(way.starts, way.index), joint.t1, diffrax.ForwardMode(), _STEPS_KEPT, lambda y: y.L
        )
        tired = leg.result == diffrax.RESULTS.max_steps_reached
        returning = way.returning | ~tired | (way.index == legs - 1)
        way = way._replace(
            starts=jax.tree.map(lambda x, new: x.at[way.index + 1].set(new), way.starts, leg),
            last=select(way.returning, way.last, leg),
        )
        sound = returning & (way.last.result == diffrax.RESULTS.successful)
        steps = jnp.where(sound, jnp.isfinite(ts).sum() - 1, 0)

        def back(k: Array, way: _Way) -> _Way:
            k = steps - k
            return step_back(way, ts[k - 1], ts[k], factors[k - 1])

        way = counted(0, steps, back, way._replace(starts=None, last=None))._replace(
            starts=way.starts, last=way.last
        )
        index = jnp.where(returning, jnp.where(sound, way.index - 1, -1), way.index + 1)
        return way._replace(index=index, returning=returning)

    legs = (equation.most_steps + len(equation.stops)) // _STEPS_KEPT
    leg = Leg.first(equation, first)
    way = _Way(
        jax.tree.map(lambda x: jnp.broadcast_to(x, (legs + 1, *jnp.shape(x))), leg),
        jnp.zeros((), int),
        leg,
        jnp.zeros((), bool),
        joint.end @ joint.end.T,
        jax.tree.map(jnp.zeros_like, moving),
        jnp.zeros_like(stops),
    )
    way = jax.lax.while_loop(lambda way: way.index >= 0, one_leg, way)

    def at_the_ends(moving: PyTree) -> Scalar:
        own = error_system(eqx.combine(moving, fixed))
        moved = jnp.concatenate([jnp.zeros(1), *(p.stops for p in moving if p.stops is not None)])
        seen = jnp.sum((way.last.y.L.T @ own.end) ** 2)
        return jnp.vdot(own.start, way.Q @ own.start) + seen + way.leaps @ moved

    gradient = jax.tree.map(jnp.add, way.gradient, jax.grad(at_the_ends)(moving))
    return equation.read(way.last.y), way.last.status(equation), gradient
