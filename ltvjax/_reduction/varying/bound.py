"""The summed lower bound for a continuous system, on a grid of its own."""

import numpy as np

from ..._base.engine import HOST, running_on, to_engine, working_on
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import even_grid, first_size, subdivide
from ..._cells.rules import depth_for, moments_for
from ..._sampling.dynamics import Dense
from ..._sequences.bound import summed_bound

_CELLS = 96
# What the cells' own inaccuracy may have added to a bound that is all but attained.
SAMPLING_ALLOWANCE = 1e-3


def bound_on_demand(system: Dense, order: int, cells: int = 0) -> float:
    """The cells see part of every impulse response, so their error is the smaller.

    They are joined from about as many `cells` as the model needed. The defects of
    longer ones would add singular values, and could lift the bound above the error.
    """
    if order >= system.dynamics.order:
        return 0.0
    with working_on(), running_on(HOST):
        nodes = even_grid(system.edges, size := first_size(system.edges, _CELLS))
        halvings = max(cells // size, 1).bit_length() - 1
        fine = subdivide(nodes, 2**halvings)
        depth = max(depth_for(system.stiffness, _CELLS * 2**halvings), 2)
        moments = moments_for(system.dynamics.poles(), np.diff(fine).max())
        rule = sampling_rule(depth, moments)
        sequence = sample(to_engine(system.dynamics), fine, rule)
        for _ in range(halvings):
            sequence = sequence.merged()[0].thinned()
        return (1 - SAMPLING_ALLOWANCE) * summed_bound(sequence, nodes, order)
