"""Errors against the best known ones, and against an independent quadrature."""

from collections.abc import Iterator
from functools import partial

import ltvjax as ltv

from . import frozen, lasting, models, reference
from .harness import HAVE_DATA, write_table

# For each order, the limits of balanced truncation and of 40 sweeps on fine grids.
KNOWN = {
    "example1": {1: (2.1109e-3, 2.1109e-3)},
    "heat": {
        1: (0.15007, 0.14959),
        2: (0.019779, 0.019534),
        4: (4.457e-4, 4.228e-4),
        6: (1.820e-5, 1.723e-5),
    },
    "chain": {2: (0.42292, 0.38632), 4: (0.22937, 0.22262), 8: (0.080584, 0.078045)},
    "handover": {1: (0.4403, 0.4251)},
    "building": {10: (9.294e-3, 8.301e-3)},
    "turbine": {
        4: (0.23872, 0.20675),
        8: (0.098740, 0.067942),
        12: (0.014959, 0.00975),
    },
    "rail": {10: (0.05059, 0.03088), 20: (2.073e-3, 1.816e-3)},
    "rotor": {12: (0.2264, 0.2143)},
}
REAL = {
    "building": lambda: models.slicot("building", 1.0),
    "turbine": models.turbine,
    "rail": lambda: models.sprayed_rail(109),
    "rotor": lasting.run_up,
}
# No quadrature of an impulse response resolves the rotor's ringing.
JUDGES = {"rotor": partial(frozen.h2_error, cells=4000)}


def rows() -> Iterator[list[str]]:
    for name, orders in KNOWN.items():
        if name in REAL and not HAVE_DATA:
            continue
        system = (REAL.get(name) or getattr(ltv.examples, name))()
        judge = JUDGES.get(name, partial(reference.h2_error, panels=80))
        for order, (truncation, best) in orders.items():
            result = ltv.reduce(system, order)
            start, error = result.history.error[0] / result.norm, result.relative_error
            true = judge(system, result.rom)
            yield [
                f"{name}, {order}",
                f"{start:.4g} ({start / truncation:.3f})",
                f"{error:.4g} ({error / best:.3f})",
                f"{1 - error / start:.0%}",
                f"{result.lower_bound / result.norm:.3g}",
                f"{abs(result.error / true - 1):.0e}",
            ]


def main() -> None:
    header = ["model, order", "balanced truncation", "TSIA", "gain", "lower bound"]
    write_table("accuracy", [*header, "gap to quadrature"], rows())
