"""The reduction of a sequence, which every kind of system comes down to."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._base.engine import xp
from .._base.linalg import adjoint
from .._base.modules import LightModule
from .._base.precision import Array, Scalar
from .._base.trees import stop_gradient
from .._sequences.balancing import Bases, balanced
from .._sequences.error import excess
from .._sequences.gramians import divided, reduced_gramians
from .._sequences.recursion import Products
from .._sequences.sequence import Sequence, full
from .._sequences.sweeps import Multistart, first_starts, sweep
from .iteration import Iteration, Record
from .reducer import Model, model_of


class SampledProblem(LightModule):
    """A sequence, what `balance` found of it, and its `monodromy` if it is a period.

    As it stands it is a discrete system's. `varying.Problem` is a continuous one's.
    """

    sequence: Sequence
    energy: Scalar
    directions: Bases
    products: tuple[Products, Products]
    monodromy: Array | None

    def realised(self, *bases: Bases) -> list[Model]:
        """The models on some bases."""
        pairs = (each.biorthogonal() for each in bases)
        return [model_of(self.projected_steps(V, W), V, W) for V, W in pairs]

    def projected_steps(self, V: Array, W: Array) -> Sequence:
        reduced = self.sequence.projected(V, W)
        return reduced if self.monodromy is None else reduced.without_ends()

    def adopted(self, initial: Any) -> "Start":
        """A start at the user's model."""
        initial = initial._replace(F=full(initial.F)).promoted(self.sequence)
        start, gramians = start_at(self.sequence, initial)
        return start._replace(model=model_of(initial, *gramians.quotients()))

    def limit(self, bases: Bases) -> tuple[Scalar, Scalar]:
        """The error of these bases on the sequence, and on ever finer grids.

        With no grid to refine, neither is needed.
        """
        return xp.asarray(np.inf), xp.asarray(np.inf)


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
    def between(
        cls, full: Sequence, reduced: Sequence, M: Array | None = None
    ) -> "Gramians":
        """Given the monodromy `M` of the full sequence, they are the periodic ones."""
        X, Pr = reduced_gramians(full, reduced, (), M)
        Y, Qr = reduced_gramians(
            full.dual(), reduced.dual(), (), None if M is None else adjoint(M)
        )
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
            first_starts(
                start.bases, cost, problem.directions, problem.monodromy is not None
            ),
            Record(cost, {}),
        )

    def step(self, problem: SampledProblem, state: _State) -> _State:
        known = problem.sequence, problem.products, problem.energy
        starts = sweep(*known, state.starts, self.tolerance, problem.monodromy)
        return _State(starts, Record(starts.costs[starts.best], {}))

    def finish(self, problem: SampledProblem, state: _State) -> Bases:
        return state.starts.best_bases

    def worth_going_on(self, state: _State, milestone: Scalar) -> Array:
        """Whether any start is forecast to end `tolerance` below the best so far."""
        cost = state.record.cost
        return (state.starts.forecasts.min() < (1 - self.tolerance) * cost) & (cost > 0)
