"""A selective state-space layer: diagonal channels, which their input steers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.engine import our_settings
from .._base.memory import require_room
from .._base.precision import as_array, has_tracer, namespace_of
from .._base.reporting import refused_if
from .arrays import dense, finite_matrix, require_real
from .base import in_words
from .discrete import Diagonal, DiscreteSystem
from .schedule import each_checked

_GROWS = (
    "A rate is positive, so its state would grow. Mamba's rates are -exp(A_log), not "
    "A_log."
)
_NEGATIVE = "delta has a negative entry. It is a time step, as softplus gives it."


class Schedule(NamedTuple):
    """What steers a layer through one sequence."""

    delta: Float[Array, "steps channels"]
    B: Float[Array, "steps given"]
    C: Float[Array, "steps given"]


class Channels(NamedTuple):
    """A layer under a stack of sequences, with its own `B` and `C`.

    Each channel's response is multiplied by its weight.
    """

    rates: Float[Array, "channels _"]
    weights: Float[Array, " channels"]
    delta: Float[Array, "sequences steps channels"]
    B: Float[Array, "sequences steps states"]
    C: Float[Array, "sequences steps states"]

    @property
    def order(self) -> int:
        return self.B.shape[-1]

    def under(self, some: Any) -> "Channels":
        """With only these sequences."""
        return self._replace(delta=self.delta[some], B=self.B[some], C=self.C[some])


class SelectiveLayer(eqx.Module):
    """The scan of a selective state-space layer, such as Mamba's. In each channel,

        x[k] = exp(delta[k] rates) x[k-1] + delta[k] (B[k] @ input_map) u[k]
        y[k] = (C[k] @ output_map) · x[k]

    `reduce` gives it fewer states. Its arrays are the leaves of an equinox module, so
    they can be trained.

    Example:
        >>> layer = ltv.SelectiveLayer([[-1.0, -2.0]])
        >>> delta, u, B = np.ones((5, 1)), np.ones((5, 1)), np.ones((5, 2))
        >>> layer(delta, u, B, B).shape
        (5, 1)

    Args:
        rates: Channels × states, and none positive. A vector, or a single column, has
            one rate for all the states of each channel, as in Mamba-2.
        input_map: Takes the `B` that the layer is given to its own, with a column for
            each state. All channels share it. `None` is the identity.
        output_map: Likewise for `C`.

    Attributes:
        num_channels: The number of channels.
        order: The states of each channel, or `None` if only `B` and `C` will tell.
    """

    rates: Float[Array, "channels *states"]
    input_map: Float[Array, "given states"] | None
    output_map: Float[Array, "given states"] | None

    def __init__(self, rates: Any, input_map: Any = None, output_map: Any = None):
        self.rates = _checked(rates, "rates", (1, 2), "channels × states")
        self.input_map, self.output_map = (
            None if x is None else _checked(x, name, (2,), "given × states")
            for name, x in dict(input_map=input_map, output_map=output_map).items()
        )
        if len(set((counts := self._state_counts()).values())) > 1:
            found = ", ".join(f"{name} has {n}" for name, n in counts.items())
            raise ValueError(f"Each state needs one column, but {found}.")
        if not has_tracer(self.rates):
            refused_if(None, (np.asarray(self.rates) > 0).any(), _GROWS)

    def _state_counts(self) -> dict[str, int]:
        own = dict(input_map=self.input_map, output_map=self.output_map)
        own |= {} if shares_rates(self) else dict(rates=self.rates)
        return {name: x.shape[-1] for name, x in own.items() if x is not None}

    @property
    def num_channels(self) -> int:
        return len(self.rates)

    @property
    def order(self) -> int | None:
        return next(iter(self._state_counts().values()), None)

    @our_settings()
    def __call__(
        self, delta: Any, u: Any, B: Any, C: Any
    ) -> Float[Array, "steps channels"]:
        """The outputs for one sequence, from rest. Use `jax.vmap` for a batch.

        Args:
            delta: The time steps, steps × channels.
            u: The inputs, likewise.
            B: A row for each step, which all channels share.
            C: Likewise.
        """
        rates, (delta, B, C) = steered(self, checked_schedule(self, (delta, B, C)))
        if (u := _checked(u, "u", (2,), "steps × channels")).shape != delta.shape:
            raise ValueError(f"u has shape {u.shape}, but delta has {delta.shape}.")
        return _scanned(rates, delta, u, B, C)

    @our_settings()
    def along(self, schedule: Any) -> DiscreteSystem:
        """The channels for one sequence `(delta, B, C)`, stacked for `jax.vmap`.

        Each has one step more than the sequence, and gives `y[k]` at step `k + 1`.
        The direct term is then part of its response, and every error counts it.
        """
        rates, (delta, B, C) = steered(self, checked_schedule(self, schedule))

        def channel(rates: Array, delta: Array) -> DiscreteSystem:
            F, G, H = steps_of_channel(rates, delta, B, C)
            return DiscreteSystem(Diagonal(F), G[:, :, None], H[:, None])

        return jax.vmap(channel)(rates, delta.T)

    def __repr__(self) -> str:
        return f"SelectiveLayer({summary(self)})"


def summary(layer: SelectiveLayer) -> str:
    states = {} if layer.order is None else {"state": layer.order}
    return in_words({"channel": layer.rates.shape[0], **states})


def shares_rates(layer: SelectiveLayer) -> bool:
    return layer.rates.shape[1:] in ((), (1,))


@jax.jit
def _scanned(rates: Array, delta: Array, u: Array, B: Array, C: Array) -> Array:
    def step(x: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        delta, u, B, C = now
        x = jnp.exp(delta[:, None] * rates) * x + (delta * u)[:, None] * B
        return x, x @ C

    return jax.lax.scan(step, jnp.zeros((len(rates), B.shape[1])), (delta, u, B, C))[1]


def steered(layer: SelectiveLayer, schedule: Schedule) -> tuple[Array, Schedule]:
    """The rates as columns, and the schedule with the layer's own `B` and `C`."""
    known, (delta, B, C) = namespace_of((layer, schedule)), schedule
    rates = known.asarray(layer.rates).reshape(layer.num_channels, -1)
    B, C = (
        x if own is None else known.asarray(x) @ known.asarray(own)
        for x, own in ((B, layer.input_map), (C, layer.output_map))
    )
    # Training may have changed the rates since they were checked.
    return refused_if(rates, (rates > 0).any(), _GROWS), Schedule(delta, B, C)


def steps_of_channel(
    rates: Array, delta: Float[Array, " steps"], B: Array, C: Array
) -> list[Float[Array, "steps+1 states"]]:
    """`x₊ = F ∘ x + G u` and `y = H · x`, with the output read one step late."""
    F = jnp.broadcast_to(jnp.exp(delta[:, None] * rates), B.shape)
    F, G = (jnp.pad(x, ((0, 1), (0, 0))) for x in (F, delta[:, None] * B))
    return [F, G, jnp.pad(C, ((1, 0), (0, 0)))]


def _checked(value: Any, name: str, ranks: tuple[int, ...], axes: str) -> Array:
    require_real(array := dense(finite_matrix(value, name)), name)
    if array.ndim not in ranks or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but must be {axes}.")
    return array


def checked_schedule(layer: SelectiveLayer, given: Any) -> Schedule:
    if not isinstance(given, Sequence) or len(given) != 3:
        raise ValueError("A layer's sequence is the three arrays (delta, B, C).")
    delta = _checked(given[0], "delta", (2,), "steps × channels")
    B, C = (_checked(given[k], "_BC"[k], (2,), "steps × states") for k in (1, 2))
    n, steps = layer.order or B.shape[1], len(delta)
    widths = (n if x is None else len(x) for x in (layer.input_map, layer.output_map))
    for name, array, width in zip(
        Schedule._fields, (delta, B, C), (layer.num_channels, *widths), strict=True
    ):
        if array.shape != (steps, width):
            raise ValueError(
                f"{name} has shape {array.shape}, but must be {(steps, width)} for "
                f"this layer and {steps} steps. Time is the first axis."
            )
    is_negative = (namespace_of(delta).asarray(delta) < 0).any()
    return Schedule(refused_if(delta, is_negative, _NEGATIVE), B, C)


def channels_of(layer: SelectiveLayer, given: Any, name: str) -> Channels:
    """Under a list of sequences. Zeros fill the short ones, and add no error."""
    if not isinstance(given, Sequence) or not len(given):
        raise ValueError(
            f"{name} must be a list of sequences, as in {name}=[(delta, B, C)]."
        )
    found = each_checked(lambda x: checked_schedule(layer, x), given, name)
    if len({each.B.shape[1] for each in found}) > 1:
        raise ValueError(f"In {name}, B and C must all have as many columns.")
    known, longest = namespace_of(found), max(len(each.delta) for each in found)
    size = len(found) * longest * sum(x.shape[1] for x in found[0])
    require_room(2 * size, f"A stack of sequences of {longest:,} steps", "Give fewer.")

    def stack(*arrays: Array) -> Array:
        filled = (known.pad(x, ((0, longest - len(x)), (0, 0))) for x in arrays)
        return known.stack(list(filled))

    rates, schedule = steered(layer, jax.tree.map(stack, *found))
    return Channels(rates, as_array(np.ones(len(rates))), *schedule)
