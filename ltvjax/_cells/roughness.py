"""What three samples to a cell would miss of a reduced model's `A`.

Where its bases nearly lose rank, a model has spikes between the samples. Two grids
can miss the same spike, and then agree on a wrong error.
"""

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyvander

from .._base.linalg import inverse, squares
from .._base.precision import Array
from .._sampling.dynamics import Dynamics
from .grid import split

_SEEN, _UNSEEN = np.array([0, 0.5, 1]), np.array([1, 2, 4, 5]) / 6
_GUESS = polyvander(_UNSEEN, 2) @ np.linalg.inv(polyvander(_SEEN, 2))
# The roughness that a cell may keep. It falls as the cube of the cell's width.
_SMOOTH = 0.05
_MOST_PARTS = 15


def roughness(part: Dynamics, nodes: Array) -> Float[np.ndarray, " cells"]:
    """The relative change that the missed part of `A` makes to an implicit step."""
    starts, widths = nodes[:-1, None], np.diff(nodes)[:, None]
    times = starts + widths * np.append(_SEEN, _UNSEEN)
    A = part.A(part.inside(times, starts, starts + widths)) * widths[..., None, None]
    missed = A[:, 3:] - np.einsum("ij,cjab->ciab", _GUESS, A[:, :3])
    effect = inverse(np.eye(part.order) - A[:, 1:2]) @ missed
    return np.sqrt(np.max(squares(effect, (2, 3)), axis=1))


def resolving(parts: tuple[Dynamics, ...], nodes: np.ndarray) -> np.ndarray:
    """`nodes`, with each rough cell cut into an odd number, so cells still pair."""
    worst = np.fmax.reduce([roughness(part, nodes) for part in parts], initial=0.0)
    needed = np.minimum(np.cbrt(worst / _SMOOTH), _MOST_PARTS)
    return split(nodes, 1 + 2 * np.ceil((needed - 1) / 2).clip(0).astype(int))
