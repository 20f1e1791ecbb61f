"""What a model's error would be on an endlessly fine grid."""

import numpy as np

from ..._base.engine import xp
from ..._base.linalg import ratio, root
from ..._base.precision import Array, Scalar
from ..._base.results import all_finite
from ..._base.trees import stop_gradient
from ..._sequences.balancing import Bases
from ..._sequences.error import excess
from ..._sequences.sequence import Sequence


def extrapolated_error(
    sequence: Sequence, bases: Bases, energy: Scalar, M: Array | None
) -> tuple[Scalar, Scalar]:
    """The sampled error of these bases, and what it tends to as the cells shrink.

    A model projected only at the nodes has too low an error, at first order in the
    step. Projecting it at every second and every fourth node gives the slope, and how
    fast that slope saturates. With those three squared errors `J₁`, `J₂` and `J₄`,

        J = J₁ + (J₁ − J₂) (g + 1) / (2g − 1),    g = (J₂ − J₄) / (J₁ − J₂).

    `energy` is the sequence's squared norm, and `M` its monodromy if it is a period.
    """
    sequence, bases, energy = stop_gradient((sequence, bases, energy))
    (V, W), sequence, errors = bases.biorthogonal(), sequence.thinned(), []
    for stride in (1, 2, 4):
        if stride > 1:
            sequence, inside = sequence.merged()
            energy = energy - inside
        nodes = np.append(np.arange(0, len(V) - 1, stride), -1)
        reduced = sequence.projected(V[nodes], W[nodes])
        errors.append(energy + excess(sequence, reduced, (), M))
    if M is not None:
        # A coarser projection may be unstable, and then shows no trend.
        errors = [xp.where(all_finite(errors), x, errors[0]) for x in errors]
    fine, middle, coarse = errors
    growth = xp.clip(ratio(middle - coarse, fine - middle), 1, 4)
    limit = fine + (fine - middle) * (growth + 1) / (2 * growth - 1)
    return root(fine), root(xp.clip(limit, fine / 1.1, 2 * fine))
