"""The times at which a traced function switches, as functions of its parameters.

Autodiff gives `jnp.where(t < s, a, b)` no slope in `s`. All of the slope lies in the
motion of the jump. Each operation that can jump has a switching function `g`, and a
root of `g(t, θ)` moves by `ds = −(∂g/∂θ) dθ / (∂g/∂t)`.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.engine import JAX, our_settings, running_on
from .._base.linalg import ratio
from .._base.precision import Array, epsilon, float_type, has_tracer, namespace_of
from .._base.reporting import refused_if
from .._base.trees import at, joined, select, stop_gradient
from .._systems.coefficients import replace
from .._systems.function import Function
from .._systems.programs import PARAMETER, TIME, UNKNOWN
from .probes import nudged, projection_of, with_slopes

_PROBES, MOST_SWITCHES = 1025, 256
# So many of the largest jumps that no switch explains are tested for motion.
_SUSPECTS = 64
MISSED_JUMP = (
    "A coefficient jumps at a time that is being differentiated, in a way that can't "
    "be followed. Write each jump as jnp.where(t < s, a, b), outside any loop, and "
    f"have at most {MOST_SWITCHES} of them in a function."
)


def _lead(values: Array, axis: int = 0) -> Array:
    """How far each value lies above the least of the others."""
    own = jax.nn.one_hot(jnp.argmin(values, axis), values.shape[axis], axis=axis) > 0
    second = jnp.where(own, jnp.inf, values).min(axis, keepdims=True)
    return values - jnp.where(own, second, values.min(axis, keepdims=True))


_SWITCHES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge"], lambda a, b: a - b),
    **dict.fromkeys(["floor", "ceil", "to_integer"], lambda a: jnp.sin(np.pi * a)),
    **dict.fromkeys(["sign", "signbit", "copysign"], lambda *operands: operands[-1]),
    "round": lambda a: jnp.cos(np.pi * a),
    "rem": lambda a, b: jnp.sin(np.pi * a / b),
    "searchsorted": lambda a, b: a.reshape(-1, 1) - b.ravel(),
    "argmin": _lead,
    "argmax": lambda a: _lead(-a),
}
# These have corners, between which a pulse may lie too.
_CORNERS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["max", "min"], lambda a, b: a - b),
    "clamp": lambda low, a, high: jnp.stack([a - low, a - high]),
}
# An array with more corners than this is a shape that moves, and no pulse.
_MOST_CORNERS = 256
# A function of these alone needs no search. Any other operation is suspected of jumps.
# `eq` and `ne` hold for an instant only, and `select_n` jumps only if its test does.
_NAMES = """
    abs acos acosh add add_any asin asinh atan atanh bcoo_dot_general bcoo_todense
    broadcast_in_dim cbrt clamp concatenate convert_element_type conv_general_dilated
    copy copy_p cos cosh cumprod cumsum div dot_general dynamic_slice
    dynamic_update_slice eq erf erfc exp exp2 expm1 gather integer_pow is_finite log
    log1p logistic max min mul ne neg pad pow reduce_max reduce_min reduce_prod
    reduce_sum reshape rev rsqrt scatter scatter-add select_n sin sinh slice sort
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
"""
_CONTINUOUS = set(_NAMES.split())


def watched(function: Function, marks: Sequence[int], t: Array | None = None) -> list:
    """The operations on time and on the values whose `marks` are true.

    If none is, they are all the operations on time that no `UNKNOWN` value reaches.
    """
    inputs = [
        (value, UNKNOWN if mark == UNKNOWN else PARAMETER * mark)
        for value, mark in zip(function.closed_over, marks, strict=True)
    ]
    own = TIME if True in marks else TIME | PARAMETER
    return function.program.watched([*inputs, (t, own)], run=t is not None)


def switching_values(
    function: Function, marks: Sequence[int], t: Array, corners: bool = False
) -> Float[Array, " switches"]:
    """Each switching function at one time."""
    found: list[Array] = [jnp.zeros(0)]
    for name, operands in watched(function, marks, t):
        few = max(map(jnp.size, operands), default=0) <= _MOST_CORNERS
        g = _SWITCHES.get(name) or (_CORNERS.get(name) if corners and few else None)
        if g and operands:
            found.append(g(*map(jnp.asarray, operands)).ravel())
    return jnp.concatenate(found)


def switch_count(
    function: Function, marks: Sequence[int], corners: bool = False
) -> int:
    """How many switching functions there are, or else their operands' entries."""
    kinds = _SWITCHES | _CORNERS if corners else _SWITCHES
    own = (given for name, given in watched(function, marks) if name in kinds and given)
    return sum(
        max(getattr(getattr(x, "aval", x), "size", 1) for x in given) for given in own
    )


def dips(values: Float[Array, "times switches"]) -> Bool[Array, "times switches"]:
    """The samples beside which a switching function may cross zero and come back.

    Such a sample is nearer to zero than both of its neighbours, and than they are to
    it.
    """
    known = namespace_of(values)
    sizes = known.pad(known.abs(values), ((1, 1), (0, 0)), "reflect")
    before, own, after = sizes[:-2], sizes[1:-1], sizes[2:]
    return (own <= before) & (own <= after) & (4 * own < before + after)


def may_move(function: Function, moving: Sequence[bool]) -> bool:
    """Whether a jump may depend on the `moving` values that the function holds."""
    names = [name for name, _ in watched(function, moving)] if any(moving) else []
    return not _CONTINUOUS.issuperset(names)


def switching_times(
    function: Function, moving: Sequence[bool], t0: float, t1: float
) -> Float[Array, " switches"]:
    """The roots of the switching functions. Unused entries are infinite."""
    if (repeats := function.repeats) is not None:
        once = replace(function, repeats=None)
        return repeats.tiled(switching_times(once, moving, *repeats.period))
    if not (any(moving) and switch_count(function, moving)):
        return jnp.full(1, jnp.inf)

    def chosen(function: Function, ts: Array, which: Array) -> Array:
        return jax.vmap(lambda t, k: switching_values(function, moving, t)[k])(
            ts, which
        )

    fixed, probes = stop_gradient(function), jnp.linspace(t0, t1, _PROBES)
    values = jax.vmap(lambda t: switching_values(fixed, moving, t))(probes)
    brackets = _brackets(functools.partial(chosen, fixed), probes, values)
    starts, ends, before, after, which, is_used = brackets

    def own(function: Function, ts: Array) -> Array:
        return chosen(function, ts, which)

    def is_early(_: Array, middle: Array) -> Array:
        return (own(fixed, middle) > 0) != (before > 0)

    _, times = _bisected(is_early, starts, ends)
    value, slopes = jax.jvp(
        lambda ts: own(fixed, ts), (times,), (jnp.ones_like(times),)
    )
    # A switching function may itself jump across zero, at another switch's root.
    step = jnp.abs(after - before)
    is_root = jnp.abs(value) <= epsilon() ** 0.5 * step + 8 * epsilon() * jnp.abs(
        slopes * times
    )
    value = own(function, times)
    moved = times - jnp.where(is_root, ratio(value - stop_gradient(value), slopes), 0)
    return jnp.where(is_used, moved, jnp.inf)


def _brackets(
    g: Callable[[Array, Array], Array],
    probes: Float[Array, " times"],
    values: Float[Array, "times switches"],
) -> list[Array]:
    """The two times round each root, the values there, whose it is, and if it is one.

    `g(times, which)` gives the switching functions numbered `which`.
    """
    flips = (values[1:] > 0) != (values[:-1] > 0)
    rows, which = jnp.nonzero(flips, size=MOST_SWITCHES)
    ends = probes[rows], probes[rows + 1], values[rows, which], values[rows + 1, which]
    crossings = *ends, which, np.arange(MOST_SWITCHES) < flips.sum()

    beside = jnp.pad(flips, ((1, 1), (0, 0)))
    hidden = dips(values) & ~beside[1:] & ~beside[:-1]
    rows, which = jnp.nonzero(hidden, size=MOST_SWITCHES // 2)
    outside, t0, t1 = values[rows, which], probes[0], probes[-1]
    sign, gap = jnp.where(outside > 0, 1, -1), probes[1] - t0

    def deeper(turn: Array, least: tuple[Array, Array]) -> tuple[Array, Array]:
        """Try each side in turn, and then half as far."""
        step = gap * (1 - 2 * (turn % 2)) / 2.0 ** (1 + turn // 2)
        value = g(t := jnp.clip(least[0] + step, t0, t1), which)
        return select(sign * value < sign * least[1], (t, value), least)

    turns = 2 * np.finfo(float_type()).nmant * hidden.any()
    t, inside = jax.lax.fori_loop(0, turns, deeper, (probes[rows], outside))
    is_pulse = (np.arange(len(rows)) < hidden.sum()) & ((inside > 0) != (outside > 0))
    start, end = jnp.clip(probes[rows] + gap * np.array([[-1], [1]]), t0, t1)
    rises = start, t, outside, inside, which, is_pulse
    falls = t, end, inside, outside, which, is_pulse
    every = joined([crossings, rises, falls])
    return list(at(every, jnp.argsort(~every[-1], stable=True)[:MOST_SWITCHES]))


def _bisected(is_early: Callable, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Brackets halved until they are as short as the precision allows."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        early = is_early(bracket, middle)
        return jnp.where(early, bracket[0], middle), jnp.where(
            early, middle, bracket[1]
        )

    return jax.lax.fori_loop(0, np.finfo(float_type()).nmant, halve, (starts, ends))


def misses_a_jump(
    function: Function, moving: Sequence[bool], times: Array, t0: float, t1: float
) -> Bool[Array, ""]:
    """Whether a jump that is not among the `times` moves with the parameters.

    No list of operations is complete, so this looks only at the function's values. A
    jump shows where its change over an interval is not the integral of its derivative,
    and a moving one is gone from its place once the parameters have been nudged.
    """
    t0, t1 = function.repeats.period if function.repeats else (t0, t1)
    function, times = stop_gradient((function, jnp.sort(times)))
    gap = 16 * epsilon() * max(abs(t0), abs(t1))
    shown = jax.vmap(lambda f, t: projection_of(f(t)), (None, 0))

    def jump_sizes(function: Function, ts: Array) -> Array:
        return jnp.diff(
            shown(function, jnp.append(ts - gap, ts + gap)).reshape(2, -1), axis=0
        )[0]

    distinct = jnp.isfinite(times) & ~(jnp.diff(times, prepend=-jnp.inf) <= 2 * gap)
    known = jnp.where(
        distinct, jump_sizes(function, jnp.where(distinct, times, t0 + gap)), 0
    )

    def unexplained(nodes: Float[Array, "cells nodes"]) -> tuple[Array, Array]:
        in_time = jax.tree.map(lambda _: None, function), jnp.ones(1)
        found = with_slopes(function, nodes.ravel(), in_time)
        values, slopes = (x.reshape(nodes.shape) for x in found)
        values = values - (nodes[..., None] >= times - gap) @ known
        smooth = jnp.diff(nodes) * (slopes[:, 1:] + slopes[:, :-1]) / 2
        return jnp.abs(jnp.diff(values) - smooth), jnp.abs(values).max()

    def is_early(bracket: tuple[Array, Array], middle: Array) -> Array:
        halves = unexplained(jnp.stack([bracket[0], middle, bracket[1]], axis=1))[0]
        return halves[:, 0] > halves[:, 1]

    # Times that are no round numbers keep clear of the jumps themselves.
    probes = t0 + (t1 - t0) * (np.arange(-1, _PROBES) + 0.381966).clip(
        1e-3, _PROBES - 1.001
    ) / (_PROBES - 1)
    probes = jnp.asarray(probes)
    changes, size = unexplained(probes[None])
    _, rows = jax.lax.top_k(changes[0], _SUSPECTS)
    _, suspects = _bisected(is_early, probes[rows], probes[rows + 1])
    both = jax.tree.map(
        lambda *x: jnp.stack(x), function, nudged(function, moving, epsilon() ** 0.4)
    )
    here, later = jnp.abs(jax.vmap(jump_sizes, (0, None))(both, suspects))
    followed = (jnp.abs(suspects[:, None] - times) <= 4 * gap).any(axis=1)
    return (~followed & (here > epsilon() ** 0.4 * size) & (later < here / 2)).any()


def followed_switches(function: Function, t0: float, t1: float) -> list[Array]:
    """The `switching_times` in all traced values, whose derivative checks them."""
    moving = [has_tracer(value) for value in function.closed_over]
    if not may_move(function, moving):
        return []
    return [_followed(function, how=(tuple(moving), t0, t1))]


@eqx.filter_custom_jvp
def _followed(function: Function, *, how: tuple) -> Array:
    with running_on(JAX), our_settings():
        return switching_times(function, *how)


@_followed.def_jvp
def _followed_jvp(primals: tuple, tangents: tuple, *, how: tuple) -> tuple:
    moving = [change is not None for change in tangents[0].closed_over]
    if not may_move(primals[0], moving):
        return _followed(*primals, how=how), None
    with running_on(JAX), our_settings():
        times, motion = eqx.filter_jvp(
            lambda f: switching_times(f, *how), primals, tangents
        )
        missed = misses_a_jump(primals[0], moving, times, *how[1:])
        # The check needs a tangent to hang on, even where nothing was found to move.
        unused = sum(0 * x.sum() for x in jax.tree.leaves(tangents[0]))
        motion = jnp.zeros_like(times) + unused + (0 if motion is None else motion)
        return times, motion * refused_if(
            jnp.ones_like(times) + 0 * missed, missed, MISSED_JUMP
        )
