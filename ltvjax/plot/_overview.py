"""One page on a reduction."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt

from .._base.calls import public
from .._reduction.result import Reduction
from .._systems.base import System
from .._systems.checks import check_system
from .._systems.layer import SelectiveLayer
from .._systems.lpv import LPVSystem
from ._errors import channel_errors, convergence, error_by_order, schedule_errors
from ._signals import impulse_response_error, responses
from ._spectra import floquet_multipliers, hankel_singular_values, largest_multipliers


@public("Drawing the overview")
def overview(
    system: System | LPVSystem,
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

    For a plant the page is 2×2: the errors by schedule and by channel, the model's
    largest multiplier under each schedule, and the course of the descent.
    """
    names: dict[str, Any] = dict(inputs=inputs, outputs=outputs)
    if isinstance(system, SelectiveLayer):
        raise TypeError("A layer has no overview. Draw schedule_errors(reduction).")
    if isinstance(system, LPVSystem):
        ax = _of_plant(reduction, ax, names)
    else:
        check_system(system)
        ax = _of_system(system, reduction, ax, names)
    ax[0, 0].figure.suptitle(
        f"{system.order} states reduced to {reduction.rom.order}: relative $H_2$ error "
        f"{reduction.relative_error:.3g}"
    )
    return ax


def _of_plant(reduction: Reduction, ax: Any, names: dict[str, Any]) -> Any:
    if ax is None:
        ax = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")[1]
    schedule_errors(reduction, ax=ax[0, 0])
    channel_errors(reduction, ax=ax[0, 1], **names)
    largest_multipliers(reduction, ax[1, 0])
    convergence(reduction, ax=ax[1, 1])
    return ax


def _of_system(
    system: Any, reduction: Reduction, ax: Any, names: dict[str, Any]
) -> Any:
    page = ax
    if ax is None:
        page = plt.subplots(4, 2, figsize=(11, 13), layout="constrained")[1]
        ax = page[:3]
    rom = reduction.rom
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
    return ax
