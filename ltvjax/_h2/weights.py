"""Weights for the ports: the user's own, or those that make all ports count alike."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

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
    energies = channel_energies(system, None, schedules)[0]
    return evened(energies, weights, free)


def with_ends(weights: Weights, shape: tuple[int, ...]) -> list[np.ndarray]:
    """A factor for each row and each column of some energies. An end's is one."""
    pairs = zip(weights, shape, strict=True)
    return [np.append(x, np.ones(count - len(x))) for x, count in pairs]


def evened(energies: np.ndarray, weights: Weights, free: list[bool]) -> Weights:
    """Weights that give each output the norm one. Only the `free` sides change.

    Each input is given an equal share of the outputs that it reaches, so all inputs'
    norms are equal if they all reach every output. Equal norms can't always be had
    otherwise. Rows and columns are scaled in turn to those sums (Sinkhorn). The scaled
    energies are unique, and so independent of the units.
    """
    rows, columns = (x**2 for x in with_ends(weights, energies.shape))
    reached, shares = energies > 0, np.ones(len(columns))
    if all(free):
        rows, columns = _by_logarithms(energies)
        shares = (reached / np.maximum(reached.sum(1, keepdims=True), 1)).sum(0)

    def scaled(goal: Any, sums: np.ndarray) -> np.ndarray:
        return np.divide(goal, sums, np.ones(len(sums)), where=sums > 0)

    for _ in range(_SCALINGS):
        last = rows
        columns = scaled(shares, rows @ energies) if free[1] else columns
        rows = scaled(1.0, energies @ columns) if free[0] else rows
        if np.abs(rows / last - 1).max(initial=0) <= _EVEN:
            break
    # An end has no weight, so the ports of its side are brought to its size instead.
    return Weights._make(
        np.sqrt(x[: len(own)] / x[len(own) :].prod())
        for x, own in zip((rows, columns), weights, strict=True)
    )


def _by_logarithms(energies: np.ndarray) -> list[np.ndarray]:
    """The factors with the least `Σ log² (row · energy · column)` (Curtis and Reid).

    Sinkhorn's iteration can be slow. From here, even its iterates have no units.
    """
    (i, j), (p, m) = np.nonzero(energies > 0), energies.shape
    places = np.tile(np.arange(len(i)), 2), np.r_[i, p + j]
    incidence = scipy.sparse.csr_array((np.ones(2 * len(i)), places), (len(i), p + m))
    logs = lsqr(incidence, -np.log(energies[i, j]), atol=0, btol=0)[0]
    return np.split(np.exp(logs), [p])
