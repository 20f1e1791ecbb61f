"""Looking along the horizon for non-finite values, and for corners nobody declared."""

from collections.abc import Callable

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


def _digests(
    functions: dict[str, Coefficient], ts: np.ndarray
) -> dict[str, Float[np.ndarray, "times 2 2"]]:
    """For each function and its slope: a mixture of the entries, and their size."""
    # One shape for any number of times keeps it to one compilation.
    padded = as_float(np.resize(ts, max(len(ts), PROBES)))
    found = _first_digests(functions, padded, np.asarray(len(ts)))
    return {name: np.asarray(each, float)[: len(ts)] for name, each in found.items()}


@compiled
def _first_digests(
    functions: dict[str, Coefficient], ts: Float[Array, " times"], count: np.ndarray
) -> dict[str, Float[Array, "times 2 2"]]:
    def digest(entries: Array) -> Array:
        scattered = jnp.arange(entries.size, dtype=jnp.uint32) * np.uint32(2654435761)
        mixture = jnp.sum(
            entries * (0.5 + (scattered >> 22).astype(entries.dtype) / 1024)
        )
        return jnp.stack([mixture, jnp.abs(entries).sum()])

    def at(function: Coefficient, t: Array) -> Array:
        def entries(t: Array) -> Array:
            return jnp.ravel(stored_entries(function(t))).astype(t.dtype)

        try:
            both = jax.jvp(entries, (t,), (jnp.ones_like(t),))
        except (TypeError, ValueError, NotImplementedError):
            both = entries(t), jnp.zeros(1)
        return jnp.stack([digest(each) for each in both])

    def fill(k: Array, found: dict[str, Array]) -> dict[str, Array]:
        return {
            name: found[name].at[k].set(at(f, ts[k])) for name, f in functions.items()
        }

    empty = dict.fromkeys(functions, jnp.zeros((len(ts), 2, 2)))
    return jax.lax.fori_loop(0, count, fill, empty)


def require_finite(functions: dict[str, Coefficient], ts: np.ndarray) -> None:
    if functions := _callables(functions):
        for name, digests in _digests(functions, ts).items():
            for t in ts[~np.isfinite(digests[:, 0]).all(axis=1)][:1]:
                raise ValueError(f"{name}(t) is NaN or infinite at t={t:g}.")


def find_corners(
    functions: dict[str, Coefficient], t0: float, t1: float
) -> list[float]:
    """The times at which a callable, or its slope, jumps."""
    if not (functions := _callables(functions)):
        return []
    ts, corners = np.linspace(t0, t1, PROBES), []
    for name, digests in _digests(functions, ts).items():
        for derivative in (0, 1):

            def probe(
                at: np.ndarray, name: str = name, k: int = derivative
            ) -> np.ndarray:
                return _digests(functions, at)[name][:, k, 0]

            values, sizes = digests[:, derivative].T
            with np.errstate(all="ignore"):
                noise = epsilon() ** 0.5 * sizes[np.isfinite(sizes)].max(initial=0)
                corners += _jumps(probe, ts, values, noise)
    return corners


def _jumps(
    probe: Callable[[np.ndarray], np.ndarray],
    ts: np.ndarray,
    values: np.ndarray,
    noise: float,
) -> list[float]:
    """Bisect wherever one step between probes stands out from those around it."""
    steps = np.diff(values)
    padded = np.pad(steps, 1, "reflect", reflect_type="odd")
    trend = (padded[:-2] + padded[2:]) / 2
    odd = np.abs(steps - trend)
    odd[[0, -1]] = odd[[1, -2]]
    around = np.pad(odd, 3, constant_values=np.inf)
    where = np.flatnonzero(odd > 20 * np.minimum(around[:-6], around[6:]) + noise)
    low, high, first, last = ts[where], ts[where + 1], values[where], values[where + 1]
    jumped = np.ones(len(where), bool)
    for halving in range(1, 50):
        if not jumped.any():
            break
        middle = (low + high) / 2
        value, expected = probe(middle), trend[where] / 2**halving
        early = np.abs(value - first - expected) > np.abs(last - value - expected)
        low, first = np.where(early, (low, first), (middle, value))
        high, last = np.where(early, (middle, value), (high, last))
        # Halving leaves a jump as it is, and shrinks anything smooth away.
        jumped = np.abs(last - first - expected) > 0.25 * odd[where] + noise
    return high[jumped].tolist()
