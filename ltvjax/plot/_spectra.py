"""Figures of singular values and of multipliers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._analysis import multipliers
from .._analysis.hankel import rough_singular_values
from .._analysis.hidden_modes import are_hidden
from .._base.calls import public
from .._base.precision import Times
from .._base.results import Status, message_of
from .._reduction.result import Reduction
from .._systems.alignment import aligned
from .._systems.base import System
from .._systems.lpv import scheduled
from .._systems.system import is_constant
from ._axes import axes_for, labelled, plot_times, time_label


@public("Drawing the Hankel singular values")
def hankel_singular_values(
    system: System,
    ts: Times | None = None,
    *,
    count: int = 8,
    order: int | None = None,
    ax: Axes | None = None,
    progress: bool | None = None,
) -> Axes:
    """The `count` largest Hankel singular values over time, on a log scale.

    The first that a model of this `order` discards is labelled, and always drawn.
    """
    ts, axes = plot_times(system, ts, 21 if is_constant(system) else 101), axes_for(ax)
    sigma = rough_singular_values(system, ts)[:, : max(count, (order or 0) + 1)]
    # All vanish at both ends, which would stretch the scale without limit.
    floor = max(1e-2 * sigma[:, -1].max(), 1e-12 * sigma.max())
    for k, values in enumerate(np.where(sigma > 0, sigma, np.nan).T, 1):
        if k - 1 == order:
            axes.semilogy(
                ts, values, "k--", label=rf"$\sigma_{{{k}}}$, first discarded"
            )
        else:
            axes.semilogy(
                ts,
                values,
                label=rf"$\sigma_{{{k}}}$" if k <= (3 if order else 7) else None,
            )
    if floor > 0:
        axes.set_ylim(floor, 3 * sigma.max())
    return labelled(axes, xlabel=time_label(system), ylabel="Hankel singular value")


@public("Drawing the multipliers")
def floquet_multipliers(
    system: System,
    rom: System | None = None,
    *,
    ax: Axes | None = None,
    progress: bool | None = None,
) -> Axes:
    """A system's multipliers beside its model's, and the unit circle.

    Those of modes that no input reaches, or no output sees, are grey.
    """
    axes = axes_for(ax)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    axes.plot(np.real(circle), np.imag(circle), "k", linewidth=0.8)
    models = (system,) if rom is None else aligned(system, rom)
    for model, style in zip(models, ("C0o", "C1x"), strict=False):
        values = np.asarray(multipliers.floquet_multipliers(model))
        hidden = are_hidden(model, values)
        live, dead = values[~hidden], values[hidden]
        label = f"{model.order} states, largest {np.abs(live).max(initial=0):.4f}"
        axes.plot(np.real(live), np.imag(live), style, fillstyle="none", label=label)
        if len(dead):
            label = f"{len(dead)} not reached or not seen"
            axes.plot(np.real(dead), np.imag(dead), style[-1], color="0.7", label=label)
    axes.set_aspect("equal", "datalim")
    return labelled(axes, xlabel="real part", ylabel="imaginary part")


def largest_multipliers(reduction: Reduction, axes: Axes) -> Axes:
    """Those of a plant's model across the horizon, under each of its schedules."""
    if (schedules := reduction._schedules.read(reduction.error)) is None:
        raise ValueError(
            "This result has been mapped or pickled, and has no schedules."
        )
    sizes = np.array([_largest(scheduled(reduction.rom, p)) for p in schedules])
    places, count = (
        np.arange(len(sizes)),
        np.size(np.asarray(reduction.schedule_errors)),
    )
    for name, some in ("fitted", places[:count]), ("unseen", places[count:]):
        if len(some):
            axes.plot(some, sizes[some], "o", label=name)
    for k in places[np.isinf(sizes)]:
        axes.annotate("overflows", (k, 1), rotation=90, color="C3", ha="center")
    axes.axhline(1, color="k", linestyle="dashed", linewidth=1)
    axes.set_xlim(-0.5, len(sizes) - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(axes, xlabel="schedule", ylabel="the model's largest multiplier")


def _largest(system: System) -> float:
    try:
        return float(abs(multipliers.floquet_multipliers(system)[0]))
    except ValueError as error:
        if str(error) != message_of(Status.overflow):
            raise
        return np.inf
