"""Normalised coprime factors, which are bounded however a plant grows.

With `K` the regulator for the cost `∫ ‖y‖² + ‖u‖²`, put `u = −K x + S v`. The system
from `v` to `[y; u]` keeps the energy of its input, if `S` is chosen so. A model of that
system, with its loop opened again, is a model of the plant that suits a controller.
"""

from typing import Any

import numpy as np

from .._base.engine import to_engine, working_on, xp
from .._base.linalg import adjoint, inverse, stacked, symmetric_power
from .._base.memory import require_fit
from .._base.precision import as_array
from .._cells.grid import beside_jumps
from .._control.riccati import lqr
from .._projection.paths import MODERATE
from .._sampling.reading import values_at
from .._sampling.steps import stack_of
from .._sequences.sequence import full
from .._systems.algebra import (
    blocks,
    folded,
    identity,
    inverted,
    is_zero,
    product,
    transpose,
    weighted_sum,
)
from .._systems.alignment import aligned
from .._systems.arrays import dense, on_host
from .._systems.base import named_ends
from .._systems.coefficients import (
    Coefficient,
    Composite,
    Constant,
    Layout,
    layout_of,
    replace,
    shape_of,
)
from .._systems.discrete import DiscreteSystem, is_time_invariant
from .._systems.period import Period, rounding_slack
from .._systems.repeating import on_period, repeating
from .._systems.sampled import Sampled
from .._systems.system import rebuilt

# The open and the closed loop, the cost, and the Gramians of the factors.
_MATRICES_PER_STEP = 8


class _InverseRoot(Composite):
    def combine(self, *values: Any) -> Any:
        return symmetric_power(values[0], -0.5, 0.0)


def coprime_factors(system: Any, ts: Any, stiffness: float | None) -> Any:
    """`(A − B K, B S, [C − D K; −K], [D S; S])`, where `S = (I + DᵀD)^−½`."""
    if 0 in (system.num_inputs, system.num_outputs):
        raise ValueError("closed_loop needs at least one input and one output.")
    if isinstance(system, DiscreteSystem):
        return _stepped_factors(system)
    if layout_of(system.A).is_sparse and system.order > MODERATE:
        raise ValueError(
            f"closed_loop solves a dense Riccati equation, and takes a sparse system "
            f"of at most {MODERATE} states."
        )

    return factors_under(system, factoring_gain(system, ts, stiffness))


def _cost_of_inputs(system: Any) -> Coefficient:
    D = system.D
    return weighted_sum(
        (identity(system.num_inputs), 1.0), (product(transpose(D), D), 1.0)
    )


def factoring_gain(
    system: Any, ts: Any = None, stiffness: float | None = None
) -> Coefficient:
    """`K`, for a continuous system."""

    def regulator(plant: Any, Q: Any, R: Any) -> Coefficient:
        K = lqr(plant, Q, R, ts=ts, stiffness=stiffness)
        is_steady = system.periodic and is_time_invariant(system)
        return Constant(K(system.t0)) if is_steady else K

    A, B, C, D = system.A, system.B, system.C, system.D
    if is_zero(D):
        return regulator(system, product(transpose(C), C), 1.0)
    # Feedback that cancels the cross term leaves a regulator of the usual kind.
    R = _cost_of_inputs(system)
    cancelling = product(inverted(R), transpose(D), C)
    rest = weighted_sum((C, 1.0), (product(D, cancelling), -1.0))
    Q = weighted_sum(*((product(transpose(x), x), 1.0) for x in (rest, cancelling)))
    simpler = rebuilt(system, A=weighted_sum((A, 1.0), (product(B, cancelling), -1.0)))
    return weighted_sum((regulator(simpler, Q, R), 1.0), (cancelling, 1.0))


def factors_under(system: Any, K: Coefficient) -> Any:
    """The factors under a given gain. They are normalised if it is the system's own."""
    A, B, C, D = system.A, system.B, system.C, system.D
    (p, m), n = shape_of(D), system.order
    S, seen, direct = identity(m), C, D
    if not is_zero(D):
        S = folded(_InverseRoot((_cost_of_inputs(system),), Layout((m, m))))
        seen, direct = weighted_sum((C, 1.0), (product(D, K), -1.0)), product(D, S)
    return rebuilt(
        system,
        A=weighted_sum((A, 1.0), (product(B, K), -1.0)),
        B=product(B, S),
        C=blocks((p + m, n), (seen, 0, 0, 1.0), (K, p, 0, -1.0)),
        D=blocks((p + m, m), (direct, 0, 0, 1.0), (S, p, 0, 1.0)),
    )


def _stepped_factors(system: DiscreteSystem) -> DiscreteSystem:
    """Here `S = (I + DᴴD + Bᴴ P₊ B)^−½`, with `P` the cost to go."""
    # It brings diffrax, which is slow to import and which other reductions never need.
    from .._analysis.gramians import gramians

    own: dict[str, Any] = dict(
        dt=system.dt, periodic=system.periodic, **named_ends(system)
    )
    with working_on(system):
        width = system.order + system.num_inputs + system.num_outputs
        require_fit(width, _MATRICES_PER_STEP * system.steps, stepped=True)
        A, B, C, D = (stack_of(system, name) for name in "ABCD")
        R = np.eye(system.num_inputs) + adjoint(D) @ D
        cancelling = inverse(R) @ adjoint(D) @ C
        rest = stacked(C - D @ cancelling, cancelling)
        simpler = DiscreteSystem(full(A) - B @ cancelling, B, C, **own)
        gain: Any = lqr(simpler, adjoint(rest) @ rest, R)
        K = to_engine(gain.values) + cancelling
        closed, seen = full(A) - B @ K, stacked(C - D @ K, -K)
        P = to_engine(gramians(DiscreteSystem(closed, B, seen, **own))[1])[1:]
        S = symmetric_power(R + adjoint(B) @ P @ B, -0.5, 0.0)
        return DiscreteSystem(closed, B @ S, seen, stacked(D @ S, S), **own)


def opened(factors: Any, system: Any) -> Any:
    """The plant that reduced `factors` stand for: `v = S⁻¹ (u + Kr x)`."""
    system, p = aligned(system, factors)[0], system.num_outputs
    parts = {name: getattr(factors, name) for name in "ABC"}
    repeats = factors.periodic and isinstance(factors.A, Sampled)
    parts = {k: on_period(x) for k, x in parts.items()} if repeats else parts
    field = "value" if isinstance(factors.A, Constant) else "values"
    with working_on(factors):
        if isinstance(factors, DiscreteSystem):
            direct = stack_of(factors, "D")
        elif field == "value":
            direct = dense(on_host(factors.D.value))
        else:
            slack = xp.asarray(rounding_slack(factors.t0, factors.t1))
            times = beside_jumps(to_engine(parts["A"].ts), slack)
            direct = values_at(factors.D, times, "D")
        A, B, C = (to_engine(getattr(x, field)) for x in parts.values())
        undo, minus_K = inverse(direct[..., p:, :]), C[..., p:, :]
        B, C = B @ undo, C[..., :p, :] - direct[..., :p, :] @ undo @ minus_K
        tables = dict(A=A - B @ minus_K, B=B, C=C)
    parts = {k: replace(parts[k], **{field: as_array(x)}) for k, x in tables.items()}
    if repeats:
        parts = {
            k: repeating(x, Period(factors.t0, factors.t1)) for k, x in parts.items()
        }
    return replace(factors, **parts, D=system.D, num_outputs=p)
