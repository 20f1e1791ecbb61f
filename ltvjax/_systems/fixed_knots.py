"""A table's times as part of its structure, where no optimiser can reach them.

A checkpoint, such as equinox's, keeps only the arrays of a pytree, and takes the
structure from a template. It would thus put one table's values on another's knots. No
array could carry the knots, since weight decay changes every one. But training keeps
an array's shape. So fixed knots come with a few zeros whose *shapes* are a digest of
the times, and a template with other times refuses them.
"""

import hashlib

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.precision import as_array

# So many arrays, of so many axes, each up to so long. Two sets of knots then have the
# same shapes twice in a million. Some optimisers take no more axes, and no empty array.
_ARRAYS, _AXES, _LONGEST = 3, 4, 3


class FixedKnots(eqx.Module):
    # A refusal quotes this name.
    other_knots_give_other_shapes: tuple[Array, ...] = eqx.field(repr=False)
    packed: bytes = eqx.field(static=True, repr=False)

    def __init__(self, ts: Float[np.ndarray, " knots"]):
        # Knots that another machine has rounded otherwise are the same ones.
        digest = hashlib.sha256(np.diff(ts, prepend=0).astype("<f4").tobytes()).digest()
        lengths = 1 + np.frombuffer(digest, np.uint8, _ARRAYS * _AXES) % _LONGEST
        zeros = map(np.zeros, lengths.reshape(_ARRAYS, _AXES))
        self.other_knots_give_other_shapes = tuple(map(as_array, zeros))
        self.packed = ts.tobytes()

    @property
    def ts(self) -> Float[Array, " knots"]:
        return as_array(np.frombuffer(self.packed))
