"""One step of any optax optimiser, with or without a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree, Scalar

Cost = Callable[[PyTree], Scalar]


class Position(NamedTuple):
    parameters: PyTree
    value: Scalar
    gradient: PyTree
    memory: optax.OptState


def _or_default(optimiser: Any) -> optax.GradientTransformationExtraArgs:
    if optimiser is None:
        return optax.lbfgs(memory_size=20)
    return optax.with_extra_args_support(optimiser)


def begin(optimiser: Any, cost: Cost, parameters: PyTree) -> Position:
    memory = _or_default(optimiser).init(parameters)
    # Weak types would change after one step, and compile the next one again.
    memory = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), memory)
    return Position(parameters, *jax.value_and_grad(cost)(parameters), memory)


def descend(optimiser: Any, cost: Cost, at: Position) -> Position:
    updates, memory = _or_default(optimiser).update(
        at.gradient,
        at.memory,
        at.parameters,
        value=at.value,
        grad=at.gradient,
        value_fn=cost,
    )
    parameters = optax.apply_updates(at.parameters, updates)
    last = memory[-1] if isinstance(memory, tuple) and memory else None
    if isinstance(last, optax.ScaleByZoomLinesearchState):
        return Position(parameters, jnp.asarray(last.value), last.grad, memory)
    return Position(parameters, *jax.value_and_grad(cost)(parameters), memory)
