"""The modes of a period that no input reaches, or that no output sees."""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex
from scipy.optimize import linear_sum_assignment

from .._base.precision import epsilon
from .._systems.base import System
from .._systems.coefficients import replace
from .._systems.discrete import steps_of
from .gramians import gramians
from .transition import transition

# A mode is hidden if its share of a Gramian cancels this far below its terms.
_HIDDEN = 1e-12


def are_hidden(
    system: System, multipliers: Complex[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """Whether `wᴴ ΔP w` or `vᴴ ΔQ v` is zero, for each multiplier's two eigenvectors.

    `ΔP` and `ΔQ` are the Gramians of one period. A multiplier that is lost in the
    rounding of the largest has no eigenvectors to go by, and is not hidden.
    """
    once = replace(system, periodic=False)
    first, last = (0, steps_of(system)) if steps_of(system) else (system.t0, system.t1)
    (_, P), (Q, _) = map(np.asarray, gramians(once, [first, last]))
    M = np.asarray(transition(once, last, first))
    values, *vectors = scipy.linalg.eig(M, left=True)
    hidden = np.zeros(len(M), bool)
    for gramian, x in zip((P, Q), vectors, strict=True):
        shares = np.abs((x.conj() * (gramian @ x)).sum(axis=0))
        sizes = np.sqrt(np.abs(gramian.diagonal()))
        terms = (sizes @ np.abs(x)) ** 2
        hidden |= shares <= max(_HIDDEN, 100 * epsilon()) * terms
    hidden &= np.abs(values) > epsilon() ** 0.5 * np.abs(values).max()
    return hidden[linear_sum_assignment(np.abs(multipliers[:, None] - values))[1]]
