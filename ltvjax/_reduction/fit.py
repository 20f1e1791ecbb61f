"""A reduction on one plan: truncate, iterate, make the models, and measure them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.compiling import kernel
from .._base.engine import in_users_precision, xp
from .._base.linalg import root
from .._base.precision import Array, Scalar
from .._base.results import Status, all_finite, worst
from .._base.trees import select, stop_gradient
from .._h2.two_grids import Measurement
from .._sampling.dynamics import Dynamics
from .._sequences.balancing import Bases, truncated
from .._sequences.sequence import Sequence
from .iteration import Iteration, Record, history_of, iterate, steps_taken
from .plan import Plan
from .progress import Progress
from .reducer import Model, Request, error_floor
from .result import History
from .sampled_problem import SampledProblem, Start


class Fit(NamedTuple):
    """A measured model. `sampled` is the error of its bases in discrete time, and
    `limit` estimates what both errors would be on an endlessly fine grid."""

    plan: Plan
    problem: SampledProblem
    bound: Scalar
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


def fit(plan: Plan, order: int, request: Request, balanced: tuple | None = None) -> Fit:
    """`balanced` is what `plan.balanced` returns, if that has been called already."""
    iteration, progress = request.iteration, request.progress
    problem, bounds = balanced or begin_fit(plan, order, request)
    with plan.placed():
        models, records, sampled, limit = _candidates(
            problem, order, iteration, request.initial, progress
        )
        records = records if iteration is None else steps_taken(records, iteration)
        progress.advance("measuring the error")
        aim = xp.maximum(limit, error_floor() * root(stop_gradient(problem.energy)))
        model, measured, first = better(plan, models, aim)
    history = history_of(first, root(measured.energies[1]), records)
    return Fit(
        plan,
        problem,
        bounds[order],
        model,
        measured,
        sampled,
        limit,
        history,
        models[0],
    )


def begin_fit(plan: Plan, order: int, request: Request) -> tuple[SampledProblem, Array]:
    steps = 3 + (request.iteration.max_steps if request.iteration else 0)
    request.progress.restart(f"Order {order} on {len(plan.sequence.F)} cells", steps)
    request.progress.advance("balancing")
    return plan.balanced(order)


@kernel
def _candidates(
    problem: SampledProblem,
    order: int,
    iteration: Iteration | None,
    initial: Dynamics | Sequence | None,
    progress: Progress,
) -> tuple[list[Model], Record | None, Scalar, Scalar]:
    """The first and the last model, the course of the iteration, and the `limit`."""
    known = problem.sequence, problem.directions, order, problem.products[0]
    start = Start(*truncated(*known, problem.monodromy))
    bases, records = start.bases, None
    if initial is not None:
        start = problem.adopted(initial)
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
    return models, records, *problem.limit(bases)


def better(
    plan: Plan, models: list[Any], limit: Any = np.inf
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
    found = plan.measure(safe, limit)
    errors = xp.where(
        xp.stack(sound) & (found.energies[1:] >= 0), found.energies[1:], np.inf
    )
    last_wins = errors[-1] <= errors[0]
    kept = xp.stack([0, xp.where(last_wins, len(models), 1)])
    energies = xp.append(found.energies[0], xp.where(last_wins, errors[-1], errors[0]))
    failure = Status.unstable_model if plan.periodic else Status.overflow
    status = worst(found.status, failure.unless(xp.isfinite(energies[1])))
    measured = Measurement(energies, status, found.gaps[kept], found.inside[kept])
    return select(last_wins, models[-1], models[0]), measured, root(errors[0])
