"""What a few samples to a cell would miss: a system's ripples, and a model's spikes.

Where its bases nearly lose rank, a model has spikes between the samples. Two grids
can miss the same spike, and then agree on a wrong error.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyvander

from .._base.linalg import inverse, squares
from .._base.precision import Array
from .._base.refinement import doubled_up_to, refine
from .._sampling.dynamics import Dynamics
from .._sampling.samples import Samples
from .grid import even_grid, first_size, required_nodes, split, stretches_of

_SEEN, _UNSEEN = np.array([0, 0.5, 1]), np.array([1, 2, 4, 5]) / 6
_GUESS = polyvander(_UNSEEN, 2) @ np.linalg.inv(polyvander(_SEEN, 2))
# The roughness that a cell may keep. It falls as the cube of the cell's width.
_SMOOTH = 0.05
_MOST_PARTS = 15
# The cells that a ripple gets for each cycle, and the most that ripples may ask for.
_PER_CYCLE, _MOST_CELLS = 6, 4096
# A quartic term of this share of a coefficient is a ripple, unless it shows in so few
# cells that the second share of them is free of it.
_RIPPLE, _MOST_OF_THEM = 1e-2, 0.9
# The entries of `A` that are looked at together.
_ROOM = 2**19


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


def resolving_count(dynamics: Dynamics, edges: np.ndarray, cells: int) -> int:
    """`first_size`, doubled until even cells follow how fast the coefficients change.

    A ripple with a cycle to a cell would alias, and so give another system. Reading has
    shown that none is quicker than a cycle between two of the required nodes.
    """
    most = min(_PER_CYCLE * len(required_nodes((dynamics,))), _MOST_CELLS)
    first, batch = first_size(edges, cells), max(_ROOM // dynamics.order**2, 1)

    def evaluate(count: int, _: Any) -> tuple[int, Any]:
        if 2 * count > most:
            return count, 0.0
        nodes = even_grid(edges, count)
        shares = (
            Samples.between(dynamics, x).roughness() for x in stretches_of(nodes, batch)
        )
        return count, np.quantile(np.concatenate(list(shares)), _MOST_OF_THEM) / _RIPPLE

    return refine(first, evaluate, doubled_up_to(most))[0]
