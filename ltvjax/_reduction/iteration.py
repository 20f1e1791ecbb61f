"""The one loop that all iterative methods run in."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.compiling import compiled, kernel
from .._base.engine import values_are_known, xp
from .._base.linalg import ratio, root
from .._base.loops import recomputed, unless_done
from .._base.modules import LightModule
from .._base.precision import Array, Scalar
from .._base.trees import at, joined, select, stop_gradient
from .progress import Progress
from .result import History

_Value = TypeVar("_Value")


class Record(NamedTuple):
    """The squared error that a method minimises, and other figures for the history."""

    cost: Scalar
    details: dict[str, Float[Array, "..."]]


class Iteration(LightModule):
    """Improves a start step by step.

    It stops when `patience` steps in a row have not been `worth_going_on` from.
    """

    max_steps: int = eqx.field(static=True)
    patience: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    uses_autodiff: ClassVar[bool] = False
    # Whether the start must be a model, where otherwise its bases would do.
    needs_model: ClassVar[bool] = True
    # Whether a step that does not count finds the first gradient, which then need be
    # compiled only once.
    starts_idle: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Any, start: Any) -> Any:
        """The first state. Every state has a `record`."""

    @abc.abstractmethod
    def step(self, problem: Any, state: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def finish(self, problem: Any, state: Any) -> Any:
        """The model that a state stands for."""

    def worth_going_on(self, state: Any, milestone: Scalar) -> Array:
        """Whether the cost has fallen by `tolerance` since this was last true."""
        return (state.record.cost < (1 - self.tolerance) * milestone) & (
            state.record.cost > 0
        )

    def is_hopeless(self, costs: list[Scalar]) -> bool:
        """Whether a plain call stops at once, given the cost after each step so far."""
        return False


class _Loop(NamedTuple):
    state: Any
    best: Any
    milestone: Scalar
    stalled: Array


def iterate(
    iteration: Iteration, problem: Any, start: Any, progress: Progress
) -> tuple[Any, Record]:
    """The best model met, and the records of all steps, the start first.

    Under a trace there are always `max_steps` more, and the last one repeats.
    """
    loop = _run(_begin, iteration, problem, start)
    first = at(loop.state.record, None)
    if iteration.starts_idle:
        loop = loop._replace(state=_run(_advance, iteration, problem, loop).state)
    loop, later = _steps(iteration, problem, loop, progress)
    best = _run(type(iteration).finish, iteration, problem, loop.best)
    return best, joined([first, *later])


def _call(function: Callable[..., _Value], *arguments: PyTree) -> _Value:
    return function(*arguments)


_kernel, _compiled = kernel(_call), compiled(_call)


def _run(
    function: Callable[..., _Value], iteration: Iteration, *arguments: PyTree
) -> _Value:
    run = _compiled if iteration.uses_autodiff else _kernel
    return cast(_Value, run(function, iteration, *arguments))


def _steps(
    iteration: Iteration, problem: PyTree, loop: _Loop, progress: Progress
) -> tuple[_Loop, list[Record]]:
    if not values_are_known():
        loop, every = _scan(iteration, problem, loop, progress.enabled)
        return loop, [every]
    records = []
    for step in range(iteration.max_steps):
        loop = _run(_advance, iteration, problem, loop)
        progress.advance(f"step {step + 1}")
        records.append(at(loop.state.record, None))
        costs = [record.cost[0] for record in records]
        if int(loop.stalled) >= iteration.patience or iteration.is_hopeless(costs):
            break
    return loop, records


def _begin(iteration: Iteration, problem: Any, start: Any) -> _Loop:
    state = iteration.init(problem, start)
    return _Loop(state, state, stop_gradient(state.record.cost), xp.zeros((), int))


def _advance(iteration: Iteration, problem: Any, loop: _Loop) -> _Loop:
    state = iteration.step(problem, loop.state)
    cost = stop_gradient(state.record.cost)
    finite, going = xp.isfinite(cost), iteration.worth_going_on(state, loop.milestone)
    stalled = xp.where(going, 0, loop.stalled + 1)
    return _Loop(
        select(finite, state, loop.state),
        select(cost < loop.best.record.cost, state, loop.best),
        xp.where(going, cost, loop.milestone),
        xp.where(finite, stalled, iteration.patience),
    )


@kernel
def _scan(
    iteration: Iteration, problem: Any, loop: _Loop, talk: bool
) -> tuple[_Loop, Record]:
    @recomputed
    def advance(loop: _Loop) -> _Loop:
        done = loop.stalled >= iteration.patience
        return unless_done(done, lambda loop: _advance(iteration, problem, loop), loop)

    def body(loop: _Loop, step: Array) -> tuple[_Loop, Record]:
        if talk:
            jax.debug.print("ltvjax: step {} of {}", step + 1, iteration.max_steps)
        loop = advance(loop)
        return loop, loop.state.record

    return jax.lax.scan(body, loop, np.arange(iteration.max_steps))


def steps_taken(records: Any, iteration: Iteration) -> Record:
    """Without the repeats of the last record, with which a compiled loop fills up."""
    if not values_are_known() or len(records.cost) <= iteration.max_steps:
        return records
    changed = np.flatnonzero(np.diff(records.cost))
    return at(records, slice(changed.max(initial=0) + 2))


def history_of(first: Scalar, least: Scalar, records: Record | None) -> History:
    """Fit the costs that a method saw to the two errors that were measured."""
    if records is None:
        return History(xp.asarray(first)[None])
    costs, peaks = stop_gradient(records)
    if peaks:
        errors = xp.where(costs == costs.min(), least, root(costs))
    else:
        left = ratio(costs - costs.min(), costs[0] - costs.min())
        errors = root(least**2 + xp.where(left == 0, 0.0, left * (first**2 - least**2)))
    relative = {
        k: xp.divide(v, xp.where(v[0] > 0, v[0], 1.0)) for k, v in peaks.items()
    }
    return History(xp.concatenate([xp.asarray(first)[None], errors[1:]]), **relative)
