"""On a long horizon, the finite-horizon figures beside the classical ones."""

from collections.abc import Iterator

import numpy as np
import scipy.io
from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor

import ltvjax as ltv

from . import models
from .harness import HAVE_DATA, write_table

LENGTH, ORDER = 1e6, 10


def rows() -> Iterator[list[str]]:
    for name in models.SHORT_HORIZONS:
        system = models.slicot(name, LENGTH)
        model = ltv.to_pymor(system)
        stored = scipy.io.loadmat(models.DATA / "slicot" / f"{name}.mat")["hsv"]
        found = ltv.hankel_singular_values(system, [LENGTH / 2])[0]
        error = ltv.reduce(system, ORDER, method=ltv.TimeLimitedBT()).error
        ratios = (
            found[:10] / np.sort(stored.ravel())[::-1][:10],
            ltv.h2_norm(system) ** 2 / LENGTH / model.h2_norm() ** 2,
            error / LENGTH**0.5 / (model - BTReductor(model).reduce(ORDER)).h2_norm(),
        )
        yield [name, *(f"{np.abs(ratio - 1).max():.0e}" for ratio in ratios)]


def main() -> None:
    if HAVE_DATA:
        set_log_levels({"pymor": "ERROR"})
        header = ["model", "singular values", "squared norm", "error of truncation"]
        write_table("long_horizon", header, rows())
