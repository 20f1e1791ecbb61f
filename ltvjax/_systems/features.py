"""The signals of a plant from a grid, as functions of its physical parameters."""

import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from .._base.engine import HOST, JAX, our_settings, running_on, to_engine
from .._base.precision import as_array
from .._base.spline import through
from .sampled import Sampled, checked_times

# With so many more knots on each side, a spline is periodic to rounding.
_BEYOND = 28


class Features(eqx.Module):
    """Splines through the signals' `values` on the grid of the `axes`.

    Outside the grid they continue, and the plant says so once they leave its
    `signal_range`. Arrays of parameters are broadcast against each other.
    """

    # For each axis, the share of each grid point as a spline in that parameter.
    shares: tuple[Sampled, ...]
    values: Float[Array, "*grid signals"]
    periods: tuple[tuple[float, float] | None, ...] = eqx.field(static=True)
    axes: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, axes: Sequence[Any], values: Any, periods: Sequence, names: Any = None
    ) -> "Features":
        grid = [
            np.asarray(checked_times(x, f"axes[{k}]"), float)
            for k, x in enumerate(axes)
        ]
        names = [f"parameter {k}" for k in range(len(grid))] if names is None else names
        if isinstance(names, str) or not len(names) == len(periods) == len(grid):
            raise ValueError("Give a name, and a period or None, for each axis.")
        if (
            np.shape(values)[:-1] != tuple(map(len, grid))
            or not np.isfinite(values).all()
        ):
            raise ValueError(
                "The features need a finite value at each point of the grid."
            )
        pairs = list(zip(grid, periods, strict=True))
        return cls(
            tuple(_shares(*pair) for pair in pairs),
            as_array(values),
            tuple(None if p is None else (float(x[0]), float(p)) for x, p in pairs),
            tuple(tuple(x.tolist()) for x in grid),
            tuple(map(str, names)),
        )

    @our_settings()
    def __call__(self, *parameters: Any) -> Float[Array, "*points signals"]:
        if len(parameters) != len(self.shares):
            raise TypeError(
                f"The grid has {len(self.shares)} parameters, not {len(parameters)}."
            )
        signature = ",".join(["()"] * len(parameters)) + "->(k)"

        def at(*point: Array) -> Array:
            return self._at(splines, self.values, point, jnp)

        # A table would hold its end values, and so hide that the grid has been left.
        with running_on(JAX):
            splines = [through(x.ts, x.values) for x in self.shares]
            return jnp.vectorize(at, signature=signature)(*map(as_array, parameters))

    def _at(self, splines: Sequence, values: Any, point: Sequence, xp: Any) -> Any:
        for x, shares, period in zip(point, splines, self.periods, strict=True):
            x = x if period is None else period[0] + (x - period[0]) % period[1]
            values = xp.tensordot(shares(xp.asarray(x)), values, 1)
        return values

    def in_words(self, signals: np.ndarray) -> str:
        """The parameters that come nearest to giving these signals."""
        values = np.asarray(self.values, float)
        nearest = np.unravel_index(
            ((values - signals) ** 2).sum(-1).argmin(), values.shape[:-1]
        )
        start = [axis[k] for axis, k in zip(self.axes, nearest, strict=True)]
        with running_on(HOST):
            splines = [through(*to_engine((x.ts, x.values))) for x in self.shares]
            found = scipy.optimize.least_squares(
                lambda x: self._at(splines, values, x, np) - signals,
                start,
                x_scale=list(map(np.ptp, self.axes)),
            )
        return ", ".join(
            f"{k} = {x:.4g}" for k, x in zip(self.names, found.x, strict=True)
        )


class HeldFeatures:
    """Features as a plant's static part, where no optimiser reaches them."""

    def __init__(self, features: Features):
        self.features = features
        digest = hashlib.sha256(np.asarray(features.values).tobytes()).digest()
        self.key = digest, features.axes, features.periods, features.names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeldFeatures) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _shares(axis: np.ndarray, period: float | None) -> Sampled:
    if len(axis) < 2 or not (np.diff(axis) > 0).all():
        raise ValueError("Each axis needs two or more values, none of them twice.")
    if period is None:
        return Sampled(axis, np.eye(len(axis)), fixed_knots=True)
    if not axis[-1] - axis[0] < period:
        raise ValueError(f"An axis must span less than its period of {period:g}.")
    turns = np.arange(-(count := -(-_BEYOND // len(axis))), count + 2)
    knots = (axis + period * turns[:, None]).ravel()
    return Sampled(knots, np.tile(np.eye(len(axis)), (len(turns), 1)), fixed_knots=True)
