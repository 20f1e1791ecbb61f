"""Whether a traced function means what it means in Python.

On floats the two agree. On integers and truth values they do not: traced, `2**-k`
overflows and `(t > 1) + (t > 2)` is an "or". Only a function that computes with those
is called with plain numbers too, since that runs JAX one operation at a time.
"""

import dis
import types
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, Literal

from .._base.precision import epsilon, has_tracer
from .arrays import as_matrix, on_host

# The constants of a function near which it is compared, if it has so many.
_MOST_CONSTANTS = 64


def changes_between_calls(name: str) -> ValueError:
    return ValueError(
        f"{name} gives different values when it is called twice at the same time, as a "
        "random draw does. Draw the numbers first, and pass them as a table."
    )


def computes_with_integers(jaxpr: Jaxpr) -> bool:
    """Whether it does so where Python would have plain numbers.

    What has met an array is an array in Python too, and means the same.
    """

    def whole(atoms: Iterable[Any]) -> bool:
        return any(getattr(x.aval.dtype, "kind", "") in ("b", "i", "u") for x in atoms)

    plain = set(jaxpr.invars)
    for each in jaxpr.eqns:
        operands = [x for x in each.invars if not isinstance(x, Literal)]
        if operands and plain.issuperset(operands):
            if whole(operands) and whole(each.outvars):
                return True
            plain.update(each.outvars)
    return False


def wants_arrays(function: object) -> bool:
    """`~(t > 1)` is "not" for arrays, and −1 or −2 for a float. Nobody means that."""

    def inverts(code: types.CodeType) -> bool:
        inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
        names = (each.opname for each in dis.get_instructions(code))
        return "UNARY_INVERT" in names or any(map(inverts, inner))

    return isinstance(function, types.FunctionType) and inverts(function.__code__)


def telling_times(jaxpr: Jaxpr, constants: list[Any], t: float | None) -> list[float]:
    """Times of every size, about `t` if that is given, and beside the constants."""
    atoms = (atom for each in jaxpr.eqns for atom in each.invars)
    values = [x.val for x in atoms if isinstance(x, Literal)] + constants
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
    with jax.core.eval_context(), warnings.catch_warnings(action="ignore"):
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
            gap = abs(on_host(traced(point)).reshape(true.shape) - true)
            size = np.asarray(abs(true).max() if true.size else 0)
            if (
                true.size
                and np.isfinite(size)
                and not gap.max() <= epsilon() ** 0.6 * size
            ):
                return False
    return True
