"""Where array code runs: compiled by JAX, or at once by NumPy.

The numerics are written once, against `xp` and the primitives of this package. A public
function chooses an engine at its start, with `working_on`. Outside such a call the
engine is JAX, so derivative rules that are traced later find it too.

An engine may change how a primitive loops or stores, and never its result. What does
depend on the call is a *plan*: the grid and the rule that are chosen from a system's
values. Code that makes one asks `values_are_known`.
"""

import contextvars
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401 (loads the LAPACK whose threads are limited)
from jax.sharding import AxisType, Mesh
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from .precision import float_type, is_traced

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable)


class _Decorator(Protocol):
    def __call__(self, function: _Function, /) -> _Function: ...


# Past this many steps in sequence, Python's loop costs more than compiling does.
_LONG = 4000
# From this many states, an accelerator's products repay compiling.
_WIDE = 128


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


def with_host_form(form: Callable) -> _Decorator:
    """Give a primitive a form with the same result that is quicker under NumPy."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            return (form if engine().on_host else function)(*args, **kwargs)

        return cast(_Function, call)

    return decorate


def values_are_known() -> bool:
    """Whether a plan may look at values, which `jit`, `vmap` and `grad` hide."""
    return not engine().traced


def rounding() -> float:
    """The rounding error of the engine. NumPy always works in float64."""
    return float(np.finfo(float if engine().on_host else float_type()).eps)


def _rounded_on_host(tree: _Value) -> _Value:
    def rounded(x: np.ndarray) -> np.ndarray:
        users = jax.dtypes.canonicalize_dtype(x.dtype)
        return x.astype(users).astype(np.result_type(x.dtype, float))

    return jax.tree.map(rounded, tree)


@with_host_form(_rounded_on_host)
def in_users_precision(tree: _Value) -> _Value:
    """Arrays with only the digits that the user will get."""
    return tree


def to_engine(tree: _Value) -> _Value:
    """`tree` with its arrays where the engine wants them."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        inexact = leaf.dtype.kind in "fc"
        return np.asarray(leaf, np.result_type(leaf.dtype, float) if inexact else None)

    return jax.tree.map(convert, tree) if engine().on_host else tree
