"""All that reads a jaxpr, whose form changes between releases of JAX.

A `Program` is a traced function with the values that it closed over made its first
arguments. So it holds no array, and equal code with other values is an equal program.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Literal

from .._base.precision import has_tracer

# What a value depends on, as bits.
TIME, PARAMETER, UNKNOWN = 1, 2, 4
Marked = tuple[Any, int]
_CALLS = {
    "jit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "remat2",
    "checkpoint",
}


class Program:
    """Instructions that equal any others with the same text and constants."""

    def __init__(self, jaxpr: Any, layout: Any):
        self.jaxpr, self.layout = jaxpr, layout

    @classmethod
    def of(cls, function: Callable, argument: Any) -> tuple["Program", list[Any]]:
        """The program of a function of one argument, and the values it closes over."""
        closed, layout = jax.make_jaxpr(function, return_shape=True)(argument)
        if not (values := list(closed.consts)):
            return cls(closed.jaxpr, layout), []
        opened = jax.make_jaxpr(functools.partial(eval_jaxpr, closed.jaxpr))
        return cls(opened(values, argument).jaxpr, layout), values

    def __call__(self, values: list[Any], argument: Any) -> Any:
        leaves = eval_jaxpr(self.jaxpr, [], *values, argument)
        return jax.tree.unflatten(jax.tree.structure(self.layout), leaves)

    def fingerprint(self) -> bytes | None:
        """None if the text can't tell what the program does."""
        text, hidden = str(self.jaxpr), self.constants()
        # A printed jaxpr shows only the names of custom rules, so they are traced too.
        slope = self._gradient() if re.search("custom_(jvp|vjp)", text) else ""
        text, hidden = f"{text}{slope}", [*hidden, *_constants(slope)]
        if slope is None or "callback" in text or has_tracer(hidden):
            return None
        digest = hashlib.sha256(f"{text}{jax.tree.structure(self.layout)}".encode())
        for value in hidden:
            digest.update(np.asarray(value).tobytes())
        return digest.digest()

    def constants(self) -> list[Any]:
        """The values that printing rounds or leaves out."""
        return list(_constants(self.jaxpr))

    def _gradient(self) -> Any:
        def total(*inputs: Any) -> Any:
            values = filter(eqx.is_inexact_array, eval_jaxpr(self.jaxpr, [], *inputs))
            return sum(map(jnp.sum, values), start=jnp.zeros(()))

        atoms = self.jaxpr.invars
        inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in atoms]
        real = [k for k, x in enumerate(atoms) if _is_real(x)]
        try:
            return jax.make_jaxpr(jax.grad(total, real))(*inputs)
        except Exception:
            # A rule may fail in any way, and does so again when it is needed.
            return None

    def computes_with_integers(self) -> bool:
        """Whether it does so where Python would have plain numbers.

        What has met an array is an array in Python too, and means the same.
        """

        def whole(atoms: Iterable[Any]) -> bool:
            return any(
                getattr(x.aval.dtype, "kind", "") in ("b", "i", "u") for x in atoms
            )

        plain = {self.jaxpr.invars[-1]}
        for each in self.jaxpr.eqns:
            operands = [x for x in each.invars if not isinstance(x, Literal)]
            if operands and plain.issuperset(operands):
                if whole(operands) and whole(each.outvars):
                    return True
                plain.update(each.outvars)
        return False

    def operations(self) -> set[str]:
        """The names of all that it does, at any depth."""
        return {_name(each) for each in _equations(self.jaxpr)}

    @functools.cached_property
    def work(self) -> int:
        """About how many numbers one call reads and writes."""
        return sum(
            max((getattr(x.aval, "size", 0) for x in each.invars), default=0)
            for each in _equations(self.jaxpr)
        )

    def watched(self, inputs: list[Marked], run: bool) -> list[tuple[str, list[Any]]]:
        """The operations on real numbers that depend on both time and parameters.

        Each comes with its operands if the program is `run`. Those inside a loop have
        none, since they take many values. What depends on an unknown is left out.
        """
        return _walk(self.jaxpr, inputs, run)[1]


def key_data(value: Any) -> Any:
    is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))


def _bodies(equation: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for body in _bodies(equation):
            yield from _equations(body)


def _constants(jaxpr: Any) -> Iterator[Any]:
    if not hasattr(jaxpr, "eqns"):
        return
    yield from map(key_data, getattr(jaxpr, "consts", ()))
    outputs = getattr(jaxpr, "jaxpr", jaxpr).outvars
    atoms = [*outputs, *(atom for each in jaxpr.eqns for atom in each.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for body in (body for each in jaxpr.eqns for body in _bodies(each)):
        yield from _constants(body)


def _name(equation: Any) -> str:
    name, called = equation.primitive.name, str(equation.params.get("name"))
    if name == "convert_element_type" and not _is_real(equation.outvars[0]):
        return "to_integer"
    if name == "sort" and len(equation.invars) > 1:
        return "argsort"
    if name in ("argmin", "argmax") and len(equation.invars[0].aval.shape) > 1:
        return f"{name} along {equation.params['axes'][0]}"
    return next(
        (x for x in ("searchsorted", "copysign", "signbit") if x in called), name
    )


def _walk(body: Any, inputs: list[Marked], run: bool) -> tuple[list[Marked], list]:
    jaxpr, found = getattr(body, "jaxpr", body), []
    inputs = [*((value, 0) for value in getattr(body, "consts", ())), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Marked:
        return (atom.val, 0) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        given, name = [read(atom) for atom in equation.invars], _name(equation)
        if name in _CALLS:
            results, more = _walk(_bodies(equation)[0], given, run)
            found += more
        else:
            mark = functools.reduce(int.__or__, (mark for _, mark in given), 0)
            if mark == TIME | PARAMETER:
                found += _noted(equation, given, run)
            outputs = _apply(jaxpr, equation, known) if run else equation.outvars
            results = [(value, mark) for value in outputs]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars], found


def _noted(equation: Any, given: list[Marked], run: bool) -> list[tuple[str, list]]:
    name, bodies = _name(equation), _bodies(equation)
    if name == "cond":
        return [each for body in bodies for each in _walk(body, given[1:], run)[1]]
    if name in ("scan", "while"):
        inner = (each for body in bodies for each in _equations(body))
        return [(_name(x), []) for x in inner if _acts_on_reals(x) and not _bodies(x)]
    by_constant = name == "div" and not given[1][1] & TIME
    if by_constant or (name == "integer_pow" and 0 <= equation.params["y"] <= 4):
        name = "mul"
    return [(name, [value for value, _ in given])] if _acts_on_reals(equation) else []


def _acts_on_reals(equation: Any) -> bool:
    return any(map(_is_real, equation.invars))


def _apply(jaxpr: Any, equation: Any, known: dict[Any, Marked]) -> list[Any]:
    variables = [*{x: 0 for x in equation.invars if not isinstance(x, Literal)}]
    alone = jaxpr.replace(
        constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation]
    )
    return eval_jaxpr(alone, [], *(known[atom][0] for atom in variables))
