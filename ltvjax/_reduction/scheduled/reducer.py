"""Pooled balanced truncation, then descent on the terms, and the errors measured."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float

from ..._analysis.periodic_bounds import periodic_bounds_of
from ..._base import tolerances
from ..._base.engine import working_on
from ..._base.linalg import widened
from ..._base.precision import Array, Integer, as_array
from ..._base.refinement import doubled_up_to, refine, residuals_of
from ..._base.results import Status, as_result, is_failure, worst
from ..._base.trees import at, length
from ..._h2.norms import norm_and_error
from ..._projection.paths import projections_of
from ..._sampling.steps import to_sequence
from ..._sequences.balancing import balance, balanced
from ..._sequences.bound import summed_bound
from ..._sequences.filtering import factor_of
from ..._sequences.periodic import largest_multiplier
from ..._systems.coefficients import Constant, replace
from ..._systems.lpv import LPVSystem, scheduled, seen_by
from ..assembly import Basis
from ..descent import Descent
from ..iteration import iterate
from ..pooled import Errors
from ..progress import Progress
from ..reducer import Model, Outcome, Reducer, against_no_model, error_floor
from ..result import History, OnDemand, Reduction
from ..varying.bound import bound_on_demand
from .landscape import Pooled, TermLandscape, pooled_gramians
from .pool import Sampler, pooled_error
from .terms import Terms, explicit_terms

_GRAMIAN_CELLS, _FIRST_CELLS, _MOST_CELLS = 64, 8, 2048
# Descent starts on cells whose halving moves the first squared error by less than this.
_SETTLED = 0.01
# How far the error that descent saw on its cells may lie from the one that is measured.
_CONFIRMED = 0.03
# After so many halvings that change nothing, the cells are not to blame for a gap.
_IDLE_HALVINGS = 3
# Multipliers on either side of one, with room for the error of the cells.
_GROWS, _DOES_NOT_GROW = 1.01, 1.001


class _Start(NamedTuple):
    model: Terms


def measured(plant: LPVSystem, rom: LPVSystem, schedules: list[Any]) -> Errors:
    """A model whose response overflows has an infinite error."""
    found = [norm_and_error(scheduled(plant, p), scheduled(rom, p)) for p in schedules]
    norms, errors, statuses = (np.array(x) for x in zip(*found, strict=True))
    return Errors(norms, np.where(is_failure(statuses), np.inf, errors), statuses.max())


class ScheduledReducer(Reducer):
    def __init__(
        self,
        plant: LPVSystem,
        schedules: list[Any],
        descent: Descent | None,
        progress: Progress,
        size: tuple[int, float],
    ):
        """`size` is the order or zero, and the tolerance or one."""
        self.plant, self.schedules = plant, schedules
        self.descent, self.progress = descent, progress
        self.terms, self.left, self.right = explicit_terms(plant, schedules, *size)
        seen = np.concatenate([seen_by(plant, p) for p in schedules])
        self.fitted = tuple(seen.min(axis=0).tolist()), tuple(seen.max(axis=0).tolist())
        self.errors: dict[int, Errors] = {}
        self.sampler = Sampler(plant, self.terms, schedules)
        cells, self.sequences = self.sampler.sequences(_GRAMIAN_CELLS)
        factors = map(factor_of, pooled_gramians(cells, self.sequences))
        self.bases = balanced(*factors).biorthogonal()
        self._sample(_FIRST_CELLS)

    def _sample(self, cells: int) -> None:
        self.cells, self.pool = cells, self.sampler.pool(cells)

    def _refine_for(self, terms: Terms) -> None:
        """This is far cheaper than finding after a descent that the cells were few."""
        if self.plant.steps or self.descent is None:
            return
        floor = error_floor() ** 2 * self.pool.reference.energy.sum()

        def evaluate(cells: int, last: tuple | None) -> tuple[tuple, Any]:
            """A grid is kept once the next one agrees with it."""
            pool = self.pool if last is None else self.sampler.pool(cells)
            error = pooled_error(pool, terms)
            gap = np.inf if last is None else error - last[2]
            residual = residuals_of(gap, _SETTLED * error + floor)
            return last if last and residual <= 1 else (cells, pool, error), residual

        (self.cells, self.pool, _), _ = refine(
            self.cells, evaluate, doubled_up_to(_MOST_CELLS)
        )

    def _refined_to_see(
        self, terms: Terms, seen: float, error: float, slack: float
    ) -> bool:
        """Whether more cells show the measured `error`, so that descent can go on."""

        def evaluate(cells: int, last: list | None) -> tuple[list, Any]:
            self._sample(cells)
            errors = [*(last or [seen]), abs(pooled_error(self.pool, terms)) ** 0.5]
            return errors, residuals_of(errors[-1] - error, slack)

        def finer(cells: int, errors: list, _: Any) -> int | None:
            changes = np.abs(np.diff(errors)[-_IDLE_HALVINGS:]) / errors[-1]
            is_idle = len(changes) == _IDLE_HALVINGS and (changes < _SETTLED).all()
            return None if is_idle or cells >= _MOST_CELLS else 2 * cells

        return self.cells < _MOST_CELLS and refine(2 * self.cells, evaluate, finer)[1]

    def bounds(self) -> Float[Array, " n+1"]:
        """No scheduled model beats the best model of each schedule alone."""
        if self.plant.periodic:
            each = [
                periodic_bounds_of(scheduled(self.plant, p))[1:] for p in self.schedules
            ]
            each = np.array([x[: min(map(len, each))] for x in each])
        else:
            each = np.array([balance(x, 1).bounds[1:] for x in self.sequences])
        return np.sqrt(
            np.append(self.pool.reference.energy.sum(), (each**2).sum(axis=0))
        )

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        V, W = (widened(basis[:, :order], order) for basis in self.bases)
        terms, history = self.terms.projected(V, W), []
        terms = self._stabilised(terms) if self.plant.periodic else terms
        self._refine_for(terms)

        def evaluate(start: Any, _: Any) -> tuple[tuple, Array]:
            """The measured error must be the one that descent has seen."""
            terms, costs = self._descended(start)
            history.extend(np.sqrt(np.abs(costs)).tolist())
            self.progress.restart("Measuring the error", 1)
            self.errors[order] = measured(self.plant, self.rom(terms), self.schedules)
            (norm, error), seen = (
                self.errors[order].pooled,
                np.sqrt(np.abs(costs.min())),
            )
            slack = _CONFIRMED * error + error_floor() * norm
            return (terms, seen, error, slack), residuals_of(seen - error, slack)

        def finer(_: Any, last: tuple, residual: Any) -> Any:
            can_help = np.isfinite(self.errors[order].pooled[0])
            return last[0] if can_help and self._refined_to_see(*last) else None

        has_cells = self.descent is not None and not self.plant.steps
        last, confirmed = refine(terms, evaluate, finer if has_cells else None)
        terms, seen = cast(Terms, last[0]), last[1]
        norm, error = (found := self.errors[order]).pooled
        status = worst(
            found.status, Status.inaccurate.unless(confirmed or self.descent is None)
        )
        status = worst(status, against_no_model(error, norm))
        model = Model(*terms, V[:0].T, V[:0].T, self.right @ V, self.left @ W)
        errors = np.array(history) * (error / seen if seen > 0 else 1.0)
        bound = functools.partial(_pooled_bound, self.plant, self.schedules)
        norm, error, zero = map(np.asarray, (norm, error, 0.0))
        return Outcome(
            model, norm, error, status, History(as_array(errors)), zero, bound
        )

    def _multipliers(self, terms: Terms) -> np.ndarray:
        """The largest of a model under each schedule."""
        runs = (at(self.pool, k) for k in range(length(self.pool)))
        return np.array(
            [largest_multiplier(run.crossed(terms).sequence) for run in runs]
        )

    def _stabilised(self, terms: Terms) -> Terms:
        """Truncation need not be stable. Any growth of its is turned to decay."""
        growth = np.log(
            self._multipliers(terms)
        ) / self.pool.reference.cells.widths.sum(axis=1)
        if not (rate := 2 * growth.max()) > 0:
            return terms
        if self.plant.steps:
            return terms._replace(A=terms.A * np.exp(-rate))
        fixed = np.arange(len(terms.A))[:, None, None] == 0
        return terms._replace(A=terms.A - rate * fixed * np.eye(terms.A.shape[-1]))

    def instabilities(self, outcome: Outcome, result: Reduction) -> Iterator[str]:
        """Sentences on the schedules under which the model would not last."""
        if self.plant.periodic:
            errors = (
                () if result.validation_errors is None else result.validation_errors
            )
            for k in np.flatnonzero(np.isinf(errors)):
                yield f"The model is unstable under validation[{k}]. Fit on its like."
            return
        ours = self._multipliers(Terms(*outcome.model[:3]))
        for k in np.argsort(-ours)[: np.sum(ours > _GROWS)]:
            if largest_multiplier(self.sequences[k]) < _DOES_NOT_GROW:
                yield (
                    f"If schedules[{k}] is repeated, the model grows by a factor of "
                    f"{ours[k]:.3g} each time, and the plant does not. For a model "
                    "that lasts past the horizon, build the plant with periodic=True."
                )
                return

    def _descended(self, terms: Terms) -> tuple[Terms, np.ndarray]:
        """The best terms, and the squared error at each step."""
        if self.descent is None:
            return terms, np.array([pooled_error(self.pool, terms)])
        self.progress.restart(f"Order {terms.A.shape[-1]}", self.descent.max_steps)
        problem = jax.device_put(Pooled(self.pool, TermLandscape.of(self.pool, terms)))
        terms, records = iterate(self.descent, problem, _Start(terms), self.progress)
        return terms, np.asarray(records.cost)

    def rom(self, terms: Any) -> LPVSystem:
        """A failure keeps its NaNs, so the model is put together without its checks."""
        A, B, C = (tuple(map(as_array, np.asarray(x))) for x in terms[:3])
        return replace(
            self.plant, A=A, B=B, C=C, E=None, order=len(A[0]), signal_range=self.fitted
        )

    def result(
        self, outcome: Outcome, validation: list[Any] | None
    ) -> tuple[Reduction, Integer]:
        plant, rom = self.plant, self.rom(outcome.model)
        ts = [plant.t0, plant.t1] if plant.t0 is not None else []
        ts = ts if plant.steps is None else plant.dt * np.arange(plant.steps + 1)
        norm, error = float(outcome.norm), float(outcome.error)
        status, more = outcome.status, {}
        if validation is not None:
            more, verdict = measured(plant, rom, validation).as_validation()
            status = worst(status, verdict)
        result = Reduction(
            rom,
            as_array(ts),
            as_array(error),
            as_array(error / (norm or 1.0)),
            as_array(norm),
            as_array(outcome.bound),
            outcome.history,
            as_result(status),
            Basis(Constant(as_array(outcome.model.V))),
            Basis(Constant(as_array(outcome.model.W))),
            schedule_errors=as_array(self.errors[rom.order].relative),
            find_bound=outcome.summed_bound,
            **more,
        )
        every = OnDemand(
            [*self.schedules, *(validation or ())].copy, result.error, portable=False
        )
        return replace(result, _schedules=every), status


def _pooled_bound(plant: LPVSystem, schedules: list[Any], order: int) -> float:
    def bound(system: Any) -> float:
        if plant.periodic:
            return float(np.append(periodic_bounds_of(system), np.zeros(order))[order])
        with working_on():
            if plant.steps is not None:
                return summed_bound(
                    to_sequence(system), np.arange(plant.steps + 1.0), order
                )
            rtol = tolerances.PROJECTION_TO_REDUCE
            dense = next(projections_of(system, rtol, order)).dense
        return bound_on_demand(dense, order)

    return (
        0.0
        if order == plant.order
        else math.hypot(*(bound(scheduled(plant, p)) for p in schedules))
    )
