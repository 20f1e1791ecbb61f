"""Theorem 1 under `grad` without `jit`, where every value is known.

The Gramians come from the host, with adaptive steps and on the projection that the
value was found on. Only the pairing with the user's coefficients is compiled.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.engine import rounding, to_engine, working_on
from .._base.linalg import ratio
from .._base.precision import Array
from .._base.reporting import checked
from .._base.trees import joined
from .._integration.equations import Factor
from .._integration.windows import in_windows
from .._projection.subspace import Projection
from .._projection.traced import on_constant_bases
from .._sampling.dynamics import Dynamics
from .._sampling.error_system import error_system, state_slices
from .._systems.coefficients import Constant, replace
from .._systems.system import LTVSystem
from .adjoint import Segment
from .output_energy import OutputEnergy, required_knots
from .pull_back import PullBack
from .sizes import Size, by_order, gradient_rtol
from .theorem_one import Sensitivity, at_ends, at_jumps

# The numbers that one Gramian may take inside a segment.
_ROOM = 2**25
# The panels that are summed at once, beyond one for each step.
_PANELS = 128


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


def plain_gradient(found: Size, systems: tuple, wanted: tuple) -> tuple:
    """That of a norm or an error which has been measured: `d√J = dJ / 2√J`."""
    with working_on():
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
        rtol = np.array(gradient_rtol(parts))
        add_theorem_one(parts, shares, rtol, found.squared, required_knots(parts))
        slope = ratio(0.5, float(found.value))
    sums = [each.sums for each in moving.values()]
    sums = sums[:: 1 if systems[0].order >= systems[-1].order else -1]
    return tuple(jax.tree.map(lambda x: slope * x, sums))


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
    stops = np.unique(np.concatenate([share.sums.stops for share in shares]))
    parts = replace(parts[0], stops=np.append(parts[0].stops, stops)), *parts[1:]
    joint = error_system(parts)
    stiffness = max(float(part.scales.rate * part.length) for part in parts)
    knots = [*knots, *(x for share in shares for x in share.sums.knots)]
    equation, first = OutputEnergy.of(parts, stiffness, rtol, 0.5 * expected, knots)
    end, at_stops = None, [[] for _ in shares]
    for segment in _segments(equation, first, float(expected[-1])):
        end, start = segment.P[-1, -1] if end is None else end, segment.Q[0, 0]
        rows = np.flatnonzero(np.isin(segment.nodes[:-1], stops))
        for (sums, n, own, _), kept in zip(shares, at_stops, strict=True):
            part, times = segment.leading(n), segment.nodes[rows]
            _add_integral(sums, part, own(part.integrand(joint), part.times))
            if len(rows):
                kept.insert(
                    0,
                    own(
                        at_jumps(joint, times, part.P[rows, 0], part.Q[rows, 0]), times
                    ),
                )
    assert end is not None
    for (sums, n, _, ends), kept in zip(shares, at_stops, strict=True):
        weights = ends(*at_ends(joint, start[:n, :n], end[:n, :n]))  # pyright: ignore[reportPossiblyUnboundVariable]
        sums.add_start(weights[0])
        sums.add_end(weights[1])
        if len(sums.stops):
            sums.add_jumps(stops, joined(kept))


def _add_integral(sums: PullBack, segment: Segment, integrand: Sensitivity) -> None:
    nodes = segment.nodes
    edges = np.union1d(
        nodes, sums.edges[(nodes[0] < sums.edges) & (sums.edges < nodes[-1])]
    )
    for first in range(0, len(edges) - 1, len(nodes) + _PANELS):
        some = edges[first : first + len(nodes) + _PANELS + 1]
        steps = np.searchsorted(nodes, some[:-1], "right") - 1
        times, terms = segment.quadrature(integrand, steps, some[:-1], some[1:])
        sums.add(times.ravel(), *(x.reshape(times.size, *x.shape[2:]) for x in terms))


def _segments(equation: OutputEnergy, first: Factor, J: float) -> Iterator[Segment]:
    """Segments that cover the horizon, the last first. `J` is known already.

    Steps from knot to knot are often short enough as they are. They are kept if they
    give `J` back, and otherwise chosen adaptively.
    """
    joint, nodes = error_system(equation.parts), equation.first_nodes()
    count = max(_ROOM // ((equation.both_halves.number + 1) * joint.order**2), 1)
    Q = joint.end @ joint.end.T
    if equation.has_many_knots and len(nodes) <= count:
        whole = Segment.of(equation, nodes, joint.start @ joint.start.T, Q)
        if _reproduces_the_norm(equation, whole, J):
            yield whole
            return
    route: list = []
    checked(None, in_windows(equation, first, joint.t1[None], joint.t0, route)[1])
    nodes = np.concatenate([*(edges[:-1] for edges, _ in route), joint.t1[None]])
    factors = np.concatenate([states.L[:-1] for _, states in route])
    for last in range(len(factors), 0, -count):
        L = factors[begin := max(last - count, 0)]
        yield (segment := Segment.of(equation, nodes[begin : last + 1], L @ L.T, Q))
        Q = segment.Q[0, 0]


def _reproduces_the_norm(equation: OutputEnergy, whole: Segment, J: float) -> bool:
    """Whether `∫ tr(C P Cᵀ)` and `∫ tr(Bᵀ Q B)`, with their ends, both equal `J`."""
    joint, (nodes, times, P, Q) = error_system(equation.parts), whole
    weights = np.diff(nodes)[:, None] * equation.both_halves.weights
    slack = equation.rtol[-1] * J + 1e3 * rounding() * equation.floors[0]
    sides = (
        (P, joint.C(times).mT, P[-1, -1], joint.end),
        (Q, joint.B(times), Q[0, 0], joint.start),
    )
    totals = (
        np.vdot(weights, (X @ port * port).sum((-2, -1))) + np.vdot(end, last @ end)
        for X, port, last, end in sides
    )
    return all(abs(total - J) <= slack for total in totals)
