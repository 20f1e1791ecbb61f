"""Weights for the ports: the user's own, or those that make all ports count alike."""

from typing import Any

import numpy as np

from .._base.precision import is_traced
from .._systems.ports import Weights, checked_weights
from .channels import channel_energies

# The most rounds of scaling, and the relative change at which they stop.
_SCALINGS, _EVEN = 2000, 1e-6


def weights_for(
    system: Any, outputs: Any, inputs: Any, schedules: Any = None
) -> Weights | None:
    """Each is a vector, `"equal"`, or `None` for ones."""
    if outputs is None and inputs is None:
        return None
    free = [isinstance(x, str) and x == "equal" for x in (outputs, inputs)]
    weights = Weights(
        checked_weights(
            None if free[0] else outputs, system.num_outputs, "output_weights"
        ),
        checked_weights(
            None if free[1] else inputs, system.num_inputs, "input_weights"
        ),
    )
    if not any(free):
        return weights
    if is_traced((system, weights, schedules)):
        raise TypeError(
            'Weights of "equal" are found outside jit, vmap and grad. There, pass the '
            "`input_weights` and `output_weights` of an earlier result."
        )
    return evened(channel_energies(system, None, schedules)[0], weights, free)


def evened(energies: np.ndarray, weights: Weights, free: list[bool]) -> Weights:
    """Scale rows and columns in turn, until each output's norm is one and all inputs'
    are equal (Sinkhorn). Only the sides that are `free` change."""
    (p, m), (rows, columns) = energies.shape, (np.square(x) for x in weights)

    def inverse(sums: np.ndarray) -> np.ndarray:
        return 1 / np.where(sums > 0, sums, 1.0)

    for _ in range(_SCALINGS):
        last = rows
        columns = inverse(rows @ energies * (m / p)) if free[1] else columns
        rows = inverse(energies @ columns) if free[0] else rows
        if np.abs(rows / last - 1).max(initial=0) <= _EVEN:
            break
    return Weights._make([np.sqrt(rows), np.sqrt(columns)])
