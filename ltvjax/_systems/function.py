"""Python functions of time that JAX can trace, traced once into pytrees.

Tracing at construction turns the arrays that a function closes over into leaves.
So a new lambda with new values reuses compiled code, a changed global is never
served from a stale cache, and plain `jax.jit` accepts the system as an argument.
"""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from .._base.compiling import compiler_options
from .._base.engine import JAX, running_on
from .._base.precision import concrete, float_type, has_tracer
from .arrays import Matrix, as_matrix
from .period import Repeats
from .programs import Program, key_data

# A compiled call costs as much as this much work. The fewest times are one piece's.
_CALL, _FEWEST, _MOST = 2**14, 13, 256


class _Code(Program):
    """A program as the static part of a pytree, with the `source` that it came from."""

    def __init__(self, program: Program, source: Callable | None):
        super().__init__(program.jaxpr, program.layout)
        self.source, self.key = source, self.fingerprint() or object()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key

    def __repr__(self) -> str:
        return "<function of t>"

    def __deepcopy__(self, memo: dict) -> "_Code":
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


def _traced_again(source: bytes) -> Program:
    return Function(cloudpickle.loads(source)).program


@functools.lru_cache(32)
def _evaluators(program: Program) -> tuple[Callable, Callable]:
    """Compiled for one time and for many. Those of old edits are let go."""

    def coefficient(closed_over: list[Array], t: ScalarLike) -> Any:
        return program(closed_over, jnp.asarray(t, float_type()))

    many = jax.vmap(coefficient, (None, 0))
    return jax.jit(coefficient), jax.jit(many, compiler_options=compiler_options())


class Function(eqx.Module):
    """A traced function of time. With `repeats`, only one period of it is called."""

    closed_over: list[Array]
    program: Program = eqx.field(static=True)
    repeats: Repeats | None = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[[Array], Any], name: str = "A coefficient"):
        def evaluate(t: Array) -> Matrix:
            return as_matrix(function(t), f"{name}(t)")

        with running_on(JAX):
            time = jax.ShapeDtypeStruct((), float_type())
            program, values = Program.of(evaluate, time)
        self.closed_over = [
            value if isinstance(value, jax.Array) else concrete(np.asarray(value))
            for value in values
        ]
        source = None if has_tracer(self.closed_over) else function
        self.program, self.repeats = _Code(program, source), None

    def __call__(self, t: ScalarLike) -> Matrix:
        t = self.repeats.period.wrapped(t) if self.repeats else t
        with running_on(JAX):
            return _evaluators(self.program)[0](self.closed_over, t)

    def differs_from(self, other: "Function") -> bool:
        """Whether two traces of one function hold other constants."""
        first, second = (
            [*map(key_data, each.closed_over), *each.program.constants()]
            for each in (self, other)
        )
        return len(first) != len(second) or any(
            np.asarray(a).tobytes() != np.asarray(b).tobytes()
            for a, b in zip(first, second, strict=True)
            if a is not b and not has_tracer((a, b))
        )

    @property
    def batch(self) -> int:
        """How many times are read at once: more, where they cost less than the call."""
        return int(np.clip(_CALL // max(self.program.work, 1), _FEWEST, _MOST))

    def at_many(self, times: np.ndarray) -> np.ndarray:
        """Dense values at known times, from a program of their own, even in `jit`.

        One shape for any number of times keeps it to one compilation.
        """
        shape = -(-len(times) // self.batch), self.batch
        evaluate = _evaluators(self.program)[1]
        with jax.core.eval_context():
            batches = np.resize(times, shape).astype(float_type())
            values = [np.asarray(evaluate(self.closed_over, x)) for x in batches]
        return (np.concatenate(values) if values[1:] else values[0])[: len(times)]
