"""What continuous and discrete systems have in common."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Inexact

from .arrays import dense, finite_matrix, reshaped
from .coefficients import Coefficient, matrix_shape


class System(eqx.Module):
    A: Coefficient
    B: Coefficient
    C: Coefficient
    D: Coefficient
    initial_states: Inexact[Array, "n q"] | None
    final_outputs: Inexact[Array, "s n"] | None
    order: int = eqx.field(static=True)
    num_inputs: int = eqx.field(static=True)
    num_outputs: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    E: eqx.AbstractVar[Coefficient | None]
    t0: eqx.AbstractVar[float]
    t1: eqx.AbstractVar[float]

    def __add__(self, other: "System") -> "System":
        return in_parallel(other, self, 1.0)

    def __sub__(self, other: "System") -> "System":
        return in_parallel(other, self, -1.0)

    def __mul__(self, gain: Any) -> "System":
        return with_ports(gain, self)

    __rmul__ = __mul__

    def __neg__(self) -> "System":
        return -1.0 * self

    def __getitem__(self, ports: Any) -> "System":
        return with_ports(Selection(ports), self)

    # NumPy must leave `k * system` to us, and indexing must not make it a sequence.
    __array_ufunc__ = __iter__ = None

    def _describe(self) -> str:
        """The kind of system and its horizon, in a few words."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({summary(self)})"


@functools.singledispatch
def in_parallel(second: Any, first: System, gain: float) -> Any:
    """`first + gain · second`, for the kinds that `connections` registers."""
    return NotImplemented


class Selection(NamedTuple):
    """What stands between the brackets of `system[outputs, inputs]`."""

    ports: Any


@functools.singledispatch
def with_ports(change: Any, system: Any) -> Any:
    """The system times a gain, or on a `Selection`, as `ports` registers them."""
    return NotImplemented


def summary(system: System) -> str:
    X0, F = system.initial_states, system.final_outputs
    counts = {
        "state": system.order,
        "input": system.num_inputs,
        "output": system.num_outputs,
    }
    counts |= {} if X0 is None else {"initial state": X0.shape[-1]}
    counts |= {} if F is None else {"final output": F.shape[-2]}
    return f"{in_words(counts)}, {system._describe()}{', periodic' * system.periodic}"


def in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items())


def named_coefficients(system: System) -> dict[str, Coefficient]:
    found = {name: getattr(system, name) for name in "ABCDE"}
    return {name: value for name, value in found.items() if value is not None}


def named_ends(system: System) -> dict[str, Array]:
    found = {k: getattr(system, k) for k in ("initial_states", "final_outputs")}
    return {name: value for name, value in found.items() if value is not None}


def checked_end(value: object, name: str, n: int) -> Array | None:
    """`initial_states` or `final_outputs` as a dense matrix, or `None` if empty."""
    if value is None:
        return None
    matrix = dense(finite_matrix(value, name))
    matrix = reshaped(matrix, matrix_shape(matrix.shape, name))
    side = "row" if name == "initial_states" else "column"
    if matrix.ndim != 2 or matrix.shape[side == "column"] != n:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but needs a {side} for each of the {n} "
            "states."
        )
    return matrix if matrix.size else None


def require_fitting(system: System, shapes: dict[str, tuple[int, ...]]) -> None:
    n, m, p = system.order, system.num_inputs, system.num_outputs
    driven, seen = system.initial_states is not None, system.final_outputs is not None
    if not (n and (m or driven) and (p or seen)):
        raise ValueError(
            "A system needs at least one state, input and output, but the shapes give "
            f"{n}, {m} and {p}. Initial states count as inputs, and final outputs as "
            "outputs."
        )
    if system.periodic and (driven or seen):
        raise ValueError(
            "A periodic system has always run and always will, so it has no initial "
            "states and no final outputs."
        )
    wanted = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "E": (n, n)}
    for name, shape in shapes.items():
        if shape != wanted[name]:
            reason = "square" if name == "A" else f"{wanted[name]} to fit the others"
            raise ValueError(f"{name} has shape {shape}, but must be {reason}.")


def means_zero(D: Any) -> bool:
    """MATLAB users write D = 0 whatever the numbers of inputs and outputs."""
    return D is None or (isinstance(D, int | float) and D == 0)
