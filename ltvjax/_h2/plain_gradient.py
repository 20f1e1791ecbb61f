"""Theorem 1 under `grad` without `jit`, where every value is known.

The Gramians come from the host, with adaptive steps and on the projection that the
value was found on. Only the pairing with the user's coefficients is compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.precision import Array
from .._projection.subspace import Projection
from .._sampling.dynamics import Dynamics
from .._sampling.error_system import error_system, state_slices
from .._systems.coefficients import Constant, replace
from .._systems.system import LTVSystem
from .output_energy import OutputEnergy
from .pull_back import PullBack
from .stretches import gramians_backwards
from .theorem_one import Sensitivity, gauss_terms

# In units of the resolution of time: how far a table's jump may lie from the true one.
_BESIDE = 16


class Share(NamedTuple):
    """One system's part in the gradient of one figure.

    The figure is `J` of the first `states` of the error system. `own(found, times)`
    turns its integrand into that of this system, and `ends` the weights of `dX₀`, `dF`.
    """

    sums: PullBack
    states: int
    own: Callable[[Sensitivity, Array], Sensitivity]
    ends: Callable[[Array, Array], tuple[Array, Array]]


def pull_back_to(system: LTVSystem, wanted: LTVSystem, found: Projection) -> PullBack:
    dynamics = found.dense.dynamics
    if found.left is None or found.right is None:
        return PullBack(system, wanted, dynamics, (None, None), system.E)
    left, right = (np.asarray(x(system.t0), float) for x in (found.left, found.right))
    return PullBack(system, wanted, dynamics, (left, right), found.mass)


def has_constant_bases(found: Projection) -> bool:
    """A gradient needs them: a moving subspace leaves out what is only seen."""
    return found.right is None or isinstance(found.right, Constant)


def share_of_part(sums: PullBack, parts: tuple[Dynamics, ...], k: int) -> Share:
    """The block of the error system that belongs to part `k`."""
    states, sign = state_slices(parts)[k], -1.0 if k else 1.0
    return Share(
        sums,
        sum(part.order for part in parts),
        lambda found, _: found.block(states, sign),
        lambda start, end: (start[states], sign * end[states]),
    )


def add_theorem_one(
    parts: tuple[Dynamics, ...],
    shares: list[Share],
    rtol: Array,
    expected: Array,
    knots: list,
) -> None:
    """Add `dJ` to each share's sums. `expected` are the squared norm and error.

    Steps end on the `knots`, and on those of the tables that are differentiated.
    """
    stops = np.concatenate([share.sums.stops for share in shares])
    stops = np.unique(stops[np.isfinite(stops)])
    parts = replace(parts[0], stops=np.append(parts[0].stops, stops)), *parts[1:]
    joint = error_system(parts)
    stiffness = max(float(part.scales.rate * part.length) for part in parts)
    knots = [*knots, *(x for share in shares for x in share.sums.knots)]
    equation, first = OutputEnergy.of(parts, stiffness, rtol, 0.5 * expected, knots)
    start = end = None
    for nodes, times, P, Q in gramians_backwards(equation, first, float(expected[-1])):
        end = P[-1, -1] if end is None else end
        _add_integrals(joint, shares, nodes, times, P, Q)
        jumps = np.flatnonzero(np.isin(nodes[:-1], stops))
        for share in shares if len(jumps) else ():
            leaps = _leaps(joint, share.states, nodes[jumps], P[jumps, 0], Q[jumps, 0])
            share.sums.add_leaps(nodes[jumps], leaps)
        start = Q[0, 0]
    assert start is not None and end is not None
    for sums, n, _, ends in shares:
        weights = ends(
            2 * start[:n, :n] @ joint.start[:n], 2 * end[:n, :n] @ joint.end[:n]
        )
        sums.add_start(weights[0])
        sums.add_end(weights[1])


def _integrand(n: int, P: Array, Q: Array, B: Array, C: Array) -> Sensitivity:
    return Sensitivity.of(P[..., :n, :n], Q[..., :n, :n], B[..., :n, :], C[..., :n])


def _add_integrals(
    joint: Dynamics,
    shares: list[Share],
    nodes: Array,
    times: Array,
    P: Array,
    Q: Array,
) -> None:
    ports = joint.B(times), joint.C(times)
    found = {n: _integrand(n, P, Q, *ports) for n in {share.states for share in shares}}
    for sums, n, own, _ in shares:
        gauss, terms = gauss_terms(own(found[n], times), nodes[:-1], nodes[1:])
        sums.add(gauss.ravel(), *(x.reshape(gauss.size, *x.shape[2:]) for x in terms))


def _leaps(joint: Dynamics, n: int, times: Array, P: Array, Q: Array) -> Array:
    """`H(s⁻) − H(s⁺)`."""

    def hamiltonian(side: int) -> Array:
        A, B, C = joint.at(times + side * _BESIDE * joint.resolution)
        return _integrand(n, P, Q, B, C).hamiltonian(A[:, :n, :n], B[:, :n], C[..., :n])

    return hamiltonian(-1) - hamiltonian(1)
