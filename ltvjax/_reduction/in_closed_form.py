"""Reduction of a constant system to a constant model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._analysis.hankel import tail_norms
from .._analysis.norms import in_closed_form
from .._linalg import root, svd
from .._memory import require_fit
from .._propagation.dense import stiffest, to_dense
from .._propagation.doubling import doubled, levels_for
from .._propagation.dynamics import Dynamics
from .._systems.coefficients import Constant, replace
from .._systems.system import LTVSystem
from .._tracing import as_float, compiled
from .attempt import Attempt, Reducer, Request, active_states
from .constant_problem import ConstantModel, ConstantProblem, Ladder, Matrices
from .iteration import Record, iterate
from .result import History


class ConstantReducer(Reducer):
    def __init__(self, system: LTVSystem, request: Request):
        given = [system] if request.initial is None else [system, request.initial]
        dense = [to_dense(each, request.stiffness) for each in given]
        stiffness = stiffest(*dense)
        # A reduced model can have faster poles than the system.
        self.levels = levels_for(stiffness and 8 * stiffness)
        require_fit(system.order, 12 * self.levels)
        self.request, self.dynamics = request, dense[0].dynamics
        self.initial = Matrices.of(dense[1].dynamics) if dense[1:] else None
        self.prepared, self._bounds = _prepare(self.dynamics, self.levels)

    def bounds(self) -> Float[Array, " n+1"]:
        return self._bounds

    def attempt(self, order: int, width: int, target: float | None = None) -> Attempt:
        iteration, progress = self.request.method._iteration(), self.request.progress
        progress.restart(
            f"Order {order}", 1 + (iteration.max_steps if iteration else 0)
        )
        problem = self.prepared._replace(active=active_states(order, width))
        model, records = _start(problem, self.initial)
        if iteration is not None:
            model, records = iterate(iteration, problem, model, progress)
        progress.advance("measuring the error")
        A, B, C = map(Constant, model.matrices)
        reduced = replace(self.dynamics, A=A, B=B, C=C)
        measured = in_closed_form(self.dynamics, (reduced,), self.levels, False)
        history = History(
            as_float(records.details["error"]), root(as_float(records.cost))
        )
        bases, bound = (model.V, model.W), self._bounds[order]
        return Attempt(
            model.matrices, bases, None, None, order, measured, bound, history
        )


@compiled
def _prepare(dynamics: Dynamics, levels: int) -> tuple[ConstantProblem, Array]:
    system, length = Matrices.of(dynamics), dynamics.t1 - dynamics.t0
    sides = system, system.dual()
    reach, sight = (Ladder.of(side, length, levels) for side in sides)
    # The middle of the horizon has as much past as future, and gives the bound.
    L, R = (doubled(side.A, side.B, length / 2, levels).L for side in sides)
    return ConstantProblem(system, reach, sight, jnp.ones(1, bool)), tail_norms(
        svd(R.T @ L)[1]
    )


@compiled
def _start(
    problem: ConstantProblem, initial: Matrices | None
) -> tuple[ConstantModel, Record]:
    model = problem.truncated() if initial is None else problem.adopted(initial)
    return model, jax.tree.map(
        lambda x: jnp.asarray(x)[None], problem.assess(model.matrices)
    )
