"""The reduction of a sequence, which every kind of system comes down to."""

from typing import Any, ClassVar, NamedTuple

from jaxtyping import Inexact

from .._base.engine import xp
from .._base.modules import LightModule
from .._base.precision import Array, Scalar
from .._base.trees import stop_gradient
from .._sequences.balancing import Bases, balanced
from .._sequences.error import excess
from .._sequences.gramians import divided, reduced_gramians
from .._sequences.recursion import Products
from .._sequences.sequence import Sequence
from .._sequences.sweeps import Multistart, first_starts, sweep
from .iteration import Iteration, Record


class SampledProblem(LightModule):
    """A sequence, and what `balance` found of it."""

    sequence: Sequence
    energy: Scalar
    directions: Bases
    products: tuple[Products, Products]


class Start(NamedTuple):
    """Where an iteration begins: bases, their `excess`, and the model if it is made."""

    bases: Bases
    excess: Scalar
    model: Any = None


class Gramians(NamedTuple):
    """The four Gramians of Algorithm 1, at the nodes."""

    X: Inexact[Array, "nodes n r"]
    Y: Inexact[Array, "nodes n r"]
    Pr: Inexact[Array, "nodes r r"]
    Qr: Inexact[Array, "nodes r r"]

    @classmethod
    def between(cls, full: Sequence, reduced: Sequence) -> "Gramians":
        X, Pr = reduced_gramians(full, reduced)
        Y, Qr = reduced_gramians(full.dual(), reduced.dual())
        return cls(X, Y[::-1], Pr, Qr[::-1])

    def _divided(self, power: float) -> tuple[Array, Array]:
        return divided(self.X, self.Pr, power), divided(self.Y, self.Qr, power)

    def bases(self) -> Bases:
        """The spans of `X` and `Y`, normalised against each other."""
        return balanced(*self._divided(0.5))

    def quotients(self) -> tuple[Array, Array]:
        """Theorem 2's `V = X Pr⁻¹` and `W = Y Qr⁻¹`, held where they are 0/0."""
        V, W = self._divided(1.0)
        first = xp.where(self.Pr[0].any(), V[:1], V[1:2])
        last = xp.where(self.Qr[-1].any(), W[-1:], W[-2:-1])
        return xp.concatenate([first, V[1:]]), xp.concatenate([W[:-1], last])


def start_at(sequence: Sequence, reduced: Sequence) -> tuple[Start, Gramians]:
    """A start at a model that came from elsewhere."""
    gramians = Gramians.between(sequence, reduced)
    return Start(gramians.bases(), excess(sequence, reduced)), gramians


class _State(NamedTuple):
    starts: Multistart
    record: Record


class Sweeps(Iteration):
    """Sweeps from the start and from the others, side by side."""

    needs_model: ClassVar[bool] = False

    def init(self, problem: SampledProblem, start: Start) -> _State:
        cost = stop_gradient(problem.energy + start.excess)
        return _State(
            first_starts(start.bases, cost, problem.directions), Record(cost, {})
        )

    def step(self, problem: SampledProblem, state: _State) -> _State:
        known = problem.sequence, problem.products, problem.energy
        starts = sweep(*known, state.starts, self.tolerance)
        return _State(starts, Record(starts.costs[starts.best], {}))

    def finish(self, problem: SampledProblem, state: _State) -> Bases:
        return state.starts.best_bases

    def worth_going_on(self, state: _State, milestone: Scalar) -> Array:
        """Whether any start is forecast to end `tolerance` below the best so far."""
        cost = state.record.cost
        return (state.starts.forecasts.min() < (1 - self.tolerance) * cost) & (cost > 0)
