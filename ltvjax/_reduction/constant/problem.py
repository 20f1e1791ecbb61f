"""A constant system, prepared so that constant reduced models are cheap to assess."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.engine import xp
from ..._base.linalg import (
    beside,
    compress,
    pseudo_inverse,
    ratio,
    root,
    span,
    stacked,
    twice,
    widened,
)
from ..._base.loops import scan
from ..._base.precision import Array, Scalar
from ..._base.trees import stop_gradient
from ..._cells.doubling import doubling_widths, first_interval
from ..._sampling.dynamics import Dynamics
from ..._sequences.balancing import balanced
from ..._sequences.sequence import square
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
        return Matrices(W.T @ self.A @ V, W.T @ self.B, self.C @ V)

    def dual(self) -> "Matrices":
        return Matrices(self.A.T, self.C.T, self.B.T)


class ConstantModel(NamedTuple):
    matrices: Matrices
    V: Float[Array, "n r"]
    W: Float[Array, "n r"]


class _Rows(NamedTuple):
    """A reduced model's rows of a joint factor: in the system's columns, and beyond."""

    shared: Float[Array, "r k"]
    own: Float[Array, "r r"]

    def moved(self, X: Array) -> "_Rows":
        return _Rows(self.shared + X @ self.shared, self.own + X @ self.own)


def _joined(rotation: Array, *blocks: _Rows) -> _Rows:
    wide = xp.hstack([block.shared for block in blocks])
    shared = wide @ rotation
    rest = [wide - shared @ rotation.T, *(block.own for block in blocks)]
    return _Rows(shared, compress(xp.hstack(rest)))


class Doublings(NamedTuple):
    """The doublings of `doubled`, with the rotations that compressed the factors.

    A reduced model that follows the same rotations gets its rows of the joint
    factors in O(n² r) a level, so its error is still a sum of squares.
    `growth` is about the system's largest growth rate times the horizon.
    """

    widths: Float[Array, " levels"]
    rotations: tuple[Float[Array, "levels 2k k"], Float[Array, "levels 3k k"]]
    L: Float[Array, "n k"]
    M: Float[Array, "n k"]
    growth: Scalar

    @classmethod
    def of(cls, system: Matrices, length: Scalar, levels: int) -> "Doublings":
        def double(state: tuple, width: Array) -> tuple[tuple, tuple]:
            X, L, M = state
            L, M = (
                xp.hstack([L, L + X @ L]),
                xp.hstack([M, root(width) * L, M + X @ M]),
            )
            rotations = _row_space(L, len(L.T) // 2), _row_space(M, len(M.T) // 3)
            X = twice(X)
            size = xp.linalg.norm(stop_gradient(X) + np.eye(len(X)))
            return (X, L @ rotations[0], M @ rotations[1]), (rotations, size)

        widths = doubling_widths(length, levels)
        X, L, M = first_interval(system.A, system.B, widths[0])
        start = X, widened(L, len(X)), widened(M, len(X))
        (_, L, M), (rotations, sizes) = scan(double, start, widths)
        growth = 2 * xp.log(xp.maximum(ratio(sizes[-1], sizes[-2]), 1.0))
        return cls(widths, rotations, L, M, growth)

    def follow(self, reduced: Matrices) -> tuple[_Rows, _Rows]:
        """The reduced model's rows of `L` and of `M`."""

        def double(state: tuple, level: tuple) -> tuple[tuple, None]:
            (X, L, M), (width, rotations) = state, level
            scaled = _Rows(root(width) * L.shared, root(width) * L.own)
            M = _joined(rotations[1], M, scaled, M.moved(X))
            return (twice(X), _joined(rotations[0], L, L.moved(X)), M), None

        X, *factors = first_interval(reduced.A, reduced.B, self.widths[0])
        rows = (_Rows(widened(f, self.L.shape[1]), xp.zeros_like(X)) for f in factors)
        (_, L, M), _ = scan(double, (X, *rows), (self.widths, self.rotations))
        return L, M

    def overlap(self, reduced: Matrices) -> Float[Array, "r k"]:
        """The `shared` part of the rows of `L`, for a tenth of the work."""

        def double(state: tuple, rotation: Array) -> tuple[tuple, None]:
            X, L = state
            return (twice(X), beside(L, L + X @ L) @ rotation), None

        X, L, _ = first_interval(reduced.A, reduced.B, self.widths[0])
        return scan(double, (X, widened(L, self.L.shape[1])), self.rotations[0])[0][1]


def _row_space(wide: Array, count: int) -> Array:
    return span(widened(wide.T, count))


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
            xp.sum((self.system.C @ factor - reduced.C @ rows.shared) ** 2)
            + xp.sum((reduced.C @ rows.own) ** 2)
            for factor, rows in zip(
                factors, self.reachability.follow(reduced), strict=True
            )
        )
        return Record(lti, {"error": root(ltv)})

    def refitted(self, reduced: Matrices) -> tuple[Matrices, Scalar]:
        """The model with the best `C` for its `A` and `B`, and its cost."""
        rows = xp.hstack(self.reachability.follow(reduced)[0])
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
            return doublings.L @ pseudo_inverse(xp.hstack(rows))[: doublings.L.shape[1]]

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
    model: ConstantModel
    record: Record


class FixedPoint(Iteration):
    def init(self, problem: ConstantProblem, start: ConstantModel) -> ConstantState:
        return ConstantState(start, problem.assess(start.matrices))

    def step(self, problem: ConstantProblem, state: ConstantState) -> ConstantState:
        return self.init(problem, problem.updated(state.model.matrices))

    def finish(self, problem: ConstantProblem, state: ConstantState) -> ConstantModel:
        return state.model
