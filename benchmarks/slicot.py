"""The SLICOT models reduced to time-varying ones, with their errors checked."""

from collections.abc import Iterator

import ltvjax as ltv

from . import models, reference
from .harness import HAVE_DATA, write_table


def rows() -> Iterator[list[str]]:
    for name in ("CDplayer", "iss", "beam"):
        system = models.slicot(name, models.SHORT_HORIZONS[name])
        result = ltv.reduce(system, 10)
        quadrature = reference.h2_error(system, result.rom, panels=80, rtol=1e-7)
        gap = abs(result.error / quadrature - 1)
        yield [name, str(system.order), str(len(result.ts) // 3), f"{gap:.0e}"]


def main() -> None:
    if HAVE_DATA:
        write_table("slicot", ["model", "states", "cells", "gap to quadrature"], rows())
