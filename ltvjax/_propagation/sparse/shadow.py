"""A small projection of a large system that JAX can differentiate in its place.

The bases are found on the host and held fixed. They span the states that are reached
and those that are seen, so the projection matches derivatives as well as values.
"""

from typing import Any

import jax.numpy as jnp

from ..._engine import JAX, frozen, running_on, working_on
from ..._precision import has_tracer
from ..._systems.algebra import product
from ..._systems.coefficients import Affine, Coefficient, Constant
from ..._systems.system import LTVSystem, is_sparse
from ..paths import MODERATE
from .subspace import Subspaces

# Relative to the largest singular value. A norm's gradient is then good to 0.1 %.
_RTOL = 1e-6


def known_values(systems: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """The systems' plain values, if they are differentiated and one is large.

    Under `jit` or `vmap` there are no plain values, and the answer is `None` too.
    """
    if not (any(map(_is_large, systems)) and has_tracer(systems)):
        return None
    with running_on(JAX):
        known = frozen(systems)
    return None if has_tracer(known) else known


def shadows(
    systems: tuple[Any, ...], known: tuple[Any, ...]
) -> tuple[tuple[Any, ...], float | None]:
    """Each large system as its shadow, and the stiffness of all if that is known."""
    small, rates = [], []
    for system, values in zip(systems, known, strict=True):
        with working_on(values, values.order):
            own, rate = _shadow(system, values) if _is_large(system) else (system, None)
        small.append(own)
        rates.append(rate)
    return tuple(small), None if None in rates else max(rates)


def _is_large(system: Any) -> bool:
    """A traced system of moderate size is made dense instead."""
    large = isinstance(system, LTVSystem) and system.order > MODERATE
    return large and is_sparse(system)


def _shadow(system: LTVSystem, known: LTVSystem) -> tuple[LTVSystem, float | None]:
    """`system` on the subspace of its `known` values, and the stiffness there."""
    subspaces = Subspaces(known, None, _RTOL, 0, may_move=False)
    found = subspaces.stand_in(1) or subspaces.stand_in(2)
    if found is None or found.left is None or found.right is None:
        raise ValueError("No subspace was found on which to differentiate this system.")
    left, right = found.left(known.t0).T, found.right(known.t0)
    X0, F = system.initial_states, system.final_outputs
    with running_on(JAX):
        E = None if system.E is None else _between(left, system.E, right)
        if X0 is not None and system.E is not None and E is not None:
            X0 = jnp.linalg.solve(E(known.t0), left @ (system.E(known.t0) @ X0))
        elif X0 is not None:
            X0 = left @ X0
        small = LTVSystem(
            _between(left, system.A, right),
            product(Constant(left), system.B) if system.num_inputs else None,
            product(system.C, Constant(right)) if system.num_outputs else None,
            system.D,
            t0=system.t0,
            t1=system.t1,
            E=E,
            breakpoints=system.breakpoints,
            initial_states=X0,
            final_outputs=None if F is None else F @ right,
        )
    return small, found.dense.stiffness


def _between(left: Any, coefficient: Coefficient, right: Any) -> Coefficient:
    if isinstance(coefficient, Affine):
        terms = [left @ (term @ right) for term in coefficient.terms]
        return Affine(terms, coefficient.weights)
    return product(Constant(left), product(coefficient, Constant(right)))
