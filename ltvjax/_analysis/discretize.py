"""From continuous time to discrete."""

from typing import Any

import numpy as np

from .._base.calls import public
from .._base.engine import to_engine, working_on, xp
from .._base.exponential import zero_order_hold
from .._base.memory import STEP_MATRICES, require_fit
from .._base.precision import Times, epsilon, has_tracer
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._cells.constant import levels_for
from .._integration.equations import Transitions, stiff_rule
from .._integration.stepping import integrate
from .._sampling.dynamics import to_dense
from .._sampling.reading import values_at
from .._systems.checks import continuous, times_within
from .._systems.coefficients import Constant
from .._systems.discrete import DiscreteSystem
from .._systems.system import LTVSystem


@public("Discretising")
def discretize(
    system: LTVSystem,
    ts: Any,
    *,
    stiffness: float | None = None,
    progress: bool | None = None,
) -> DiscreteSystem:
    """The exact zero-order-hold `DiscreteSystem` on evenly spaced times.

    Its state `x[k]` is `x(ts[k])` when `u[k]` is held from `ts[k]` to `ts[k + 1]`, so
    it has one step fewer than there are times.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.discretize(lag, np.linspace(0, 1, 11)).steps
        10

    Args:
        system: The continuous system.
        ts: Evenly spaced times on its horizon. They are not traced, as they set `dt`.
        stiffness: As for `h2_norm`.
        progress: As for `reduce`.
    """
    system = continuous(system, "discretize")
    ts, dt = _even_times(system, ts)
    n, m = system.order, system.num_inputs
    require_fit(n, STEP_MATRICES + 3 * len(ts))
    with working_on(system, len(ts)):
        dense = to_dense(system, stiffness)
        if dense.is_constant:
            A, B, _ = dense.dynamics.frozen_matrices()
            moves, status = zero_order_hold(A, B, dt, levels_for(dense.stiffness)), 0
        else:
            ends = to_engine(ts)
            rule = stiff_rule(dense.stiffness, len(ts))
            equation = Transitions((dense.dynamics,), rule, ends)
            moves, status = integrate(
                equation, xp.eye(n, n + max(m, 1)), ends[1:], ends[0]
            )
        C, D = (
            part.value if isinstance(part, Constant) else values_at(part, ts[:-1], name)
            for part, name in ((system.C, "C"), (system.D, "D"))
        )
        status = worst(status, dense.status, Status.overflow.unless(all_finite(moves)))
        moves = checked(moves, status)
    ends = dict(
        initial_states=system.initial_states, final_outputs=system.final_outputs
    )
    whole = abs(dt * (len(ts) - 1) / (system.t1 - system.t0) - 1) < 1e-6
    A, B = moves[..., :n], moves[..., n : n + m]
    return DiscreteSystem(
        A, B, C, D, steps=len(ts) - 1, dt=dt, periodic=system.periodic and whole, **ends
    )


def _even_times(system: LTVSystem, ts: Times | None) -> tuple[Any, float]:
    if has_tracer(ts):
        raise TypeError("discretize needs ts from NumPy, not a traced array.")
    ts = times_within(system, ts)
    known = np.asarray(ts, float)
    dt = (known[-1] - known[0]) / max(len(known) - 1, 1)
    slack = 1e-6 * dt + 4 * epsilon() * np.abs(known).max()
    if not dt > 0 or np.abs(np.diff(known) - dt).max() > slack:
        raise ValueError("ts must be two or more evenly spaced times.")
    partial = known[0] > system.t0 + slack, known[-1] < system.t1 - slack
    for cut, end in zip(
        partial, (system.initial_states, system.final_outputs), strict=True
    ):
        if cut and end is not None:
            raise ValueError(
                "With initial states or final outputs, ts must reach them."
            )
    return ts, float(dt)
