"""Finding the features of a function that are too brief for its usual samples.

There are two searches. The roots of a traced function's switching functions give every
pulse that comparisons make, however short. A *scan* reads any function at thousands of
even times, and looks for spikes in the fourth difference of a mixture of its entries.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from .._base.compiling import compiled
from .._base.precision import Array, epsilon, has_tracer, namespace_of
from .._base.results import warn
from .._base.trees import stop_gradient
from .._systems.arrays import dense, stored_entries
from .._systems.coefficients import layout_of, shape_of
from .._systems.function import Function
from .._systems.host_function import HostFunction
from .fixed_switches import known_switches
from .probes import beyond, scattered_like
from .switches import watched
from .tabulation import POINTS, scattered

# A scan takes as many times as this much work allows, within these bounds.
_WORK, _FEWEST, _MOST = 2**22, 1024, 2**16
# So many times find a pulse of 1/4,000 of the horizon. Python gets so many seconds.
_ENOUGH, _SECONDS = 4096, 20.0
# The numbers that a scan holds at once.
_AT_ONCE = 2**18
# A fourth difference above this share of an entry's size is a spike.
_SPIKE = 1e-6
# An entry below this share of the largest may be no more than its rounding.
_SMALL = 1e-8
# Under a trace, steps end beside the largest so many spikes, so many samples away.
MOST_SPIKES, _BESIDE = 128, np.array([-4, -0.5, 0.5, 4])
# A spike this high matters, if this share of all times lie as far below it.
_HIGH, _QUIET = 1e-3, 0.2
# A table's sample is a pulse if its neighbours are within this share of the table's
# span, and it lies off their line by this share of the entry's size.
_NARROW, _BEND = 1 / 128, 0.02
# Where more of its samples bend than this, a table is merely rough.
_MOST_BENDS = 34
# Sums and products of sines and powers of `t` have no narrow features.
_NAMES = """
    add add_any bcoo_dot_general bcoo_todense broadcast_in_dim concatenate
    convert_element_type copy copy_p cos dot_general dynamic_update_slice mul neg pad
    reduce_sum reshape rev scatter scatter-add sin slice split square squeeze stack sub
    tile transpose unstack
"""
_BROAD = set(_NAMES.split())
_TOO_SLOW = (
    "{}(t) is so slow to call that it was read at only {:,} even times, and a pulse "
    "between two of them would be missed. Write it with jax.numpy, or pass your own "
    "samples as ltvjax.Sampled(ts, values)."
)


def suspect_times(
    function: Function | HostFunction, t0: float, t1: float, share: float = 1.0
) -> Float[np.ndarray, " times"]:
    """A time inside each brief feature of a known function, and others that are none.

    `share` is how much of the whole horizon is being read.
    """
    if isinstance(function, HostFunction):
        times, mixture = _scan_on_host(function, t0, t1, share)
        return times[_spikes(mixture) > 0]
    if not may_be_brief(function):
        return np.zeros(0)
    times = _even(t0, t1, int(share * _scan_size(function, _MOST)))

    def entries(ts: np.ndarray) -> np.ndarray:
        if not layout_of(function).is_sparse:
            return function.at_many(ts).reshape(len(ts), -1)
        with jax.core.eval_context():
            return np.array([stored_entries(function(t)) for t in ts])

    weights = _weights(entries(scattered(t0, t1, POINTS)))
    batch = function.batch * max(_AT_ONCE // (function.batch * len(weights) + 1), 1)
    batches = np.split(times, range(batch, len(times), batch))
    mixture = np.concatenate([entries(ts) @ weights for ts in batches])
    roots = np.r_[t0, known_switches(function, t0, t1), t1]
    return np.union1d(times[_spikes(mixture) > 0], (roots[1:] + roots[:-1]) / 2)


class Survey(NamedTuple):
    """A traced function's dense `values` at some probes, and `stops` beside its spikes.

    Unused stops are infinite. It `overflows` if high spikes were left without any.
    """

    values: Float[Array, "probes ..."]
    stops: Float[Array, " stops"]
    overflows: Bool[Array, ""]


def surveyed(
    function: Function,
    probes: Array,
    t0: float,
    t1: float,
    most: int = _ENOUGH,
    known: Any = (),
) -> Survey:
    """Spikes at the `known` stops are jumps, and need no more.

    The probes share the scan's copy of the function's graph, and size its entries.
    """
    repeats = function.repeats
    times = _even(
        *(repeats.period if repeats else (t0, t1)), _scan_size(function, most)
    )
    found = _survey(
        *stop_gradient((function, probes, times, jnp.asarray(known, float)))
    )
    return found._replace(stops=repeats.tiled(found.stops)) if repeats else found


@compiled
def _survey(function: Function, probes: Array, times: Array, known: Array) -> Survey:
    batch = int(np.clip(_AT_ONCE // function.program.work, len(probes), 256))
    count = -(-len(times) // batch)
    batches = jnp.vstack(
        [jnp.resize(probes, (batch,)), jnp.resize(times, (count, batch))]
    )

    def read(state: tuple[Array, Array], item: tuple) -> tuple[tuple, Array]:
        values = jax.vmap(lambda t: dense(function(t)))(item[0])
        first = values[: len(probes)]
        found = first, _weights(first.reshape(len(probes), -1))
        state = jax.lax.cond(item[1], lambda: found, lambda: state)
        return state, values.reshape(batch, -1) @ state[1]

    nothing = jnp.zeros((len(probes), *shape_of(function)))
    items = batches, np.arange(count + 1) == 0
    (values, _), mixture = jax.lax.scan(read, (nothing, nothing[0].ravel()), items)
    mixture, gap = mixture[1:].ravel()[: len(times)], times[1] - times[0]
    places = jnp.clip(jnp.round((known - times[0]) / gap), -9, len(times) + 9).astype(
        int
    )
    near = (places[:, None] + np.arange(-2, 3)).ravel()
    spikes = jnp.asarray(_spikes(mixture))
    spikes = spikes.at[near].set(0, mode="drop", wrap_negative_indices=False)
    # The lesser peaks on a pulse's flanks are served by its own stops.
    highest = jax.lax.reduce_window(spikes, -jnp.inf, jax.lax.max, (7,), (1,), "SAME")
    sizes, rows = jax.lax.top_k(spikes * (spikes == highest), MOST_SPIKES + 1)
    sides = times[rows[:-1]] + gap * _BESIDE[:, None]
    # In a function that is rough throughout, the solver's steps are short anyway.
    is_quiet = jnp.abs(jnp.diff(mixture, 4)) < _HIGH * sizes[-1]
    overflows = (sizes[-1] > _HIGH) & (is_quiet.mean() > _QUIET)
    return Survey(values, jnp.where(sizes[:-1] > 0, sides, jnp.inf).ravel(), overflows)


def _scan_size(function: Function, most: int) -> int:
    return int(np.clip(_WORK // function.program.work, _FEWEST, most))


def narrow_features(ts: Array, values: Array) -> Float[Array, " knots"]:
    """The knots of a table's pulses. If it is traced, unused entries are infinite."""
    known, own = namespace_of((ts, values)), namespace_of(ts)
    ts, flat = own.asarray(ts), known.asarray(values).reshape(len(ts), -1)
    spans, widths = ts[2:] - ts[:-2], own.diff(ts)
    narrow = (spans < _NARROW * (ts[-1] - ts[0])) & (widths[1:] * widths[:-1] > 0)
    if not (flat.size and narrow.size and (has_tracer(ts) or narrow.any())):
        return np.zeros(0)
    share = (widths[:-1] / own.where(narrow, spans, 1))[:, None]
    bends = known.abs(flat[1:-1] - (1 - share) * flat[:-2] - share * flat[2:])
    sizes = known.abs(flat).max(axis=0)
    sizes = known.maximum(sizes, 1e-9 * sizes.max() + np.finfo(flat.dtype).tiny)
    bends = known.where(narrow, (bends / sizes).max(axis=1), 0)
    largest = known.argsort(-bends)[:_MOST_BENDS]
    usual = bends[largest[-1]] if len(bends) >= _MOST_BENDS else 0.0
    is_marked = bends[largest] > known.maximum(_BEND, 3 * usual)
    knots = known.asarray(ts)[largest[:, None] + np.arange(3)]
    if known is np:
        return np.unique(knots[is_marked])
    return jnp.where(is_marked[:, None], knots, np.inf).ravel()


def standing_out(
    matrix: Callable[[float], Any], times: np.ndarray, t0: float, t1: float
) -> Float[np.ndarray, " pulses"]:
    """Those of some times at which a large matrix is unlike itself on both sides.

    The clearest come first, and each stands for its neighbours.
    """
    times, reach = np.unique(times[(t0 < times) & (times < t1)]), _NARROW * (t1 - t0)

    def height(t: float) -> float:
        sides = (matrix(x) for x in np.clip([t - reach, t, t + reach], t0, t1))
        before, own, after = (
            x @ scattered_like(np.zeros(x.shape[1]), 0) for x in sides
        )
        sizes = np.max(np.abs([before, own, after]), axis=0)
        sizes += _SMALL * sizes.max(initial=0) + np.finfo(float).tiny
        return (beyond(own, before, after) / sizes).max(initial=0)

    heights, found = np.array([height(t) for t in times]), []
    for k in np.argsort(-heights)[: np.sum(heights > _BEND)]:
        if all(abs(times[k] - t) > reach for t in found):
            found.append(times[k])
    return np.array(found)


def may_be_brief(function: Function) -> bool:
    everything = [False] * len(function.closed_over)
    return not _BROAD.issuperset(name for name, _ in watched(function, everything))


def _scan_on_host(
    function: HostFunction, t0: float, t1: float, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times are doubled until they are enough, or would take too long."""
    columns = scattered_like(np.zeros(function.shape[-1:]), 1)

    def entries(t: float) -> np.ndarray:
        value = function.on_host(t)
        return np.ravel(value @ columns if scipy.sparse.issparse(value) else value)

    weights = _weights(np.array([entries(t) for t in scattered(t0, t1, POINTS)]))
    times = _even(t0, t1, int(share * _ENOUGH))
    mixture, is_read = np.zeros(len(times)), np.zeros(len(times), bool)
    for stride in 64, 16, 8, 4, 2, 1:
        new, started = np.flatnonzero(~is_read[::stride]) * stride, time.perf_counter()
        mixture[new], is_read[new] = [entries(t) @ weights for t in times[new]], True
        pace = (time.perf_counter() - started) / max(len(new), 1)
        if 1 < stride < 64 and 2 * pace * is_read.sum() > share * _SECONDS:
            warn(_TOO_SLOW.format(function.name, int(is_read.sum() / share)))
            break
    return times[is_read], mixture[is_read]


def _even(t0: float, t1: float, count: int) -> np.ndarray:
    """Times that are no round numbers, at which a function may have a hole."""
    return t0 + (t1 - t0) * (np.arange(count := max(count, POINTS)) + 0.381966) / count


def _weights(samples: Float[Array, "times entries"]) -> Float[Array, " entries"]:
    known = namespace_of(samples)
    sizes = known.nan_to_num(known.abs(samples), posinf=0).max(axis=0)
    sizes = sizes + max(_SMALL, epsilon() ** 0.5) * sizes.max(initial=0)
    return scattered_like(sizes, 0) / known.where(sizes > 0, sizes, 1)


def _spikes(mixture: Float[Array, " times"]) -> Float[Array, " times"]:
    """The size of the fourth difference at its high peaks, and elsewhere zero."""
    known = namespace_of(mixture)
    with np.errstate(all="ignore"):
        sizes = known.nan_to_num(known.abs(known.diff(mixture, 4)), nan=np.inf)
    is_high = sizes > max(_SPIKE, 1e3 * epsilon())
    padded = known.pad(sizes, 1)
    peaks = known.where(
        is_high & (sizes >= padded[2:]) & (sizes >= padded[:-2]), sizes, 0
    )
    # The first and last two samples have no difference of their own.
    return known.pad(peaks, 2, "edge")
