"""What all figures share: their axes, times, labels and legends."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.precision import Times
from .._systems.base import System
from .._systems.discrete import DiscreteSystem

MOST_LINES = 6
# Matplotlib leaves a label that starts with "_" out of a legend. This goes before one.
SHOWN = "\N{ZERO WIDTH SPACE}"


def axes_for(ax: Any, rows: int = 1) -> Any:
    if ax is None:
        size = (6.4, 1.8 + 1.7 * rows)
        return plt.subplots(rows, sharex=True, figsize=size, layout="constrained")[1]
    if np.size(ax) != rows:
        raise ValueError(f"This figure needs {rows} axes, but ax holds {np.size(ax)}.")
    return ax


def plot_times(system: System, ts: Times | None, count: int) -> np.ndarray:
    """For a discrete system, step numbers: all, or some if there are many more."""
    if ts is not None:
        return np.asarray(ts)
    if not isinstance(system, DiscreteSystem):
        return np.linspace(system.t0, system.t1, count)
    return np.unique(np.linspace(0, system.steps - 1, 2 * count).round()).astype(int)


def time_label(system: System) -> str:
    return "step $k$" if isinstance(system, DiscreteSystem) else "time $t$"


def labelled(ax: Axes, **labels: str) -> Axes:
    """A legend goes in a strip of its own above the curves, which it must not cover."""
    ax.set(**labels)
    ax.grid(alpha=0.3)
    lines, names = ax.get_legend_handles_labels()
    if entries := len(lines):
        width = sum(len(name) for name in names if not name.startswith("$"))
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(entries, 8) if width < 60 else 1,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.4,
        )
        for text in legend.get_texts():
            text.set_text(text.get_text().removeprefix(SHOWN))
    return ax


def port_names(given: Sequence[str] | None, count: int, letter: str) -> list[str]:
    """By default they are counted from zero, as in `system[outputs, inputs]`."""
    if given is None:
        return [f"${letter}_{{{k}}}$" for k in range(count)]
    if isinstance(given, str) or len(given) != count:
        raise ValueError(f"There must be {count} names, one for each port: {given!r}.")
    return [str(name).replace("$", r"\$") for name in given]
