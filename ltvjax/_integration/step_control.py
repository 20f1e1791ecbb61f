"""One adaptive step, compared with its two halves, and the size of the next."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Int, PyTree

from .._base.precision import Array, Scalar
from .._base.results import Status
from .._base.spline import locate
from .._base.trees import at, select, stop_gradient
from .equations import Equation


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
    return fine, stop_gradient(equation.residual(at(each, 0), fine))


def step_end(equation: Equation, t: Scalar, size: Scalar, target: Scalar) -> Scalar:
    """Where a step from `t` ends: evenly toward `target`, and stopping at knots."""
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
