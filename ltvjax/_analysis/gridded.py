"""A plant that is affine in features of its parameters, from a grid of linearisations.

Source: Kwiatkowski and Werner, "PCA-based parameter set mappings for LPV models with
fewer parameters and less overbounding", 2008.
"""

import bisect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._base.calls import public
from .._base.precision import epsilon, has_tracer
from .._base.results import AccuracyWarning
from .._h2.norms import h2_error, h2_norm
from .._systems.arrays import dense, finite_matrix, require_real, whole_number
from .._systems.base import System, means_zero
from .._systems.features import Features
from .._systems.lpv import LPVSystem, with_features
from .._systems.sampled import Sampled, checked_times

# An entry this far below the largest of its row and of its column is taken for noise.
_NOISE = 1e-6
# The grid points at which responses are compared.
_TRIED = 8


@public("Finding the features")
def lpv_from_grid(
    axes: Sequence[Any],
    A: Any,
    B: Any,
    C: Any,
    D: Any = None,
    *,
    signals: int | None = None,
    rtol: float = 1e-3,
    periods: Sequence[float | None] | None = None,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **horizon: Any,
) -> tuple[LPVSystem, Features]:
    """An `LPVSystem`, and the `features(*parameters)` that are its signals.

    Pick it for a plant that is not affine in its physical parameters. The terms are the
    principal components of the matrices over the grid, with each entry scaled by its
    own size, since real models span many decades. Check the plant with `h2_error`.

    Example:
        >>> speeds = np.linspace(1, 3, 9)
        >>> plant, features = ltv.lpv_from_grid(
        ...     [speeds], -speeds[:, None, None] ** 2, [[1.0]], [[1.0]], t0=0, t1=1
        ... )
        >>> plant.along(lambda t: features(1 + t)).order
        1

    Args:
        axes: For each parameter, its increasing values.
        A: The matrices, with the grid's axes first; or one matrix that does not vary.
        B: Likewise.
        C: Likewise.
        D: Likewise, and zero by default.
        signals: How many features to keep.
        rtol: Without `signals`: the root-mean-square share that the features may leave
            out, both of the scaled entries and of the responses at points of the grid.
        periods: For each parameter its period, as of an angle, or `None`.
        names: For each parameter its name, for warnings and files.
        progress: As for `reduce`.
        **horizon: `t0` and `t1`, or `steps` and `dt`, `E` and `periodic`, as
            for `LPVSystem`.
    """
    grid = [
        np.asarray(checked_times(axis, f"axes[{k}]"), float)
        for k, axis in enumerate(axes)
    ]
    shape, periods = (
        tuple(map(len, grid)),
        [None] * len(grid) if periods is None else periods,
    )
    if len(periods) != len(grid) or not grid:
        raise ValueError("Give one or more axes, and a period or None for each.")
    given = dict(A=A, B=B, C=C) | ({} if means_zero(D) else dict(D=D))
    stacks = {name: _stack(value, name, shape) for name, value in given.items()}
    varying = {name: x for name, x in stacks.items() if len(x) > 1}
    components, needed = _principal_components(
        list(varying.values()), rtol, int(np.prod(shape))
    )
    if signals is None:
        signals = _enough_for_the_response(stacks, components, needed, rtol, horizon)
    if not 0 <= whole_number(signals, "signals") <= (rank := components.shape[1]):
        raise ValueError(
            f"The matrices vary in {rank} ways, so signals can't be {signals}."
        )
    features = components[:, :signals]
    terms = {name: list(x) for name, x in _terms(stacks, features).items()}
    found = Features.of(grid, values := features.reshape(*shape, -1), periods, names)
    reached = _between_points(values, grid, periods, found.shares)
    return with_features(
        LPVSystem(**terms, signal_range=reached, **horizon), found
    ), found


def _between_points(
    values: np.ndarray,
    grid: list[np.ndarray],
    periods: Sequence,
    splines: tuple[Sampled, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """The least and largest features over the grid's box, where splines overshoot."""
    for axis, period, shares in zip(grid, periods, splines, strict=True):
        edges = axis if period is None else np.append(axis, axis[0] + period)
        points = np.interp(
            np.arange(3 * len(edges) - 2) / 3, np.arange(len(edges)), edges
        )
        values = np.moveaxis(np.tensordot(shares(points), values, 1), 0, -2)
    flat = values.reshape(np.prod(values.shape[:-1]), -1)
    return flat.min(axis=0), flat.max(axis=0)


def _stack(
    value: object, name: str, shape: tuple[int, ...]
) -> Float[np.ndarray, "points i j"]:
    if has_tracer(value):
        raise TypeError(
            "lpv_from_grid needs known matrices: call it outside jit and grad."
        )
    require_real(matrices := np.asarray(dense(finite_matrix(value, name))), name)
    if matrices.ndim < 2 or matrices.shape[:-2] not in ((), shape):
        raise ValueError(
            f"{name} has shape {matrices.shape}, but must be a matrix, or have the "
            f"grid's axes {shape} first. np.moveaxis puts MATLAB's there."
        )
    return matrices.reshape(-1, *matrices.shape[-2:]).astype(float)


def _principal_components(
    stacks: list[np.ndarray], rtol: float, points: int
) -> tuple[Float[np.ndarray, "points rank"], int]:
    """Each with unit power, and how many the entries need. All matrices count alike."""
    if not rtol > 0:
        raise ValueError(f"rtol must be a positive number, not {rtol}.")
    columns = [np.zeros((points, 0))]
    for stack in stacks:
        sizes = np.abs(stack).max(axis=0)
        floor = _NOISE * np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
        scaled = (stack / np.where(sizes > 0, np.maximum(sizes, floor), 1)).reshape(
            points, -1
        )
        columns.append((scaled - scaled.mean(axis=0)) / (np.linalg.norm(scaled) or 1))
    left, sigma, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    rank = int((sigma > 100 * epsilon()).sum())
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2))
    return left[:, :rank] * points**0.5, min(int((tails > rtol).sum()), rank)


def _terms(
    stacks: dict[str, np.ndarray], features: np.ndarray
) -> dict[str, np.ndarray]:
    """The features have mean zero and are orthogonal, so least squares is a product."""
    dual = np.c_[np.ones(len(features)), features]
    dual /= (dual**2).sum(axis=0)
    return {
        k: np.tensordot(dual.T, x, 1) if len(x) > 1 else x for k, x in stacks.items()
    }


def _enough_for_the_response(
    stacks: dict[str, np.ndarray],
    components: np.ndarray,
    least: int,
    rtol: float,
    horizon: dict,
) -> int:
    """The fewest features, from `least` on, that keep frozen responses to `rtol`.

    A change that is small beside a matrix's entries can still move its slow modes.
    """
    (points, rank), terms = components.shape, _terms(stacks, components)
    # Those that the next features matter most for, and others spread over the grid.
    worst = np.abs(components[:, least : least + _TRIED // 2]).argmax(axis=0)
    tried = np.union1d(worst, np.linspace(0, points - 1, _TRIED // 2).astype(int))

    def at_grid_points(count: int) -> Iterator[System]:
        plant = LPVSystem(
            **{k: x[: count + 1] for k, x in terms.items() if k != "D"}, **span
        )
        return (plant.along(components[k, : plant.num_signals]) for k in tried)

    def is_enough(count: int) -> bool:
        pairs = zip(true, at_grid_points(count), norms, strict=True)
        errors = [
            h2_error(a, b, throw=False) / size
            for a, b, size in pairs
            if 0 < size < np.inf
        ]
        return bool(np.sum(np.square(errors)) <= len(errors) * rtol**2)

    if least == rank:
        return rank
    horizon = horizon | {"periodic": False}
    span = (
        horizon
        if {"t1", "steps"} & horizon.keys()
        else horizon | _settling(terms["A"][0], horizon.get("E"))
    )
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        true = list(at_grid_points(rank))
        norms = [float(h2_norm(system, throw=False)) for system in true]
        return (
            least
            if is_enough(least)
            else bisect.bisect_left(range(rank), True, least + 1, key=is_enough)
        )


def _settling(A: np.ndarray, E: Any) -> dict[str, Any]:
    """For a plant with no horizon, a few times its slowest time scale."""
    rates = np.abs(scipy.linalg.eigvals(A, None if E is None else dense(E)))
    moving = rates[rates > epsilon() ** 0.5 * rates.max()]
    return dict(t0=0.0, t1=4 / moving.min() if len(moving) else 1.0)
