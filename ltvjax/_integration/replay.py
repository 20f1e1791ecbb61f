"""An adaptive solve that autodiff can pass through, in either mode and to any order.

diffrax finds the steps, with no derivative, and records where they end. A derivative
replays them in a loop of fixed length. That also lets the stops and the output times
move, which diffrax holds fixed.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._base.differentiation import wanted_of
from .._base.engine import Engine, for_later, our_settings, running_on
from .._base.loops import recomputed
from .._base.precision import Array, Scalar
from .._base.trees import at, stop_gradient
from .._cells.grid import subdivide
from .._sampling.jumps import unless_tied
from .equations import Equation, Run
from .solver import Checkpoint, integrate_segment, solve

# A derivative replays at most this many batches of steps, beyond those of the stops.
_BATCHES = 256


class _Route(NamedTuple):
    """Where each step ended, and on which target, if on any."""

    ends: Float[Array, " capacity"]
    landings: Int[Array, " capacity"]
    steps: Int[Array, ""]


def differentiable_solve(
    equation: Equation, y0: PyTree, ts: Float[Array, " times"], begin: Scalar
) -> Run:
    flat, status = _solved((equation, y0, ts, begin), on=for_later())
    shaped = jax.tree.map(
        lambda x, row: x.reshape(len(ts), *row.shape), flat, equation.read(y0)
    )
    return Run(shaped, status)


def _flat(saved: PyTree) -> PyTree:
    """A function and its rule must agree on where `vmap` has put the batch: first."""
    return jax.tree.map(lambda x: x[None].reshape(-1), saved)


@eqx.filter_custom_jvp
def _solved(inputs: tuple, *, on: Engine) -> Run:
    equation, y0, ts, begin = inputs
    with running_on(on), our_settings():
        saved, status = solve(equation, y0, ts, diffrax.ForwardMode(), begin)
    return Run(_flat(saved), status)


@_solved.def_jvp
def _by_replay(primals: tuple, tangents: tuple, *, on: Engine) -> tuple[Run, Run]:
    def replayed(inputs: tuple) -> PyTree:
        equation, y0, ts, begin = inputs
        smooth, first = equation.smooth(y0)
        return _replay(smooth, first, _targets(equation, ts, begin), begin, route, like)

    with running_on(on), our_settings():
        equation, y0, ts, begin = stop_gradient(primals[0])
        route, status = _recorded(equation, y0, _targets(equation, ts, begin), begin)
        like = jax.tree.map(lambda x: jnp.zeros((len(ts), *x.shape)), equation.read(y0))
        saved, change = eqx.filter_jvp(replayed, primals, tangents)
        wanted = wanted_of(equation.parts, tangents[0][0].parts)
        change = unless_tied(change, equation.parts, wanted)
    return Run(_flat(saved), status), Run._make([_flat(change), None])


def _targets(equation: Equation, ts: Array, begin: Scalar) -> Float[Array, " targets"]:
    """Stops come first, so that an output time which equals one lies after it."""
    stops = equation.stops
    targets = jnp.concatenate([jnp.where(stops > begin, stops, jnp.inf), ts])
    return _snapped(targets, equation.parts[0].resolution)


def _snapped(times: Array, resolution: Scalar) -> Array:
    """Times that differ only by rounding made equal, each with its own derivative."""
    known = jnp.asarray(stop_gradient(times))
    order = jnp.argsort(known)
    apart = ~(jnp.diff(known[order], prepend=-jnp.inf) <= resolution)
    first = jax.lax.cummax(jnp.where(apart, jnp.arange(len(times)), 0))
    snapped = known.at[order].set(known[order][first])
    return snapped + jnp.where(jnp.isfinite(known), times - known, 0.0)


def _recorded(
    equation: Equation, y0: PyTree, targets: Array, begin: Scalar
) -> tuple[_Route, Int[Array, ""]]:
    """Each target gets its own step, even of no length, and so its own slope."""
    marks = len(targets) + sum(len(k) for part in equation.parts for k in part.knots)
    most, last = equation.batch * _BATCHES + marks, targets[-1]
    reached, (ends, _) = integrate_segment(
        equation,
        Checkpoint.first(equation, y0, begin),
        last,
        diffrax.ForwardMode(),
        most,
        lambda y: None,
        targets,
    )
    ends, known = ends[1:], jnp.sort(targets)
    free = known[jnp.searchsorted(known, ends).clip(max=len(known) - 1)] != ends
    times = jnp.concatenate([targets, jnp.where(free, ends, jnp.inf)])
    capacity = equation.batch * -(-len(times) // equation.batch)
    times = jnp.pad(times, (0, capacity - len(times)), constant_values=jnp.inf)
    order = jnp.argsort(times, stable=True)
    route = _Route(
        times[order], jnp.where(order < len(targets), order, -1), (times <= last).sum()
    )
    return route, reached.status(equation)


def _stored(buffers: PyTree, index: Array, values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x, new: x.at[index].set(new, mode="drop"), buffers, values
    )


def _replay(
    equation: Equation,
    y0: PyTree,
    targets: Array,
    begin: Scalar,
    route: _Route,
    like: PyTree,
) -> PyTree:
    outputs, batch = len(jax.tree.leaves(like)[0]), equation.batch
    stops = len(targets) - outputs

    def work(state: tuple[PyTree, PyTree], first: Array) -> tuple[PyTree, PyTree]:
        rows = first + jnp.arange(-1, batch)
        kept = jnp.minimum(rows, route.steps - 1)
        landings = route.landings[kept]
        edges = jnp.where(landings >= 0, targets[landings], route.ends[kept])
        nodes = subdivide(jnp.where(kept < 0, begin, edges), 2)
        pieces = equation.cross(nodes[:-1], nodes[1:], jnp.zeros(2 * batch, bool))

        def advance(y: PyTree, piece: Any) -> tuple[PyTree, PyTree]:
            y = equation.advance(y, piece)
            return y, equation.read(y)

        y, readings = jax.lax.scan(advance, state[0], pieces)
        slots = jnp.where(
            (landings >= stops) & (rows == kept), landings - stops, outputs
        )
        return y, _stored(state[1], slots[1:], at(readings, slice(1, None, 2)))

    @recomputed
    def unless_past_the_end(state: tuple, first: Array) -> tuple[tuple, None]:
        needed = eqxi.unvmap_any(first < route.steps)
        return jax.lax.cond(needed, work, lambda state, _: state, state, first), None

    firsts = np.arange(0, len(route.ends), batch)
    empty = jax.tree.map(jnp.zeros_like, like)
    (_, saved), _ = jax.lax.scan(unless_past_the_end, (y0, empty), firsts)
    return saved
