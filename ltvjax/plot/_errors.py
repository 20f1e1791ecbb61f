"""Figures of a reduction's errors: by order, iteration, schedule and channel."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from .._analysis.hankel import lower_bounds
from .._base.calls import public
from .._reduction.result import Reduction
from .._systems.base import System
from ._axes import MOST_LINES, axes_for, labelled, port_names


@public("Drawing the errors and bounds")
def error_by_order(
    system: System,
    reductions: Iterable[Reduction],
    *,
    ax: Axes | None = None,
    progress: bool | None = None,
) -> Axes:
    """The relative errors of some reductions, above the bound that no model beats."""
    axes, results = axes_for(ax), sorted(reductions, key=lambda each: each.rom.order)
    if not results:
        raise ValueError("There are no reductions to draw.")
    orders = [each.rom.order for each in results]
    bounds = lower_bounds(system)[1 : orders[-1] + 5] / (float(results[0].norm) or 1)
    for each in results:
        if each.rom.order <= len(bounds):
            own = float(each.lower_bound) / (float(each.norm) or 1)
            bounds[: each.rom.order] = np.maximum(bounds[: each.rom.order], own)
    bounds = bounds[bounds > 0]
    axes.semilogy(
        orders, [each.relative_error for each in results], "o-", label="achieved"
    )
    axes.semilogy(np.arange(len(bounds)) + 1, bounds, "k.--", label="lower bound")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(axes, xlabel="order $r$", ylabel="relative $H_2$ error")


def convergence(
    reduction: Reduction, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The relative error at each iteration. `label` names the curve in a legend."""
    axes = axes_for(ax)
    errors = np.asarray(reduction.history.error) / (float(reduction.norm) or 1)
    axes.plot(errors, "o-" if len(errors) < 40 else "-", markersize=4, label=label)
    low, high = axes.dataLim.intervaly
    axes.set_yscale("log" if 0 < 5 * low < high else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return labelled(axes, xlabel="iteration", ylabel="relative $H_2$ error")


def schedule_errors(reduction: Reduction, *, ax: Axes | None = None) -> Axes:
    """A plant's relative error under each schedule, fitted and unseen, and pooled."""
    if reduction.schedule_errors is None:
        raise ValueError("This figure is for the reduction of an LPVSystem.")
    axes, first = axes_for(ax), 0
    for name, colour, errors, pooled in (
        ("fitted", "C0", reduction.schedule_errors, reduction.relative_error),
        ("unseen", "C1", reduction.validation_errors, reduction.validation_error),
    ):
        if errors is not None:
            places = first + np.arange(len(errors))
            axes.bar(places, errors, color=colour, label=f"{name}, pooled {pooled:.3g}")
            axes.hlines(
                pooled, first - 0.5, places[-1] + 0.5, "k", "dashed", linewidth=1
            )
            first += len(errors)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(axes, xlabel="schedule", ylabel="relative $H_2$ error")


@public("Drawing the channels' errors")
def channel_errors(
    reduction: Reduction,
    *,
    ax: Axes | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    progress: bool | None = None,
) -> Axes:
    """A map of the relative error from each input to each output."""
    axes, errors = axes_for(ax), np.asarray(reduction.channel_errors)
    (p, m), top = errors.shape, errors[np.isfinite(errors)].max(initial=0) or 1.0
    shown = np.clip(errors, 1e-2 * top, top)
    axes.imshow(shown, "Oranges", LogNorm(1e-2 * top, 3 * top), aspect="auto")
    for i, j in np.ndindex(p, m) if max(p, m) <= 2 * MOST_LINES else ():
        axes.text(j, i, f"{errors[i, j]:.2g}", ha="center", va="center", size="small")
    axes.set_xticks(range(m), port_names(inputs, m, "u"))
    axes.set_yticks(range(p), port_names(outputs, p, "y"))
    axes.set(xlabel="input", ylabel="output")
    axes.set_title("relative error of each channel", fontsize="small")
    return axes
