"""The entrance to the dense path."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Scalar

from .._memory import STEP_MATRICES, require_fit
from .._results import RESULTS, raise_on_failure
from .._systems.probing import require_finite
from .._systems.system import LTVSystem, named_coefficients, rounding_slack
from .._tracing import compiled, has_tracer, is_traced
from .dynamics import Dynamics, dynamics_of
from .scales import scales_of

_Value = TypeVar("_Value")


class Dense(NamedTuple):
    """A system's dynamics, and its fastest rate times its horizon if that is known."""

    dynamics: Dynamics
    stiffness: float | None


def to_dense(system: LTVSystem, stiffness: float | None = None) -> Dense:
    require_fit(system.order, STEP_MATRICES)
    if stiffness is not None and not 0 < stiffness < math.inf:
        raise ValueError(f"stiffness must be a positive number, not {stiffness}.")
    dynamics, rate = _with_rate(system)
    if stiffness is None and not is_traced(system):
        stiffness = float(np.nan_to_num(rate, nan=0.0, posinf=0.0))
        stiffness *= system.t1 - system.t0
    return Dense(dynamics, stiffness)


@compiled
def _with_rate(system: LTVSystem) -> tuple[Dynamics, Scalar]:
    dynamics = dynamics_of(system)
    return dynamics, scales_of(dynamics).rate


def stiffest(*systems: Dense) -> float | None:
    known = [system.stiffness for system in systems if system.stiffness is not None]
    return max(known) if len(known) == len(systems) else None


def checked(
    value: _Value, result: RESULTS, reached: Scalar, *systems: LTVSystem
) -> _Value:
    """`value`, or an error that says why and when the integration halted."""
    if not has_tracer(result) and result == RESULTS.nonfinite_coefficient:
        for system in systems:
            slack = rounding_slack(system.t0, system.t1) * np.array([0, 4, -4])
            times = np.clip(float(reached) + slack, system.t0, system.t1)
            require_finite(named_coefficients(system), times)
    return raise_on_failure(value, result)
