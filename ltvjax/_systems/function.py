"""Plain Python functions of time, traced once into pytrees.

Tracing at construction turns the arrays that a function closes over into leaves.
So a new lambda with new values reuses compiled code, a changed global is never
served from a stale cache, and plain `jax.jit` accepts the system as an argument.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.experimental.sparse import BCOO, BCSR
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ScalarLike

from .._tracing import constant, float_type, has_tracer
from .arrays import real_matrix


class _Program:
    """A jaxpr that equals any other with the same instructions and constants."""

    def __init__(self, jaxpr: Jaxpr, structure: Any):
        self.jaxpr, self.structure = jaxpr, structure
        text = str(jaxpr)
        hidden = list(_inner_constants(jaxpr))
        if "callback" in text or has_tracer(hidden):
            self.key = id(self)
        else:
            digest = hashlib.sha256(f"{text}{structure}".encode())
            for value in hidden:
                digest.update(np.asarray(value).tobytes())
            self.key = digest.digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __repr__(self) -> str:
        return "<function of t>"


def _inner_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """The values that printing a jaxpr rounds or leaves out."""
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for parameter in jax.tree.leaves([eqn.params for eqn in jaxpr.eqns]):
        if isinstance(parameter, ClosedJaxpr):
            yield from map(_key_data, parameter.consts)
            yield from _inner_constants(parameter.jaxpr)
        elif isinstance(parameter, Jaxpr):
            yield from _inner_constants(parameter)


def _key_data(value: Any) -> Any:
    is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


def trace(
    function: Callable[[Array], Any], name: str
) -> tuple[ClosedJaxpr, jax.ShapeDtypeStruct | BCOO]:
    """Trace a function of time, or explain why it can't be done."""

    def evaluate(t: Array) -> Any:
        value = function(t)
        if isinstance(value, list | tuple):
            value = jnp.array(value)
        return real_matrix(value, f"{name}(t)")

    try:
        time = jax.ShapeDtypeStruct((), float_type())
        return jax.make_jaxpr(evaluate, return_shape=True)(time)
    except (TypeError, ValueError) as error:
        culprits = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
        if not isinstance(error, culprits) and not isinstance(
            error.__cause__, culprits
        ):
            raise
        raise TypeError(
            f"JAX can't trace {name}(t). Write it with jax.numpy instead of numpy or "
            "math, and with jnp.where instead of `if`; or evaluate it on a grid and "
            "pass ltvjax.Sampled(ts, values)."
        ) from error


class Function(eqx.Module):
    """A traced function of time."""

    closed_over: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Any], name: str):
        closed, result = trace(function, name)
        self.closed_over = [
            value if isinstance(value, jax.Array) else constant(np.asarray(value))
            for value in closed.consts
        ]
        self.program = _Program(closed.jaxpr, jax.tree.structure(result))

    def __call__(self, t: ScalarLike) -> Array | BCOO | BCSR:
        return _run(self.closed_over, t, self.program)


@jax.jit(static_argnames="program")
def _run(closed_over: list[Array], t: ScalarLike, program: _Program) -> Any:
    leaves = eval_jaxpr(program.jaxpr, closed_over, jnp.asarray(t, float_type()))
    return jax.tree.unflatten(program.structure, leaves)
