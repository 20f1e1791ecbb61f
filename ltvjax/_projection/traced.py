"""A small projection of a large system that JAX can differentiate in its place.

The bases are found on the host and held fixed. They span the states that are reached
and those that are seen, so the projection matches derivatives as well as values.
"""

from typing import Any

import jax.numpy as jnp

from .._base import tolerances
from .._base.engine import JAX, running_on, working_on
from .._systems.algebra import projected
from .._systems.system import LTVSystem, is_sparse
from .paths import MODERATE
from .subspace import Projection, constant_projection


def traced_projections(
    systems: tuple[Any, ...], known: tuple[Any, ...]
) -> tuple[tuple[Any, ...], float | None]:
    """Each large system as its projection, and the stiffness of all if known."""
    small, rates = [], []
    for system, values in zip(systems, known, strict=True):
        with working_on(values):
            own, rate = (
                _traced_projection(system, values)
                if is_large(system)
                else (system, None)
            )
        small.append(own)
        rates.append(rate)
    return tuple(small), None if None in rates else max(rates)


def is_large(system: Any) -> bool:
    """A traced system of moderate size is made dense instead."""
    large = isinstance(system, LTVSystem) and system.order > MODERATE
    return large and is_sparse(system)


def on_constant_bases(system: LTVSystem) -> Projection:
    if found := constant_projection(system, tolerances.PROJECTION_TO_DIFFERENTIATE):
        return found
    raise ValueError("No subspace was found on which to differentiate this system.")


def _traced_projection(
    system: LTVSystem, known: LTVSystem
) -> tuple[LTVSystem, float | None]:
    """`system` on the subspace of its `known` values, and the stiffness there."""
    found = on_constant_bases(known)
    assert found.left is not None and found.right is not None
    left, right = found.left(known.t0), found.right(known.t0)
    X0, F = system.initial_states, system.final_outputs
    with running_on(JAX):
        E = None if system.E is None else projected(left, system.E, right)
        if X0 is not None and system.E is not None and E is not None:
            X0 = jnp.linalg.solve(E(known.t0), left.T @ (system.E(known.t0) @ X0))
        elif X0 is not None:
            X0 = left.T @ X0
        small = LTVSystem(
            projected(left, system.A, right),
            projected(left, system.B, None) if system.num_inputs else None,
            projected(None, system.C, right) if system.num_outputs else None,
            system.D,
            t0=system.t0,
            t1=system.t1,
            E=E,
            breakpoints=system.breakpoints,
            periodic=system.periodic,
            initial_states=X0,
            final_outputs=None if F is None else F @ right,
        )
    return small, found.dense.stiffness
