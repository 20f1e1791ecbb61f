"""What a reduction's printed summary says of its channels."""

from typing import Any

import numpy as np

from .._h2.channels import Energies, relative
from .._h2.weights import evened
from .._systems.ports import Weights

# A channel matters if, whatever the units, it has this share of its output's norm.
_MATTERS = 0.05
# A port swamps the others if together they have less than this share of the norm.
_SWAMPED = 0.2


def on_channels(energies: Energies, outputs: Any, inputs: Any) -> dict[str, str]:
    """Ports are counted from zero, as in `system[outputs, inputs]`."""
    ones = Weights._make(map(np.ones, energies.shape[1:]))
    used = (
        ones if outputs is None else Weights._make(map(np.asarray, (outputs, inputs)))
    )
    weighted = energies * np.outer(*used) ** 2
    by_output = relative(energies.sum(axis=2))
    even = energies[0] * np.outer(*evened(energies[0], ones, [True, True])) ** 2
    errors = np.where(even >= _MATTERS**2, relative(energies), 0.0)
    i, j = np.unravel_index(errors.argmax(), errors.shape)
    figures = {
        "worst output": f"{by_output.max():.3g}, output {by_output.argmax()}",
        "worst channel": f"{errors[i, j]:.3g}, from input {j} to output {i}",
    }
    for name, shares in ("output", weighted[0].sum(1)), ("input", weighted[0].sum(0)):
        rest = shares.sum() - shares.max()
        if 0 < rest < _SWAMPED**2 * shares.sum():
            figures[f"{name} units"] = (
                f"{name} {shares.argmax()} swamps the others, which the error then "
                f'hardly counts. Try {name}_weights="equal".'
            )
    return figures
