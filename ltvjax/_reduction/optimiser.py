"""One step of an optax optimiser, with or without a line search."""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import PyTree

from .._base.precision import Scalar
from .._base.trees import select
from .._systems.coefficients import nodes_in

Cost = Callable[[PyTree], Scalar]


class Position(NamedTuple):
    parameters: PyTree
    value: Scalar
    gradient: PyTree
    memory: PyTree


def _optax() -> ModuleType:
    """Only descent needs it, and it is slow to import."""
    with jax.core.eval_context():
        return importlib.import_module("optax")


def _or_default(optimiser: Any) -> Any:
    if optimiser is None:
        return _optax().lbfgs(memory_size=20)
    return _optax().with_extra_args_support(optimiser)


@functools.cache
def annealed_adam(updates: int) -> Any:
    """For minibatches. It is cached, since another object would be compiled again."""
    rate = _optax().warmup_cosine_decay_schedule(0.0, 0.04, updates // 20, updates)
    return _optax().adam(rate, b2=0.99)


def _strongly_typed(leaf: Any) -> jax.Array:
    array = jnp.asarray(leaf)
    return jnp.asarray(array, array.dtype) if array.weak_type else array


def unevaluated(optimiser: Any, parameters: PyTree, ceiling: float) -> Position:
    """A position with no gradient, and a value that the cost is known to be below."""
    memory = _or_default(optimiser).init(parameters)
    if nodes_in(memory, _optax().LookaheadState):
        raise TypeError(
            "optax.lookahead needs two sets of parameters, and GradientDescent has "
            "one. Pass the optimiser that it wraps."
        )
    # Weak types would change after one step, and compile the next one again.
    memory, value = jax.tree.map(_strongly_typed, (memory, ceiling))
    return Position(parameters, value, jax.tree.map(jnp.zeros_like, parameters), memory)


def begin(optimiser: Any, cost: Cost, parameters: PyTree) -> Position:
    value, gradient = jax.value_and_grad(cost)(parameters)
    return unevaluated(optimiser, parameters, 0.0)._replace(
        value=value, gradient=gradient
    )


def with_schedules_at(at: Position, count: Any) -> Position:
    """A fresh position whose schedules go on from an earlier `count` of updates."""
    injected = _optax().schedules.InjectStatefulHyperparamsState

    def is_schedule(node: Any) -> bool:
        """A count beside moments corrects their bias, and must restart with them."""
        return isinstance(node, injected) or getattr(node, "_fields", ()) == ("count",)

    def later(node: Any) -> Any:
        if isinstance(node, injected):
            states = jax.tree.map(lambda x: x + count, node.hyperparams_states)
            return node._replace(
                hyperparams_states=states, inner_state=moved(node.inner_state)
            )
        return type(node)(node.count + count) if is_schedule(node) else node

    def moved(memory: PyTree) -> PyTree:
        return jax.tree.map(later, memory, is_leaf=is_schedule)

    return at._replace(memory=moved(at.memory))


def descend(optimiser: Any, cost: Cost, at: Position, idle: Any = False) -> Position:
    """An `idle` step only evaluates the cost, at a position that is `unevaluated`."""
    updates, memory = _or_default(optimiser).update(
        at.gradient,
        at.memory,
        at.parameters,
        value=at.value,
        grad=at.gradient,
        value_fn=cost,
    )
    parameters = _optax().apply_updates(at.parameters, updates)
    last: Any = memory[-1] if isinstance(memory, tuple) and memory else None
    memory = select(idle, at.memory, memory)
    if last is not None and isinstance(last, _optax().ScaleByZoomLinesearchState):
        return Position(parameters, jnp.asarray(last.value), last.grad, memory)
    parameters = select(idle, at.parameters, parameters)
    return Position(parameters, *jax.value_and_grad(cost)(parameters), memory)
