"""A constant system, prepared so that constant reduced models are cheap to assess."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.doubling import doubled
from ..._base.engine import xp
from ..._base.linalg import (
    adjoint,
    beside,
    compress,
    pseudo_inverse,
    ratio,
    root,
    span,
    squares,
    stacked,
    widened,
)
from ..._base.precision import Array, Scalar
from ..._base.trees import stop_gradient
from ..._cells.constant import first_interval
from ..._sampling.dynamics import Dynamics
from ..._sequences.balancing import balanced
from ..._sequences.sequence import square
from ..._sequences.spans import Factored
from ..iteration import Iteration, Record


class Matrices(NamedTuple):
    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Matrices":
        """Initial states join the inputs, and final outputs the outputs."""
        A, B, C = dynamics.frozen_matrices()
        return cls(A, beside(B, dynamics.start), stacked(C, dynamics.end.T))

    def projected(self, V: Array, W: Array) -> "Matrices":
        return Matrices(adjoint(W) @ self.A @ V, adjoint(W) @ self.B, self.C @ V)

    def dual(self) -> "Matrices":
        return Matrices(self.A.T, self.C.T, self.B.T)


class ConstantModel(NamedTuple):
    matrices: Matrices
    V: Float[Array, "n r"]
    W: Float[Array, "n r"]


class Doublings(NamedTuple):
    """A system's span across the horizon, with the rotations that kept it narrow.

    A reduced model that follows the same rotations gets its rows of the joint factors
    in O(n² r) a level, so its error is still a sum of squares. Those rows have the
    system's `k` columns, and then `r` of their own.

    Attributes:
        shortest: The width of the first interval.
        growth: About the system's largest growth rate times the horizon.
    """

    shortest: Scalar
    rotations: tuple[Float[Array, "levels 2k k"], Float[Array, "levels 3k k"]]
    L: Float[Array, "n k"]
    M: Float[Array, "n k"]
    growth: Scalar

    @classmethod
    def of(cls, system: Matrices, length: Scalar, levels: int) -> "Doublings":
        def join(early: Factored, late: Factored, _: Any) -> tuple[Factored, tuple]:
            X, width, *wide = early.then(late)
            rotations = tuple(span(widened(x.T, early.L.shape[1])) for x in wide)
            size = xp.linalg.norm(stop_gradient(X) + np.eye(len(X)))
            return Factored(X, width, *map(xp.matmul, wide, rotations)), (
                rotations,
                size,
            )

        first = first_interval(system.A, system.B, length * 2.0**-levels)
        first = first.with_factors(lambda x: widened(x, len(x)))
        whole, (rotations, sizes) = doubled(first, join, np.arange(levels))
        growth = 2 * xp.log(xp.maximum(ratio(sizes[-1], sizes[-2]), 1.0))
        return cls(first.width, rotations, *whole[2:], growth)

    @property
    def levels(self) -> int:
        return len(self.rotations[0])

    @property
    def length(self) -> Scalar:
        return self.shortest * 2.0**self.levels

    def follow(self, reduced: Matrices) -> tuple[Float[Array, "r k+r"], ...]:
        """The reduced model's rows of `L` and of `M`."""
        k, r = self.L.shape[1], len(reduced.A)

        def narrow(wide: Array, rotation: Array) -> Array:
            blocks = wide.reshape(r, -1, k + r)
            common, own = (x.reshape(r, -1) for x in (blocks[..., :k], blocks[..., k:]))
            shared = common @ rotation
            return beside(shared, compress(beside(common - shared @ rotation.T, own)))

        return self._following(reduced, k + r, narrow, self.rotations)

    def overlap(self, reduced: Matrices) -> Float[Array, "r k"]:
        """The system's columns of the rows of `L`, for a tenth of the work."""
        k, rotations = self.L.shape[1], self.rotations[:1]
        return self._following(reduced, k, xp.matmul, rotations)[0]

    def _following(
        self, reduced: Matrices, columns: int, narrow: Callable, rotations: tuple
    ) -> tuple[Array, ...]:
        """A factor for each of the `rotations`, which `narrow` applies."""

        def join(early: Factored, late: Factored, own: tuple) -> tuple[Factored, None]:
            X, width, *wide = early.then(late)
            return Factored(X, width, *map(narrow, wide, own)), None

        first = first_interval(reduced.A, reduced.B, self.shortest)
        first = first.with_factors(lambda x: widened(x, columns))
        first = first if rotations[1:] else first._replace(M=None)
        return doubled(first, join, rotations)[0][2:]


class ConstantProblem(NamedTuple):
    system: Matrices
    reachability: Doublings
    observability: Doublings

    def projected(self, V: Array, W: Array, order: int) -> ConstantModel:
        """The model on the spans of two Gramian factors, in balanced coordinates."""
        V, W = balanced(V, W).leading(order).biorthogonal()
        return ConstantModel(self.system.projected(V, W), V, W)

    def assess(self, reduced: Matrices) -> Record:
        """The squared LTI error as the cost, and the LTV error beside it."""
        factors = self.reachability.L, self.reachability.M
        lti, ltv = (
            squares(widened(self.system.C @ factor, rows.shape[1]) - reduced.C @ rows)
            for factor, rows in zip(
                factors, self.reachability.follow(reduced), strict=True
            )
        )
        return Record(lti, {"error": root(ltv)})

    def refitted(self, reduced: Matrices) -> tuple[Matrices, Scalar]:
        """The model with the best `C` for its `A` and `B`, and its cost."""
        rows = self.reachability.follow(reduced)[0]
        target = widened(self.system.C @ self.reachability.L, rows.shape[1])
        # The cost is stationary in `C`, so its gradient needs none of the fit.
        C, misfit, fixed = stop_gradient((reduced.C, target - reduced.C @ rows, rows))
        scale = ratio(1.0, xp.linalg.norm(fixed, axis=1))
        C = C + misfit @ pseudo_inverse(fixed * scale[:, None]) * scale
        return reduced._replace(C=C), xp.sum((target - C @ rows) ** 2)

    def updated(self, reduced: Matrices) -> ConstantModel:
        """The projection on the spans of the time-limited cross Gramians."""
        V, W = (
            doublings.L @ span(doublings.overlap(side).T)
            for doublings, side in (
                (self.reachability, reduced),
                (self.observability, reduced.dual()),
            )
        )
        return self.projected(V, W, len(reduced.A))

    def adopted(self, reduced: Matrices) -> ConstantModel:
        """A model from elsewhere, with the bases `X Pr⁻¹` and `Y Qr⁻¹`."""

        def basis(doublings: Doublings, side: Matrices) -> Array:
            rows = doublings.follow(side)[0]
            return doublings.L @ pseudo_inverse(rows)[: doublings.L.shape[1]]

        V, W = (
            basis(self.reachability, reduced),
            basis(self.observability, reduced.dual()),
        )
        return ConstantModel(reduced, V, W)

    def truncated(self, order: int) -> ConstantModel:
        return self.projected(
            square(self.reachability.L), square(self.observability.L), order
        )


class ConstantState(NamedTuple):
    """Descent counts the `updates` of its optimiser."""

    model: ConstantModel
    record: Record
    updates: Any = None


class FixedPoint(Iteration):
    def init(self, problem: ConstantProblem, start: ConstantModel) -> ConstantState:
        return ConstantState(start, problem.assess(start.matrices))

    def step(self, problem: ConstantProblem, state: ConstantState) -> ConstantState:
        return self.init(problem, problem.updated(state.model.matrices))

    def finish(self, problem: ConstantProblem, state: ConstantState) -> ConstantModel:
        return state.model
