"""Independent work, shared among threads, batches that fit a cache, or devices."""

import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .engine import JAX, engine, platform, running_on, with_host_form
from .loops import recomputed
from .trees import at, joined, length

_Value = TypeVar("_Value")

# The numbers that a batch may hold: few for a CPU's cache, more for each NumPy call,
# and for an accelerator as many as its memory is sure to have.
_BATCH, _HOST_BATCH, _ACCELERATOR_BATCH = 2**18, 2**20, 2**27
_IN_WORKER = contextvars.ContextVar("in_worker", default=False)


def _on_threads(function: Callable[..., _Value], *calls: tuple) -> list[_Value]:
    return together(*(functools.partial(function, *arguments) for arguments in calls))


@with_host_form(_on_threads)
def side_by_side(function: Callable[..., _Value], *calls: tuple) -> list[_Value]:
    """`function` on several sets of arguments, of the same shapes, compiled once."""
    stack = jax.tree.map(lambda *each: jnp.stack(each), *calls)
    if platform() != "cpu":
        done = jax.vmap(function)(*stack)
    else:
        done = jax.lax.map(lambda arguments: function(*arguments), stack)
    return [at(done, k) for k in range(len(calls))]


def _one_by_one(function: Callable[..., _Value], *stacks: PyTree) -> _Value:
    return joined([at(function(*at(stacks, k)), None) for k in range(length(stacks))])


@with_host_form(_one_by_one)
def mapped(function: Callable[..., _Value], *stacks: PyTree) -> _Value:
    """`function` on each member of some stacks."""
    return jax.vmap(function)(*stacks)


def _each_on_threads(
    function: Callable[..., _Value], items: PyTree, size: int, *whole: PyTree
) -> _Value:
    count = length(items)
    batches = -(-count // max(_HOST_BATCH // size, 1))
    batch = -(-count // batches)
    shares = [at(items, slice(k, k + batch)) for k in range(0, count, batch)]
    done = together(*(functools.partial(function, share, *whole) for share in shares))
    return joined(done) if len(done) > 1 else done[0]


@with_host_form(_each_on_threads)
def each(
    function: Callable[..., _Value], items: PyTree, size: int, *whole: PyTree
) -> _Value:
    """Apply a batched `function` to independent items that need `size` numbers each.

    The items are shared among the cores of the host, or the devices of the mesh. The
    function closes over no array: what all items need is passed after them, `whole`.
    """
    room = _BATCH if platform() == "cpu" else _ACCELERATOR_BATCH
    count, batch = length(items), max(room // size, 1)
    if (mesh := engine().mesh) is None:
        return _in_batches(lambda some: function(some, *whole), items, batch)

    def on_device(share: Any, whole: tuple) -> _Value:
        with running_on(JAX):
            return _in_batches(lambda some: function(some, *whole), share, batch)

    filled = at(items, np.minimum(np.arange(count + -count % mesh.size), count - 1))
    split, everywhere = PartitionSpec(mesh.axis_names), PartitionSpec()
    results = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(split, everywhere),
        out_specs=split,
        check_vma=False,
    )(filled, whole)
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
    return at(results, slice(count))


def _in_batches(function: Callable[[Any], _Value], items: Any, batch: int) -> _Value:
    count = length(items)
    if count <= batch:
        return function(items)
    batches = -(-count // batch)
    rows = np.minimum(np.arange(batches * -(-count // batches)), count - 1)
    # Recomputing a batch is quicker than fetching all that its gradient needs.
    done = jax.lax.map(recomputed(function), at(items, rows.reshape(batches, -1)))
    return jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:])[:count], done)


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks. NumPy's products let threads run at once."""
    if len(tasks) == 1 or not engine().on_host or _IN_WORKER.get():
        return [task() for task in tasks]

    def work(task: Callable[[], Any]) -> Any:
        _IN_WORKER.set(True)
        return task()

    pool = _workers(os.getpid())
    running = [pool.submit(contextvars.copy_context().run, work, t) for t in tasks]
    try:
        return [future.result() for future in running]
    finally:
        for future in running:
            future.cancel()


@functools.cache
def _workers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    cores = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))(0)
    return ThreadPoolExecutor(min(len(cores), 8), "ltvjax")
