"""Both Gramians of the error system inside every step, on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.engine import each, rounding, xp
from .._base.precision import Array
from .._base.reporting import checked
from .._integration.equations import Factor
from .._integration.windows import in_windows
from .._sampling.error_system import error_system
from .._sequences.sequence import march
from .output_energy import OutputEnergy
from .theorem_one import Crossed, crossed

# The numbers that one Gramian may take inside a stretch of steps.
_ROOM = 2**25


class Stretch(NamedTuple):
    """Steps between `nodes`, with `P` and `Q` at even `times` in each."""

    nodes: Float[Array, " steps+1"]
    times: Float[Array, "steps times"]
    P: Float[Array, "steps times n n"]
    Q: Float[Array, "steps times n n"]


def gramians_backwards(
    equation: OutputEnergy, first: Factor, J: float
) -> Iterator[Stretch]:
    """Stretches that cover the horizon, the last first. `J` is known already.

    Steps from knot to knot are often short enough as they are. They are kept if they
    give `J` back, and otherwise chosen adaptively.
    """
    joint, nodes = error_system(equation.parts), equation.first_nodes()
    count = max(_ROOM // ((equation.both_halves.number + 1) * joint.order**2), 1)
    Q = joint.end @ joint.end.T
    if equation.has_many_knots and len(nodes) <= count:
        whole = _stretch(equation, nodes, joint.start @ joint.start.T, Q)
        if _gives_back(equation, whole, J):
            yield whole
            return
    route: list = []
    checked(None, in_windows(equation, first, joint.t1[None], joint.t0, route)[1])
    nodes = np.concatenate([*(edges[:-1] for edges, _ in route), joint.t1[None]])
    factors = np.concatenate([states.L[:-1] for _, states in route])
    for last in range(len(factors), 0, -count):
        L = factors[begin := max(last - count, 0)]
        yield (stretch := _stretch(equation, nodes[begin : last + 1], L @ L.T, Q))
        Q = stretch.Q[0, 0]


def _stretch(equation: OutputEnergy, nodes: Array, P: Array, Q: Array) -> Stretch:
    """From `P` at the first node and `Q` at the last."""
    joint, substeps = error_system(equation.parts), equation.both_halves

    def cross(edges: tuple[Array, Array]) -> tuple:
        F, added = crossed(joint, *edges, substeps, equation.doublings)
        return xp.moveaxis(F, 1, 0), xp.moveaxis(added, 2, 0)

    def congruence(X: Array, step: tuple) -> Array:
        return step[0] @ X @ step[0].T + step[1]

    steps = nodes[:-1], nodes[1:]
    F, added = each(cross, steps, 8 * substeps.number * joint.order**2)
    inside = Crossed(np.moveaxis(F, 0, 1), np.moveaxis(added, 0, 2))
    F, to_P, to_Q = inside.whole()
    P = march(congruence, P, (F, to_P))[:-1]
    Q = march(congruence, Q, (F[::-1].mT, to_Q[::-1]))[-2::-1]
    return Stretch(nodes, substeps.times(joint, *steps), *inside.gramians(P, Q))


def _gives_back(equation: OutputEnergy, whole: Stretch, J: float) -> bool:
    """Whether `∫ tr(C P Cᵀ)` and `∫ tr(Bᵀ Q B)`, with their ends, both equal `J`."""
    joint, (nodes, times, P, Q) = error_system(equation.parts), whole
    weights = np.diff(nodes)[:, None] * equation.both_halves.weights
    slack = equation.rtol[-1] * J + 1e3 * rounding() * equation.floors[0]
    sides = (
        (P, joint.C(times).mT, P[-1, -1], joint.end),
        (Q, joint.B(times), Q[0, 0], joint.start),
    )
    return all(
        abs(
            np.vdot(weights, (X @ port * port).sum((-2, -1)))
            + np.vdot(end, last @ end)
            - J
        )
        <= slack
        for X, port, last, end in sides
    )
