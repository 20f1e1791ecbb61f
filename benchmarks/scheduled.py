"""One model for every schedule, beside a frozen one and beside pyMOR."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import ltvjax as ltv

from . import models
from .harness import HAVE_DATA, in_new_process, peak_gibibytes, seconds, write_table

PLANTS = {
    "springs": (models.springs, 0.3, 1.7),
    "rail 109": (partial(models.rail_plant, 109), 1.0, 10.0),
    "rail 1,357": (partial(models.rail_plant, 1357), 1.0, 10.0),
}


def pooled_errors(plant, roms, schedules) -> list[float]:
    systems = [plant.along(p) for p in schedules]
    norm = np.linalg.norm([ltv.h2_norm(system) for system in systems])
    errors = [
        [ltv.h2_error(x, rom.along(p)) for x, p in zip(systems, schedules, strict=True)]
        for rom in roms
    ]
    return np.linalg.norm(errors, axis=1) / norm


def projected(plant, V, W) -> ltv.LPVSystem:
    """On constant bases, where `Wᵀ E V` need not be the identity."""
    E = V if plant.E is None else plant.E @ V
    A, B, C = (
        [W.T @ (x @ V) for x in plant.A],
        [W.T @ x for x in plant.B],
        [x @ V for x in plant.C],
    )
    return ltv.LPVSystem(A, B, C, E=W.T @ E, t0=plant.t0, t1=plant.t1)


def frozen(plant, centre, order: int) -> ltv.LPVSystem:
    """On the bases of balanced truncation at one value of the signals."""
    result = ltv.reduce(plant.along(centre), order, method=ltv.TimeLimitedBT())
    return projected(plant, result.V(0.0), result.W(0.0))


def row(name: str, order: int) -> list[str]:
    build, low, high = PLANTS[name]
    plant = build()
    fitted, unseen = (
        [models.wandering(first + k, plant, low, high) for k in range(8)]
        for first in (0, 100)
    )
    result, time = seconds(
        partial(ltv.reduce, plant, order, schedules=fitted, validation=unseen)
    )
    peak = peak_gibibytes()
    plain = seconds(
        partial(
            ltv.reduce,
            plant.along(models.wandering(8, plant, low, high)),
            order,
            throw=False,
        )
    )[1]
    still = frozen(plant, np.full(plant.num_signals, (low + high) / 2), order)
    theirs, ours = pooled_errors(plant, [still, result.rom], unseen)
    return [
        f"{name}, {order}",
        f"{theirs:.4f}",
        f"{result.relative_error:.4f}",
        f"{result.validation_error:.4f}",
        f"{abs(result.validation_error / ours - 1):.0e}",
        f"{time:.0f}",
        f"{time / 8 / plain:.1f}",
        f"{peak:.1f}",
    ]


def by_pymor(plant, samples, order: int) -> ltv.LPVSystem:
    """Balanced truncation at each sample, with the bases merged and cut to `order`."""
    from pymor.core.logger import set_log_levels
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    reductors = [BTReductor(ltv.to_pymor(plant.along(p))) for p in samples]
    for reductor in reductors:
        reductor.reduce(order)
    V, W = (
        np.hstack([getattr(x, name).to_numpy() for x in reductors]) for name in "VW"
    )
    return projected(
        plant, *(np.linalg.svd(x, full_matrices=False)[0][:, :order] for x in (V, W))
    )


def on_constants() -> Iterator[list[str]]:
    for name, order in [("springs", 8)] + [("rail 109", 10)] * HAVE_DATA:
        build, low, high = PLANTS[name]
        plant = build()
        fitted, unseen = np.random.default_rng(0).uniform(
            low, high, (2, 16, plant.num_signals)
        )
        theirs, their_time = seconds(partial(by_pymor, plant, fitted, order))
        ours, our_time = seconds(partial(ltv.reduce, plant, order, schedules=fitted))
        # Unseen points may lie outside the range of those that were drawn first.
        rom = ltv.LPVSystem(
            ours.rom.A, ours.rom.B, ours.rom.C, t0=plant.t0, t1=plant.t1
        )
        errors = pooled_errors(plant, [theirs, rom], unseen)
        yield [
            f"{name}, {order}",
            f"{errors[0]:.3g}",
            f"{their_time:.1f}",
            f"{errors[1]:.3g}",
            f"{our_time:.1f}",
        ]


def main() -> None:
    cases = [("springs", 4), ("springs", 8)] + [
        ("rail 109", 10),
        ("rail 1,357", 10),
    ] * HAVE_DATA
    header = [
        "plant, order",
        "frozen",
        "fitted",
        "unseen",
        "gap to `h2_error`",
        "first call (s)",
    ]
    rows = (in_new_process(row, *case) for case in cases)
    write_table(
        "scheduled", [*header, "plain reductions a schedule", "peak (GiB)"], rows
    )
    header = ["plant, order", "pyMOR", "its time (s)", "ours", "our time (s)"]
    write_table("parametric", header, on_constants())
