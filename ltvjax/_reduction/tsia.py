"""The finite-horizon two-sided iterative algorithm."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import span
from .._propagation.cells import Cells
from .algorithm_one import AlgorithmOne
from .bases import Bases, balanced, sampled_error
from .iteration import Iteration, Record
from .method import Method, step_limit
from .problem import Problem, Start


class TSIA(Method):
    """Iterates toward the conditions for least H2 error (the paper's Theorem 2).

    This is the default, and the one to pick. It never returns a worse model than
    its start.

    Attributes:
        update: `"sweep"` rebuilds the sampled model forwards and then backwards,
            which lowers its error every time. `"paper"` is Algorithm 1 with `W`
            normalised against `V`; `"printed"` leaves that out, as the paper does,
            and usually diverges. These two record DerAr, DerBr and DerCr in the
            history.
        max_steps: The most iterations. It stops sooner once the error settles.
    """

    update: Literal["sweep", "paper", "printed"] = eqx.field(
        static=True, default="sweep"
    )
    max_steps: int = eqx.field(static=True, default=20, kw_only=True)

    def __check_init__(self) -> None:
        step_limit(self.max_steps)
        if self.update not in ("sweep", "paper", "printed"):
            raise ValueError(
                f"update must be 'sweep', 'paper' or 'printed', not {self.update!r}."
            )

    def _iteration(self) -> Iteration:
        if self.update == "sweep":
            return Sweeps(self.max_steps, patience=1, tolerance=1e-3)
        normalise = self.update == "paper"
        return AlgorithmOne(self.max_steps, 4 if normalise else 10, 1e-3, normalise)


class _State(NamedTuple):
    V: Float[Array, "nodes n r"]
    W: Float[Array, "nodes n r"]
    record: Record


class Sweeps(Iteration):
    """TSIA in Gauss-Seidel order. It inverts nothing, so `Pr(t0) = 0` does no harm."""

    def init(self, problem: Problem, start: Start) -> _State:
        cost = sampled_error(problem.cells, start.cells, problem.energy)
        return _State(start.bases.V, start.bases.W, Record(cost, {}))

    def step(self, problem: Problem, state: _State) -> _State:
        V = _rebuild(problem.cells, state.W, problem.active)
        W = _rebuild(problem.cells.dual(), V, problem.active)
        # The model is now an orthogonal projection of the system: Pythagoras.
        captured = jnp.sum((W[1:].mT @ problem.cells.G) ** 2)
        return _State(V, W, Record(problem.energy - captured, {}))

    def finish(self, problem: Problem, state: _State) -> Bases:
        return balanced(state.V, state.W, problem.mesh)


def _rebuild(cells: Cells, W: Array, active: Bool[Array, " r"]) -> Array:
    """The best `V` for a fixed `W`: at each node, keep what `W` sees of the reach."""

    def squeeze(V: Array, cell: Cells, W: Array) -> Array:
        reach = jnp.hstack([cell.transition() @ V, cell.G])
        return reach @ (span(reach.T @ W) * active)

    return cells.march(squeeze, jnp.zeros_like(W[0]), cells.leaving(W))
