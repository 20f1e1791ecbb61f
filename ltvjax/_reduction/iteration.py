"""The one loop that all iterative methods run in."""

import abc
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._tracing import compiled, is_traced, select
from .progress import Progress


class Record(NamedTuple):
    """The squared error that a method minimises, and other figures for the history."""

    cost: Scalar
    details: dict[str, Float[Array, "..."]]


class State(Protocol):
    @property
    def record(self) -> Record: ...


class Iteration(eqx.Module):
    """Improves a start step by step.

    It stops when `patience` steps in a row have failed to lower the cost by the
    share `tolerance`.
    """

    max_steps: int = eqx.field(static=True)
    patience: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @abc.abstractmethod
    def init(self, problem: Any, start: Any) -> Any:
        """The first state. Every state has a `record`."""

    @abc.abstractmethod
    def step(self, problem: Any, state: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def finish(self, problem: Any, state: Any) -> Any:
        """The model that a state stands for."""


class _Loop(NamedTuple):
    state: State
    best: State
    milestone: Scalar
    stalled: Array


def iterate(
    iteration: Iteration, problem: Any, start: Any, progress: Progress
) -> tuple[Any, Record]:
    """The best model met, and the records of all steps, the start first.

    Under a trace there are always `max_steps` more, and the last one repeats.
    """
    loop = _begin(iteration, problem, start)
    records = [loop.state.record]
    if is_traced((problem, start)):
        loop, history = _scan(iteration, problem, loop, progress)
    else:
        for step in range(iteration.max_steps):
            loop = _advance(iteration, problem, loop)
            progress.advance(f"step {step + 1}")
            records.append(loop.state.record)
            if int(loop.stalled) >= iteration.patience:
                break
        history = jax.tree.map(lambda *values: np.stack(values), *records)
    return _finish(iteration, problem, loop.best), history


@compiled
def _begin(iteration: Iteration, problem: Any, start: Any) -> _Loop:
    state = iteration.init(problem, start)
    return _Loop(state, state, state.record.cost, jnp.zeros((), jnp.int32))


@compiled
def _advance(iteration: Iteration, problem: Any, loop: _Loop) -> _Loop:
    state = iteration.step(problem, loop.state)
    cost = state.record.cost
    finite, gained = (
        jnp.isfinite(cost),
        cost < (1 - iteration.tolerance) * loop.milestone,
    )
    stalled = jnp.where(gained & (cost > 0), 0, loop.stalled + 1)
    return _Loop(
        select(finite, state, loop.state),
        select(cost < loop.best.record.cost, state, loop.best),
        jnp.where(gained, cost, loop.milestone),
        jnp.where(finite, stalled, iteration.patience),
    )


@compiled
def _finish(iteration: Iteration, problem: Any, state: State) -> Any:
    return iteration.finish(problem, state)


def _scan(
    iteration: Iteration, problem: Any, loop: _Loop, progress: Progress
) -> tuple[_Loop, Record]:
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def advance(loop: _Loop) -> _Loop:
        return jax.lax.cond(
            loop.stalled < iteration.patience,
            lambda: _advance(iteration, problem, loop),
            lambda: loop,
        )

    def body(loop: _Loop, step: Array) -> tuple[_Loop, Record]:
        if progress.enabled:
            jax.debug.print("ltvjax: step {} of {}", step + 1, iteration.max_steps)
        loop = advance(loop)
        return loop, loop.state.record

    last, records = jax.lax.scan(body, loop, jnp.arange(iteration.max_steps))
    first = loop.state.record
    return last, jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), first, records
    )
