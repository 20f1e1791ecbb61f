"""Measuring continuous reduced models against the system, and keeping the better."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from .._analysis.norms import Measurement, by_stepping
from .._propagation.dynamics import Dynamics
from .._propagation.scales import scales_of
from .._propagation.stepping import STABLE
from .._results import RESULTS
from .._systems.coefficients import replace
from .._tracing import as_float, compiled, select
from .problem import Grid, Model, Problem
from .projection import Tables

# Tolerances of the solve that measures the norm and the errors.
_RTOL = 1e-4, 1e-2


def best_of(
    problem: Problem, models: tuple[Model, ...], limit: Scalar, grid: Grid
) -> tuple[Model, Measurement, Scalar]:
    """The better of the first and last model, measured, and the first one's error."""
    models, rivals, expected = _lined_up(models, problem.energy, limit, grid.may_grow)
    depth = grid.measuring_depth
    samples = 3 if problem.cells.F.shape[-1] > 24 and depth <= 2 else 5
    measured = by_stepping(
        problem.dynamics, (rivals,), depth, as_float(_RTOL), expected, samples
    )
    return _winner(models, measured)


@compiled
def _lined_up(
    models: tuple[Model, ...], energy: Scalar, limit: Scalar, roomy: bool
) -> tuple[tuple[Model, ...], Dynamics, tuple[Scalar, Scalar]]:
    """The models as one system, with the squared norm and error to expect."""

    def or_zero(model: Model) -> Model:
        # A broken model becomes zero, so that only the system can fail the solve.
        finite = jnp.isfinite(sum(jnp.sum(x) for x in jax.tree.leaves(model)))
        kept = jax.tree.map(lambda x: jnp.where(finite, x, 0.0), model)
        return kept._replace(tables=replace(kept.tables, ts=model.tables.ts))

    models = tuple(map(or_zero, models))
    joint = functools.reduce(Tables.beside, [model.tables for model in models])
    expected = jnp.nan_to_num(energy, posinf=0.0), limit**2
    return models, joint.dynamics(roomy), expected


@compiled
def _winner(
    models: tuple[Model, ...], measured: Measurement
) -> tuple[Model, Measurement, Scalar]:
    sizes = measured.sizes
    last_wins = sizes[-1] <= sizes[1]
    kept = jnp.stack([sizes[0], jnp.where(last_wins, sizes[-1], sizes[1])])
    model = select(last_wins, models[-1], models[0])
    return model, measured._replace(sizes=kept), sizes[1]


@compiled
def stability(problem: Problem) -> RESULTS:
    """Whether a depth that was not chosen from the system is enough for it."""
    rate = scales_of(problem.dynamics).rate
    unstable = rate * jnp.diff(problem.nodes).max() > 1.1 * STABLE * 2.0**problem.depth
    return RESULTS.where(
        unstable & jnp.isfinite(rate), RESULTS.too_stiff, RESULTS.successful
    )
