"""Finite-horizon H2 norms and errors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base import tolerances
from .._base.calls import public
from .._base.differentiation import (
    known_values,
    moving_like,
    or_infinity,
    with_derivative,
    with_gradient,
)
from .._base.engine import working_on
from .._base.linalg import ratio
from .._base.precision import (
    Array,
    Times,
    as_array,
    has_tracer,
    is_traced,
    namespace_of,
)
from .._base.reporting import checked
from .._base.results import Status, is_failure
from .._base.trees import stop_gradient
from .._projection.paths import MODERATE
from .._projection.traced import is_large, traced_projections
from .._sequences.periodic import Unstable
from .._systems.alignment import aligned, duration_of
from .._systems.base import System, named_ends
from .._systems.checks import (
    check_comparable,
    check_system,
    require_constant,
    require_finite_horizon,
    require_unused,
)
from .._systems.coefficients import replace
from .._systems.discrete import steps_of
from .._systems.layer import SelectiveLayer
from .._systems.system import LTVSystem, is_constant, with_traced_modules
from .feedthrough import feedthrough_differs
from .layers import size_of_layers
from .plain_gradient import plain_gradient
from .sizes import Size, size_of
from .steady import with_steady_ends


@public("Measuring the norm")
def h2_norm(
    system: System | SelectiveLayer,
    *,
    schedules: Any = None,
    stiffness: float | None = None,
    ts: Times | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
    progress: bool | None = None,
) -> Float[jax.Array, ""]:
    """The finite-horizon H2 norm: the root of `∫∫ ‖h(t, τ)‖² dτ dt`. D is left out.

    For a discrete system the integrals are sums. Initial states count as more
    impulses, and final outputs as more responses.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.h2_norm(lag)), 4)
        0.5328

    Args:
        system: The system, or a `SelectiveLayer`.
        schedules: For a layer, a list of sequences `(delta, B, C)`. The sums then run
            over those and over the channels too, and count the direct term.
        stiffness: Its fastest rate times the length of the horizon. This is found
            automatically, except with `ts` under a JAX transformation, where passing
            it only saves time.
        ts: Nodes from `t0` to `t1` that fix the steps, which are otherwise adaptive.
            All cells are then crossed at once, which suits an accelerator.
        mesh: Devices among which to share out the cells of `ts`, or discrete steps.
        throw: With `False`, a failure such as an overflow gives `inf` with a gradient
            of zero, and under `vmap` only for its own member.
        progress: As for `reduce`.
    """
    options = _Options(stiffness, mesh, throw)
    if isinstance(system, SelectiveLayer) or schedules is not None:
        return _of_layers((system,), schedules, ts, options)
    check_system(system)
    return _differentiable((system,), ts, options)


@public("Measuring the error")
def h2_error(
    system: System | SelectiveLayer,
    rom: System | SelectiveLayer,
    *,
    schedules: Any = None,
    stiffness: float | None = None,
    ts: Times | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
    progress: bool | None = None,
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
        schedules: As for `h2_norm`.
        stiffness: Likewise.
        ts: Likewise.
        mesh: Likewise.
        throw: Likewise. Another D then gives `inf` too.
        progress: As for `reduce`.
    """
    options = _Options(stiffness, mesh, throw)
    if isinstance(system, SelectiveLayer) or schedules is not None:
        return _of_layers((system, rom), schedules, ts, options)
    systems = aligned(system, rom)
    check_comparable(*systems)
    return _differentiable(systems, ts, options)


@public("Measuring the norm")
def lti_h2_norm(
    system: LTVSystem,
    *,
    progress: bool | None = None,
) -> Float[jax.Array, ""]:
    """The time-limited norm of a constant system: the root of `∫ ‖C exp(As) B‖² ds`.

    The integral runs over the length `T` of the horizon. `h2_norm` weights the
    same integrand by `T - s`. Initial states join `B`, and final outputs join `C`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.lti_h2_norm(lag)), 4)
        0.6575
    """
    require_constant(system, "lti_h2_norm")
    require_finite_horizon(system, "lti_h2_norm")
    with working_on(system):
        return checked(*size_of((system,), lti=True)[:2])


@public("Measuring the error")
def lti_h2_error(
    system: LTVSystem,
    rom: LTVSystem,
    *,
    progress: bool | None = None,
) -> Float[jax.Array, ""]:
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
        require_finite_horizon(each, "lti_h2_error")
    with working_on((system, rom)):
        return checked(*size_of((system, rom), lti=True)[:2])


def norm_and_error(system: System, rom: System) -> tuple[float, float, int]:
    """Both from one plain solve, to three digits. `rom` is not the larger."""
    with working_on((), steps_of(system)):
        try:
            found = size_of(aligned(system, rom), rtol=tolerances.PLANT_FIGURES)
        except Unstable:
            return float(h2_norm(system, throw=False)), np.inf, int(Status.overflow)
    return float(found.squared[0]) ** 0.5, float(found.value), int(found.status)


class _Options(NamedTuple):
    stiffness: float | None
    mesh: Mesh | None
    throw: bool


def _of_layers(
    layers: tuple[Any, ...], schedules: Any, ts: Times | None, options: _Options
) -> jax.Array:
    require_unused("A layer", ts=ts, stiffness=options.stiffness, mesh=options.mesh)
    return size_of_layers(layers, schedules, options.throw)


def _differentiable(
    systems: tuple[Any, ...], ts: Times | None, options: _Options
) -> jax.Array:
    """The value, and under `grad` without `jit` its gradient by the plain path too."""
    if systems[0].periodic:
        return _periodic(systems, ts, options)
    if not isinstance(systems[0], LTVSystem) or not (known := known_values(systems)):
        return _value(systems, ts, options)

    def on_traced_projections(systems: tuple[Any, ...]) -> jax.Array:
        small, fastest = traced_projections(systems, known)
        return _value(
            small, ts, options._replace(stiffness=options.stiffness or fastest)
        )

    large = any(map(is_large, systems))
    if all(map(is_constant, systems)) or not (large or ts is None):
        # A closed form or a given grid is differentiated as it is computed.
        if not large:
            return _value(systems, ts, options)
        if np.isinf(plain := _value(known, stop_gradient(ts), options)):
            return plain
        return moving_like(plain, on_traced_projections(systems))
    found, failed = _measured(known, stop_gradient(ts), options)
    if failed:
        return as_array(np.inf)
    gradient, systems = (
        functools.partial(plain_gradient, found),
        tuple(map(with_traced_modules, systems)),
    )
    return with_gradient(found.value, gradient, systems, on_traced_projections)


def _periodic(
    systems: tuple[Any, ...], ts: Times | None, options: _Options
) -> jax.Array:
    if isinstance(systems[0], LTVSystem) and has_tracer(systems):
        systems = tuple(map(with_traced_modules, systems))
    try:
        value = _value(*stop_gradient((systems, ts)), options=options)
    except Unstable:
        if options.throw:
            raise
        return as_array(np.inf)
    if not has_tracer(systems) or not (has_tracer(value) or np.isfinite(value)):
        return value
    return with_derivative(
        jnp.asarray(value),
        functools.partial(_of_one_period, options=options),
        systems,
        ts,
        value,
        order=1,
    )


def _of_one_period(
    systems: tuple[Any, ...], ts: Any, value: Array, options: _Options
) -> Any:
    """Something with the slope of the periodic `value`: `d√J = dJ / 2√J`."""
    if any(map(is_large, systems)) and (known := known_values(systems)):
        systems = traced_projections(systems, known)[0]
    with working_on(held := stop_gradient(systems)):
        ends, _ = with_steady_ends(held, options.stiffness)
    closed = tuple(
        replace(x, periodic=False, **named_ends(own))
        for x, own in zip(systems, ends, strict=True)
    )
    squared = _differentiable(closed, ts, options) ** 2 / duration_of(systems[0])
    return squared * ratio(0.5, stop_gradient(value))


def _value(systems: tuple[Any, ...], ts: Times | None, options: _Options) -> jax.Array:
    def value_and_soundness(inputs: tuple) -> tuple[jax.Array, Any]:
        found, failed = _measured(*inputs, options=options)
        return found.value, namespace_of(failed).logical_not(failed)

    if not options.throw and is_traced((systems, ts)):
        if isinstance(systems[0], LTVSystem):
            systems = tuple(map(with_traced_modules, systems))
        return jnp.asarray(or_infinity(value_and_soundness, (systems, ts)))
    value, sound = value_and_soundness((systems, ts))
    return value if sound else as_array(np.inf)


def _measured(
    systems: tuple[Any, ...], ts: Times | None, options: _Options
) -> tuple[Size, Any]:
    """The size, and whether it has failed without raising."""
    first, last = systems[0], systems[-1]
    closed_form = all(map(is_constant, systems)) and first.order <= MODERATE
    states = first.order if steps_of(first) or closed_form else 0
    # Adaptive steps have no cells to share out.
    mesh = options.mesh if ts is not None or steps_of(first) else None
    with working_on((systems, ts), steps_of(first), mesh, states):
        if options.throw:
            found = size_of(systems, options.stiffness, ts)
            return found._replace(value=checked(found.value, found.status)), False
        alike = (*systems[:-1], replace(last, D=first.D))
        found = size_of(alike, options.stiffness, ts)
        failed = is_failure(found.status) | feedthrough_differs(first, last)
        value = checked(found.value, found.status * ~failed)
        return found._replace(value=value), failed
