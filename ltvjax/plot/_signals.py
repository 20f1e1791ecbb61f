"""Figures over time: responses, worst inputs and derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._analysis import derivatives
from .._analysis.simulation import simulate
from .._analysis.transition import impulse_responses
from .._base.calls import public
from .._control.gain import Gain, l2_gain
from .._systems.alignment import aligned
from .._systems.base import System
from .._systems.checks import check_comparable, check_system
from .._systems.sampled import Sampled
from ._axes import (
    MOST_LINES,
    SHOWN,
    axes_for,
    labelled,
    plot_times,
    port_names,
    time_label,
)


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
    count = min(system.num_outputs, MOST_LINES)
    shared = ax is not None and np.size(ax) == 2
    ts, axes = plot_times(system, ts, 401), axes_for(ax, 2 if shared else count + 1)
    names = port_names(outputs, system.num_outputs, "y")
    entries = [SHOWN * name.startswith("_") + name for name in names]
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
            ts, full[:, k] / scale, f"C{k}", linewidth=2.5, alpha=0.6, label=entries[k]
        )
        label = f"order {rom.order}" if k == shared * (count - 1) else None
        own.plot(ts, reduced[:, k] / scale, "k--", linewidth=1, label=label)
        axes[-1].plot(ts, (full - reduced)[:, k] / peaks[k], f"C{k}", label=entries[k])
        labelled(
            own, ylabel=kind if count == 1 else f"{kind} / peak" if shared else names[k]
        )
    if inputs is not None:
        driven = ", ".join(port_names(inputs, system.num_inputs, "u"))
        axes[0].set_title(f"{kind}, from {driven}", fontsize="small", loc="right")
    difference = "full − reduced" if count == 1 else "difference / peak"
    labelled(axes[-1], xlabel=time_label(system), ylabel=difference)
    return axes


@public("Drawing the impulse responses")
def impulse_response_error(
    system: System, rom: System, *, ax: Axes | None = None, progress: bool | None = None
) -> Axes:
    """`‖h(t, τ) − hr(t, τ)‖` over the times of the response and of the impulse."""
    system, rom = aligned(system, rom)
    check_comparable(system, rom)
    ts, axes = plot_times(system, None, 97), axes_for(ax)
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
    ts, axes = plot_times(system, ts, 201), axes_for(ax, 3)
    found = derivatives.functional_derivatives(system, rom, ts)
    for each, name, values in zip(axes, "ABC", found, strict=True):
        entries = list(np.ndindex(values.shape[1:]))
        labels = [f"[{i}, {j}]" for i, j in entries]
        lines = each.plot(ts, np.real(values).reshape(len(ts), len(entries)))
        if 1 < len(lines) <= MOST_LINES:
            for line, label in zip(lines, labels, strict=True):
                line.set_label(label)
        labelled(each, ylabel=rf"$\partial J / \partial {name}_r$")
    axes[-1].set_xlabel(time_label(system))
    return axes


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
    gain, axes = gain or l2_gain(system), axes_for(ax, 2)
    if isinstance(gain.input, Sampled):
        ts, u = np.asarray(gain.input.ts), gain.input.values
    else:
        ts, u = np.arange(len(gain.input)), gain.input
    for each, name, values in zip(
        axes, "uy", (u, simulate(system, gain.input, ts)), strict=True
    ):
        for k, signal in enumerate(np.real(values).T[:MOST_LINES]):
            each.plot(ts, signal, label=f"${name}_{k}$")
    labelled(axes[0], ylabel="worst input")
    labelled(
        axes[1], xlabel=time_label(system), ylabel=f"response, gain {gain.gain:.3g}"
    )
    return axes
