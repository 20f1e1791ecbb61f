"""Constant benchmarks on a short horizon, beside pyMOR's infinite-horizon methods."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

import ltvjax as ltv

from . import models
from .harness import HAVE_DATA, seconds, timed, write_table

ORDER = 10
METHODS = {
    "TL-BT": ltv.TimeLimitedBT(),
    "TL-TSIA": ltv.TimeLimitedTSIA(),
    "constant descent": ltv.GradientDescent(constant=True),
    "time-varying TSIA": ltv.TSIA(),
}


def _residual(system: ltv.LTVSystem, rom: ltv.LTVSystem) -> float:
    residuals = ltv.optimality_residuals(system, rom)
    return float(np.linalg.norm(np.concatenate([np.ravel(each) for each in residuals])))


def rows() -> Iterator[list[str]]:
    for name, length in models.SHORT_HORIZONS.items():
        system = models.slicot(name, length)
        roms = {}
        for label, reductor in (("pyMOR BT", BTReductor), ("pyMOR IRKA", IRKAReductor)):
            model, time = seconds(partial(reductor(ltv.to_pymor(system)).reduce, ORDER))
            roms[label] = ltv.from_pymor(model, t0=0, t1=length), time, None
        for label, method in METHODS.items():
            result, time, _ = timed(
                partial(ltv.reduce, system, ORDER, method=method), 1
            )
            roms[label] = result.rom, time, result.error
        norm, lti_norm = ltv.h2_norm(system), ltv.lti_h2_norm(system)
        unit = _residual(system, roms["TL-BT"][0])
        for label, (rom, time, error) in roms.items():
            lti = residual = ""
            if not isinstance(rom.A, ltv.Sampled):
                lti = f"{ltv.lti_h2_error(system, rom) / lti_norm:.3e}"
            if label in METHODS and lti:
                residual = f"{_residual(system, rom) / unit:.0e}"
            error = ltv.h2_error(system, rom) if error is None else error
            yield [name, label, f"{error / norm:.3e}", lti, residual, f"{time:.2f}"]


def main() -> None:
    if HAVE_DATA:
        set_log_levels({"pymor": "ERROR"})
        header = [
            "model",
            "method",
            "relative error",
            "LTI error",
            "residual",
            "warm (s)",
        ]
        write_table("constant", header, rows())
