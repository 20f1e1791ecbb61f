"""For each order, an error that no model of a periodic system beats."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.engine import HOST, running_on, to_engine, working_on
from .._cells.cells import sample, sampling_rule
from .._cells.grid import even_grid
from .._cells.roughness import resolving_count
from .._cells.rules import depth_for, moments_for
from .._h2.sizes import settled_on_projection
from .._h2.steady import steady_state
from .._sampling.dynamics import Dense
from .._sampling.steps import to_sequence
from .._sampling.tables import Fixed
from .._sequences.balancing import singular_values, tail_norms
from .._sequences.bound import damped_bounds, damping_rates
from .._sequences.sequence import Sequence
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem

_BOUND_CELLS = 64
# The shortest steps are this many times shorter than the fastest time scale.
_FINER = 8


def periodic_bounds_of(system: Any) -> Float[np.ndarray, " n+1"]:
    with working_on():
        if isinstance(system, DiscreteSystem):
            return periodic_bounds(to_sequence(system))
        return periodic_bounds(settled_on_projection(system).dense)


def periodic_bounds(system: Sequence | Dense) -> Float[np.ndarray, " n+1"]:
    """For a system that has been read. This runs on the host."""
    if isinstance(system, Sequence):
        return damped_bounds(system, np.ones(len(system.F)))
    if system.is_constant:
        return _constant_bounds(system)
    dynamics, edges = system.dynamics, system.edges
    nodes = even_grid(edges, resolving_count(dynamics, edges, _BOUND_CELLS))
    # A slow mode's bound is no more exact than its rate.
    depth = depth_for(system.stiffness, (len(nodes) - 1) / _FINER)
    moments = moments_for(dynamics.poles(), np.diff(nodes).max())
    sequence = sample(dynamics, nodes, sampling_rule(depth, moments))
    return damped_bounds(sequence, np.diff(nodes))


class PeriodicBound:
    """The bound as a function of the order. Those of all orders are found at once."""

    def __init__(self, system: Sequence | Dense):
        self.system = system

    @functools.cached_property
    def every(self) -> Float[np.ndarray, " n+1"]:
        with working_on(), running_on(HOST):
            return periodic_bounds(to_engine(self.system))

    def __call__(self, order: int) -> float:
        return float(self.every[order]) if order < len(self.every) else 0.0


def _constant_bounds(dense: Dense) -> Float[np.ndarray, " n+1"]:
    """As `damped_bounds`, where the singular values are the same at all times."""
    dynamics, best = dense.dynamics, 0.0
    A, poles = dynamics.frozen_matrices()[0], dynamics.poles()
    for rate in damping_rates(-np.real(poles).max() / 10, np.abs(poles).max()):
        damped = replace(dynamics, A=Fixed(A - rate * np.eye(len(A))))
        (own,) = steady_state([dense._replace(dynamics=damped)])[0].parts
        sigma = singular_values(own.start[None], own.end[None])[0]
        best = np.maximum(best, (2 * np.e * rate) ** 0.5 * tail_norms(sigma))
    return np.asarray(best)
