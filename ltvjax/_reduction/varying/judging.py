"""Measuring the errors of continuous models that were made on a grid."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from ..._base import tolerances
from ..._base.compiling import kernel
from ..._base.engine import values_are_known, xp
from ..._base.precision import Array
from ..._base.results import Status, worst
from ..._cells.interior import Known
from ..._cells.roughness import resolving
from ..._cells.rules import Rule
from ..._h2.measuring import to_tolerance
from ..._h2.steady import with_steady_starts
from ..._h2.two_grids import Grid, Measurement, apart, on_grid
from ..._sampling.dynamics import Dense, Dynamics
from ..reducer import Model, error_floor
from .closing import spanned_by
from .problem import dynamics_of


class Measuring(NamedTuple):
    """How errors are first measured: on the finer grid, and checked on the other.

    An error over `ceiling` times its limit is measured only roughly. The system's cells
    on both grids may be `known`, if the finer one has the halves of the other's.
    """

    rule: Rule
    grids: tuple[Grid, Grid]
    ceiling: float = np.inf
    known: Known | None = None


def measure_models(
    system: Dynamics, models: list[Model], nodes: Array, how: Measuring, limit: Any
) -> Measurement:
    """On ever finer grids until two agree. Under a trace, on two and no more."""
    refines, rtol = values_are_known(), _tolerances(models)
    roms = tuple(_dynamics_of(model, nodes, system, refines) for model in models)
    if not refines:
        found = on_grid((system, *roms), nodes, how.rule, how.known)
        # The best model is the one that is kept. At the floor, its error is only an
        # order of magnitude.
        errors = found.energies[-max(len(models), 1) :]
        best = xp.argmin(xp.where(xp.isnan(errors), np.inf, errors))
        norm, error, gap = (
            found.energies[0],
            errors[best],
            found.gaps[best - len(errors)],
        )
        allowed = 10 * rtol[-1] * error + 2 * error_floor() ** 2 * norm
        settled = (found.gaps[0] <= 30 * rtol[0]) & (gap * error <= allowed)
        return found._replace(
            status=worst(found.status, Status.unsettled.unless(settled))
        )
    if how.known is not None:
        grids = map(Grid, (x.nodes for x in how.grids), apart(how.known, nodes))
        how = how._replace(grids=tuple(grids))
    return _to_tolerance((system, *roms), how, limit)


def measure_periodic(
    system: Dense, models: list[Model], nodes: np.ndarray, how: Measuring, limit: Any
) -> Measurement:
    """Over one of the system's periods, for no model or for one, which may take two."""
    own = spanned_by(models[0].V, nodes) if models else nodes
    periods, full = 1 + (len(own) > len(nodes)), system.dynamics
    if periods > 1:
        full = full.repeated(own[0], own[-1])
        how = how._replace(grids=(Grid(own).merged(), Grid(own)))
    parts = full, *(dynamics_of(x, own, full, periodic=True) for x in models)
    stiffness = max(float(x.scales.rate * x.length) for x in parts)
    read = [
        Dense(x, stiffness, own[[0, -1]], False, np.asarray(0), True) for x in parts
    ]
    read = with_steady_starts(read, _tolerances(models).tolist())
    found = _to_tolerance(tuple(x.dynamics for x in read), how, limit * periods**0.5)
    status = worst(found.status, read[0].status)
    return found._replace(energies=found.energies / periods, status=status)


def _to_tolerance(
    parts: tuple[Dynamics, ...], how: Measuring, limit: Any
) -> Measurement:
    """Cells in which a stiff model has spikes are split first."""
    grids, rtol = how.grids, _tolerances(parts[1:])
    if parts[1:] and how.rule.depth > 1:
        finer = Grid(resolving(parts[1:], grids[1].nodes))
        if len(finer.nodes) > len(grids[1].nodes):
            grids, rtol[1:] = (finer.merged(), finer), tolerances.ROUGH_MODEL
    ceiling = (how.ceiling * float(limit)) ** 2 if limit > 0 else np.inf
    return to_tolerance(parts, how.rule, rtol, grids, ceiling)


def _tolerances(models: Sized) -> np.ndarray:
    return np.append(tolerances.REDUCED_NORM, [tolerances.REDUCED_ERROR] * len(models))


_dynamics_of = kernel(dynamics_of)
