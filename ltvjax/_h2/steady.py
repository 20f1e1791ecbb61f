"""The ends that a periodic system has from running for ever.

With `P(t0)` as its initial states, one period of the system is an ordinary one, whose
squared norm is the periodic one times the period. With `Q(t1)` as its final outputs
too, Theorem 1 gives the periodic gradient.
"""

from typing import Any

import numpy as np

from .._base import tolerances
from .._base.differentiation import without_derivative
from .._base.engine import to_engine, with_traced_form, xp
from .._base.linalg import adjoint
from .._base.precision import Array, as_array, has_tracer
from .._base.results import Status, worst
from .._base.trees import stop_gradient
from .._cells.cells import sample
from .._cells.doubling import doubled, levels_for
from .._cells.grid import required_nodes, subdivide
from .._cells.rules import Rule, depth_for
from .._sampling.dynamics import Dense, Dynamics, stiffest, to_dense
from .._sampling.steps import to_sequence
from .._sequences.error import between
from .._sequences.periodic import steady, steady_ends
from .._sequences.sequence import Sequence
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem
from .closed_form import joint_matrices

_MOST_CELLS, _TRACED_CELLS = 2**13, 256
_NO_DERIVATIVE = (
    "Of a periodic system, only the norm, the error and the loss have derivatives."
)
Ends = list[tuple[Array, Array]]


def in_steady_state(systems: list[Dense], rtol: Any = None) -> list[Dense]:
    """Systems that share their ports, with factors of their joint periodic Gramians."""
    parts, stiffness = (
        stop_gradient(tuple(x.dynamics for x in systems)),
        stiffest(*systems),
    )
    if all(each.is_constant for each in systems):
        ends, status = _in_closed_form(parts, levels_for(stiffness)), 0
    else:
        usual = tolerances.NORM, tolerances.ERROR
        ends, status = _settled(parts, stiffness, np.array(rtol or usual)[: len(parts)])
    return [
        x._replace(
            dynamics=replace(x.dynamics, start=start, end=end),
            status=worst(x.status, status),
        )
        for x, (start, end) in zip(systems, ends, strict=True)
    ]


def _in_closed_form(parts: tuple[Dynamics, ...], levels: int) -> Ends:
    A, B, H, *_ = joint_matrices(parts)
    X, L, _ = doubled(A, B, parts[0].length, levels, integral=False)
    R = doubled(A.T, H, parts[0].length, levels, integral=False).L
    return steady_ends(X + np.eye(len(A)), L, R, [part.order for part in parts])


def _on_grid(parts: tuple[Dynamics, ...], nodes: Array, rule: Rule) -> Ends:
    return [
        (x.start, x.end) for x in steady(tuple(sample(x, nodes, rule) for x in parts))
    ]


def _on_two_grids(
    parts: tuple[Dynamics, ...], stiffness: Any, rtol: Any
) -> tuple[Ends, Any]:
    """The cells end on the jumps that are known."""
    t0, t1 = parts[0].t0, parts[0].t1
    stops = xp.concatenate([part.stops for part in parts])
    stops = xp.sort(xp.minimum(stops, t1))[:_TRACED_CELLS]
    even = t0 + (t1 - t0) * np.linspace(0, 1, _TRACED_CELLS // 2 + 1)
    nodes = xp.sort(xp.concatenate([even, stops]))
    rule = Rule.of(max(depth_for(stiffness, _TRACED_CELLS / 2), 1), 4, 4)
    coarse, fine = (_on_grid(parts, x, rule) for x in (nodes, subdivide(nodes, 2)))
    settled = _agree(coarse, fine, tolerances.NORM_ON_GIVEN_GRID)
    return fine, Status.unsettled.unless(settled)


@with_traced_form(_on_two_grids)
def _settled(
    parts: tuple[Dynamics, ...], stiffness: Any, rtol: Any
) -> tuple[Ends, Any]:
    nodes, last = required_nodes(to_engine(parts)), None
    while True:
        depth = depth_for(stiffness, np.ptp(nodes) / np.diff(nodes).max())
        ends = _on_grid(parts, nodes, Rule.of(depth + (last is not None), 4, 5))
        if last is not None and _agree(last, ends, rtol):
            return ends, Status.successful
        if 2 * len(nodes) > _MOST_CELLS:
            return ends, Status.unsettled
        nodes, last = subdivide(nodes, 2), ends


def _agree(coarse: Ends, fine: Ends, rtol: Any) -> Array:
    """In the energy that crosses `t0`, of the first system and of its errors."""
    old, new = (
        between([x[1] for x in ends], [x[0] for x in ends]) for ends in (coarse, fine)
    )
    return (xp.abs(old - new) <= rtol * (new + tolerances.NORM**2 * new[0])).all()


def with_steady_ends(
    systems: tuple[Any, ...], stiffness: float | None
) -> tuple[Any, ...]:
    """One period of each as an ordinary system, whose ends have no derivative."""
    if isinstance(systems[0], DiscreteSystem):
        ends = [x[3:] for x in steady(tuple(map(to_sequence, systems)))]
    else:
        read = in_steady_state([to_dense(x, stiffness) for x in systems])
        ends = [(x.dynamics.start, x.dynamics.end) for x in read]
    return tuple(
        replace(
            x,
            periodic=False,
            initial_states=as_array(start),
            final_outputs=as_array(adjoint(end)),
        )
        for x, (start, end) in zip(systems, stop_gradient(ends), strict=True)
    )


def one_period(systems: tuple[Any, ...]) -> tuple[Any, ...]:
    """For Gramians: the systems themselves, or if periodic `with_steady_ends`."""
    if not systems[0].periodic:
        return systems
    if has_tracer(systems):
        systems = without_derivative(systems, _NO_DERIVATIVE)
    return with_steady_ends(systems, None)


def steady_sequences(systems: tuple[Any, ...]) -> tuple[Sequence, ...]:
    """Those whose energies are a period's."""
    return tuple(
        x._replace(end=x.end[:, :0]) for x in steady(tuple(map(to_sequence, systems)))
    )
