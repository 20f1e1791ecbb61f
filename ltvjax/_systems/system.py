"""The system itself."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jax.experimental.sparse import BCOO

from .._tracing import as_float, epsilon, has_tracer
from .arrays import on_host
from .coefficients import (
    Coefficient,
    Constant,
    as_coefficient,
    layout_of,
    shape_of,
    tables_in,
)
from .factorisation import require_nonsingular


class LTVSystem(eqx.Module):
    """The system `E(t) x' = A(t) x + B(t) u`, `y = C(t) x + D(t) u` on `[t0, t1]`.

    Each coefficient is an array, a sparse matrix, a callable of `t` that JAX can
    trace (any equinox module too), a `Sampled` or an `Affine`. Whatever was given,
    `system.A(t)` and its siblings evaluate it.

    Args:
        A: The n×n state matrix.
        B: The n×m input matrix. A vector is one input.
        C: The p×n output matrix. A vector is one output.
        D: The p×m feedthrough, zero by default.
        t0: The start of the horizon, a plain number.
        t1: Its end.
        E: A nonsingular mass matrix. `system.E` is `None` when there is none.
        breakpoints: Times at which a callable coefficient jumps. The jumps of
            tables are found without it.

    Attributes:
        order: The number of states, n.
        num_inputs: m.
        num_outputs: p.
    """

    A: Coefficient
    B: Coefficient
    C: Coefficient
    D: Coefficient
    E: Coefficient | None
    t0: float = eqx.field(static=True)
    t1: float = eqx.field(static=True)
    breakpoints: tuple[float, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    num_inputs: int = eqx.field(static=True)
    num_outputs: int = eqx.field(static=True)

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        t0: float,
        t1: float,
        E: Any = None,
        breakpoints: Iterable[float] = (),
    ):
        self.t0, self.t1 = _number(t0, "t0"), _number(t1, "t1")
        if self.t1 <= self.t0:
            raise ValueError(
                f"The horizon is empty: t1={self.t1:g} must be greater than "
                f"t0={self.t0:g}."
            )
        self.A = as_coefficient(A, "A")
        self.B = as_coefficient(B, "B")
        self.C = as_coefficient(C, "C")
        self.E = None if E is None else as_coefficient(E, "E")
        n = self.order = shape_of(self.A)[0]
        m = self.num_inputs = shape_of(self.B)[1]
        p = self.num_outputs = shape_of(self.C)[0]
        if D is None or (isinstance(D, int | float) and D == 0):
            self.D = Constant(as_float(np.zeros((p, m))))
        else:
            self.D = as_coefficient(D, "D")
        if 0 in (n, m, p):
            raise ValueError(
                "A system needs at least one state, input and output, but the shapes "
                f"give {n}, {m} and {p}."
            )
        wanted = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "E": (n, n)}
        for name, coefficient in named_coefficients(self).items():
            if (shape := shape_of(coefficient)) != wanted[name]:
                reason = (
                    "square" if name == "A" else f"{wanted[name]} to fit the others"
                )
                raise ValueError(f"{name} has shape {shape}, but must be {reason}.")
            require_cover(coefficient, name, self.t0, self.t1)
        if isinstance(self.E, Constant) and not has_tracer(self.E):
            require_nonsingular(on_host(self.E.value))
        times = {_number(t, "A breakpoint") for t in breakpoints}
        times |= table_jumps((self.A, self.B, self.C, self.E))
        self.breakpoints = tuple(sorted(t for t in times if self.t0 < t < self.t1))


def named_coefficients(system: LTVSystem) -> dict[str, Coefficient]:
    found = {name: getattr(system, name) for name in "ABCDE"}
    return {name: value for name, value in found.items() if value is not None}


def is_constant(system: LTVSystem) -> bool:
    """Whether the dynamics are constant. D plays no part in them."""
    dynamic = (system.A, system.B, system.C, system.E)
    return all(part is None or isinstance(part, Constant) for part in dynamic)


def is_sparse(system: LTVSystem) -> bool:
    return isinstance(layout_of(system.A), BCOO)


def rounding_slack(t0: float, t1: float) -> float:
    """How far a time may miss the horizon and still count as on it."""
    return 8 * epsilon() * max(abs(t0), abs(t1))


def require_cover(function: Coefficient, name: str, t0: float, t1: float) -> None:
    """Refuse to extrapolate a table."""
    slack = rounding_slack(t0, t1)
    for table in tables_in(function):
        if has_tracer(table.ts):
            continue
        first, last = np.asarray(table.ts)[[0, -1]]
        if first > t0 + slack or last < t1 - slack:
            raise ValueError(
                f"The horizon [{t0:g}, {t1:g}] reaches outside the table of {name}, "
                f"which covers [{first:g}, {last:g}]."
            )


def _number(value: Any, name: str) -> float:
    if has_tracer(value):
        raise TypeError(
            f"{name} must be a plain number, not a traced one. To vary the length of "
            "the horizon, scale A and B on a fixed horizon instead."
        )
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{name} must be finite, but is {number}.")
    return number


def table_jumps(coefficients: Any) -> set[float]:
    found: set[float] = set()
    for table in tables_in(coefficients):
        if not has_tracer(table.ts):
            ts = np.asarray(table.ts)
            held = table.interpolation == "hold"
            found.update((ts if held else ts[1:][np.diff(ts) == 0]).tolist())
    return found


def on_horizon(system: LTVSystem, horizon: tuple[float, float]) -> LTVSystem:
    parts = named_coefficients(system)
    return LTVSystem(
        **parts, t0=horizon[0], t1=horizon[1], breakpoints=system.breakpoints
    )
