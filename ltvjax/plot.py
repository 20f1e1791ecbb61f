"""Figures. Each function draws on the axes `ax`, or on new ones, and returns them.

Those that compute what they draw take `progress`, as `reduce` does.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from ._analysis import derivatives, transition
from ._analysis.hankel import lower_bounds, rough_singular_values
from ._analysis.simulation import simulate
from ._analysis.transition import impulse_responses
from ._base.calls import public
from ._base.precision import Times
from ._control.gain import Gain, l2_gain
from ._reduction.result import Reduction
from ._systems.base import System
from ._systems.checks import check_comparable, check_system
from ._systems.discrete import DiscreteSystem
from ._systems.periods import aligned
from ._systems.sampled import Sampled
from ._systems.system import is_constant

__all__ = [
    "channel_errors",
    "convergence",
    "error_by_order",
    "floquet_multipliers",
    "functional_derivatives",
    "hankel_singular_values",
    "impulse_response_error",
    "overview",
    "responses",
    "schedule_errors",
    "worst_input",
]

_MOST_LINES = 6


def _axes(ax: Any, rows: int = 1) -> Any:
    if ax is None:
        size = (6.4, 1.8 + 1.7 * rows)
        return plt.subplots(rows, sharex=True, figsize=size, layout="constrained")[1]
    if np.size(ax) != rows:
        raise ValueError(f"This figure needs {rows} axes, but ax holds {np.size(ax)}.")
    return ax


def _times(system: System, ts: Times | None, count: int) -> np.ndarray:
    """For a discrete system, step numbers: all, or some if there are many more."""
    if ts is not None:
        return np.asarray(ts)
    if not isinstance(system, DiscreteSystem):
        return np.linspace(system.t0, system.t1, count)
    return np.unique(np.linspace(0, system.steps - 1, 2 * count).round()).astype(int)


def _time_label(system: System) -> str:
    return "step $k$" if isinstance(system, DiscreteSystem) else "time $t$"


def _finish(ax: Axes, **labels: str) -> Axes:
    """A legend goes in a strip of its own above the curves, which it must not cover."""
    ax.set(**labels)
    ax.grid(alpha=0.3)
    if entries := len(ax.get_legend_handles_labels()[0]):
        width = sum(
            len(label)
            for label in ax.get_legend_handles_labels()[1]
            if "$" not in label
        )
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(entries, 8) if width < 60 else 1,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.4,
        )
    return ax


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

    The first that a model of this `order` discards is labelled.
    """
    ts, axes = _times(system, ts, 21 if is_constant(system) else 101), _axes(ax)
    sigma = rough_singular_values(system, ts)[:, :count]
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
    return _finish(axes, xlabel=_time_label(system), ylabel="Hankel singular value")


@public("Drawing the errors and bounds")
def error_by_order(
    system: System,
    reductions: Iterable[Reduction],
    *,
    ax: Axes | None = None,
    progress: bool | None = None,
) -> Axes:
    """The relative errors of some reductions, above the bound that no model beats."""
    axes, results = _axes(ax), sorted(reductions, key=lambda each: each.rom.order)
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
    return _finish(axes, xlabel="order $r$", ylabel="relative $H_2$ error")


def convergence(
    reduction: Reduction, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The relative error at each iteration. `label` names the curve in a legend."""
    axes = _axes(ax)
    errors = np.asarray(reduction.history.error) / (float(reduction.norm) or 1)
    axes.plot(errors, "o-" if len(errors) < 40 else "-", markersize=4, label=label)
    low, high = axes.dataLim.intervaly
    axes.set_yscale("log" if 0 < 5 * low < high else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _finish(axes, xlabel="iteration", ylabel="relative $H_2$ error")


def schedule_errors(reduction: Reduction, *, ax: Axes | None = None) -> Axes:
    """A plant's relative error under each schedule, fitted and unseen, and pooled."""
    if reduction.schedule_errors is None:
        raise ValueError("This figure is for the reduction of an LPVSystem.")
    axes, first = _axes(ax), 0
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
    return _finish(axes, xlabel="schedule", ylabel="relative $H_2$ error")


@public("Drawing the responses")
def responses(
    system: System,
    rom: System,
    u: Any = None,
    ts: Any = None,
    *,
    ax: Any = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """Each output of both models on axes of its own, and their differences on the last.

    The input `u` is a unit step on all inputs by default. Up to six outputs show, and
    of complex ones the real parts. `inputs` and `outputs` name the ports. If `ax` is
    two axes, all outputs share the first, each divided by its peak.
    """
    system, rom = aligned(system, rom)
    check_comparable(system, rom)
    count = min(system.num_outputs, _MOST_LINES)
    shared = ax is not None and np.size(ax) == 2
    ts, axes = _times(system, ts, 401), _axes(ax, 2 if shared else count + 1)
    names = _names(outputs, system.num_outputs, "y")
    signal = np.ones(system.num_inputs) if u is None else u
    # With no input to step, each model is released from its first initial state.
    released = u is None and not system.num_inputs
    full, reduced = (
        np.real(
            simulate(each, signal, ts, each.initial_states[:, 0] if released else None)  # pyright: ignore[reportOptionalSubscript]
        )
        for each in (system, rom)
    )
    peaks = np.abs(full).max(axis=0) if count > 1 else np.ones(1)
    peaks = np.where(peaks > 0, peaks, 1.0)
    kind = "free response" if released else "step response" if u is None else "output"
    for k in range(count):
        own, scale = (axes[0], peaks[k]) if shared else (axes[k], 1.0)
        own.plot(
            ts, full[:, k] / scale, f"C{k}", linewidth=2.5, alpha=0.6, label=names[k]
        )
        label = f"order {rom.order}" if k == shared * (count - 1) else None
        own.plot(ts, reduced[:, k] / scale, "k--", linewidth=1, label=label)
        axes[-1].plot(ts, (full - reduced)[:, k] / peaks[k], f"C{k}", label=names[k])
        _finish(
            own, ylabel=kind if count == 1 else f"{kind} / peak" if shared else names[k]
        )
    if inputs is not None:
        driven = ", ".join(_names(inputs, system.num_inputs, "u"))
        axes[0].set_title(f"{kind}, from {driven}", fontsize="small", loc="right")
    difference = "full − reduced" if count == 1 else "difference / peak"
    _finish(axes[-1], xlabel=_time_label(system), ylabel=difference)
    return axes


def _names(given: Sequence[str] | None, count: int, letter: str) -> list[str]:
    if given is None:
        return [f"${letter}_{{{k + 1}}}$" for k in range(count)]
    if isinstance(given, str) or len(given) != count:
        raise ValueError(f"There must be {count} names, one for each port: {given!r}.")
    return list(given)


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
    axes, errors = _axes(ax), np.asarray(reduction.channel_errors)
    (p, m), top = errors.shape, errors[np.isfinite(errors)].max(initial=0) or 1.0
    shown = np.clip(errors, 1e-2 * top, top)
    axes.imshow(shown, "Oranges", LogNorm(1e-2 * top, 3 * top), aspect="auto")
    for i, j in np.ndindex(p, m) if max(p, m) <= 2 * _MOST_LINES else ():
        axes.text(j, i, f"{errors[i, j]:.2g}", ha="center", va="center", size="small")
    axes.set_xticks(range(m), _names(inputs, m, "u"))
    axes.set_yticks(range(p), _names(outputs, p, "y"))
    axes.set(xlabel="input", ylabel="output")
    axes.set_title("relative error of each channel", fontsize="small")
    return axes


@public("Drawing the impulse responses")
def impulse_response_error(
    system: System, rom: System, *, ax: Axes | None = None, progress: bool | None = None
) -> Axes:
    """`‖h(t, τ) − hr(t, τ)‖` over the times of the response and of the impulse."""
    system, rom = aligned(system, rom)
    check_comparable(system, rom)
    ts, axes = _times(system, None, 97), _axes(ax)
    difference = impulse_responses(system, ts) - impulse_responses(rom, ts)
    errors = np.linalg.norm(difference, axis=(2, 3)).T
    top = errors.max() or 1.0
    shown = np.ma.masked_where(ts[:, None] > ts, np.maximum(errors, 1e-3 * top))
    mesh = axes.pcolormesh(
        ts, ts, shown, norm=LogNorm(1e-3 * top, top), rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label=r"$\|h - h_r\|_F$")
    axes.set(xlabel="time of the response $t$", ylabel=r"time of the impulse $\tau$")
    return axes


@public("Drawing the derivatives")
def functional_derivatives(
    system: System,
    rom: System,
    ts: Any = None,
    *,
    ax: Any = None,
    progress: bool | None = None,
) -> Any:
    """The entries of `∂J/∂Ar`, `∂J/∂Br` and `∂J/∂Cr` over time, on three axes."""
    ts, axes = _times(system, ts, 201), _axes(ax, 3)
    found = derivatives.functional_derivatives(system, rom, ts)
    for each, name, values in zip(axes, "ABC", found, strict=True):
        entries = list(np.ndindex(values.shape[1:]))
        labels = [f"({i + 1}, {j + 1})" for i, j in entries]
        lines = each.plot(ts, np.real(values).reshape(len(ts), len(entries)))
        if 1 < len(lines) <= _MOST_LINES:
            for line, label in zip(lines, labels, strict=True):
                line.set_label(label)
        _finish(each, ylabel=rf"$\partial J / \partial {name}_r$")
    axes[-1].set_xlabel(_time_label(system))
    return axes


@public("Drawing the multipliers")
def floquet_multipliers(
    system: System,
    rom: System | None = None,
    *,
    ax: Axes | None = None,
    progress: bool | None = None,
) -> Axes:
    """A system's multipliers beside its model's, and the unit circle."""
    axes = _axes(ax)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    axes.plot(np.real(circle), np.imag(circle), "k", linewidth=0.8)
    models = (system,) if rom is None else aligned(system, rom)
    for model, style in zip(models, ("C0o", "C1x"), strict=False):
        values = np.asarray(transition.floquet_multipliers(model))
        label = f"{model.order} states, largest {np.abs(values[0]):.4f}"
        axes.plot(
            np.real(values), np.imag(values), style, fillstyle="none", label=label
        )
    axes.set_aspect("equal", "datalim")
    return _finish(axes, xlabel="real part", ylabel="imaginary part")


@public("Drawing the worst input")
def worst_input(
    system: System,
    gain: Gain | None = None,
    *,
    ax: Any = None,
    progress: bool | None = None,
) -> Any:
    """The input that `l2_gain` finds on one axes, and the response to it on a second.

    Pass `system - rom` for the worst-case error, and `gain` if you have it already.
    """
    check_system(system)
    gain, axes = gain or l2_gain(system), _axes(ax, 2)
    if isinstance(gain.input, Sampled):
        ts, u = np.asarray(gain.input.ts), gain.input.values
    else:
        ts, u = np.arange(len(gain.input)), gain.input
    for each, name, values in zip(
        axes, "uy", (u, simulate(system, gain.input, ts)), strict=True
    ):
        for k, signal in enumerate(np.real(values).T[:_MOST_LINES], 1):
            each.plot(ts, signal, label=f"${name}_{k}$")
    _finish(axes[0], ylabel="worst input")
    _finish(
        axes[1], xlabel=_time_label(system), ylabel=f"response, gain {gain.gain:.3g}"
    )
    return axes


@public("Drawing the overview")
def overview(
    system: System,
    reduction: Reduction,
    *,
    ax: Any = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """One page on a reduction, on a 3×2 array of axes.

    A fourth row, which a new page has, gets the map of the channels' errors, and for a
    periodic system the multipliers.
    """
    page = ax
    if ax is None:
        page = plt.subplots(4, 2, figsize=(11, 13), layout="constrained")[1]
        ax = page[:3]
    rom = reduction.rom
    names: dict[str, Any] = dict(inputs=inputs, outputs=outputs)
    hankel_singular_values(system, count=rom.order + 2, order=rom.order, ax=ax[0, 0])
    error_by_order(system, [reduction], ax=ax[0, 1])
    responses(system, rom, ax=ax[1:3, 0], **names)
    convergence(reduction, ax=ax[1, 1])
    impulse_response_error(system, rom, ax=ax[2, 1])
    for left, right in page[3:]:
        if reduction.closed_loop or 0 in (rom.num_inputs, rom.num_outputs):
            left.set_axis_off()
        else:
            channel_errors(reduction, ax=left, **names)
        if system.periodic:
            floquet_multipliers(system, rom, ax=right)
        else:
            right.set_axis_off()
    ax[0, 0].figure.suptitle(
        f"{system.order} states reduced to {rom.order}: relative $H_2$ error "
        f"{reduction.relative_error:.3g}"
    )
    return ax
