"""Adaptive integration: each step is compared with its two halves.

`attempt`, `step_end` and `verdict` are the one step and its control. Three loops drive
them. diffrax's, in `solver`, serves Gramians and the gradients of norms. The one here
serves what autodiff must pass through, in either mode and to any order, with output
times and jumps that move: diffrax holds its times fixed. `windows` serves plain calls,
since NumPy is quick only on many steps at once.
"""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._base.differentiation import with_derivative
from .._base.engine import at, frozen, kernel, recomputed, select, with_host_form
from .._base.precision import Array, Scalar
from .._base.reporting import checked
from .._base.results import Status
from .._cells.grid import subdivide
from .._systems.spline import locate
from .equations import Equation
from .windows import in_windows

# A derivative replays at most this many batches of steps, beyond those of the stops.
_BATCHES = 256


class Run(NamedTuple):
    """What an integration read at each time, and how it ended."""

    saved: PyTree
    status: Int[Array, ""]


def _in_windows(equation: Equation, y0: PyTree, ts: Array, begin: Scalar) -> Run:
    return Run(*in_windows(equation, y0, ts, begin))


@kernel
@with_host_form(_in_windows)
def integrate(
    equation: Equation, y0: PyTree, ts: Float[Array, " times"], begin: Scalar
) -> Run:
    """From `begin` to each of the sorted `ts`.

    Compiled, the steps are found with no derivative, and then a derivative replays
    them. That serves both modes and every order, and lets the stops and `ts` move.
    """
    stops = equation.stops
    # Stops come first, so that a time which equals one lies after it.
    targets = jnp.concatenate([jnp.where(stops > begin, stops, jnp.inf), ts])
    targets = _snapped(targets, equation.parts[0].resolution)
    found = _search(*frozen((equation, y0, targets, begin)), len(ts))
    inputs = *equation.smooth(y0), targets, begin, found.route, frozen(found.saved)
    return Run(with_derivative(found.saved, _replay, *inputs), found.status)


def _snapped(times: Array, resolution: Scalar) -> Array:
    """Times that differ only by rounding made equal, each with its own derivative."""
    known = jnp.asarray(frozen(times))
    order = jnp.argsort(known)
    apart = ~(jnp.diff(known[order], prepend=-jnp.inf) <= resolution)
    first = jax.lax.cummax(jnp.where(apart, jnp.arange(len(times)), 0))
    snapped = known.at[order].set(known[order][first])
    return snapped + jnp.where(jnp.isfinite(known), times - known, 0.0)


def attempt(
    equation: Equation, y: PyTree, start: Scalar, end: Scalar
) -> tuple[Any, Scalar]:
    """The state at `end`, and its error as a share of the tolerance."""
    middle, rough = (start + end) / 2, jnp.array([True, False, False])
    starts, ends = jnp.stack([start, start, middle]), jnp.stack([end, middle, end])

    def advance(state: PyTree, item: tuple[Array, Any]) -> tuple[PyTree, PyTree]:
        after = equation.advance(state, item[1])
        return select(item[0], state, after), after

    fine, each = jax.lax.scan(advance, y, (rough, equation.cross(starts, ends, rough)))
    return fine, frozen(equation.residual(at(each, 0), fine))


def step_end(equation: Equation, t: Scalar, size: Scalar, target: Scalar) -> Scalar:
    """Where a step from `t` ends: evenly toward `target`, and minding the knots."""
    size = jnp.minimum(size, equation.longest_step(t))
    size = jnp.maximum(size, 4 * equation.parts[0].resolution)
    for knots in (knots for part in equation.parts for knots in part.knots):
        k = locate(knots, t) + 2
        reach = jnp.where(
            k < len(knots), knots[jnp.minimum(k, len(knots) - 1)] - t, size
        )
        size = jnp.minimum(size, jnp.where(reach > 0, reach, size))
    steps = jnp.ceil((target - t) / size - 0.05)
    return jnp.where(steps > 1, t + (target - t) / steps, target)


def verdict(
    equation: Equation, error: Scalar, taken: Scalar, planned: Scalar
) -> tuple[Array, Scalar, Array]:
    """Whether to keep a step, the next one's size, and whether none stays finite."""
    least = 4 * equation.parts[0].resolution
    shortest = taken <= 1.5 * least
    growth = jnp.where(jnp.isnan(error), 0.0, 0.8 * error ** (-1 / 6))
    size = taken * jnp.clip(growth, 0.2, 4.0)
    # A step that a stop cut short says little about the next one.
    size = jnp.where((error < 0.1) | shortest, jnp.maximum(size, planned), size)
    size = jnp.where(shortest & (error > 1), least, jnp.maximum(size, least))
    return (error <= 1) | shortest, size, shortest & ~jnp.isfinite(error)


def first_size(equation: Equation) -> Scalar:
    first = equation.parts[0]
    return jnp.fmin(2.0**equation.depth / first.scales.rate, first.length / 64)


def why_halted(equation: Equation, t: Scalar) -> Int[Array, ""]:
    """Overflow, unless a coefficient is not finite at about `t`."""
    first = equation.parts[0]
    nearby = first.inside(
        t + first.resolution * jnp.array([-4.0, 0, 4]), first.t0, first.t1
    )
    values = [value for part in equation.parts for value in part.at(nearby)]
    finite = jnp.stack([jnp.isfinite(value).all() for value in values]).all()
    return jnp.where(finite, int(Status.overflow), int(Status.nonfinite_coefficient))


class _Route(NamedTuple):
    """Where each kept step ended, and on which target, if on any."""

    ends: Float[Array, " capacity"]
    landings: Int[Array, " capacity"]
    steps: Int[Array, ""]


class _Search(NamedTuple):
    t: Scalar
    y: PyTree
    size: Scalar
    reached: Int[Array, ""]
    tries: Int[Array, ""]
    status: Int[Array, ""]
    saved: PyTree
    route: _Route


def _search(
    equation: Equation, y0: PyTree, targets: Array, begin: Scalar, outputs: int
) -> _Search:
    order = jnp.argsort(targets, stable=True)
    last, stops = jnp.argmax(order == len(targets) - 1), len(targets) - outputs
    marks = len(targets) + sum(len(k) for part in equation.parts for k in part.knots)
    capacity = equation.batch * (_BATCHES + -(-marks // equation.batch))
    most = equation.most_steps + marks

    def going(now: _Search) -> Array:
        return (now.reached <= last) & (now.status == 0)

    def step(now: _Search) -> _Search:
        index = order[jnp.minimum(now.reached, last)]
        end = step_end(equation, now.t, now.size, targets[index])
        y, error = attempt(equation, now.y, now.t, end)
        keep, size, stuck = verdict(equation, error, end - now.t, now.size)
        keep &= going(now) & ~stuck
        landed = keep & (end == targets[index])
        slot = jnp.where(landed & (index >= stops), index - stops, outputs)
        ends, landings, count = now.route
        row = jnp.where(keep, count, capacity)
        status = jnp.where(
            stuck,
            int(Status.overflow),
            Status.max_steps_reached.where(now.tries > most),
        )
        ends, landings = _stored(
            (ends, landings), row, (end, jnp.where(landed, index, -1))
        )
        return _Search(
            *select(keep, (end, y), (now.t, now.y)),
            size,
            now.reached + landed,
            now.tries + 1,
            jnp.where(going(now), status, now.status),
            _stored(now.saved, slot, equation.read(y)),
            _Route(ends, landings, count + keep),
        )

    saved = jax.tree.map(lambda x: jnp.zeros((outputs, *x.shape)), equation.read(y0))
    zero = jnp.zeros((), int)
    route = _Route(jnp.zeros(capacity), jnp.zeros(capacity, int), zero)
    first = _Search(begin, y0, first_size(equation), zero, zero, zero, saved, route)
    # Finished members of a batch idle here, which spares copying their routes.
    done = jax.lax.while_loop(lambda now: eqxi.unvmap_any(going(now)), step, first)
    halted = done.status == int(Status.overflow)
    return done._replace(
        status=jnp.where(halted, why_halted(equation, done.t), done.status)
    )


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
    return checked(saved, Status.max_steps_reached.where(route.steps > len(route.ends)))
