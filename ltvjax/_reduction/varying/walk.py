"""The order in which smoothing visits the nodes: from an anchor to each end in turn."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.chunks import Chunks
from ..._base.engine import xp
from ..._base.linalg import ratio
from ..._base.precision import Array
from ..._base.trees import stop_gradient


class Walk(NamedTuple):
    """Two legs: from the anchor to the last node, then from it to the first.

    Each leg fills whole chunks, by staying at its end with steps of no width.

    Attributes:
        nodes: The node that each step visits. The first visits the anchor.
        steps: The step that visits each node.
        widths: The time that each step covers.
        turns_back: Whether a step is the first of the second leg.
        ends_leg: Whether a step is at an end of the horizon.
    """

    chunks: Chunks
    nodes: Int[Array, " steps"]
    steps: Int[Array, " nodes"]
    widths: Float[Array, " steps"]
    turns_back: Bool[Array, " steps"]
    ends_leg: Bool[Array, " steps"]

    @classmethod
    def outward(cls, times: Float[Array, " nodes"], anchor: Int[Array, ""]) -> "Walk":
        count, times = len(times), xp.asarray(stop_gradient(times))
        chunks, turn = Chunks.of(count), count - anchor
        if chunks.are_several:
            chunks = chunks._replace(steps=(chunks.number + 1) * chunks.size)
            turn = turn + -turn % chunks.size
        step, node = np.arange(chunks.steps), np.arange(count)
        onward = step < turn
        place = xp.where(onward, anchor + step, anchor - 1 - (step - turn))
        before = xp.where(step == 0, anchor, xp.where(onward, place - 1, place + 1))
        nodes, before = (xp.clip(x, 0, count - 1) for x in (place, before))
        steps = xp.where(node >= anchor, node - anchor, turn + anchor - 1 - node)
        widths = xp.abs(times[nodes] - times[before])
        ends_leg = times[nodes] == xp.where(onward, times[-1], times[0])
        return cls(chunks, nodes, steps, widths, step == turn, ends_leg)

    @property
    def fading(self) -> Float[Array, " steps"]:
        """Factors whose running product falls smoothly from one to zero along a chunk.

        They are one in the last chunk of a leg, which no other follows.
        """
        covered = xp.cumsum(self.chunks.split(self.widths), axis=0)
        s = ratio(covered, covered[-1]) * ~self.chunks.split(self.ends_leg)[-1]
        left = (1 - s) ** 3 * (1 + 3 * s + 6 * s**2)
        before = xp.concatenate([xp.ones_like(left[:1]), left[:-1]])
        return self.chunks.merged(ratio(left, before))
