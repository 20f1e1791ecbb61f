"""Reduction of a constant system to a constant model."""

import functools
from typing import Any

from jaxtyping import Float

from ..._base.compiling import kernel
from ..._base.engine import values_are_known, xp
from ..._base.linalg import beside, root, svd
from ..._base.memory import require_fit
from ..._base.precision import Array
from ..._base.results import Status, all_finite, worst
from ..._base.trees import at, stop_gradient
from ..._cells.constant import factored_span, levels_for
from ..._h2.closed_form import in_closed_form
from ..._h2.two_grids import Measurement
from ..._sampling.dynamics import Dense, Dynamics
from ..._sampling.tables import Fixed
from ..._sequences.balancing import tail_norms
from ..._sequences.sequence import narrowed
from ..._systems.coefficients import replace
from ..iteration import Record, iterate
from ..reducer import Model, Outcome, Reducer, Request, against_no_model
from ..result import History
from ..varying.bound import bound_on_demand
from .problem import ConstantModel, ConstantProblem, Doublings, Matrices


class ConstantReducer(Reducer):
    def __init__(self, system: Dense, request: Request):
        self.system, self.request, initial = system, request, request.initial
        stiffness = system.stiffness
        if initial is not None and stiffness is not None and values_are_known():
            stiffness = max(stiffness, float(initial.scales.rate * initial.length))
        # A reduced model can have faster poles than the system.
        self.levels = levels_for(stiffness and 16 * stiffness)
        require_fit(system.dynamics.order, 12 * self.levels)
        self.initial = initial and Matrices.of(initial)
        self.problem, self._bounds = _prepared(self.system.dynamics, self.levels)

    def bounds(self) -> Float[Array, " n+1"]:
        return self._bounds

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        iteration, progress = self.request.iteration, self.request.progress
        progress.restart(
            f"Order {order}", 1 + (iteration.max_steps if iteration else 0)
        )
        found, records = _start(self.problem, self.initial, order)
        if iteration is not None:
            found, records = iterate(iteration, self.problem, found, progress)
        progress.advance("measuring the error")
        model = _with_ends(found, self.system.dynamics)
        measured = self._measured(model, self.system)
        norm, error = root(measured.energies)
        errors = records.details["error"]
        if model.start.size + model.end.size:
            # Doubling takes the ends for ports, which weights them otherwise.
            errors = errors * (error / errors[xp.argmin(records.cost)])
        status = worst(measured.status, Status.overflow.unless(all_finite(error)))
        lti_norm = root(
            in_closed_form(
                (stop_gradient(self.system.dynamics),), self.levels, True
            ).energies[0]
        )
        status = worst(
            status, against_no_model(root(stop_gradient(records.cost).min()), lti_norm)
        )
        history = History(xp.asarray(errors), xp.asarray(root(records.cost)))
        tighter = functools.partial(bound_on_demand, self.system)
        return Outcome(
            model, norm, error, status, history, self._bounds[order], tighter
        )

    def measure(self, outcome: Outcome, system: Dense) -> Measurement:
        return self._measured(outcome.model, system)

    def _measured(self, model: Model, system: Dense) -> Measurement:
        A, B, C = map(Fixed, model[:3])
        reduced = replace(
            system.dynamics, A=A, B=B, C=C, start=model.start, end=model.end
        )
        levels = max(self.levels, levels_for(system.stiffness))
        return in_closed_form((system.dynamics, reduced), levels, False)


def _with_ends(found: ConstantModel, like: Dynamics) -> Model:
    (A, B, C), V, W = found
    m, p = B.shape[1] - like.start.shape[1], len(C) - like.end.shape[1]
    return Model(A, B[:, :m], C[:p], B[:, m:], C[p:].T, V, W)


@kernel
def _prepared(dynamics: Dynamics, levels: int) -> tuple[ConstantProblem, Array]:
    system, length = Matrices.of(dynamics), dynamics.length
    both = (Doublings.of(side, length, levels) for side in (system, system.dual()))

    def halfway(side: Dynamics) -> Array:
        X, _, L, _ = factored_span(
            *side.frozen_matrices()[:2], length / 2, levels, integral=False
        )
        return narrowed(beside(L, side.start + X @ side.start))

    # The middle of the horizon has as much past as future, and gives the bound.
    sigma = svd(halfway(dynamics.dual()).T @ halfway(dynamics))[1]
    return ConstantProblem(system, *both), tail_norms(sigma)


@kernel
def _start(
    problem: ConstantProblem, initial: Any, order: int
) -> tuple[ConstantModel, Record]:
    model = problem.truncated(order) if initial is None else problem.adopted(initial)
    return model, at(problem.assess(model.matrices), None)
