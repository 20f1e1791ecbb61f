"""Scaling a system's inputs and outputs, and keeping only some of them."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Float

from .._base.engine import JAX, our_settings, running_on
from .._base.precision import as_array, has_tracer, namespace_of
from .algebra import product
from .arrays import dense, finite_matrix, on_host, require_real
from .base import Selection, System, with_ports
from .coefficients import Affine, Constant, replace
from .discrete import DiscreteSystem, Stack, over_steps
from .sampled import Sampled


class Weights(NamedTuple):
    """A factor for each output, and one for each input."""

    outputs: Float[Array, " p"]
    inputs: Float[Array, " m"]

    def applied_to(self, system: Any) -> Any:
        return between(*(namespace_of(x).diag(x) for x in self), system=system)

    def inverse(self) -> "Weights":
        return Weights(*(1 / namespace_of(x).asarray(x) for x in self))


def between(left: Any, right: Any, system: Any) -> Any:
    """The system or plant from `v` to `left y`, where `u = right v`."""
    sides = dict(B=(None, right), C=(left, None), D=(left, right))
    with running_on(JAX), our_settings():
        parts = {name: getattr(system, name) for name in sides}
        if isinstance(system, DiscreteSystem):
            parts = {k: over_steps(x, k, system.steps) for k, x in parts.items()}
        parts = {name: _product(parts[name], *sides[name]) for name in sides}
    return replace(system, **parts, num_outputs=len(left), num_inputs=right.shape[1])


def _product(part: Any, left: Any, right: Any) -> Any:
    """Stored values are changed, so that a table stays a table."""

    def times(matrix: Any) -> Any:
        matrix = dense(matrix if has_tracer(matrix) else on_host(matrix))
        matrix = matrix if left is None else left @ matrix
        return as_array(matrix if right is None else matrix @ right)

    match part:
        case tuple():
            return tuple(map(times, part))
        case Constant():
            return Constant(times(part.value))
        case Sampled() | Stack():
            return replace(part, values=times(part.values))
        case Affine():
            return replace(part, terms=tuple(map(times, part.terms)))
    before, after = (
        [] if x is None else [Constant(as_array(x))] for x in (left, right)
    )
    return product(*before, part, *after)


@with_ports.register(numbers.Number)
@with_ports.register(np.ndarray)
@with_ports.register(jax.Array)
@with_ports.register(jax.core.Tracer)
def _times_gain(gain: Any, system: System) -> System:
    """Final outputs are outputs too."""
    if np.ndim(gain):
        raise TypeError(
            "Only a number multiplies a system. For a matrix, use `series`."
        )
    gain = finite_matrix(gain, "The gain")
    if not isinstance(system, DiscreteSystem):
        require_real(gain, "The gain")
    gain = gain if has_tracer(gain) else np.asarray(gain)
    scaled = between(
        gain * np.eye(system.num_outputs), np.eye(system.num_inputs), system
    )
    if (F := system.final_outputs) is None:
        return scaled
    return replace(scaled, final_outputs=as_array(gain * F))


@with_ports.register(Selection)
def _selected(selection: Selection, system: System) -> System:
    if not isinstance(ports := selection.ports, tuple) or len(ports) != 2:
        raise TypeError("Index a system by outputs and inputs, as in system[0, :].")

    def rows(index: Any, count: int, name: str) -> np.ndarray:
        try:
            kept = np.atleast_1d(
                np.arange(count)[
                    index if isinstance(index, slice) else np.asarray(index)
                ]
            )
        except IndexError:
            raise IndexError(
                f"{index!r} does not pick among the {count} {name}."
            ) from None
        if kept.ndim > 1 or (count and not len(kept)):
            raise IndexError(f"{index!r} must pick one or more of the {count} {name}.")
        return np.eye(count)[kept]

    outputs = rows(ports[0], system.num_outputs, "outputs")
    return between(outputs, rows(ports[1], system.num_inputs, "inputs").T, system)


def checked_weights(given: Any, count: int, name: str) -> Any:
    if given is None:
        return np.ones(count)
    if isinstance(given, str):
        raise ValueError(f'{name} must be a vector or "equal", not {given!r}.')
    require_real(weights := dense(finite_matrix(given, name)), name)
    weights = (weights if has_tracer(weights) else np.asarray(weights, float)).ravel()
    if len(weights) != count or not (has_tracer(weights) or (weights > 0).all()):
        raise ValueError(f"{name} must be {count} positive numbers, one for each port.")
    return weights
