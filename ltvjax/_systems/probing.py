"""Looking along the horizon for non-finite values, and for jumps nobody declared."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing import as_float, compiled, epsilon
from .arrays import stored_entries
from .coefficients import Affine, Coefficient, Constant
from .sampled import Sampled

PROBES = 257


def _callables(functions: dict[str, Coefficient]) -> dict[str, Coefficient]:
    """Stored values were checked when they were given, and show their own jumps."""
    inner = {k: f.weights if isinstance(f, Affine) else f for k, f in functions.items()}
    return {k: f for k, f in inner.items() if not isinstance(f, Constant | Sampled)}


@compiled
def _digests(
    functions: dict[str, Coefficient], ts: Float[Array, " times"]
) -> dict[str, Float[Array, "times 2"]]:
    """A fixed mixture of each function's entries, and the sum of their sizes."""

    def digest(value: Any) -> Array:
        entries = jnp.ravel(stored_entries(value))
        mixture = entries @ (0.5 + 0.618034 * jnp.arange(entries.size) % 1)
        return jnp.stack([mixture, jnp.abs(entries).sum()])

    return jax.lax.map(lambda t: {k: digest(f(t)) for k, f in functions.items()}, ts)


def require_finite(functions: dict[str, Coefficient], ts: np.ndarray) -> None:
    if functions := _callables(functions):
        for name, digests in _digests(functions, as_float(ts)).items():
            for t in ts[~np.isfinite(digests).all(axis=1)][:1]:
                raise ValueError(f"{name}(t) is NaN or infinite at t={t:g}.")


def find_jumps(functions: dict[str, Coefficient], t0: float, t1: float) -> list[float]:
    """Bisect wherever one step between probes stands out from those around it."""
    if not (functions := _callables(functions)):
        return []
    ts, jumps = np.linspace(t0, t1, PROBES), []
    for name, digests in _digests(functions, as_float(ts)).items():
        values, sizes = np.asarray(digests, float).T
        steps, noise = np.diff(values), epsilon() ** 0.6 * sizes.max()
        trend = np.convolve(
            np.pad(steps, 1, "reflect", reflect_type="odd"), [0.5, 0, 0.5], "valid"
        )
        odd = np.pad(np.abs(steps - trend), 3, constant_values=np.inf)
        odd[[3, -4]] = odd[[4, -5]]
        where = np.flatnonzero(odd[3:-3] > 20 * np.minimum(odd[:-6], odd[6:]) + noise)
        if len(where) == 0:
            continue
        low, high, first, last = (
            ts[where],
            ts[where + 1],
            values[where],
            values[where + 1],
        )
        for halving in range(1, 50):
            middle = (low + high) / 2
            probes = _digests(functions, as_float(np.resize(middle, PROBES)))[name]
            value = np.asarray(probes, float)[: len(middle), 0]
            expected = trend[where] / 2**halving
            early = np.abs(value - first - expected) > np.abs(last - value - expected)
            low, first = np.where(early, (low, first), (middle, value))
            high, last = np.where(early, (middle, value), (high, last))
            # Halving leaves a jump as it is, and shrinks anything smooth away.
            left = np.abs(last - first - expected)
            if not (jumped := left > 0.25 * odd[3:-3][where] + noise).any():
                break
        else:
            jumps += high[jumped].tolist()  # pyright: ignore[reportPossiblyUnboundVariable]
    return jumps
