"""The gradient of a norm or an error that the plain path has measured."""

import jax
import numpy as np

from .._base.engine import to_engine, working_on
from .._base.linalg import ratio
from .._projection.traced import on_constant_bases
from .output_energy import knots_to_mind
from .plain_gradient import (
    add_theorem_one,
    has_constant_bases,
    pull_back_to,
    share_of_part,
)
from .sizes import Size, by_order, gradient_rtol


def plain_gradient(found: Size, systems: tuple, wanted: tuple) -> tuple:
    """`d√J = dJ / 2√J`, with `dJ` from Theorem 1."""
    with working_on((), 0):
        projections, moving = list(found.projections), {}
        for k, (system, mask) in enumerate(
            zip(*map(by_order, (systems, wanted)), strict=True)
        ):
            if any(jax.tree.leaves(mask)):
                if not has_constant_bases(projections[k]):
                    projections[k] = on_constant_bases(system)
                moving[k] = pull_back_to(system, mask, projections[k])
        parts = tuple(to_engine(each.dense.dynamics) for each in projections)
        shares = [share_of_part(sums, parts, k) for k, sums in moving.items()]
        add_theorem_one(
            parts,
            shares,
            np.array(gradient_rtol(parts)),
            found.squared,
            knots_to_mind(parts),
        )
        slope = ratio(0.5, float(found.value))
    sums = [each.sums for each in moving.values()]
    sums = sums[:: 1 if systems[0].order >= systems[-1].order else -1]
    return tuple(jax.tree.map(lambda x: slope * x, sums))
