"""The seam: whether a system is worked on itself, or through a small projection.

Everything past this module sees a dense system of modest size, and never needs to
know which it was given.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._base.engine import values_are_known
from .._base.memory import STEP_MATRICES, fits
from .._base.precision import single_precision
from .._base.progress import advance
from .._base.refinement import refine
from .._base.results import Status, worst
from .._cells.rules import LASTING
from .._sampling.dynamics import Dense, to_dense
from .._sequences.periodic import Unstable
from .._systems.system import LTVSystem, is_constant, is_sparse
from .idle import without_idle_states
from .ringing import RingingSubspaces
from .subspace import Projection, Subspaces

_Value = TypeVar("_Value")

_LEVELS = 5
SMALL = 64
# From this size, looking for idle states costs little beside a reduction.
_WIDE = 128
# Up to this size the dense path is affordable, and the last resort.
MODERATE = 400
LARGEST_DENSE = 1000
_STIFF = 3000.0
# An explicit step of so many states costs as much as one step on each of 3 projections.
_LIKE_PROJECTIONS = 350


def projections_of(
    system: LTVSystem,
    rtol: float,
    order: int = 0,
    stiffness: float | None = None,
    for_bases: bool = False,
    drop_idle: bool = False,
    outputs: int = 0,
) -> Iterator[Projection]:
    """Ever better projections, ending with the system itself if that is affordable.

    Large systems get them, and stiff ones: most of their modes die unseen. One that
    is constant or rings has a quick norm as it is, and gets them only `for_bases` that
    vary in time. With `drop_idle`, a wide one that is not stiff gets them if most of
    its states are never both reached and seen. A traced system gets none. Nor does
    one that is quicker to simulate as it is, at so many `outputs`.
    """
    if not values_are_known():
        yield Projection(to_dense(system, stiffness))
        return
    # Both rest on a horizon with two ends.
    for_bases, drop_idle = (x and not system.periodic for x in (for_bases, drop_idle))
    n, own, kind = system.order, None, Subspaces
    affordable = n <= LARGEST_DENSE and fits(STEP_MATRICES * n**2)
    if n <= MODERATE or (affordable and not is_sparse(system)):
        own = to_dense(system, stiffness)
    mild = own is not None and (own.stiffness or 0) <= _STIFF
    mild = mild or (own is not None and outputs > 0 and _is_quick(own, outputs))
    wide = mild and drop_idle and n >= _WIDE
    if own and wide and (smaller := list(without_idle_states(system, own))):
        yield from (*smaller, Projection(own))
        return
    closed_form = is_constant(system) and not for_bases
    if own is not None and n <= MODERATE and (n <= SMALL or closed_form or mild):
        yield Projection(own)
        return
    if own is not None and affordable and not is_sparse(system) and _mostly_rings(own):
        if not for_bases:
            yield Projection(own)
            return
        kind = RingingSubspaces
    rtol = max(rtol, 1e-4) if single_precision() else rtol
    subspaces, found = kind(system, own, rtol, order), False
    for level in range(_LEVELS):
        advance(f"looking for subspace {level + 1}", 0)
        if (candidate := subspaces.projection(level)) is None:
            continue
        if affordable and candidate.dense.dynamics.order > 0.7 * n:
            break
        found = True
        yield candidate
    if affordable or not found:
        yield Projection(own or to_dense(system, stiffness))


def _is_quick(own: Dense, outputs: int) -> bool:
    """A long horizon alone makes a system look stiff, but its projections must stop as
    often as it does. An explicit step costs `n²`, and spans two time constants."""
    stops = own.dynamics.fewest_stops(outputs)
    steps = max(stops, (own.stiffness or 0) / 2)
    return steps * own.dynamics.order**2 <= stops * _LIKE_PROJECTIONS**2


def _mostly_rings(own: Dense) -> bool:
    """Modes that hardly decay stay observable, so no small subspace has six digits."""
    poles: np.ndarray = own.dynamics.poles()
    lasting = np.abs(np.imag(poles)) > LASTING * np.abs(np.real(poles))
    return bool(lasting.mean() > 0.5) and (own.stiffness or 0) > _STIFF


def on_projections(
    candidates: Iterator[Projection],
    evaluate: Callable[[Projection, _Value | None], tuple[_Value, Any]],
) -> tuple[_Value, Any]:
    """A value on ever better projections, and a status that says if it was confirmed.

    `evaluate` gets the value on the projection before, and says whether the two agree.
    The system itself needs no confirming. A projection of a stable system may be
    unstable, so only the last candidate can prove instability.
    """

    def attempt(candidate: Projection, last: Any) -> tuple[Any, float]:
        is_exact = candidate.right is None
        try:
            value, agrees = evaluate(
                candidate, None if isinstance(last, Unstable) else last
            )
        except Unstable as error:
            if is_exact or error.part:
                raise
            return error, np.inf
        return value, 0.0 if is_exact or agrees else np.inf

    value, confirmed = refine(
        next(candidates), attempt, lambda *_: next(candidates, None)
    )
    if isinstance(value, Unstable):
        raise value
    return value, Status.successful if confirmed else Status.unsettled


def settled(
    candidates: Iterator[Projection],
    evaluate: Callable[[Projection], tuple[_Value, Any]],
    agree: Callable[[_Value, _Value], bool],
) -> tuple[_Value, Any]:
    """`on_projections`, for a value that is found afresh on each, with its status."""

    def compared(candidate: Projection, last: tuple | None) -> tuple[tuple, bool]:
        value, status = evaluate(candidate)
        agrees = last is not None and agree(last[0], value)
        return (value, worst(status, candidate.dense.status)), agrees

    (value, status), confirmed = on_projections(candidates, compared)
    return value, worst(status, confirmed)


def close(a: object, b: object, rtol: float) -> bool:
    """Whether two arrays agree, against the largest entry."""
    first, second = np.asarray(a), np.asarray(b)
    rtol = max(rtol, 1e-3) if single_precision() else rtol
    return bool(np.abs(first - second).max() <= rtol * np.abs(second).max())
