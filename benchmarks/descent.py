"""Error against time for TSIA, L-BFGS and Adam."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import optax

import ltvjax as ltv

from .accuracy import KNOWN
from .harness import timed, write_table


def descents() -> Iterator[list[str]]:
    methods = {
        "TSIA": ltv.TSIA(),
        "L-BFGS": ltv.GradientDescent(),
        "Adam": ltv.GradientDescent(optax.adam(0.03)),
    }
    for name, order in (("chain", 2), ("chain", 4), ("heat", 2)):
        system = getattr(ltv.examples, name)()
        for label, method in methods.items():
            result, warm, _ = timed(
                partial(ltv.reduce, system, order, method=method), 1
            )
            errors = np.minimum.accumulate(result.history.error / result.norm)
            errors /= KNOWN[name][order][1]
            along = [
                f"{errors[round(s * (len(errors) - 1))]:.3f}" for s in (0, 0.1, 0.3, 1)
            ]
            yield [
                f"{name}, {order}",
                label,
                str(len(errors) - 1),
                f"{warm:.2f}",
                *along,
            ]


def main() -> None:
    header = [
        "model, order",
        "method",
        "steps",
        "warm (s)",
        "start",
        "10 %",
        "30 %",
        "end",
    ]
    write_table("descent", header, descents())
