"""Finding the features of a function that are too brief for its usual samples.

There are two searches. The roots of a traced function's switching functions give every
pulse that comparisons make, however short. A *scan* reads any function at thousands of
even times, and looks for spikes in the fourth difference of a mixture of its entries.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._base.compiling import compiled
from .._base.engine import HOST, running_on
from .._base.precision import Array, epsilon, float_type, has_tracer, namespace_of
from .._base.results import warn
from .._base.trees import stop_gradient
from .._systems.arrays import stored_entries
from .._systems.coefficients import replace
from .._systems.function import Function
from .._systems.host_function import HostFunction
from .._systems.period import rounding_slack
from .._systems.programs import UNKNOWN
from .probes import beyond, scattered_like
from .switches import dips, switch_count, switching_values, watched
from .tabulation import POINTS, scattered

# A compiled scan takes so many times at once, and as many batches as its work allows.
_BATCH, _MOST_BATCHES, _WORK = 1024, 64, 2**24
# So many times find a pulse of 1/4,000 of the horizon. Python gets so many seconds.
_ENOUGH, _SECONDS = 4096, 20.0
# A fourth difference above this share of an entry's size is a spike.
_SPIKE = 1e-6
# An entry below this share of the largest may be no more than its rounding.
_SMALL = 1e-8
# Under a trace, steps end beside so many spikes, the largest.
_MOST_SPIKES = 64
# An interval that may hold a root is cut into so many, while there is room for them.
_PARTS, _ROOM = 8, 2**23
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
    batches = np.clip(_WORK / _BATCH / function.program.work(), 1, _MOST_BATCHES)
    times = _even(t0, t1, _BATCH * int(np.ceil(share * batches)))
    sizing = scattered(t0, t1, POINTS).astype(float_type())
    mixture = _in_batches(lambda ts: _mixture(function, sizing, ts), times)
    roots = np.r_[t0, known_switches(function, t0, t1), t1]
    return np.union1d(times[_spikes(mixture) > 0], (roots[1:] + roots[:-1]) / 2)


def stops_at_spikes(
    function: Function, t0: float, t1: float, most: int = _ENOUGH
) -> Float[Array, " stops"]:
    """For a traced function, two times on each side of its spikes; or else infinity."""
    if (repeats := function.repeats) is not None:
        once = replace(function, repeats=None)
        return repeats.tiled(stops_at_spikes(once, *repeats.period, most))
    if not may_be_brief(function):
        return np.zeros(0)
    count = int(np.clip(_WORK / function.program.work(), _BATCH, most))
    times = _even(t0, t1, count)
    return _beside_spikes(stop_gradient(function), scattered(t0, t1, POINTS), times)


@compiled
def _beside_spikes(function: Function, sizing: Array, times: Array) -> Array:
    sizes, rows = jax.lax.top_k(
        _spikes(_mixture(function, sizing, times)), _MOST_SPIKES
    )
    sides = times[rows] + (times[1] - times[0]) * np.array([[-4], [-0.5], [0.5], [4]])
    return jnp.where(sizes > 0, sides, jnp.inf).ravel()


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


def known_switches(
    function: Function, t0: float, t1: float
) -> Float[np.ndarray, " roots"]:
    """The times of the jumps and corners that no traced value can move."""
    if (repeats := function.repeats) is not None:
        once = replace(function, repeats=None)
        return np.asarray(repeats.tiled(known_switches(once, *repeats.period)))
    marks = [UNKNOWN * has_tracer(x) for x in function.closed_over]
    if not switch_count(function, marks, corners=True):
        return np.zeros(0)
    with jax.core.eval_context():
        values = [
            jnp.zeros(x.shape, x.dtype) if has_tracer(x) else x
            for x in function.closed_over
        ]
    known = replace(function, closed_over=values)

    def g(times: np.ndarray) -> np.ndarray:
        return _in_batches(lambda ts: _switching_values(known, marks, ts), times)

    return _roots(g, t0, t1)


def _roots(g: Callable[[np.ndarray], np.ndarray], t0: float, t1: float) -> np.ndarray:
    """Intervals are cut wherever one of several functions changes sign, or may."""
    values = g(times := np.linspace(t0, t1, _BATCH))
    shortest = rounding_slack(t0, t1) / 4
    while True:
        flips = ((values[1:] > 0) != (values[:-1] > 0)).any(axis=1)
        near = dips(values).any(axis=1)
        is_long = (widths := np.diff(times)) > shortest
        cut = np.flatnonzero((flips | near[1:] | near[:-1]) & is_long)
        if not len(cut) or (len(times) + _PARTS * len(cut)) * values.shape[1] > _ROOM:
            return times[1:][flips]
        more = (
            times[cut, None] + widths[cut, None] * np.arange(1, _PARTS) / _PARTS
        ).ravel()
        times, order = np.unique(np.append(times, more), return_index=True)
        values = np.concatenate([values, g(more)])[order]


@compiled
def _switching_values(function: Function, marks: list[int], times: Array) -> Array:
    return jax.vmap(lambda t: switching_values(function, marks, t, True))(times)


@compiled
def _mixture(function: Function, sizing: Array, times: Array) -> Float[Array, " times"]:
    """Each entry is divided by its size at the `sizing` times."""

    def entries(ts: Array) -> Array:
        return jax.vmap(lambda t: stored_entries(function(t)).ravel())(ts)

    weights = _weights(entries(sizing))
    batch = int(np.clip(_WORK // 64 // function.program.work(), 1, len(times)))
    batches = jnp.resize(times, (-(-len(times) // batch), batch))
    return jax.lax.map(lambda ts: entries(ts) @ weights, batches).ravel()[: len(times)]


def _scan_on_host(
    function: HostFunction, t0: float, t1: float, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times are doubled until they are enough, or would take too long."""
    columns = scattered_like(np.zeros(function.shape[-1:]), 1)

    def entries(t: float) -> np.ndarray:
        value = function.on_host(t)
        return np.ravel(value @ columns if scipy.sparse.issparse(value) else value)

    weights = _weights(np.array([entries(t) for t in scattered(t0, t1, POINTS)]))
    times = _even(t0, t1, max(int(share * _ENOUGH), POINTS))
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
    return t0 + (t1 - t0) * (np.arange(count) + 0.381966) / count


def _weights(samples: Float[Array, "times entries"]) -> Float[Array, " entries"]:
    known = namespace_of(samples)
    sizes = known.nan_to_num(known.abs(samples), posinf=0).max(axis=0)
    sizes = sizes + max(_SMALL, epsilon() ** 0.5) * sizes.max(initial=0)
    return scattered_like(sizes, 0) / known.where(sizes > 0, sizes, 1)


def _spikes(mixture: Float[Array, " times"]) -> Float[Array, " times"]:
    """The size of the fourth difference where it has a high peak, and elsewhere zero."""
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


def _in_batches(evaluate: Callable[[np.ndarray], Any], times: np.ndarray) -> np.ndarray:
    """One shape for any number of times keeps it to one compilation."""
    batches = np.resize(times, (-(-len(times) // _BATCH), _BATCH)).astype(float_type())
    with jax.core.eval_context(), running_on(HOST):
        return np.concatenate([evaluate(batch) for batch in batches])[: len(times)]
