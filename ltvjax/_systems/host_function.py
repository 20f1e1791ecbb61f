"""Python functions of time that JAX can't trace, and that are simply called."""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import jax.core
import numpy as np
import scipy.sparse
from jaxtyping import PyTree, ScalarLike

from .._base.engine import JAX, running_on
from .._base.precision import has_tracer
from .arrays import Matrix, as_matrix, on_host, require_real
from .python_meaning import changes_between_calls, wants_arrays

_ADVICE = (
    "JAX can't trace {}(t), which a transformation needs here. Write it with "
    "jax.numpy instead of numpy or math, and with jnp.where instead of `if`; or "
    "evaluate it on a grid and pass ltvjax.Sampled(ts, values)."
)


class _Source:
    """A callable that compares by identity, and pickles even if it is a lambda."""

    def __init__(self, function: Callable[[float], Any]):
        self.function, self.takes_floats = function, not wants_arrays(function)

    def __call__(self, t: float) -> Any:
        """With a Python float, or else with NumPy's, which has an array's methods."""
        if self.takes_floats:
            with contextlib.suppress(Exception):
                if not isinstance(value := self.function(float(t)), complex):
                    return value
        return self.function(np.float64(t))

    def __repr__(self) -> str:
        return "<function of t>"

    def __deepcopy__(self, memo: dict) -> "_Source":
        return self

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _unpickled, (cloudpickle.dumps(self.function),)


def _unpickled(function: bytes) -> _Source:
    return _Source(cloudpickle.loads(function))


class HostFunction(eqx.Module):
    """A callable of a known time, with the shape that it gave when first called."""

    source: _Source = eqx.field(static=True)
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    is_sparse: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, function: Callable, name: str, t: float | None, shape: tuple[int, ...] = ()
    ) -> "HostFunction":
        """It is called at `t` to learn its shape, unless `shape` must be believed."""
        source = _Source(as_it_is_now(function))
        if t is None:
            return cls(source, name, shape, False)
        value = _called(source, name, t)
        if np.any(abs(value - _called(source, name, t)).sum() > 0):
            raise changes_between_calls(f"{name}(t)")
        return cls(source, name, value.shape, scipy.sparse.issparse(value))

    def on_host(self, t: float) -> Any:
        value = _called(self.source, self.name, t)
        if value.shape == self.shape:
            return value
        if value.ndim < 2 and value.size == np.prod(self.shape):
            return value.reshape(self.shape)
        raise ValueError(
            f"{self.name}(t) has shape {value.shape} at t={t:g}, not {self.shape}."
        )

    def __call__(self, t: ScalarLike) -> Matrix:
        if has_tracer(t):
            raise TypeError(_ADVICE.format(self.name))
        return as_matrix(self.on_host(float(t)), f"{self.name}(t)")  # pyright: ignore[reportArgumentType]


def any_host_function(tree: PyTree) -> bool:
    def is_one(node: object) -> bool:
        return isinstance(node, HostFunction)

    return any(map(is_one, jax.tree.leaves(tree, is_leaf=is_one)))


def _called(source: _Source, name: str, t: float) -> Any:
    try:
        with jax.core.eval_context(), running_on(JAX):
            value = source(t)
    except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError) as error:
        raise TypeError(_ADVICE.format(name)) from error
    except (ArithmeticError, ValueError) as error:
        if isinstance(error.__cause__, jax.errors.JAXTypeError):
            raise TypeError(_ADVICE.format(name)) from error
        raise ValueError(f"{name}(t) fails at t={t:g}: {error}") from error
    if isinstance(value, float | int) or (
        type(value) is np.ndarray and value.dtype.kind == "f"
    ):
        # A function may hand out the same buffer every time.
        return np.array(value, float)
    if has_tracer(value):
        raise TypeError(_ADVICE.format(name))
    value = value if scipy.sparse.issparse(value) else as_matrix(value, f"{name}(t)")
    require_real(value, f"{name}(t)")
    return on_host(value)


def as_it_is_now(
    function: object, seen: frozenset = frozenset(), copies: Any = None
) -> Any:
    """A copy that keeps today's variables, whatever is later assigned or edited.

    A traced function does, and a loop that builds systems relies on it.
    """
    copies = {} if copies is None else copies
    if isinstance(function, functools.partial):
        inner = as_it_is_now(function.func, seen, copies)
        arguments, keywords = _copied((function.args, function.keywords), copies)
        return functools.partial(inner, *arguments, **keywords)
    if not isinstance(function, types.FunctionType) or function in seen:
        return function

    def kept(value: object) -> Any:
        if getattr(value, "__globals__", None) is function.__globals__:
            return as_it_is_now(value, seen | {function}, copies)
        return _copied(value, copies)

    def cell(old: types.CellType) -> types.CellType:
        return old if _is_empty(old) else types.CellType(kept(old.cell_contents))

    names = _names_in(function.__code__) | {"__builtins__", "__name__", "__package__"}
    variables = {
        k: v if k.startswith("__") else kept(v)
        for k, v in function.__globals__.items()
        if k in names
    }
    closure = tuple(map(cell, function.__closure__ or ()))
    copy = types.FunctionType(
        function.__code__, variables, None, kept(function.__defaults__), closure
    )
    copy.__kwdefaults__ = kept(function.__kwdefaults__)
    return copy


def _copied(value: Any, copies: dict[int, Any]) -> Any:
    """Arrays, and plain containers of them. Views of one array stay its views."""
    if id(value) in copies:
        return copies[id(value)]
    if type(value) is np.ndarray:
        base = value.base
        if type(base) is np.ndarray and base.flags.forc and value.dtype.kind in "biufc":
            whole = _copied(base, copies).ravel("K")
            offset = value.ctypes.data - base.ctypes.data
            copy = np.ndarray(value.shape, value.dtype, whole, offset, value.strides)
        else:
            copy = value.copy("K")
    elif scipy.sparse.issparse(value):
        copy = value.copy()
    elif type(value) in (list, tuple) and value:
        copies[id(value)] = value
        copy = type(value)(_copied(each, copies) for each in value)
    elif type(value) is dict and value:
        copies[id(value)] = value
        copy = {key: _copied(each, copies) for key, each in value.items()}
    else:
        return value
    copies[id(value)] = copy
    return copy


def _is_empty(cell: types.CellType) -> bool:
    return cell == types.CellType()


def _names_in(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
