"""Finite-horizon H2 norms and errors."""

import functools
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import Float

from .._base import tolerances
from .._base.differentiation import known_values, moving_like, with_gradient
from .._base.engine import frozen, working_on
from .._base.precision import Times
from .._base.reporting import checked
from .._projection.traced import is_large, traced_projections
from .._systems.base import System
from .._systems.checks import (
    check_comparable,
    check_system,
    require_constant,
)
from .._systems.discrete import steps_of
from .._systems.system import LTVSystem, is_constant, with_traced_modules
from .norm_gradient import plain_gradient
from .sizes import size_of


def h2_norm(
    system: System,
    *,
    stiffness: float | None = None,
    ts: Times | None = None,
    mesh: Mesh | None = None,
) -> Float[jax.Array, ""]:
    """The finite-horizon H2 norm: the root of `∫∫ ‖h(t, τ)‖² dτ dt`. D is left out.

    For a discrete system the integrals are sums. Initial states count as more
    impulses, and final outputs as more responses.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.h2_norm(lag)), 4)
        0.5328

    Args:
        system: The system.
        stiffness: Its fastest rate times the length of the horizon. This is found
            automatically, except with `ts` under a JAX transformation, where passing
            it only saves time.
        ts: Nodes from `t0` to `t1` that fix the steps, which are otherwise adaptive.
            All cells are then crossed at once, which suits an accelerator.
        mesh: Devices among which to share out the cells of `ts`, or discrete steps.
    """
    check_system(system)
    return _differentiable((system,), stiffness, ts, mesh)


def h2_error(
    system: System,
    rom: System,
    *,
    stiffness: float | None = None,
    ts: Times | None = None,
    mesh: Mesh | None = None,
) -> Float[jax.Array, ""]:
    """The H2 norm of the difference of two systems: the paper's `√J`.

    It is computed in factor form, so small errors do not drown in cancellation.
    The two systems must have the same horizon and the same D.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.h2_error(lag, fast)), 2)
        0.13

    Args:
        system: The full system.
        rom: The model that stands in for it, of any order.
        stiffness: As for `h2_norm`.
        ts: Likewise.
        mesh: Likewise.
    """
    check_comparable(system, rom)
    return _differentiable((system, rom), stiffness, ts, mesh)


def lti_h2_norm(system: LTVSystem) -> Float[jax.Array, ""]:
    """The time-limited norm of a constant system: the root of `∫ ‖C exp(As) B‖² ds`.

    The integral runs over the length `T` of the horizon. `h2_norm` weights the
    same integrand by `T - s`. Initial states join `B`, and final outputs join `C`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.lti_h2_norm(lag)), 4)
        0.6575
    """
    require_constant(system, "lti_h2_norm")
    with working_on(system, system.order):
        return checked(*size_of((system,), lti=True)[:2])


def lti_h2_error(system: LTVSystem, rom: LTVSystem) -> Float[jax.Array, ""]:
    """The `lti_h2_norm` of the difference of two constant systems.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.lti_h2_error(lag, fast)), 2)
        0.21
    """
    check_comparable(system, rom)
    for each in (system, rom):
        require_constant(each, "lti_h2_error")
    with working_on((system, rom), system.order):
        return checked(*size_of((system, rom), lti=True)[:2])


def norm_and_error(system: System, rom: System) -> tuple[float, float, int]:
    """Both from one plain solve, to three digits. `rom` is not the larger."""
    with working_on((), system.order, steps_of(system)):
        found = size_of((system, rom), rtol=tolerances.PLANT_FIGURES)
    return float(found.squared[0]) ** 0.5, float(found.value), int(found.status)


def _differentiable(
    systems: tuple[Any, ...],
    stiffness: float | None,
    ts: Times | None,
    mesh: Mesh | None,
) -> jax.Array:
    """The value, and under `grad` without `jit` its gradient by the plain path too."""
    if not isinstance(systems[0], LTVSystem) or not (known := known_values(systems)):
        return _value(systems, stiffness, ts, mesh)

    def on_traced_projections(systems: tuple[Any, ...]) -> jax.Array:
        small, fastest = traced_projections(systems, known)
        return _value(small, stiffness or fastest, ts, mesh)

    large = any(map(is_large, systems))
    if all(map(is_constant, systems)) or not (large or ts is None):
        # A closed form or a given grid is differentiated as it is computed.
        if not large:
            return _value(systems, stiffness, ts, mesh)
        plain = _value(known, stiffness, frozen(ts), mesh)
        return moving_like(plain, on_traced_projections(systems))
    with working_on(known, systems[0].order, mesh=mesh):
        found = size_of(known, stiffness, frozen(ts))
    gradient = functools.partial(plain_gradient, found)
    value, systems = (
        checked(found.value, found.status),
        tuple(map(with_traced_modules, systems)),
    )
    return with_gradient(value, gradient, systems, on_traced_projections)


def _value(
    systems: tuple[Any, ...],
    stiffness: float | None,
    ts: Times | None,
    mesh: Mesh | None,
) -> jax.Array:
    with working_on((systems, ts), systems[0].order, steps_of(systems[0]), mesh):
        return checked(*size_of(systems, stiffness, ts)[:2])
