"""A reduction on one grid: truncate, iterate, make continuous, and measure."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base import tolerances
from ..._base.compiling import kernel
from ..._base.engine import in_users_precision, with_traced_form, xp
from ..._base.linalg import ratio, root
from ..._base.precision import Array, Scalar
from ..._base.results import Status, all_finite, worst
from ..._base.trees import select, stop_gradient
from ..._cells.cells import sample
from ..._cells.grid import beside_jumps
from ..._cells.interior import Known
from ..._cells.roughness import resolving
from ..._cells.rules import Rule
from ..._h2.measuring import Grid, Measurement, apart, on_grid, to_tolerance
from ..._sampling.dynamics import Dynamics
from ..._sequences.balancing import Bases, truncated
from ..._sequences.error import excess
from ..._sequences.sequence import Sequence
from ..iteration import Iteration, Record, history_of, iterate, steps_taken
from ..progress import Progress
from ..reducer import Model, Request, error_floor
from ..result import History
from ..sampled_problem import Start, start_at
from .damping import or_damped
from .polish import MomentumTSIA
from .problem import Problem, dynamics_of


class Measuring(NamedTuple):
    """How errors are first measured: on the finer grid, and checked on the other.

    An error over `ceiling` times its limit is measured only roughly. The system's cells
    on both grids may be `known`, if the finer one has the halves of the other's.
    """

    rule: Rule
    grids: tuple[Grid, Grid]
    ceiling: float = np.inf
    known: Known | None = None


class Fit(NamedTuple):
    """A measured model. `sampled` is the error of its bases in discrete time, and
    `limit` estimates what both errors would be on an endlessly fine grid."""

    problem: Problem
    model: Model
    measured: Measurement
    sampled: Scalar
    limit: Scalar
    history: History
    start: Model

    @property
    def norm(self) -> Scalar:
        return root(self.measured.energies[0])

    @property
    def error(self) -> Scalar:
        return root(self.measured.energies[1])


def fit(problem: Problem, order: int, request: Request, how: Measuring) -> Fit:
    initial = request.initial and request.initial.dynamics
    known = problem, order, request.iteration, initial, request.progress
    models, records, sampled, limit = _candidates(*known)
    if request.iteration is not None:
        records = steps_taken(records, request.iteration)
    request.progress.advance("measuring the error")
    aim = xp.maximum(limit, error_floor() * root(stop_gradient(problem.energy)))
    model, measured, first = _better(problem, models, how, aim)
    history = history_of(first, root(measured.energies[1]), records)
    return Fit(problem, model, measured, sampled, limit, history, models[0])


@kernel
def _candidates(
    problem: Problem,
    order: int,
    iteration: Iteration | None,
    initial: Dynamics | None,
    progress: Progress,
) -> tuple[list[Model], Record | None, Scalar, Scalar]:
    """The first and the last model, the course of the iteration, and the `_limit`."""
    known = problem.sequence, problem.directions, order, problem.products[0]
    start = Start(*truncated(*known))
    bases, records = start.bases, None
    if initial is not None:
        start = _adopted(problem, initial)
    elif iteration is not None and iteration.needs_model:
        start = start._replace(model=problem.realised(start.bases)[0])
    models = [start.model or start.bases]
    if iteration is not None:
        progress.advance("iterating")
        final, records = iterate(iteration, problem, start, progress)
        models, bases = [*models, final], final if isinstance(final, Bases) else bases
    rough = [each for each in models if isinstance(each, Bases)]
    smooth = iter(problem.realised(*rough) if rough else ())
    models = [next(smooth) if isinstance(each, Bases) else each for each in models]
    return models, records, *_limit(problem.sequence, bases, problem.energy)


def polished(
    last: Fit, how: Measuring, progress: Progress, rtol: float | None
) -> tuple[Fit, bool]:
    """Go on with momentum TSIA, and say whether it settled.

    Sweeps can't see modes faster than a cell, but the continuous model's Gramians do.
    In a search for `rtol` small gains do not count, and a miss is not measured.
    """
    patience, tolerance = (3, 5e-2) if rtol else (6, 5e-3)
    iteration, problem = MomentumTSIA(120, patience, tolerance), last.problem
    progress.restart("Fitting the fast modes", iteration.max_steps)
    run = iterate(iteration, problem, last.model, progress)
    final, records = or_damped(run, iteration, problem, last.limit, progress)
    rough, cost = last.measured.status == Status.unsettled, records.cost.min()
    if rtol and cost > (rtol * last.norm) ** 2:
        energies = xp.append(last.measured.energies[0], cost)
        model, measured = final, Measurement.of(energies, Status.unsettled)
    else:
        model, measured, _ = _better(problem, [final], how)
        # A rough first measurement can't decide a close call.
        if rough and not measured.energies[1] < 0.8 * last.error**2:
            model, measured, _ = _better(problem, [last.model, final], how)
    if (error := root(measured.energies[1])) < last.error or rough:
        added = history_of(last.error, error, records).error
        history = History(xp.append(last.history.error, added[1:]))
        last = last._replace(model=model, measured=measured, history=history)
    return last, len(records.cost) <= iteration.max_steps


def _adopted(problem: Problem, initial: Dynamics) -> Start:
    tables = initial.at(beside_jumps(problem.knots, initial.resolution))
    arrays = *tables, initial.start, initial.end
    reduced = sample(problem.reduced(arrays), problem.nodes, problem.rule)
    start, gramians = start_at(problem.sequence, reduced)
    return start._replace(model=Model(*arrays, *gramians.quotients()))


def _on_two_grids(
    system: Dynamics, models: list[Model], nodes: Array, how: Measuring, _: object = 0
) -> Measurement:
    roms = (_dynamics_of(model, nodes, system, False) for model in models)
    found, rtol = (
        on_grid((system, *roms), nodes, how.rule, how.known),
        _tolerances(models),
    )
    settled = (found.gaps[0] <= 30 * rtol[0]) & (found.gaps[-1] <= 10 * rtol[-1])
    return found._replace(status=worst(found.status, Status.unsettled.unless(settled)))


@with_traced_form(_on_two_grids)
def measure(
    system: Dynamics,
    models: list[Model],
    nodes: Array,
    how: Measuring,
    limit: float | Scalar = np.inf,
) -> Measurement:
    """On ever finer grids until two agree. Under a trace, on two and no more."""
    roms = tuple(_dynamics_of(model, nodes, system, True) for model in models)
    grids, rtol = how.grids, _tolerances(models)
    if how.known is not None:
        coarse, fine = apart(how.known, nodes)
        grids = grids[0]._replace(known=coarse), grids[1]._replace(known=fine)
    if models and how.rule.depth > 1:
        finer = Grid(resolving(roms, grids[1].nodes))
        if len(finer.nodes) > len(grids[1].nodes):
            grids, rtol[1:] = (finer.merged(), finer), tolerances.ROUGH_MODEL
    ceiling = (how.ceiling * float(limit)) ** 2 if limit > 0 else np.inf
    return to_tolerance((system, *roms), how.rule, rtol, grids, ceiling)


def _tolerances(models: list[Model]) -> np.ndarray:
    return np.append(tolerances.REDUCED_NORM, [tolerances.REDUCED_ERROR] * len(models))


_dynamics_of = kernel(dynamics_of)


def _better(
    problem: Problem, models: list[Any], how: Measuring, limit: Any = np.inf
) -> tuple[Model, Measurement, Scalar]:
    """The better of the first and last model, measured, and the first one's error.

    A model that is not finite is measured as zero, so that it can't spoil the others'
    figures, and then given an infinite error.
    """
    models = in_users_precision(models)
    # Bases that are not finite would show in the tables, and are not measured.
    sound = [all_finite(model[:5]) for model in models]
    safe = [
        jax.tree.map(lambda x, ok=ok: xp.where(ok, x, 0.0), model)
        for model, ok in zip(models, sound, strict=True)
    ]
    found = measure(problem.dynamics, safe, problem.nodes, how, limit)
    errors = xp.where(
        xp.stack(sound) & (found.energies[1:] >= 0), found.energies[1:], np.inf
    )
    last_wins = errors[-1] <= errors[0]
    kept = xp.stack([0, xp.where(last_wins, len(models), 1)])
    energies = xp.append(found.energies[0], xp.where(last_wins, errors[-1], errors[0]))
    status = worst(found.status, Status.overflow.unless(xp.isfinite(energies[1])))
    measured = Measurement(energies, status, found.gaps[kept], found.inside[kept])
    return select(last_wins, models[-1], models[0]), measured, root(errors[0])


def _limit(sequence: Sequence, bases: Bases, energy: Scalar) -> tuple[Scalar, Scalar]:
    """The sampled error of these bases, and what it tends to as the cells shrink.

    A model projected only at the nodes has too low an error, at first order in the
    step. Projecting it at every second and every fourth node gives the slope, and
    how fast that slope saturates.
    """
    sequence, bases, energy = stop_gradient((sequence, bases, energy))
    (V, W), sequence, errors = bases.biorthogonal(), sequence.thinned(), []
    for stride in (1, 2, 4):
        if stride > 1:
            sequence, inside = sequence.merged()
            energy = energy - inside
        errors.append(
            energy + excess(sequence, sequence.projected(V[::stride], W[::stride]))
        )
    fine, middle, coarse = errors
    growth = xp.clip(ratio(middle - coarse, fine - middle), 1, 4)
    limit = fine + (fine - middle) * (growth + 1) / (2 * growth - 1)
    return root(fine), root(xp.clip(limit, fine / 1.1, 2 * fine))
