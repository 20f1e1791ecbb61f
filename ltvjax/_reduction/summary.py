"""What a reduction's printed summary says of its channels."""

from typing import Any

import numpy as np

from .._h2.channels import Energies, of_ports, relative
from .._h2.weights import evened, with_ends
from .._systems.ports import Weights

# A channel matters if, whatever the units, it has this share of its output's norm.
_MATTERS = 0.05
# A port swamps the others if together they have less than this share of the norm.
_SWAMPED = 0.2


def on_channels(
    energies: Energies, rom: Any, weights: Weights | None
) -> dict[str, str]:
    """Ports are counted from zero, as in `system[outputs, inputs]`."""
    p, m = rom.num_outputs, rom.num_inputs
    ones = Weights._make([np.ones(p), np.ones(m)])
    weighted = energies * np.outer(*with_ends(weights or ones, energies.shape[1:])) ** 2
    by_output = relative(weighted.sum(axis=2))
    name = "the final outputs" if (k := by_output.argmax()) == p else f"output {k}"
    figures = {"worst output": f"{by_output[k]:.3g}, {name}"}
    if (ports := of_ports(energies, rom)).size:
        even = ports[0] * np.outer(*evened(ports[0], ones, [True, True])) ** 2
        errors = np.where(even >= _MATTERS**2, relative(ports), 0.0)
        i, j = np.unravel_index(errors.argmax(), errors.shape)
        figures["worst channel"] = f"{errors[i, j]:.3g}, from input {j} to output {i}"
    for name, shares in (
        ("output", weighted[0, :p].sum(1)),
        ("input", weighted[0, :, :m].sum(0)),
    ):
        rest = shares.sum() - shares.max(initial=0)
        if 0 < rest < _SWAMPED**2 * shares.sum():
            figures[f"{name} units"] = (
                f"{name} {shares.argmax()} swamps the others, which the error then "
                f'hardly counts. Try {name}_weights="equal".'
            )
    return figures
