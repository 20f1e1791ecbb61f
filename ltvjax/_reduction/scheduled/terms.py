"""A plant's terms as dense arrays, with `E` solved away and small enough to work on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.linalg import ratio
from ..._base.memory import STEP_MATRICES, require_fit
from ..._base.precision import Array
from ..._cells.grid import subdivide
from ..._projection.paths import MODERATE, SMALL
from ..._projection.subspace import constant_projection
from ..._sampling.reading import Reading
from ..._systems.arrays import dense, on_host
from ..._systems.coefficients import replace
from ..._systems.lpv import LPVSystem, horizon_under, scheduled
from ..._systems.sampled import Sampled

# The subspace keeps singular values down to this share of those that the model drops.
_MARGIN = 1e-3
# The samples of each schedule that the search for a subspace sees.
_SAMPLES = 17
# It also sees so many brief values, if they pass those by this share of their range.
_MOST_BRIEF, _OUTSIDE = 16, 0.1


class Terms(NamedTuple):
    """Each has the fixed term first, and then one for each signal."""

    A: Float[Array, "terms n n"]
    B: Float[Array, "terms n m"]
    C: Float[Array, "terms p n"]

    def projected(self, V: Any, W: Any) -> "Terms":
        return Terms(W.T @ self.A @ V, W.T @ self.B, self.C @ V)


def explicit_terms(
    plant: LPVSystem, schedules: list[Any], order: int, rtol: float
) -> tuple[Terms, Any, Any]:
    """The terms for the state `z`, with `x = right z` and `z = leftᵀ E x`."""
    n, E = plant.order, None if plant.E is None else on_host(plant.E)
    # One subspace for all schedules can lose a slow mode, so a periodic plant is
    # projected only if it is too large otherwise.
    found = (
        n > (MODERATE if plant.periodic else SMALL)
        and plant.steps is None
        and _one_subspace(plant, schedules, order, rtol)
    )
    if found:
        left, right = found
    else:
        require_fit(n, STEP_MATRICES, stepped=plant.steps is not None)
        left, right = np.eye(n) if E is None else np.linalg.inv(dense(E)).T, np.eye(n)

    def stack(terms: list[Any]) -> Any:
        missing = plant.num_signals + 1 - len(terms)
        return np.pad(np.array(terms), [(0, missing), (0, 0), (0, 0)])

    A, B, C = (map(on_host, getattr(plant, name)) for name in "ABC")
    terms = (
        [left.T @ (x @ right) for x in A],
        [left.T @ dense(x) for x in B],
        [x @ right for x in C],
    )
    return Terms(*map(stack, terms)), left, right


def _one_subspace(
    plant: LPVSystem, schedules: list[Any], order: int, rtol: float
) -> tuple[Any, Any] | None:
    """That of one run through all the schedules, which visits what each does."""
    lengths = [np.ptp(horizon_under(plant, signals)) for signals in schedules]
    evenly, finely = zip(*(_seen(plant, signals) for signals in schedules), strict=True)
    legs = list(zip(evenly, lengths, strict=True))
    if brief := _overlooked(np.concatenate(evenly), np.concatenate(finely)):
        # Each is held for a while, and what it stirs up is then carried along.
        held = [(np.array([p, p]), np.mean(lengths) / len(brief)) for p in brief]
        legs += [*held, legs[0]]
    edges = np.cumsum([0, *(length for _, length in legs)])
    edges *= np.mean(lengths) / edges[-1]
    times = [
        np.linspace(edges[k], edges[k + 1], len(x)) for k, (x, _) in enumerate(legs)
    ]
    run = Sampled(np.concatenate(times), np.concatenate([x for x, _ in legs]), "linear")
    whole: Any = scheduled(replace(plant, t0=0.0, t1=float(edges[-1])), run)
    found = constant_projection(whole, _MARGIN * rtol, order)
    if found is None or found.left is None or found.right is None:
        return None
    return np.asarray(found.left(0.0), float), np.asarray(found.right(0.0), float)


def _seen(plant: LPVSystem, signals: Any) -> tuple[np.ndarray, np.ndarray]:
    """A schedule at a few even times, and in every piece that reading it finds."""
    if not callable(signals):
        return np.tile(signals, (_SAMPLES, 1)), np.atleast_2d(signals)
    t0, t1 = horizon_under(plant, signals)
    table = (reading := Reading(t0, t1)).table(signals, "The schedule")
    seams = np.unique(np.concatenate([[t0, t1], *reading.seams]).clip(t0, t1))
    times = np.linspace(t0, t1, _SAMPLES), subdivide(seams, 4)
    evenly, finely = (table(x[:, None]).reshape(len(x), -1) for x in times)
    return evenly, finely


def _overlooked(evenly: np.ndarray, finely: np.ndarray) -> list[np.ndarray]:
    """The values that lie furthest outside the range of those at the even times."""
    low, high, found = evenly.min(axis=0), evenly.max(axis=0), []
    while len(found) < _MOST_BRIEF:
        beyond = ratio(np.maximum(low - finely, finely - high), np.ptp(finely, axis=0))
        if not beyond.max() > _OUTSIDE:
            break
        found.append(p := finely[beyond.max(axis=1).argmax()])
        low, high = np.minimum(low, p), np.maximum(high, p)
    return found
