"""The norm of a system, or its error against a model, by whichever path suits them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.engine import values_are_known, working_on
from .._base.linalg import root
from .._base.precision import Array, Times, as_array, has_tracer
from .._base.reporting import refused_if
from .._base.results import Status, all_finite, worst
from .._base.trees import stop_gradient
from .._cells.constant import levels_for
from .._cells.grid import given_grid
from .._projection.paths import close, projections_of, settled
from .._projection.subspace import Projection
from .._sampling.cellwise import on_cells
from .._sampling.dynamics import Dense, Dynamics, stiffest
from .._sampling.steps import to_sequence
from .._sequences.error import energies
from .._sequences.sequence import Sequence
from .._systems.alignment import duration_of
from .._systems.checks import optional_grid
from .._systems.discrete import DiscreteSystem
from .._systems.system import LTVSystem, is_constant
from .closed_form import in_closed_form, steadily
from .feedthrough import OTHER_FEEDTHROUGH, feedthrough_differs
from .measuring import accurate_rule, without_grid
from .steady import steady_steps, with_steady_starts
from .two_grids import Measurement, on_grid


class Size(NamedTuple):
    """The norm or error, the squares of both, and what they were measured on."""

    value: jax.Array
    status: Any
    squared: Float[Array, " systems"]
    projections: list[Projection]


def size_of(
    systems: tuple[Any, ...],
    stiffness: float | None = None,
    ts: Times | None = None,
    lti: bool = False,
    rtol: Any = None,
) -> Size:
    system, used = systems[0], []
    differs = len(systems) > 1 and feedthrough_differs(*systems)
    if not has_tracer(differs):
        refused_if(None, differs, OTHER_FEEDTHROUGH)
    ts = optional_grid(system, ts)
    if isinstance(system, DiscreteSystem):
        sequences = tuple(map(to_sequence, systems))
        finite = Status.nonfinite_coefficient.unless(all_finite(sequences))
        found = measure_steps(sequences, system.periodic)
        squared, status = found.energies, worst(found.status, finite)
    else:
        (squared, used), status = _settled_energies(
            by_order(systems), stiffness, ts, lti, rtol
        )
    squared = squared / duration_of(system)
    status = worst(status, Status.overflow.unless(all_finite(squared)))
    value = refused_if(as_array(root(squared[-1])), differs, OTHER_FEEDTHROUGH)
    return Size(value, status, squared, used)


def by_order(systems: Any) -> list[Any]:
    """The larger first, which is the one whose projection must settle."""
    return sorted(systems, key=lambda each: -each.order)


def gradient_rtol(parts: tuple[Dynamics, ...]) -> tuple[float, ...]:
    return (tolerances.NORM_BESIDE_ERROR, tolerances.GRADIENT_STEP)[-len(parts) :]


def _settled_energies(
    systems: list[LTVSystem],
    stiffness: float | None,
    ts: Times | None,
    lti: bool,
    rtol: Any,
) -> tuple[tuple[Float[Array, " systems"], list[Projection]], Any]:
    adaptive = ts is None and not all(map(is_constant, systems))

    def candidates(system: LTVSystem) -> Iterator[Projection]:
        if adaptive and not (has_tracer(system) or values_are_known()):
            # A system that a traced function closes over is projected while tracing.
            return iter([Projection(settled_on_projection(system, stiffness).dense)])
        return projections_of(system, tolerances.PROJECTION, stiffness=stiffness)

    first, *sources = map(candidates, systems)
    roms: list[Any] = [None] * len(sources)

    def evaluate(candidate: Projection) -> tuple[tuple[Array, list[Projection]], Any]:
        roms[:] = [next(new, old) for new, old in zip(sources, roms, strict=True)]
        found = measure([each.dense for each in (candidate, *roms)], ts, lti, rtol)
        return (found.energies, [candidate, *roms]), found.status

    def agree(old: tuple, new: tuple) -> bool:
        (norm, *before), (new_norm, *after) = np.sqrt(old[0]), np.sqrt(new[0])
        slack = 1e-3 * np.array(after) + 1e-7 * new_norm
        errors_agree = (np.abs(np.subtract(before, after)) <= slack).all()
        return bool(errors_agree) and close(norm, new_norm, 1e-3 if after else 1e-6)

    return settled(first, evaluate, agree)


def settled_on_projection(
    system: LTVSystem, stiffness: float | None = None
) -> Projection:
    """A known system, or the first projection of it whose norm the next confirms."""

    def evaluate(candidate: Projection) -> tuple[tuple[Any, Projection], Any]:
        if candidate.right is None:
            return (np.nan, candidate), Status.successful
        found = measure([candidate.dense])
        return (found.energies, candidate), found.status

    with jax.core.eval_context(), working_on():
        candidates = projections_of(system, tolerances.PROJECTION, stiffness=stiffness)
        (_, found), status = settled(
            candidates, evaluate, lambda a, b: close(a[0], b[0], 2e-6)
        )
    return found._replace(dense=found.dense._replace(status=status))


def _by_diffrax(parts: tuple[Dynamics, ...], stiffness: float | None) -> Measurement:
    with jax.core.eval_context():
        # Plain calls need no diffrax, which is slow to import.
        from .traced_gradient import squared_error
    J, status = squared_error(parts, stiffness, gradient_rtol(parts))
    return Measurement.of(J[None])._replace(status=status)


def measure(
    systems: list[Dense],
    ts: Any = None,
    lti: bool = False,
    rtol: Any = None,
) -> Measurement:
    """The squared norm and errors on the dense path, in closed form if possible.

    Those of periodic systems are one period's.
    """
    periodic, stiffness = systems[0].periodic, stiffest(*systems)
    systems = with_steady_starts(systems, rtol) if periodic else systems
    parts, statuses = tuple(x.dynamics for x in systems), [x.status for x in systems]
    if all(each.is_constant for each in systems):
        found = (
            steadily(parts)
            if periodic
            else in_closed_form(parts, levels_for(stiffness), lti)
        )
    elif ts is None and not values_are_known():
        found = _by_diffrax(parts, stiffness)
    elif ts is None:
        pair = tolerances.NORM_BESIDE_ERROR, tolerances.ERROR
        rtol = rtol or (pair if len(parts) > 1 else [tolerances.NORM])
        found = without_grid(parts, accurate_rule(stiffness), np.array(rtol))
    else:
        edges = np.unique(np.concatenate([each.edges for each in systems]))
        parts, nodes, status = on_cells(parts, stop_gradient(given_grid(edges, ts)))
        statuses.append(status)
        found = on_grid(parts, nodes, accurate_rule(stiffness, len(nodes) / 2))
        statuses.append(
            Status.unsettled.unless(found.gaps[-1] <= tolerances.NORM_ON_GIVEN_GRID)
        )
    return found._replace(status=worst(found.status, *statuses))


def measure_steps(sequences: tuple[Sequence, ...], periodic: bool) -> Measurement:
    """The same for discrete systems."""
    if not periodic:
        return Measurement.of(energies(sequences))
    status = (found := steady_steps(sequences)).status()
    started = tuple(x._replace(end=x.end[:, :0]) for x in found.parts)
    return Measurement.of(energies(started), status)
