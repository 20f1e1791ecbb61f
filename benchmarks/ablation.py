"""What each mechanism of a time-varying reduction buys, found by switching it off."""

import time
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np

import ltvjax as ltv
from ltvjax._reduction import sequence_reducer
from ltvjax._reduction.varying import (
    damping,
    judging,
    plan,
    polish,
    refinement,
    smoothing,
)
from ltvjax._sequences import balancing, sweeps

from . import campaign
from .hard_models import carousel, stiff_mixture
from .harness import write_table

# The first seeds of the campaign, and those that have shown a fault.
SEEDS = (*range(20), 74, 132, 351, 384, 512, 582, 634, 962)
GRIDS = sequence_reducer.SequenceReducer


def _no_transport(stretch):
    return 0 * stretch + np.eye(stretch.shape[-1])


def _first_gauge(**changes: float) -> tuple:
    return plan, "MIXED", smoothing.MIXED._replace(**changes)


# For each mechanism, the owner of a name, the name, and the value that switches it off.
SWITCHES = {
    "more starts": (balancing, "SPARE", 0),
    "perturbed first half-sweep": (sweeps, "_PERTURBATIONS", (1e-300, 1e-300)),
    "weak directions held": _first_gauge(weak=0.0),
    "parallel transport": (smoothing, "_transport", _no_transport),
    "relaxed gauge": _first_gauge(relaxation=1e-300),
    "all directions mixed at first": _first_gauge(**smoothing.GRADED._asdict()),
    "graded mixing on finer grids": (refinement, "GRADED", smoothing.MIXED),
    "finer first grid for small errors": (refinement, "_SMALL_ERROR", 0.0),
    "finer grid on a jumping subspace": (refinement, "_JUMPING", np.inf),
    "cells where the bases turn": (
        refinement,
        "_turning",
        lambda x: np.ones(len(x.V) - 1),
    ),
    "momentum TSIA for fast modes": (
        sequence_reducer,
        "polished",
        lambda last, *_: (last, True),
    ),
    "its momentum": (polish, "_MOMENTUM", 0.0),
    "its brakes": (polish, "_ROUGH", np.inf),
    "its shared steps": (polish, "_SHARED", 0.0),
    "its damped starts": (damping, "_MOSTLY_FAST", np.inf),
    "measuring between samples": (judging, "resolving", lambda parts, nodes: nodes),
    "second fit, measured in full": (
        GRIDS,
        "_refitted",
        lambda self, rough, order: rough,
    ),
}


def cases() -> dict[str, tuple]:
    examples = ltv.examples
    found = {
        "example1": (examples.example1(), 1),
        "heat, 4": (examples.heat(), 4),
        "heat, 6": (examples.heat(), 6),
        "chain": (examples.chain(), 4),
        "handover": (examples.handover(), 1),
        "missile": (examples.missile(), 3),
        "stiff mixture": (stiff_mixture(), 4),
        "carousel": (carousel(8, 8, 0.05), 5),
    }
    for seed in SEEDS:
        parts, order = campaign.draw(seed)
        found[f"seed {seed}"] = ltv.LTVSystem(**parts), order
    return found


def run(models: dict[str, tuple]) -> np.ndarray:
    """For each model its relative error, the time, and whether it was flagged."""
    rows = []
    for system, order in models.values():
        start = time.process_time()
        result = ltv.reduce(system, order, throw=False)
        error = max(np.nan_to_num(result.relative_error, nan=np.inf), campaign.FLOOR)
        rows.append(
            [
                error,
                time.process_time() - start,
                result.result != ltv.RESULTS.successful,
            ]
        )
    return np.array(rows, float).T


def rows() -> Iterator[list[str]]:
    models = cases()
    run(models)
    errors, times, flagged = run(models)
    for name, switch in SWITCHES.items():
        with patch.object(*switch):
            without = run(models)
        changes, slower = without[0] / errors - 1, without[1] / times
        yield [
            name,
            f"{changes.max():+.1%}" if changes.max() < 10 else "over tenfold",
            list(models)[changes.argmax()] if changes.max() > 5e-4 else "",
            f"{slower[times > 0.3].max():.2f}",
            f"{without[1].sum() / times.sum():.2f}",
            f"{without[2].sum() - flagged.sum():+.0f}",
        ]


def main() -> None:
    header = [
        "switched off",
        "error, at worst",
        "on",
        "time, at worst (×)",
        "in all (×)",
        "flagged",
    ]
    write_table("ablation", header, rows(), page="theory")
