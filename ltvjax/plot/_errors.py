"""Figures of a reduction's errors: by order, iteration, schedule and channel."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from .._base.calls import public
from .._reduction.result import Reduction
from .._systems.base import System
from ._axes import MOST_LINES, axes_for, labelled, port_names

# The bound goes on for so many orders on each side. Each costs about as much as a
# reduction.
_BELOW, _ABOVE = 4, 2


@public("Drawing the errors and bounds")
def error_by_order(
    system: System,
    reductions: Iterable[Reduction],
    *,
    ax: Axes | None = None,
    progress: bool | None = None,
) -> Axes:
    """The relative errors of some reductions, above the bound that no model beats.

    The bound is each reduction's own `lower_bound`, and the same for the orders nearby.
    """
    axes, results = axes_for(ax), sorted(reductions, key=lambda each: each.rom.order)
    if not results:
        raise ValueError("There are no reductions to draw.")
    orders, last = [each.rom.order for each in results], results[-1]
    nearby = range(
        max(orders[0] - _BELOW, 1), min(orders[-1] + _ABOVE + 1, system.order)
    )
    own = {x.rom.order: float(x.lower_bound) / (float(x.norm) or 1) for x in results}
    bounds = own | {
        k: (last._bound_at(k) or 0) / (float(last.norm) or 1)
        for k in nearby
        if k not in own
    }
    drawn = sorted(k for k, bound in bounds.items() if bound > 0)
    axes.semilogy(
        orders, [each.relative_error for each in results], "o-", label="achieved"
    )
    axes.semilogy(drawn, [bounds[k] for k in drawn], "k.--", label="lower bound")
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
        raise ValueError("This figure is for the reduction of a plant or a layer.")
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
