"""Loops whose steps depend on each other: Python's on the host, and else XLA's."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import numpy as np
from jaxtyping import PyTree

from .engine import engine, with_host_form
from .precision import Integer
from .trees import select

_Value = TypeVar("_Value")

recomputed: Callable[[Callable], Callable] = jax.checkpoint


def _scan_in_python(step: Callable, state: PyTree, items: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(items)
    outputs = []
    for item in zip(*leaves, strict=True):
        state, output = step(state, structure.unflatten(item))
        outputs.append(output)
    if not outputs or outputs[0] is None:
        return state, None
    return state, jax.tree.map(lambda *each: np.array(each), *outputs)


@with_host_form(_scan_in_python)
def scan(
    step: Callable[[PyTree, PyTree], tuple], state: PyTree, items: PyTree
) -> tuple[PyTree, PyTree]:
    return jax.lax.scan(step, state, items)


@with_host_form(_scan_in_python)
def lean_scan(
    step: Callable[[PyTree, PyTree], tuple], state: PyTree, items: PyTree
) -> tuple[PyTree, PyTree]:
    """For cheap steps, which a gradient redoes with less code than it would store."""
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, items)


def repeat(count: int, step: Callable[[_Value], _Value], state: _Value) -> _Value:
    return scan(lambda state, _: (step(state), None), state, np.arange(count))[0]


def _counted_in_python(first: int, stop: int, step: Callable, state: _Value) -> _Value:
    for k in range(first, stop):
        state = step(k, state)
    return state


@with_host_form(_counted_in_python)
def counted(
    first: Integer,
    stop: Integer,
    step: Callable[[Integer, _Value], _Value],
    state: _Value,
) -> _Value:
    """`step(k, state)` for `k` in a range that need be known only at run time."""
    return jax.lax.fori_loop(first, stop, step, state)


def _looped_in_python(going: Callable, step: Callable, state: _Value) -> _Value:
    while going(state):
        state = step(state)
    return state


@with_host_form(_looped_in_python)
def looped(
    going: Callable[[_Value], Any], step: Callable[[_Value], _Value], state: _Value
) -> _Value:
    return jax.lax.while_loop(going, step, state)


@with_host_form(lambda done, step, state: state if done else step(state))
def unless_done(done: Any, step: Callable[[_Value], _Value], state: _Value) -> _Value:
    """A step that costs nothing once every member of a batch is `done`."""
    return jax.lax.cond(
        eqxi.unvmap_all(done),
        lambda state: state,
        lambda state: select(done, state, step(state)),
        state,
    )


def turns_are_dear() -> bool:
    """Whether a turn of a loop costs more than a product of small matrices."""
    return engine().on_host
