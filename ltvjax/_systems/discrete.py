"""The discrete-time system, and the coefficients that only it has."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._base.memory import require_room
from .._base.precision import Integer, epsilon, has_tracer, namespace_of
from .arrays import (
    dense,
    finite_matrix,
    numeric_array,
    plain_number,
    reshaped,
    whole_number,
)
from .base import System, checked_end, means_zero, named_coefficients, require_fitting
from .coefficients import (
    Affine,
    Coefficient,
    Constant,
    Layout,
    Stepwise,
    as_coefficient,
    matrix_shape,
    replace,
    shape_of,
    zeros,
)
from .programs import Program
from .python_meaning import (
    agrees_with_python,
    changes_between_calls,
    may_differ_from_python,
)
from .sampled import Sampled
from .system import inner_time, require_cover


class Stack(Stepwise):
    """A matrix for each step."""

    values: Inexact[Array, "steps rows columns"]

    @property
    def layout(self) -> Layout:
        return Layout(self.values.shape[1:])

    def __call__(self, k: Integer) -> Inexact[Array, "rows columns"]:
        return _of_step(self.values, k, self._repeats)


class Diagonal(Stepwise):
    """A diagonal `A` for a `DiscreteSystem`, which is never made dense to step it.

    Example:
        >>> A = ltv.Diagonal([0.9, 0.5])
        >>> ltv.DiscreteSystem(A, [1, 1], [1, 1], steps=5).order
        2

    Args:
        values: The n entries, real or complex, or a row of them for each step.
    """

    values: Inexact[Array, "*steps n"]

    def __init__(self, values: Any):
        self.values, self._repeats = dense(finite_matrix(values, "The diagonal")), False
        if self.values.ndim not in (1, 2):
            raise ValueError(
                "A diagonal is n values, or a row of them for each step, but these "
                f"have shape {self.values.shape}."
            )

    @property
    def layout(self) -> Layout:
        return Layout(self.values.shape[-1:] * 2)

    def __call__(self, k: Integer) -> Inexact[Array, "n n"]:
        """The matrix of one step."""
        return jnp.diag(
            self.values
            if self.values.ndim == 1
            else _of_step(self.values, k, self._repeats)
        )


def _of_step(values: Array, k: Integer, repeats: bool) -> Array:
    k = k % len(values) if repeats else k
    if not has_tracer(k) and not np.all((np.asarray(k) >= 0) & (k < len(values))):
        raise IndexError(f"Step {k} is outside the horizon, 0 to {len(values) - 1}.")
    return jnp.asarray(values)[k]


class DiscreteSystem(System):
    """The system `x[k+1] = A[k] x[k] + B[k] u[k]`, `y[k] = C[k] x[k] + D[k] u[k]`.

    Each coefficient is real or complex: a matrix, a stack of them with time first,
    a callable of `k`, or a `Sampled`, which is read at the times `k·dt`.
    `A` may be a `Diagonal`, and may be singular. Whatever was
    given, `system.A(k)` and its siblings evaluate it.

    Example:
        >>> ltv.DiscreteSystem(lambda k: 0.9**k, 1.0, 1.0, steps=5).order
        1

    Args:
        A: The n×n transition matrix.
        B: The n×m input matrix. A vector is one input, and `None` is none.
        C: The p×n output matrix. A vector is one output, and `None` is none.
        D: The p×m feedthrough, zero by default.
        steps: The number of steps, unless a stack gives it.
        dt: The sample time, for tables, figures and files. No norm uses it.
        initial_states: An n×q matrix, whose columns are values of `x[0]` that matter.
        final_outputs: An s×n matrix that reads `x[steps]`.
        periodic: The steps are one period of a system that has always run. Squared
            norms are then per step.

    Attributes:
        order: The number of states, n.
        num_inputs: m.
        num_outputs: p.
    """

    steps: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        steps: int | None = None,
        dt: float = 1.0,
        initial_states: Any = None,
        final_outputs: Any = None,
        periodic: bool = False,
    ):
        self.periodic = bool(periodic)
        self.dt = plain_number(dt, "dt")
        if self.dt <= 0:
            raise ValueError(f"dt must be positive, but is {self.dt:g}.")
        given = dict(A=A, B=B, C=C, D=None if means_zero(D) else D)
        parts = {k: _stored(v, k) for k, v in given.items() if v is not None}
        self.steps = _step_count(parts, steps)
        parts = {k: _evaluated(v, k, self.steps, self.dt) for k, v in parts.items()}
        shapes = {name: step_shape(part, name) for name, part in parts.items()}
        n = self.order = shapes["A"][0]
        m = self.num_inputs = shapes.get("B", (n, 0))[1]
        p = self.num_outputs = shapes.get("C", (0, n))[0]
        parts = dict(B=zeros(n, 0), C=zeros(0, n), D=zeros(p, m)) | parts
        for name in parts if periodic else ():
            part = over_steps(parts[name], name, self.steps)
            parts[name] = (
                replace(part, _repeats=True) if isinstance(part, Stepwise) else part
            )
        self.A, self.B, self.C, self.D = (parts[name] for name in "ABCD")
        self.initial_states = checked_end(initial_states, "initial_states", n)
        self.final_outputs = checked_end(final_outputs, "final_outputs", n)
        require_fitting(self, shapes)

    @property
    def E(self) -> None:
        return None

    @property
    def t0(self) -> float:
        return 0.0

    @property
    def t1(self) -> float:
        return self.steps * self.dt

    def _describe(self) -> str:
        return f"discrete, {self.steps} step{'s' * (self.steps != 1)} of {self.dt:g}"

    __repr__ = System.__repr__


def steps_of(system: System) -> int:
    """How many steps are known to lie ahead; for a continuous system, none yet."""
    return system.steps if isinstance(system, DiscreteSystem) else 0


def _stored(value: object, name: str) -> Coefficient:
    if isinstance(value, Diagonal) and name != "A":
        raise TypeError(f"Only A can be a Diagonal, not {name}.")
    if callable(value):
        return value
    matrix = finite_matrix(value, name)
    if matrix.ndim > 3:
        raise ValueError(
            f"{name} must be a matrix or a stack of them, but has shape {matrix.shape}."
        )
    if matrix.ndim == 3:
        return Stack(dense(matrix))  # pyright: ignore[reportCallIssue]
    return Constant(reshaped(matrix, matrix_shape(matrix.shape, name)))


def _step_count(parts: dict[str, Coefficient], steps: Any) -> int:
    counts = {
        name: len(part.values)
        for name, part in parts.items()
        if isinstance(part, Stack | Diagonal) and part.values.ndim > 1
    }
    counts |= {} if steps is None else {"steps": whole_number(steps, "steps")}
    if not counts:
        raise ValueError("No coefficient is a stack over time, so pass steps=.")
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{name} gives {count}" for name, count in counts.items())
        raise ValueError(
            f"The numbers of steps differ: {found}. Time is the first axis."
        )
    if (count := counts.popitem()[1]) < 1:
        raise ValueError(f"A system needs at least one step, not {count}.")
    return count


def _evaluated(part: object, name: str, steps: int, dt: float) -> Coefficient:
    """A module stays itself, so that its gradient has its fields."""
    if isinstance(part, eqx.Module) and not isinstance(part, Sampled | Affine):
        return cast(Coefficient, part)
    return as_steps(part, name, steps, dt)


def as_steps(
    value: object, name: str, steps: int, dt: float
) -> Constant | Stack | Diagonal:
    """Anything that a `DiscreteSystem` takes for a coefficient, as arrays."""
    part = _stored(value, name)
    steps = _step_count({name: part}, steps)
    if isinstance(part, Sampled | Affine):
        part = _by_step_number(part, name, steps, dt)
    return over_steps(part, name, steps)


def as_coefficient_of(system: System, value: Any, name: str) -> Coefficient:
    """A gain or a weight, in any form that the system's own coefficients may have."""
    if isinstance(system, DiscreteSystem):
        return as_steps(value, name, system.steps, system.dt)
    return as_coefficient(value, name, inner_time(system.t0, system.t1))


def _by_step_number(part: Any, name: str, steps: int, dt: float) -> Coefficient:
    """A table is over time, so step `k` reads it at `k·dt`."""
    if isinstance(part, Affine):
        return replace(part, weights=_by_step_number(part.weights, name, steps, dt))
    if not isinstance(part, Sampled):
        return part
    require_cover(part, name, 0.0, (steps - 1) * dt)
    known = namespace_of(part.ts)
    knots = known.asarray(part.ts) / dt
    # A held sample must start at its own step, whatever the rounding.
    on_step = abs(knots - knots.round()) <= 16 * epsilon() * abs(knots)
    return Sampled(
        known.where(on_step, knots.round(), knots), part.values, part.interpolation
    )


def over_steps(part: Coefficient, name: str, steps: int) -> Constant | Stack | Diagonal:
    """The coefficient as arrays. An untraceable function is called in a loop."""
    if isinstance(part, Constant | Stack | Diagonal):
        return part

    def at(k: Integer) -> Any:
        value = part(k)
        if isinstance(value, Diagonal):
            return value
        matrix = dense(
            finite_matrix(value, f"{name}(k)" if has_tracer(k) else f"{name}({k})")
        )
        return Stack(reshaped(matrix, matrix_shape(matrix.shape, name)))  # pyright: ignore[reportCallIssue]

    def stored(k: int) -> Array:
        return at(k).values

    try:
        first = jax.eval_shape(at, 0)
    except Exception:
        # Libraries meet a tracer with errors of every kind. A real fault comes again.
        first = None
    sample = at(0) if first is None else first
    require_room(
        steps * sample.values.size, f"{name} at every step", "Use fewer steps."
    )

    def by_tracing() -> Array:
        return jax.vmap(at)(np.arange(steps)).values

    found = sample.values if first is None else by_tracing()
    if not (isinstance(part, eqx.Module) or has_tracer(found)):
        again = stored(0) if first is None else by_tracing()
        if not np.array_equal(found, again, equal_nan=True):
            raise changes_between_calls(f"{name}(k)")
    if first is None or not _means_the_same(part, stored, found):
        found = numeric_array([stored(k) for k in range(steps)], f"{name}(k)")
    return replace(sample, values=finite_matrix(found, f"{name}(k)"))


def _means_the_same(part: Any, stored: Coefficient, values: Array) -> bool:
    """Whether the traced `values` are Python's, at both ends and at steps between."""
    program, held = Program.of(stored, 0)
    if has_tracer(held) or not may_differ_from_python(program, part):
        return True
    count = len(values)
    if has_tracer(values):
        with jax.core.eval_context():
            values = jax.vmap(stored)(np.arange(count))
    some = (
        np.r_[:32, -32:0, np.arange(1, 65) * 0.618034 % 1 * count].astype(int) % count
    )
    return agrees_with_python(
        np.asarray(values).__getitem__, part, np.unique(some).tolist()
    )


def step_shape(part: Coefficient, name: str) -> tuple[int, ...]:
    if not isinstance(part, Constant | Stepwise):
        part = eqx.filter_eval_shape(over_steps, part, name, 1)
    return shape_of(part)  # pyright: ignore[reportArgumentType]


def is_time_invariant(system: System) -> bool:
    """Whether no coefficient varies, not even `D`."""
    parts = named_coefficients(system).values()
    return all(
        isinstance(x, Constant) or (isinstance(x, Diagonal) and x.values.ndim == 1)
        for x in parts
    )
