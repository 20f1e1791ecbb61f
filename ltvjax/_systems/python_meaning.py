"""Whether a traced function means what it means in Python.

On floats the two agree. On integers and truth values they do not: traced, `2**-k`
overflows and `(t > 1) + (t > 2)` is an "or". Only a function that computes with those,
or catches exceptions, is called with plain numbers too, since that runs JAX one
operation at a time.
"""

import contextlib
import dis
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.core
import numpy as np

from .._base.precision import epsilon, has_tracer
from .arrays import as_matrix, on_host
from .programs import Program

# The constants of a function near which it is compared, if it has so many.
_MOST_CONSTANTS = 64
# Their callables are made to be traced.
_LIBRARIES = "jax", "equinox", "diffrax", "flax", "ltvjax"


def changes_between_calls(name: str) -> ValueError:
    return ValueError(
        f"{name} gives different values when it is called twice at the same time, as a "
        "random draw does. Draw the numbers first, and pass them as a table."
    )


def may_differ_from_python(program: Program, function: object) -> bool:
    """One that catches exceptions may have caught the one that tracing raises."""
    return program.computes_with_integers() or any(
        code.co_exceptiontable for code in _codes(function)
    )


def _codes(function: Any, depth: int = 2) -> Iterator[types.CodeType]:
    """Its own code, and that of the functions from its module that it names."""
    function = getattr(function, "func", getattr(function, "__func__", function))
    if not isinstance(function, types.FunctionType):
        call = getattr(type(function), "__call__", None)  # noqa: B004
        is_plain = isinstance(call, types.FunctionType)
        if depth and is_plain and not call.__module__.startswith(_LIBRARIES):
            yield from _codes(call, depth - 1)
        return
    yield (code := function.__code__)
    yield from (x for x in code.co_consts if isinstance(x, types.CodeType))
    named = [function.__globals__.get(name) for name in code.co_names]
    with contextlib.suppress(ValueError):  # a cell may still be empty
        named += [cell.cell_contents for cell in function.__closure__ or ()]
    for other in named if depth else ():
        if (
            callable(other)
            and getattr(other, "__module__", None) == function.__module__
        ):
            yield from _codes(other, depth - 1)


def wants_arrays(function: object) -> bool:
    """`~(t > 1)` is "not" for arrays, and −1 or −2 for a float. Nobody means that."""

    def inverts(code: types.CodeType) -> bool:
        inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
        names = (each.opname for each in dis.get_instructions(code))
        return "UNARY_INVERT" in names or any(map(inverts, inner))

    return isinstance(function, types.FunctionType) and inverts(function.__code__)


def telling_times(values: list[Any], t: float | None) -> list[float]:
    """Times of every size, about `t` if that is given, and beside the `values`."""
    real = [
        np.ravel(x) for x in values if np.size(x) <= _MOST_CONSTANTS and _is_real(x)
    ]
    marks = np.unique(np.concatenate([[0.0], *real]))[:_MOST_CONSTANTS]
    spread = 0.618034 * np.arange(1, 161) % 1
    times = (
        marks + 1e-5 * abs(marks),
        (marks[1:] + marks[:-1]) / 2,
        10 ** (9 * spread[:60] - 4),
    )
    return np.concatenate([*times, 2.7 * t * spread if t else []]).tolist()


def _is_real(value: object) -> bool:
    return getattr(getattr(value, "dtype", np.dtype(float)), "kind", "") in ("f", "i")


def agrees_with_python(
    traced: Callable[[Any], Any], function: Callable[[Any], Any], points: Iterable[Any]
) -> bool:
    """At each of the plain numbers `points` that `function` accepts."""
    if wants_arrays(function):
        return True
    # Outside `jit`, a `lax.cond` would be compiled anew at each point.
    with (
        jax.core.eval_context(),
        jax.disable_jit(),
        warnings.catch_warnings(action="ignore"),
    ):
        for point in points:
            try:
                value = function(point)
                value = getattr(value, "values", value)
                if has_tracer(value):
                    return True
                true = on_host(as_matrix(value, "A coefficient"))
            except Exception:
                # It may need an array, or have no value outside its horizon.
                continue
            with jax.disable_jit(False):
                gap = abs(on_host(traced(point)).reshape(true.shape) - true)
            size = np.asarray(abs(true).max() if true.size else 0)
            if (
                true.size
                and np.isfinite(size)
                and not gap.max() <= epsilon() ** 0.6 * size
            ):
                return False
    return True
