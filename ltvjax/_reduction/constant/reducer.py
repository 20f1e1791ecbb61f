"""Reduction of a constant system to a constant model."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._analysis.periodic_bounds import periodic_bound, periodic_bounds
from ..._base.compiling import kernel
from ..._base.engine import values_are_known, xp
from ..._base.linalg import beside, root, squares, svd
from ..._base.memory import require_fit
from ..._base.precision import Array
from ..._base.results import Status, all_finite, worst
from ..._base.trees import at, stop_gradient
from ..._cells.constant import factored_span, levels_for
from ..._h2.closed_form import in_closed_form
from ..._h2.sizes import measure
from ..._h2.steady import steady_state
from ..._h2.two_grids import Measurement
from ..._sampling.dynamics import Dense, Dynamics
from ..._sampling.scales import scales_of
from ..._sampling.tables import Fixed
from ..._sequences.balancing import tail_norms
from ..._sequences.sequence import narrowed
from ..._systems.coefficients import replace
from ..iteration import Iteration, Record, iterate
from ..plan import each_alone
from ..reducer import Model, Outcome, Reducer, Request, against_no_model
from ..result import History
from ..varying.bound import bound_on_demand
from .problem import ConstantModel, ConstantProblem, Doublings, Matrices

# A horizon of so many of the slowest time constants stands in for an endless one.
_ENDLESS = 16.0


class ConstantReducer(Reducer):
    """A periodic system is reduced on a horizon on which all of its modes die."""

    def __init__(self, system: Dense, request: Request):
        self.system, self.request, initial = system, request, request.initial
        self.timed = _on_endless_horizon(system) if system.periodic else system
        stiffness = self.timed.stiffness
        if initial is not None and stiffness is not None and values_are_known():
            stiffness = max(stiffness, float(initial.scales.rate * initial.length))
        # A reduced model can have faster poles than the system.
        self.levels = levels_for(stiffness and 16 * stiffness)
        require_fit(system.dynamics.order, 12 * self.levels)
        self.initial = initial and Matrices.of(initial)
        self.problem, self._bounds = _prepared(self.timed.dynamics, self.levels)

    def bounds(self) -> Float[Array, " n+1"]:
        if not self.system.periodic:
            return self._bounds
        norm = root(squares(self.problem.system.C @ self.problem.reachability.L))
        return np.append(norm, periodic_bounds(self.system)[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        found = self._reduced(order, self.request.iteration)
        if not self.system.periodic:
            return found
        # Truncation is stable, and stands in if the iteration's model is not.
        found = found if np.isfinite(found.error) else self._reduced(order, None)
        return found._replace(
            status=found.status
            if np.isfinite(found.error)
            else np.asarray(Status.unstable_model),
            history=replace(found.history, error=found.history.lti_error),
            bound=np.zeros(()),
            summed_bound=functools.partial(periodic_bound, self.system, order),
        )

    def _reduced(self, order: int, iteration: Iteration | None) -> Outcome:
        progress = self.request.progress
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
                (stop_gradient(self.timed.dynamics),), self.levels, True
            ).energies[0]
        )
        status = worst(
            status, against_no_model(root(stop_gradient(records.cost).min()), lti_norm)
        )
        history = History(xp.asarray(errors), xp.asarray(root(records.cost)))
        tighter = functools.partial(bound_on_demand, self.system, order)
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
        if not system.periodic:
            levels = max(self.levels, levels_for(system.stiffness))
            return in_closed_form((system.dynamics, reduced), levels, False)
        scales = scales_of(model.A[None], model.B[None], model.C[None], reduced.length)
        rom = system._replace(dynamics=replace(reduced, scales=scales))
        found = each_alone(lambda some: measure([system, *[rom] * len(some)]), [model])
        return found._replace(energies=found.energies / reduced.length)


def _on_endless_horizon(system: Dense) -> Dense:
    """Modes that last, and that no port sees, are made to decay at once."""
    dynamics, kept = system.dynamics, steady_state([system])[0].kept
    (A, B, _), rate = (
        dynamics.frozen_matrices(),
        dynamics.scales.rate or 1 / dynamics.length,
    )
    A = A @ kept - rate * (np.eye(len(A)) - kept)
    length = _ENDLESS / -np.linalg.eigvals(A).real.max()
    times = dict(t0=np.zeros(()), t1=np.asarray(length))
    endless = replace(dynamics, A=Fixed(A), B=Fixed(kept @ B), **times)
    return system._replace(
        dynamics=endless, stiffness=float(rate * length), periodic=False
    )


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
