"""The times at which a traced function switches, as functions of its parameters.

Autodiff gives `jnp.where(t < s, a, b)` no slope in `s`. All of the slope lies in the
motion of the jump, so a solve that stops at it, and lets that stop move, recovers it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Float

from .._base.engine import frozen
from .._base.linalg import ratio
from .._base.precision import Array, float_type, has_tracer
from .._systems.function import Function

_PROBES = 257
_TIME, _PARAMETER = 1, 2
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}

# For each operation that can jump, something smooth whose sign changes where it does.
_SWITCHES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge"], lambda a, b: a - b),
    **dict.fromkeys(["floor", "ceil", "to_integer"], lambda a: jnp.sin(np.pi * a)),
    "round": lambda a: jnp.cos(np.pi * a),
    "rem": lambda a, b: jnp.sin(np.pi * a / b),
    "sign": lambda a: a,
    "searchsorted": lambda a, b: a.reshape(-1, 1) - b.ravel(),
}


def may_move(function: Function, moving: list[bool]) -> bool:
    """Whether a switch depends on both time and the `moving` values that it holds."""
    marks = [*(_PARAMETER * each for each in moving), _TIME]
    return bool(
        _walk(function.program.jaxpr, [(None, mark) for mark in marks], False)[1]
    )


def switching_times(
    function: Function, t0: float, t1: float
) -> list[Float[Array, " k"]]:
    """One time for each of 256 intervals, infinite where nothing switches.

    The list is empty if no switch depends on both time and a traced value.
    """
    jaxpr = function.program.jaxpr
    marks = [_PARAMETER * has_tracer(value) for value in function.closed_over]
    if not may_move(function, [bool(mark) for mark in marks]):
        return []

    def switches(closed_over: list, t: Array) -> Array:
        inputs = list(zip([*closed_over, t], [*marks, _TIME], strict=True))
        return jnp.concatenate([each.ravel() for each in _walk(jaxpr, inputs, True)[1]])

    fixed = frozen(function.closed_over)
    probes = jnp.linspace(t0, t1, _PROBES)
    signs = jax.vmap(switches, (None, 0))(fixed, probes) > 0
    flips = signs[1:] != signs[:-1]
    which, rows = jnp.argmax(flips, axis=1), np.arange(_PROBES - 1)

    def own(closed_over: list, ts: Array) -> Array:
        return jax.vmap(switches, (None, 0))(closed_over, ts)[rows, which]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        early = (own(fixed, middle) > 0) != signs[rows, which]
        return jnp.where(early, bracket[0], middle), jnp.where(
            early, middle, bracket[1]
        )

    digits = np.finfo(float_type()).nmant
    _, times = jax.lax.fori_loop(0, digits, halve, (probes[:-1], probes[1:]))
    _, slopes = jax.jvp(lambda ts: own(fixed, ts), (times,), (jnp.ones_like(times),))
    value = own(function.closed_over, times)
    moved = times - ratio(value - frozen(value), slopes)
    return [jnp.where(flips.any(axis=1), moved, jnp.inf)]


def _walk(
    jaxpr: Jaxpr, inputs: list[tuple[Any, int]], evaluate: bool
) -> tuple[list[tuple[Any, int]], list[Any]]:
    """Run a jaxpr, mark what depends on time and parameters, and collect switches."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    found = []

    def read(atom: Any) -> tuple[Any, int]:
        return (atom.val, 0) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        values, mark = [value for value, _ in given], 0
        for _, each in given:
            mark |= each
        name, inner = _kind(equation), _body(equation)
        if name in _SWITCHES and mark == _TIME | _PARAMETER:
            found.append(
                _SWITCHES[name](*map(jnp.asarray, values)) if evaluate else None
            )
        if inner is not None and name in _CALLS:
            constants = [(value, 0) for value in inner.consts]
            results, more = _walk(inner.jaxpr, constants + given, evaluate)
            found += more
        else:
            outputs = _apply(jaxpr, equation, known) if evaluate else equation.outvars
            results = [(value, mark) for value in outputs]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars], found


def _kind(equation: Any) -> str:
    """The operation's name, or none if its operands can't vary continuously."""
    name = equation.primitive.name
    if "searchsorted" in str(equation.params.get("name")):
        name = "searchsorted"
    elif name == "convert_element_type" and equation.params["new_dtype"].kind == "i":
        name = "to_integer"
    is_real = all(
        jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.invars
    )
    return name if is_real or name in _CALLS else ""


def _body(equation: Any) -> ClosedJaxpr | None:
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return body if isinstance(body, ClosedJaxpr) else None


def _apply(jaxpr: Jaxpr, equation: Any, known: dict[Any, tuple[Any, int]]) -> list[Any]:
    variables = [
        *{atom: 0 for atom in equation.invars if not isinstance(atom, Literal)}
    ]
    alone = jaxpr.replace(
        constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation]
    )
    return jax.core.eval_jaxpr(alone, [], *(known[atom][0] for atom in variables))
