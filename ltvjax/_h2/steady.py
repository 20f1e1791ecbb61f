"""The ends that a periodic system has from running for ever.

With `P(t0)` as its initial states, one period of the system is an ordinary one, whose
squared norm is the periodic one times the period. With `Q(t1)` as its final outputs
too, Theorem 1 gives the periodic gradient.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.compiling import kernel
from .._base.differentiation import without_derivative
from .._base.engine import to_engine, values_are_known, xp
from .._base.exponential import FIRST_SHARE
from .._base.linalg import adjoint, ratio, root, squares
from .._base.memory import fits
from .._base.precision import Array, Scalar, as_array, epsilon, has_tracer
from .._base.refinement import refine, residuals_of
from .._base.reporting import checked
from .._base.results import Status, worst
from .._base.trees import at, stop_gradient
from .._cells.cells import sample_with_increments
from .._cells.constant import first_interval
from .._cells.grid import required_nodes, subdivide, widest_cells
from .._cells.rules import Rule, depth_for
from .._sampling.dynamics import Dense, Dynamics, stiffest, to_dense
from .._sampling.oversight import oversight
from .._sampling.steps import to_sequence
from .._sampling.tables import Fixed
from .._sampling.tabulation import scattered
from .._sequences.error import between
from .._sequences.periodic import UNSEEN, Steady, steady
from .._sequences.sequence import Sequence, Steps
from .._sequences.spans import marginal_rate
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem

_MOST_CELLS, _TRACED_CELLS = 2**15, 128
# The n×n matrices that are held for each cell.
_MATRICES = 6
# The gap allowed in each state's own variance. The finer grid's is 30 times better.
_EACH_STATE = 1e-4
# A state this far below what flows into it is a difference, with no digits of its own.
_CANCELLED = 1e-2
# A residual this large is that of the shortest steps, which are then halved twice.
_FAR_OFF = 1e3
# An exponent `log |μ|` has a sure sign if it changes by less than this share.
_SURE = 0.1
# The cells' error must lie this far below a lasting mode's response to confirm it.
_FAINT = 1e3
_NO_DERIVATIVE = (
    "Of a periodic system, only the norm, the error and the loss have derivatives."
)


def in_steady_state(systems: list[Dense], rtol: Any = None) -> list[Dense]:
    """One period of each, with factors of their joint periodic Gramians as its ends."""
    found, status = steady_state(systems, rtol)
    return [
        x._replace(
            dynamics=replace(x.dynamics, start=own.start, end=own.end),
            status=worst(x.status, status),
            periodic=False,
        )
        for x, own in zip(systems, found.parts, strict=True)
    ]


def with_steady_starts(systems: list[Dense], rtol: Any = None) -> list[Dense]:
    """The same without final outputs, so that their energies are one period's."""
    return [
        x._replace(dynamics=replace(x.dynamics, end=x.dynamics.end[:, :0]))
        for x in in_steady_state(systems, rtol)
    ]


def steady_state(systems: list[Dense], rtol: Any = None) -> tuple[Steady, Any]:
    """And its status. `rtol` bounds the gaps in the norm and in each error, squared."""
    parts = stop_gradient(tuple(x.dynamics for x in systems))
    if all(each.is_constant for each in systems):
        found, periods = _of_constant_systems(parts)
        return found, found.status(periods)
    usual = [tolerances.NORM] + [tolerances.ERROR] * (len(parts) - 1)
    found, settled = _on_grids(parts, stiffest(*systems), np.array(rtol or usual))
    return found, worst(found.status(), Status.unsettled.unless(settled))


@kernel
def _of_constant_systems(parts: tuple[Dynamics, ...]) -> tuple[Steady, Scalar]:
    """Any span is a period of theirs, so a short one on their own time scale is taken.

    It also returns how many of those make up the period that was given.
    """
    matrices, length = [part.frozen_matrices() for part in parts], parts[0].length
    weights = [part.scales.weights for part in parts]
    sums = (
        w * (xp.abs(x[0]) @ (1 / w)) for x, w in zip(matrices, weights, strict=True)
    )
    rate = xp.concatenate(list(sums)).max()
    width = xp.where(rate > 0, ratio(FIRST_SHARE, rate), length)
    increments, sequences = [], []
    for A, B, C in matrices:
        X, _, G, _ = first_interval(A, B, width)
        H = first_interval(A.T, C.T, width, whole=False).L
        increments.append(X[None])
        steps = Steps(X + xp.eye(len(X)), G, H)
        sequences.append(at(steps, None).between(G[:, :0], H[:, :0]))
    found = steady(tuple(sequences), parts[0].ports(), increments, FIRST_SHARE)
    return found, length / width


def _on_grids(
    parts: tuple[Dynamics, ...], stiffness: float | None, rtol: np.ndarray
) -> tuple[Steady, Any]:
    """A slow mode multiplies the error of `M` by `1 / (1 − |μ|)`, and a coarse grid may
    put it outside the circle. So the steady state itself must agree on two grids."""

    def evaluate(plan: tuple[Array, Rule], last: Steady | None) -> tuple[Steady, Any]:
        found = steady_on_grid(parts, *plan)
        return found, np.inf if last is None else _residuals(parts, last, found, rtol)

    if not values_are_known():
        nodes, rtol = _fixed_grid(parts), 0 * rtol + tolerances.NORM_ON_GIVEN_GRID
        rule = steady_rule(max(depth_for(stiffness, _TRACED_CELLS), 1), 4)
        coarse = steady_on_grid(parts, nodes, rule)
        found, settled = refine(
            (subdivide(nodes, 2), rule), lambda x, _: evaluate(x, coarse), None
        )
        return found, settled & (worst(*(oversight(x, nodes) for x in parts)) == 0)

    def finer(plan: tuple, _: Steady, residuals: Any) -> tuple[Array, Rule] | None:
        nodes, rule = plan
        size = 2 * _MATRICES * len(nodes) * sum(part.order for part in parts) ** 2
        if 2 * len(nodes) > max(_MOST_CELLS, 8 * len(first)) or not fits(size):
            return None
        deeper = len(nodes) > len(first) and not np.max(residuals) < _FAR_OFF
        return subdivide(nodes, 2), steady_rule(rule.depth + deeper)

    first = required_nodes(to_engine(parts))
    depth = depth_for(stiffness, widest_cells(first))
    return refine((first, steady_rule(max(depth, 1))), evaluate, finer)


def steady_rule(depth: int, moments: int = 5) -> Rule:
    """With many samples, since a slow mode also feels the error of interpolating."""
    return Rule.of(depth, 7, moments)


def _fixed_grid(parts: tuple[Dynamics, ...]) -> Float[Array, " nodes"]:
    """Even cells, which also end on the first of the jumps that are known."""
    t0, t1 = parts[0].t0, parts[0].t1
    cells = max(_TRACED_CELLS, *(len(x) for part in parts for x in part.knots), 0)
    stops = xp.concatenate([part.stops for part in parts])
    stops = xp.sort(xp.minimum(stops, t1))[: 2 * cells]
    return xp.sort(xp.append(t0 + (t1 - t0) * np.linspace(0, 1, cells + 1), stops))


@kernel
def steady_on_grid(parts: tuple[Dynamics, ...], nodes: Array, rule: Rule) -> Steady:
    sampled = (sample_with_increments(part, nodes, rule) for part in parts)
    sequences, increments = zip(*sampled, strict=True)
    stiffness = xp.stack([part.scales.rate * part.length for part in parts]).max()
    # A function is evaluated in the user's precision, and so are its rates.
    noise = 0.0 if all(isinstance(part.A, Fixed) for part in parts) else epsilon()
    return steady(sequences, parts[0].ports(), list(increments), stiffness, noise)


def _residuals(
    parts: tuple[Dynamics, ...], coarse: Steady, fine: Steady, rtol: np.ndarray
) -> Array:
    """Those of the energy that crosses `t0`, in the norm and in each error, and those
    of each state's two variances there."""
    if values_are_known() and not (coarse.is_stable or fine.is_stable):
        return _doubts(parts, coarse, fine)
    old, new = (
        between([x.end for x in each.parts], [x.start for x in each.parts])
        for each in (coarse, fine)
    )
    found = [residuals_of(new - old, rtol * (new + tolerances.NORM**2 * new[0]))]
    for part, before, after in zip(parts, coarse.parts, fine.parts, strict=True):
        A = xp.abs(part.at(scattered(part.t0, part.t1, 3))[0]).max(axis=0)
        A = ratio(A, part.scales.rate)
        sides = (
            (A, after.G, before.start, after.start),
            (A.T, after.H, before.end, after.end),
        )
        for flow, added, *factors in sides:
            old, new = (root(squares(x, -1)) for x in factors)
            sizes = new + root(squares(added, -1)).max(axis=0)
            allowed = max(_EACH_STATE, rtol[0]) * (sizes + _CANCELLED * flow @ sizes)
            found.append(residuals_of(new - old, allowed))
    return xp.concatenate(found)


def _doubts(parts: tuple[Dynamics, ...], coarse: Steady, fine: Steady) -> Array:
    """Two grids both find instability. That is sure once the exponents of the lasting
    modes have their signs, and the cells can't have made a hidden mode seen."""
    if not np.isfinite(fine.X).all():
        return np.asarray(np.inf if np.isfinite(coarse.X).all() else 0.0)
    old, new = (np.concatenate(each.exponents()) for each in (coarse, fine))
    stiffness = max(part.scales.rate * part.length for part in parts)
    marginal = max(marginal_rate(), epsilon()) * stiffness
    signs = residuals_of(new - old, _SURE * np.abs(new) + marginal)[new > -marginal]
    weights = np.concatenate([part.scales.weights for part in parts])[:, None]
    gap, size = (
        np.abs(weights * X / weights.T).max() for X in (fine.X - coarse.X, fine.X)
    )
    leeway = np.clip(fine.seen / _FAINT, 1 / _FAINT, 10.0)
    allowed = leeway * max(UNSEEN, 100 * epsilon()) * size + marginal * max(size, 1)
    return np.append(signs, residuals_of(gap, allowed))


def with_steady_ends(
    systems: tuple[Any, ...], stiffness: float | None
) -> tuple[tuple[Any, ...], Any]:
    """One period of each as an ordinary system, whose ends have no derivative; and the
    status of those ends."""
    if isinstance(systems[0], DiscreteSystem):
        found = steady_steps(tuple(map(to_sequence, systems)))
        ends, status = [x[3:] for x in found.parts], found.status()
    else:
        read = in_steady_state([to_dense(x, stiffness) for x in systems])
        ends = [(x.dynamics.start, x.dynamics.end) for x in read]
        status = read[0].status
    return tuple(
        replace(
            x,
            periodic=False,
            initial_states=as_array(start),
            final_outputs=as_array(adjoint(end)),
        )
        for x, (start, end) in zip(systems, stop_gradient(ends), strict=True)
    ), status


def one_period(systems: tuple[Any, ...]) -> tuple[Any, ...]:
    """For Gramians: the systems themselves, or if periodic `with_steady_ends`."""
    if not systems[0].periodic:
        return systems
    if has_tracer(systems):
        systems = without_derivative(systems, _NO_DERIVATIVE)
    return checked(*with_steady_ends(systems, None))


def steady_steps(sequences: tuple[Sequence, ...]) -> Steady:
    """Those of discrete systems, where each column of `G` or `H` is a port."""
    ports = sequences[0].G.shape[-1], sequences[0].H.shape[-1]
    return steady(stop_gradient(sequences), ports)


def require_stable(*models: DiscreteSystem | Dense) -> None:
    """Refuse any that is periodic and has no norm, before cruder cells misjudge it."""
    for model in (each for each in models if each.periodic):
        if isinstance(model, Dense):
            steady_state([model], [tolerances.REDUCED_NORM])
        else:
            steady_steps((to_sequence(model),)).status()
