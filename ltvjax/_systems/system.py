"""The continuous-time system."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np

from .._base.precision import has_tracer
from .arrays import on_host, plain_number, require_real
from .base import (
    System,
    checked_end,
    means_zero,
    named_coefficients,
    named_ends,
    require_fitting,
)
from .coefficients import (
    Coefficient,
    Constant,
    all_traced,
    as_coefficient,
    layout_of,
    nodes_in,
    replace,
    shape_of,
    tables_in,
    zeros,
)
from .factorisation import require_nonsingular
from .period import Period, repeats_of, rounding_slack
from .repeating import Repeated, repeating
from .sampled import Sampled


class LTVSystem(System):
    """The system `E(t) x' = A(t) x + B(t) u`, `y = C(t) x + D(t) u` on `[t0, t1]`.

    Each coefficient is an array, a sparse matrix, any callable of `t` (an equinox
    module too), a `Sampled` or an `Affine`. Whatever was given, `system.A(t)` and its
    siblings evaluate it. `a + b` and `a - b` connect two systems in parallel, `k * a`
    scales the outputs, and `a[outputs, inputs]` keeps some of the ports.

    Example:
        >>> ltv.LTVSystem(lambda t: -1 - t, 1.0, 1.0, t0=0, t1=2)
        LTVSystem(1 state, 1 input, 1 output, time-varying on [0, 2])

    Args:
        A: The n×n state matrix.
        B: The n×m input matrix. A vector is one input, and `None` is none.
        C: The p×n output matrix. A vector is one output, and `None` is none.
        D: The p×m feedthrough, zero by default.
        t0: The start of the horizon, a plain number.
        t1: Its end.
        E: A nonsingular mass matrix. `system.E` is `None` when there is none.
        breakpoints: Times at which a callable coefficient jumps. The jumps of
            tables are found without it.
        initial_states: An n×q matrix `X0`, whose columns are values of `x(t0)` that
            matter. Norms count their free responses: `P(t0) = X0 X0ᵀ`.
        final_outputs: An s×n matrix `F`. Norms count `F x(t1)`: `Q(t1) = Fᵀ F`.
        periodic: The horizon is one period of a system that has always run. The
            coefficients repeat outside it, and squared norms are per unit of time.

    Attributes:
        order: The number of states, n.
        num_inputs: m.
        num_outputs: p.
    """

    E: Coefficient | None
    t0: float = eqx.field(static=True)
    t1: float = eqx.field(static=True)
    breakpoints: tuple[float, ...] = eqx.field(static=True)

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
        initial_states: Any = None,
        final_outputs: Any = None,
        periodic: bool = False,
    ):
        self.periodic = bool(periodic)
        self.t0, self.t1 = plain_number(t0, "t0"), plain_number(t1, "t1")
        if self.t1 <= self.t0:
            raise ValueError(
                f"The horizon is empty: t1={self.t1:g} must be greater than "
                f"t0={self.t0:g}."
            )
        t = inner_time(self.t0, self.t1)
        self.A = as_coefficient(A, "A", t)
        n = self.order = shape_of(self.A)[0]
        self.B = zeros(n, 0) if B is None else as_coefficient(B, "B", t)
        self.C = zeros(0, n) if C is None else as_coefficient(C, "C", t)
        self.E = None if E is None else as_coefficient(E, "E", t)
        m = self.num_inputs = shape_of(self.B)[1]
        p = self.num_outputs = shape_of(self.C)[0]
        self.D = zeros(p, m) if means_zero(D) else as_coefficient(D, "D", t)
        self.initial_states = checked_end(initial_states, "initial_states", n)
        self.final_outputs = checked_end(final_outputs, "final_outputs", n)
        for name, matrix in named_ends(self).items():
            require_real(matrix, name)
        parts = named_coefficients(self)
        require_fitting(self, {name: shape_of(part) for name, part in parts.items()})
        times = self._inside(plain_number(t, "A breakpoint") for t in breakpoints)
        if periodic:
            parts = (self.A, self.B, self.C, self.D, self.E)
            self.A, self.B, self.C, self.D, self.E = (
                repeating(x, Period(self.t0, self.t1), times) for x in parts
            )
        for name, part in named_coefficients(self).items():
            require_cover(part, name, self.t0, self.t1)
        if isinstance(self.E, Constant) and not has_tracer(self.E):
            require_nonsingular(on_host(self.E.value))
        jumps = known_jumps((self.A, self.B, self.C, self.E), self.t0, self.t1)
        self.breakpoints = self._inside({*times, *jumps})

    def _inside(self, times: Iterable[float]) -> tuple[float, ...]:
        return tuple(sorted({t for t in times if self.t0 < t < self.t1}))

    def _describe(self) -> str:
        kind = "constant" if is_constant(self) else "time-varying"
        return f"{kind} on [{self.t0:g}, {self.t1:g}]"

    __repr__ = System.__repr__


def inner_time(t0: float, t1: float) -> float:
    """A time on the horizon at which nothing special is likely to happen."""
    return t0 + 0.381966 * (t1 - t0)


def is_constant(system: System) -> bool:
    """Whether the dynamics are constant. D plays no part in them."""
    dynamic = (system.A, system.B, system.C, system.E)
    return all(part is None or isinstance(part, Constant) for part in dynamic)


def is_sparse(system: LTVSystem) -> bool:
    return layout_of(system.A).is_sparse


def require_cover(function: Coefficient, name: str, t0: float, t1: float) -> None:
    """Refuse to extrapolate a table."""
    slack = rounding_slack(t0, t1)
    for table in tables_in(function):
        if has_tracer(table.ts) or table._period is not None:
            continue
        first, last = np.asarray(table.ts)[[0, -1]]
        if first > t0 + slack or last < t1 - slack:
            raise ValueError(
                f"The horizon [{t0:g}, {t1:g}] reaches outside the table of {name}, "
                f"which covers [{first:g}, {last:g}]."
            )


def known_jumps(coefficients: Any, t0: float, t1: float) -> set[float]:
    """The jumps of tables and the breakpoints of repeated functions, in each period."""
    found: set[float] = set()
    for node in nodes_in(coefficients, Sampled | Repeated):
        if isinstance(node, Repeated):
            times = [*node.breakpoints, *known_jumps(node.sources, *node._period)]
        elif has_tracer(node.ts):
            continue
        else:
            ts = np.asarray(node.ts)
            times = ts if node.interpolation == "hold" else ts[1:][np.diff(ts) == 0]
        repeats = repeats_of(node, t0, t1)
        found.update(np.asarray(repeats.tiled(times) if repeats else times).tolist())
    return found


def with_traced_modules(system: LTVSystem) -> LTVSystem:
    return replace(system, **{k: all_traced(getattr(system, k)) for k in "ABCE"})


def rebuilt(system: LTVSystem, **changes: Any) -> LTVSystem:
    """The system with some of its arguments changed, and checked again."""
    horizon = dict(
        t0=system.t0,
        t1=system.t1,
        breakpoints=system.breakpoints,
        periodic=system.periodic,
    )
    arguments: dict[str, Any] = named_coefficients(system) | named_ends(system)
    return LTVSystem(**arguments | horizon | changes)  # pyright: ignore[reportArgumentType]
