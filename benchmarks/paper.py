"""The paper's numerical examples: each number and figure, beside the paper's."""

from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import ltvjax as ltv

from .harness import DOCS, write_table

# DerAr, DerBr, DerCr and the relative step error at some iterations, as published.
TABLE_1 = {
    1: (1.54, 1.02, 1.03, 1.33),
    2: (1.48, 1.02, 1.04, 1.31),
    3: (1.48, 0.99, 1.03, 2),
    4: (3.37, 1.06, 1.09, 1.38),
    5: (0.63, 1.04, 1.09, 0.41),
    6: (0.42, 1.04, 1.10, 0.40),
}
TABLE_2 = {
    1: {
        3: (0.73, 0.76, 1.43, 0.53),
        6: (0.43, 0.76, 1.60, 0.35),
        9: (0.22, 0.76, 1.68, 0.28),
        12: (0.09, 0.75, 1.60, 0.24),
        15: (0.03, 0.75, 1.60, 0.22),
    },
    2: {
        1: (2.51, 0.32, 1, 0.84),
        2: (2.10, 0.13, 1, 0.96),
        3: (1.05, 0.11, 0.79, 0.83),
    },
}
# The peaks of the three derivatives and the step error of balanced truncation.
STARTS = {
    ("Example 1", 1): (7.56, 136.95, 147.09, 0.35),
    ("Example 2", 1): (3937.9, 918.7, 748.8, 220.9),
    ("Example 2", 2): (29.0, 317.2, 3.21e-13, 2.8),
}
SYSTEMS = {"Example 1": ltv.examples.example1, "Example 2": ltv.examples.missile}
TITLES = {"Example 1": "Example 1", "Example 2": "Stand-in for Example 2"}


def step_error(system: ltv.LTVSystem, rom: ltv.LTVSystem) -> float:
    ts, step = np.linspace(system.t0, system.t1, 2001), np.ones(system.num_inputs)
    gap = np.asarray(ltv.simulate(system, step, ts) - ltv.simulate(rom, step, ts))
    return float(np.sqrt(np.trapezoid(np.sum(gap**2, axis=1), ts)))


def _joined(values: Any) -> str:
    return " / ".join(f"{value:.3g}" for value in values)


def _at(result: ltv.Reduction, step: int) -> str:
    history = result.history
    if step >= len(history.error):
        return "stopped"
    figures = (
        history.DerAr,
        history.DerBr,
        history.DerCr,
        history.error / history.error[0],
    )
    return _joined(each[step] for each in figures)


def _save(axes: Any, name: str, title: str) -> None:
    figure = np.ravel(axes)[0].figure
    figure.suptitle(title)
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=80)
    plt.close(figure)


def starts() -> Iterator[list[str]]:
    for (name, order), published in STARTS.items():
        system = SYSTEMS[name]()
        start = ltv.reduce(system, order, method=ltv.BalancedTruncation()).rom
        final = ltv.reduce(system, order).rom
        derivatives = ltv.functional_derivatives(
            system, start, np.linspace(0, system.t1, 201)
        )
        peaks = [np.linalg.norm(each, 2, axis=(1, 2)).max() for each in derivatives]
        errors = [step_error(system, rom) for rom in (start, final)]
        last = (TABLE_1 if name == "Example 1" else TABLE_2[order]).values()
        theirs = published[3], published[3] * list(last)[-1][3]
        label = f"{TITLES[name]}, order {order}"
        yield [label, *map(_joined, (published[:3], peaks, theirs, errors))]

        axes = ltv.plot.responses(system, final)
        ts, step = np.linspace(0, system.t1, 401), np.ones(system.num_inputs)
        gap = ltv.simulate(system, step, ts) - ltv.simulate(start, step, ts)
        axes[1].plot(ts, gap, "C1:")
        axes[1].legend(["TSIA", "balanced truncation"], fontsize="small")
        _save(axes, f"example{name[-1]}_order{order}", label)


def iterations() -> Iterator[list[str]]:
    for name, order in STARTS:
        published = TABLE_1 if name == "Example 1" else TABLE_2[order]
        methods = (
            ltv.TSIA(each, max_steps=max(published)) for each in ("paper", "printed")
        )
        runs = [ltv.reduce(SYSTEMS[name](), order, method=method) for method in methods]
        for step, figures in published.items():
            label = f"{TITLES[name]}, order {order}"
            yield [
                label,
                str(step),
                _joined(figures),
                *(_at(run, step) for run in runs),
            ]


def main() -> None:
    for name, build in SYSTEMS.items():
        axes = ltv.plot.hankel_singular_values(build())
        _save(axes, f"example{name[-1]}_singular_values", TITLES[name])
    header = ["peaks, paper", "peaks, ours", "step errors, paper", "step errors, ours"]
    write_table("starts", ["model", *header], starts(), "paper")
    header = ["model", "iteration", "paper", "ours, normalised", "ours, as printed"]
    write_table("iterations", header, iterations(), "paper")

    system, axes = ltv.examples.example1(), None
    poor = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=2)
    for label, method, initial in (
        (
            "as printed, from balanced truncation",
            ltv.TSIA("printed", max_steps=10),
            None,
        ),
        ("normalised, from a poor start", ltv.TSIA("paper"), poor),
        ("sweeps, from a poor start", ltv.TSIA(), poor),
    ):
        result = ltv.reduce(system, 1, method=method, initial=initial)
        axes = ltv.plot.convergence(result, label=label, ax=axes)
    _save(axes, "example1_convergence", "Example 1, order 1")
