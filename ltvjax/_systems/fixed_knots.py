"""A table's times as part of its structure, where no optimiser can reach them.

A checkpoint, such as equinox's, keeps only the arrays of a pytree, and takes the
structure from a template. It would thus put one table's values on another's knots. No
array could carry the knots, since weight decay changes every one. But training keeps
an array's shape. So fixed knots come with a few zeros whose *shape* is a digest of the
times, and a template with other times refuses them.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.precision import as_array

# The zeros are doubled so many times, each along one of so many axes. Two sets of knots
# then have the same shape about three times in a million.
_DOUBLINGS, _AXES = 6, 24
_OTHER_KNOTS = (
    "These arrays belong to a table with other knots, so this model can't be their "
    "template. Keep a reduced model with ltvjax.save, and let the one that ltvjax.load "
    "returns be the template of its checkpoints."
)


@jax.tree_util.register_pytree_with_keys_class
class FixedKnots:
    def __init__(self, packed: bytes, shape: tuple[int, ...], stamp: Any):
        self.packed, self.shape, self.stamp = packed, shape, stamp

    @classmethod
    def of(cls, ts: Float[np.ndarray, " knots"]) -> "FixedKnots":
        # Knots that another machine has rounded otherwise are the same ones.
        rounded = np.diff(ts, prepend=0).astype("<f4")
        digest = hashlib.sha256(rounded.tobytes()).digest()[:_DOUBLINGS]
        doublings = np.bincount([x % _AXES for x in digest], minlength=_AXES)
        shape = tuple((2**doublings).tolist())
        return cls(ts.tobytes(), shape, as_array(np.zeros(shape)))

    @property
    def ts(self) -> Float[Array, " knots"]:
        return as_array(np.frombuffer(self.packed))

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        key = jax.tree_util.GetAttrKey("stamp")
        return [(key, self.stamp)], (self.packed, self.shape)

    def tree_flatten(self) -> tuple[list, tuple]:
        return [self.stamp], (self.packed, self.shape)

    @classmethod
    def tree_unflatten(cls, structure: tuple, leaves: Any) -> "FixedKnots":
        """Masks, batches and an optimiser's own statistics may stand in for a stamp."""
        (stamp,), (packed, shape) = leaves, structure
        found = tuple(getattr(stamp, "shape", ()))
        if found != shape and len(found) == _AXES and np.prod(found) == 2**_DOUBLINGS:
            raise ValueError(_OTHER_KNOTS)
        return cls(packed, shape, stamp)

    def __repr__(self) -> str:
        return "<fixed>"
