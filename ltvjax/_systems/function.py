"""Python functions of time that JAX can trace, traced once into pytrees.

Tracing at construction turns the arrays that a function closes over into leaves.
So a new lambda with new values reuses compiled code, a changed global is never
served from a stale cache, and plain `jax.jit` accepts the system as an argument.
"""

import functools
import hashlib
import pickle
import re
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ScalarLike

from .._base.engine import JAX, compiler_options, running_on
from .._base.precision import concrete, float_type, has_tracer
from .arrays import Matrix, as_matrix


class Program:
    """A jaxpr that equals any other with the same instructions and constants."""

    def __init__(self, jaxpr: Jaxpr, layout: Any, source: Callable | None):
        self.jaxpr, self.layout, self.source = jaxpr, layout, source
        text, hidden = str(jaxpr), list(_inner_constants(jaxpr))
        # A printed jaxpr shows only the names of custom rules, so they are traced too.
        slope = _gradient_of(jaxpr) if re.search("custom_(jvp|vjp)", text) else ""
        text, hidden = f"{text}{slope}", [*hidden, *_inner_constants(slope)]
        if slope is None or "callback" in text or has_tracer(hidden):
            self.key = object()
        else:
            digest = hashlib.sha256(f"{text}{jax.tree.structure(layout)}".encode())
            for value in hidden:
                digest.update(np.asarray(value).tobytes())
            self.key = digest.digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __repr__(self) -> str:
        return "<function of t>"

    def __deepcopy__(self, memo: dict) -> "Program":
        return self

    def __reduce__(self) -> tuple[Callable, tuple]:
        """A jaxpr can't be pickled, so its source is, and is traced again."""
        if self.source is None or (
            isinstance(self.key, bytes) and Function(self.source).program != self
        ):
            raise pickle.PicklingError(
                "A coefficient can't be pickled, as its function was built inside a "
                "JAX transformation or reads a variable that has since changed. Build "
                "the system again, or write it with ltvjax.save."
            )
        return _traced_again, (cloudpickle.dumps(self.source),)


def _gradient_of(jaxpr: Jaxpr) -> ClosedJaxpr | None:
    def total(*inputs: Array) -> Array:
        count = len(jaxpr.constvars)
        values = eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
        return sum(
            map(jnp.sum, filter(eqx.is_inexact_array, values)), start=jnp.zeros(())
        )

    atoms: list[Any] = [*jaxpr.constvars, *jaxpr.invars]
    inputs: list[Any] = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in atoms
    ]
    real = [k for k, x in enumerate(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    try:
        return jax.make_jaxpr(jax.grad(total, real))(*inputs)
    except Exception:
        # A rule may fail in any way, and does so again if a derivative is asked for.
        return None


def _traced_again(source: bytes) -> Program:
    return Function(cloudpickle.loads(source)).program


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The values that printing a jaxpr rounds or leaves out."""
    if isinstance(jaxpr, ClosedJaxpr):
        yield from map(_key_data, jaxpr.consts)
        jaxpr = jaxpr.jaxpr
    if not isinstance(jaxpr, Jaxpr):
        return
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    for parameter in jax.tree.leaves([eqn.params for eqn in jaxpr.eqns]):
        yield from _inner_constants(parameter)


def _key_data(value: Any) -> Any:
    is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


@functools.lru_cache(32)
def _evaluators(program: Program) -> tuple[Callable, Callable]:
    """Compiled for one time and for many. Those of old edits are let go."""
    jaxpr, structure = program.jaxpr, jax.tree.structure(program.layout)

    def coefficient(closed_over: list[Array], t: ScalarLike) -> Any:
        leaves = eval_jaxpr(jaxpr, closed_over, jnp.asarray(t, float_type()))
        return jax.tree.unflatten(structure, leaves)

    many = jax.vmap(coefficient, (None, 0))
    return jax.jit(coefficient), jax.jit(many, compiler_options=compiler_options())


class Function(eqx.Module):
    """A traced function of time."""

    closed_over: list[Array]
    program: Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Any], name: str = "A coefficient"):
        def evaluate(t: Array) -> Matrix:
            return as_matrix(function(t), f"{name}(t)")

        with running_on(JAX):
            time = jax.ShapeDtypeStruct((), float_type())
            closed, layout = jax.make_jaxpr(evaluate, return_shape=True)(time)
        self.closed_over = [
            value if isinstance(value, jax.Array) else concrete(np.asarray(value))
            for value in closed.consts
        ]
        source = None if has_tracer(self.closed_over) else function
        self.program = Program(closed.jaxpr, layout, source)

    def __call__(self, t: ScalarLike) -> Matrix:
        with running_on(JAX):
            return _evaluators(self.program)[0](self.closed_over, t)

    def differs_from(self, other: "Function") -> bool:
        """Whether two traces of one function hold other constants."""
        first, second = (
            [*map(_key_data, each.closed_over), *_inner_constants(each.program.jaxpr)]
            for each in (self, other)
        )
        return len(first) != len(second) or any(
            np.asarray(a).tobytes() != np.asarray(b).tobytes()
            for a, b in zip(first, second, strict=True)
            if a is not b and not has_tracer((a, b))
        )

    def at_many(self, times: np.ndarray) -> np.ndarray:
        """Dense values at known times, from a program of their own, even in `jit`."""
        with jax.core.eval_context():
            evaluate = _evaluators(self.program)[1]
            return np.asarray(evaluate(self.closed_over, times.astype(float_type())))
