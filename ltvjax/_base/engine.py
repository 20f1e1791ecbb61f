"""Where array code runs: compiled by JAX, or at once by NumPy.

The numerics are written once, against `xp` and the loops below. A public function
chooses an engine at its start, with `working_on`. Only this package and `_sampling`
ask which it was. Outside such a call the engine is JAX, so derivative rules that are
traced later find it too.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, Protocol, TypeVar, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401 (loads the LAPACK whose threads are limited)
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree
from threadpoolctl import ThreadpoolController

from .precision import Array, Index, Integer, float_type, has_tracer, is_traced

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable)


class _Decorator(Protocol):
    def __call__(self, function: _Function, /) -> _Function: ...


# Past this many steps in sequence, Python's loop costs more than compiling does.
_LONG = 4000
# From this many states, an accelerator's products repay compiling.
_WIDE = 128
# The numbers that a batch may hold: few for a CPU's cache, more for each NumPy call,
# and for an accelerator as many as its memory is sure to have.
_BATCH, _HOST_BATCH, _ACCELERATOR_BATCH = 2**18, 2**20, 2**27


class Engine(NamedTuple):
    """A host that `offloads` has its kernels compiled, and takes their results back."""

    on_host: bool = False
    traced: bool = True
    mesh: Mesh | None = None
    offloads: bool = False


HOST, JAX = Engine(on_host=True, traced=False), Engine()
_ENGINE = contextvars.ContextVar("engine", default=JAX)


def engine() -> Engine:
    return _ENGINE.get()


@contextmanager
def running_on(chosen: Engine) -> Iterator[None]:
    """Bad values become statuses on either engine, so NumPy keeps quiet about them."""
    token = _ENGINE.set(chosen)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ENGINE.reset(token)


@contextmanager
def our_settings() -> Iterator[None]:
    """For traced code: full products on a GPU too, and NumPy's broadcasting."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def platform() -> str:
    """Where JAX will put a computation, which `jax.default_device` may have chosen."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


@contextmanager
def working_on(
    inputs: PyTree = (), steps: int = 0, mesh: Mesh | None = None, states: int = 0
) -> Iterator[Engine]:
    """Run a public function: on the host, unless compiling is needed or would pay.

    `states` are given only by a call that is a few programs, and so may take an
    accelerator as a whole. A reduction decides for each grid, by `offloading`.
    LAPACK's threads slow small factorisations, and spin against XLA's and ours.
    """
    traced = is_traced(inputs)
    if mesh is not None:
        # The cells are shared out here, so their arrays' types need not say so.
        automatic = (AxisType.Auto,) * len(mesh.axis_names)
        mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=automatic)
    accelerated = states >= _WIDE and platform() != "cpu"
    on_host = not (traced or accelerated or steps > _LONG or mesh is not None)
    with (
        running_on(chosen := Engine(on_host, traced, mesh)),
        _blas().limit(limits=1, user_api="blas"),
        our_settings(),
    ):
        yield chosen


def for_later() -> Engine:
    """The engine of a derivative rule, which JAX traces after this call has ended."""
    return Engine(mesh=engine().mesh)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _ENGINE.get().on_host else jnp, name)


# The two namespaces agree in all that is used, so JAX's types describe both.
if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def _instead(applies: Callable[[Engine], bool], form: Callable) -> _Decorator:
    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            return (form if applies(engine()) else function)(*args, **kwargs)

        return cast(_Function, call)

    return decorate


def with_host_form(form: Callable) -> _Decorator:
    """Give a function a form with the same result that is quicker under NumPy."""
    return _instead(lambda chosen: chosen.on_host, form)


def with_compiled_form(form: Callable) -> _Decorator:
    """Give a function a form with the same result that JAX compiles fewer times."""
    return _instead(lambda chosen: not chosen.on_host, form)


def with_traced_form(form: Callable) -> _Decorator:
    """Give a function that looks at its values a form for when a trace hides them."""
    return _instead(lambda chosen: chosen.traced, form)


def rounding() -> float:
    """The rounding error of the engine. NumPy always works in float64."""
    return float(np.finfo(float if engine().on_host else float_type()).eps)


def _rounded_on_host(tree: _Value) -> _Value:
    return jax.tree.map(lambda x: x.astype(float_type()).astype(float), tree)


@with_host_form(_rounded_on_host)
def in_users_precision(tree: _Value) -> _Value:
    """Real arrays with only the digits that the user will get."""
    return tree


def to_engine(tree: _Value) -> _Value:
    """`tree` with its arrays where the engine wants them."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        inexact = leaf.dtype.kind in "fc"
        return np.asarray(leaf, np.result_type(leaf.dtype, float) if inexact else None)

    return jax.tree.map(convert, tree) if engine().on_host else tree


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Run `function` under `jit` on either engine: it needs autodiff, or diffrax."""

    def traceable(mesh: Mesh | None, _: str, *args: Any, **kwargs: Any) -> _Value:
        with running_on(Engine(mesh=mesh)):
            return function(*args, **kwargs)

    traceable.__name__ = function.__name__
    nested = eqx.filter_jit(traceable)

    @functools.cache
    def outermost() -> Callable[..., _Value]:
        options: dict[str, Any] = {"compiler_options": compiler_options()}
        return eqx.filter_jit(traceable, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Value:
        jitted = nested if is_traced((args, kwargs)) else outermost()
        # The form depends on the platform, so that is part of the program's key.
        found = jitted(engine().mesh, platform(), *args, **kwargs)
        return to_engine(jax.block_until_ready(found))

    return cast(Callable[_Arguments, _Value], call)


def kernel(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """A pure function of arrays: one program under JAX, and plain calls on the host."""
    at_once = _instead(lambda chosen: chosen.on_host and not chosen.offloads, function)
    return at_once(compiled(function))


@functools.cache
def compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator, where it exists: as good, and quicker to run."""
    known = jax.__version__.startswith("0.10.")
    return {"xla_cpu_use_fusion_emitters": False} if known else {}


def frozen(tree: _Value) -> _Value:
    """`tree` with no gradient flowing through its arrays."""
    if engine().on_host or not has_tracer(tree):
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def select(condition: ArrayLike, chosen: _Value, other: _Value) -> _Value:
    """One of two trees of the same structure, or for each entry one of the two."""
    if engine().on_host and np.size(condition) == 1:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)


def at(tree: _Value, index: Index) -> _Value:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _assigned_in_place(array: np.ndarray, index: Index, value: ArrayLike) -> Array:
    array[index] = value
    return array


@with_host_form(_assigned_in_place)
def assigned(array: Array, index: Index, value: ArrayLike) -> Array:
    """`array` with one row changed. On the host that is done in place."""
    if isinstance(index, jax.Array) and not index.ndim:
        # A scatter would bring code for indices that are negative or out of range.
        row = jnp.broadcast_to(jnp.asarray(value, array.dtype), array.shape[1:])
        return jax.lax.dynamic_update_index_in_dim(
            array, row, index, 0, allow_negative_indices=False
        )
    return jnp.asarray(array).at[index].set(value)


def length(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def joined(trees: list[_Value]) -> _Value:
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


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


def unless_done(done: Any, step: Callable[[_Value], _Value], state: _Value) -> _Value:
    """A traced step that costs nothing once every member of a batch is `done`."""
    return jax.lax.cond(
        eqxi.unvmap_all(done),
        lambda state: state,
        lambda state: select(done, state, step(state)),
        state,
    )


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


recomputed: Callable[[Callable], Callable] = jax.checkpoint
_IN_WORKER = contextvars.ContextVar("in_worker", default=False)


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
