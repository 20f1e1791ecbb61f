"""Sums over the channels of selective layers, and over their sequences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.batches import each
from .._base.compiling import compiled
from .._base.differentiation import or_infinity
from .._base.engine import to_engine, working_on, xp
from .._base.linalg import root
from .._base.precision import Array, as_array
from .._base.reporting import checked
from .._base.results import Status, all_finite
from .._base.trees import stop_gradient
from .._sequences.diagonal import inner
from .._sequences.error import diagonal_energies
from .._sequences.sequence import Sequence
from .._systems.layer import Channels, SelectiveLayer, channels_of, steps_of_channel

# The share of a channel's Gramians that is counted against a batch. Recomputing them
# costs more than a cache saves, so batches are larger than usual.
_ROOMY = 64


def summed(function: Callable[[tuple[Sequence, ...]], Any], *layers: Channels) -> Any:
    """`Σ function(parts)`, for `parts` that are the layers' channels in turn."""
    return jax.tree.map(lambda x: x.sum(axis=0), _on_each(function, *layers))


def _on_each(function: Callable[[tuple[Sequence, ...]], Any], *layers: Channels) -> Any:
    count, steps, channels = layers[0].delta.shape
    states = sum(layer.order for layer in layers)

    def of_channel(where: Array, layers: tuple[Channels, ...]) -> Any:
        return function(tuple(_sequence(layer, *where) for layer in layers))

    places = np.indices((count, channels)).reshape(2, -1).T
    size = max(steps * states**2 // _ROOMY, 1)
    return each(jax.vmap(of_channel, (0, None)), places, size, layers)


def _sequence(layer: Channels, k: Array, c: Array) -> Sequence:
    steps = steps_of_channel(
        layer.rates[c], layer.delta[k, :, c], layer.B[k], layer.C[k]
    )
    (F, G, H), no_end = (x[..., None] for x in steps), jnp.zeros((layer.order, 0))
    # Half of the weight on each side keeps the two Gramians in proportion.
    half = jnp.sqrt(layer.weights[c])
    return Sequence(F, half * G, half * H, no_end, no_end)


def unit_of(layer: Channels) -> Array:
    """About its largest response. In this unit, squares stay in float32's range."""
    _, weights, delta, B, C = stop_gradient(layer)
    by_state = abs(B).max(axis=(0, 1)) * abs(C).max(axis=(0, 1))
    unit = by_state.max() * (delta * weights).max()
    return xp.where(unit > 0, unit, 1.0)


@compiled
def layer_energies(*layers: Channels) -> Float[Array, " layers"]:
    """The first one's squared norm, then the squared error of each other one."""
    return diagonal_energies(lambda function: summed(function, *layers))


@compiled
def channel_norms(layer: Channels) -> Float[Array, " channels"]:
    scaled = layer._replace(weights=layer.weights / (unit := unit_of(layer)))
    squared = _on_each(lambda parts: inner(*parts * 2), scaled)
    return unit * root(squared.reshape(len(layer.delta), -1).sum(axis=0))


def size_of_layers(layers: tuple[Any, ...], schedules: Any, throw: bool) -> jax.Array:
    """The norm of one layer, or the error of a second, pooled over the sequences."""
    if not all(isinstance(layer, SelectiveLayer) for layer in layers):
        raise TypeError(
            "schedules are for a SelectiveLayer, and its model must be one too."
        )

    def measured(inputs: tuple) -> tuple[Array, Any]:
        layers, schedules = inputs
        each = to_engine([channels_of(x, schedules, "schedules") for x in layers])
        unit = unit_of(each[0])
        squared = layer_energies(*(x._replace(weights=x.weights / unit) for x in each))
        return as_array(unit * root(squared[-1])), all_finite(squared)

    with working_on((layers, schedules)) as on:
        if on.traced and not throw:
            return jnp.asarray(or_infinity(measured, (layers, schedules)))
        value, is_finite = measured((layers, schedules))
        if throw:
            return checked(as_array(value), Status.overflow.unless(is_finite))
        return as_array(value if is_finite else np.inf)
