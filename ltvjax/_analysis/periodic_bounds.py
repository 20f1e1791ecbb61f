"""For each order, an error that no model of a periodic system beats."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.engine import working_on
from .._cells.cells import sample, sampling_rule
from .._cells.grid import even_grid
from .._cells.rules import depth_for, moments_for
from .._h2.steady import in_steady_state
from .._projection.paths import projections_of
from .._sampling.dynamics import Dense
from .._sampling.steps import to_sequence
from .._sampling.tables import Fixed
from .._sequences.balancing import singular_values, tail_norms
from .._sequences.bound import damped_bounds
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem

_BOUND_CELLS = 64


def periodic_bounds(system: Any) -> Float[np.ndarray, " n+1"]:
    with working_on():
        if isinstance(system, DiscreteSystem):
            return damped_bounds(to_sequence(system), np.ones(system.steps))
        dense = next(projections_of(system, tolerances.PROJECTION_TO_REDUCE)).dense
        if dense.is_constant:
            return _constant_bounds(dense)
        nodes = even_grid(dense.edges, _BOUND_CELLS)
        depth = depth_for(dense.stiffness, _BOUND_CELLS)
        moments = moments_for(dense.dynamics.poles(), np.diff(nodes).max())
        sequence = sample(dense.dynamics, nodes, sampling_rule(depth, moments))
        return damped_bounds(sequence, np.diff(nodes))


def _constant_bounds(dense: Dense) -> Float[np.ndarray, " n+1"]:
    """As `damped_bounds`, where the singular values are the same at all times."""
    dynamics, best = dense.dynamics, 0.0
    A, rates = dynamics.frozen_matrices()[0], np.abs(dynamics.poles())
    for rate in np.geomspace(max(rates.min(), 1e-6 * rates.max()) / 10, rates.max(), 6):
        damped = replace(dynamics, A=Fixed(A - rate * np.eye(len(A))))
        (own,) = in_steady_state([dense._replace(dynamics=damped)])
        sigma = singular_values(own.dynamics.start[None], own.dynamics.end[None])[0]
        best = np.maximum(best, (2 * np.e * rate) ** 0.5 * tail_norms(sigma))
    return np.asarray(best)
