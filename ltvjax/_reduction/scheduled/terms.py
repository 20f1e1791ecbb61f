"""A plant's terms as dense arrays, with `E` solved away and small enough to work on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.memory import STEP_MATRICES, require_fit
from ..._base.precision import Array
from ..._projection.paths import SMALL
from ..._projection.subspace import constant_projection
from ..._sampling.reading import reader
from ..._systems.arrays import dense, on_host
from ..._systems.coefficients import replace
from ..._systems.lpv import LPVSystem, horizon_under, scheduled
from ..._systems.sampled import Sampled

# The subspace keeps singular values down to this share of those that the model drops.
_MARGIN = 1e-3
# The samples of each schedule that the search for a subspace sees.
_SAMPLES = 17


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
    found = (
        n > SMALL
        and plant.steps is None
        and _one_subspace(plant, schedules, order, rtol)
    )
    if found:
        left, right = found
    else:
        require_fit(n, STEP_MATRICES)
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
    times, values, start = [], [], 0.0
    for signals in schedules:
        t0, t1 = horizon_under(plant, signals)
        shares = np.linspace(0, 1, _SAMPLES)
        seen = (
            reader(signals)(t0 + (t1 - t0) * shares)
            if callable(signals)
            else np.tile(signals, (_SAMPLES, 1))
        )
        times.append(start + (t1 - t0) * shares / len(schedules))
        values.append(seen.reshape(_SAMPLES, -1))
        start = times[-1][-1]
    run = Sampled(np.concatenate(times), np.concatenate(values), "linear")
    whole: Any = scheduled(replace(plant, t0=0.0, t1=start), run)
    found = constant_projection(whole, _MARGIN * rtol, order)
    if found is None or found.left is None or found.right is None:
        return None
    return np.asarray(found.left(0.0), float), np.asarray(found.right(0.0), float)
