"""A small dense projection for a large system, on a subspace."""

from typing import NamedTuple

import numpy as np

from .._base.engine import HOST, running_on
from .._base.memory import require_room
from .._base.precision import as_array
from .._sampling.dynamics import Dense
from .._sampling.operators import Operators
from .._systems.algebra import product
from .._systems.coefficients import Coefficient, Constant
from .._systems.factorisation import SingularMass
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem
from .moving import moving_subspace
from .snapshots import FINEST, WIDEST_FACTOR, both_snapshots, row_sizes

# Past this many dimensions a moving subspace is tried, and kept if it halves them.
# Diffusion fills a window's subspace almost as it does the whole, so it needs more.
_CROWDED_BY_TRANSPORT, _CROWDED = 100, 250
# The tall matrices that the search holds at once, beside the factorisations.
_TALL_MATRICES = 700
# Growth rates times the horizon; past the second, the projection is to blame.
_HARMLESS_GROWTH, _SPURIOUS_GROWTH = 2.0, 30.0


class Projection(NamedTuple):
    """`dense` has the state `z`, with `x = right(t) @ z`, and is tested by `left(t)`.

    Both are `None` when `dense` is the original itself. `mass` is `leftᵀ E right`
    where that varies. `left_out` is the share of the norm that it omits, if that was
    chosen with no regard to the order.
    """

    dense: Dense
    right: Coefficient | None = None
    left: Coefficient | None = None
    mass: Coefficient | None = None
    left_out: float = 0.0


class Subspaces:
    """Projections with singular values down to `rtol` times the first past `order`."""

    def __init__(
        self,
        system: LTVSystem,
        own: Dense | None,
        rtol: float,
        order: int,
        may_move: bool = True,
    ):
        subject = f"With {system.order:,} states the sparse path"
        require_room(_TALL_MATRICES * system.order, subject, "Use a coarser mesh.")
        self.rtol, self.order, self.may_move = (
            rtol,
            order,
            may_move and not system.periodic,
        )
        # The sizes of the states, once a moving subspace has been chosen.
        self.sizes: np.ndarray | None = None
        with running_on(HOST):
            self.operators = Operators(system, own, 1e-4 * min(rtol, 1e-4))

    @running_on(HOST)
    def projection(self, level: int) -> Projection | None:
        """One whose effort grows by `level`, or `None` if the search broke down.

        Each level samples other times and shifts, so two levels check one another.
        """
        try:
            return self._constant(level) if self.sizes is None else self._moving(level)
        except (FloatingPointError, RuntimeError, np.linalg.LinAlgError):
            # A shift met an eigenvalue, or the projection blew up.
            self.sizes = None
            return None

    def _constant(self, level: int) -> Projection | None:
        """Balance and truncate the time-averaged Gramians."""
        operators, effort = self.operators, 1.5**level
        # Errors in the two factors multiply.
        rtol = max((self.rtol * 0.1 ** (self.order > 0)) ** 0.75 * 0.2**level, FINEST)
        reachability, observability = both_snapshots(operators, effort, rtol)
        weighted = operators.E((operators.t0 + operators.t1) / 2) @ reachability
        U, sigma, Vt = np.linalg.svd(observability.T @ weighted, full_matrices=False)
        del weighted
        if (rank := int((sigma > 1e-13 * sigma.max(initial=0)).sum())) == 0:
            return self._projected(*[np.eye(len(reachability), 1)] * 2)
        least = self.rtol * 0.1**level * sigma[min(self.order, rank - 1)]
        size = min(int((sigma > least).sum()) + 4, WIDEST_FACTOR, rank)
        crowded = size > (_CROWDED_BY_TRANSPORT if operators.transports else _CROWDED)
        if (
            level == 0
            and self.may_move
            and crowded
            and not (operators.varying_mass or operators.is_constant)
        ):
            own, seen = (
                row_sizes(reachability),
                row_sizes(operators.E(operators.t0).T @ observability),
            )
            # A state that is barely reached counts only as far as it is seen.
            self.sizes = np.clip(
                1e-2 * (own * seen).max() / seen, own, np.maximum(own, own.max())
            )
            moving = self._moving(level)
            if 2 * moving.dense.dynamics.order < size:
                return moving
            self.sizes = None
        scale = np.sqrt(sigma[:size])
        return self._tame(
            reachability @ (Vt[:size].T / scale), observability @ (U[:, :size] / scale)
        )

    def _moving(self, level: int) -> Projection:
        assert self.sizes is not None
        rtol = max(0.1 * self.rtol * 0.1**level, FINEST)
        dense, edges, *bases = moving_subspace(
            self.operators, self.sizes, 1.5**level, rtol
        )
        right, left = (
            Sampled(edges, np.array([*x, x[-1]]), "hold", fixed_knots=True)
            for x in bases
        )
        return Projection(dense, right, left, left_out=rtol)

    def _tame(self, right: np.ndarray, left: np.ndarray) -> Projection | None:
        """A projection that does not grow of its own accord.

        On a finite horizon a little growth is harmless. In a periodic system none is.
        """
        tried, size = [], right.shape[1]
        for kept in range(size, max(size - 4, 0), -1):
            candidate = self._projected(right[:, :kept], left[:, :kept])
            tried.append((_growth(candidate), candidate))
            if tried[-1][0] < (0 if self.operators.periodic else _HARMLESS_GROWTH):
                return candidate
        # Growth that is the system's own stays when a state is dropped.
        least = min(growth for growth, _ in tried)
        if least < _SPURIOUS_GROWTH and not self.operators.periodic:
            return next(x for growth, x in tried if growth < least + _HARMLESS_GROWTH)
        # An orthogonal projection is twice the size, but keeps dissipation.
        both = np.linalg.qr(np.hstack([right, left]))[0]
        return self._projected(both, both)

    def _projected(self, right: np.ndarray, left: np.ndarray) -> Projection | None:
        operators = self.operators
        try:
            if not operators.varying_mass:
                overlap = left.T @ (operators.E(operators.t0) @ right)
                left = np.linalg.solve(overlap, left.T).T
            bases, mass = [Constant(as_array(x)) for x in (right, left)], None
            if operators.system.E is not None and operators.varying_mass:
                mass = product(
                    Constant(as_array(left.T)), product(operators.system.E, bases[0])
                )
            return Projection(operators.projected(left, right), *bases, mass)  # pyright: ignore[reportCallIssue]
        except (np.linalg.LinAlgError, SingularMass):
            # The projection is to blame: the system's own E has been checked.
            return None


def constant_projection(
    system: LTVSystem, rtol: float, order: int = 0
) -> Projection | None:
    """One on bases that do not move, with a second try if the search breaks down."""
    subspaces = Subspaces(system, None, rtol, order, may_move=False)
    return subspaces.projection(1) or subspaces.projection(2)


def _growth(candidate: Projection | None) -> float:
    """The fastest growth rate of the frozen system, times the horizon."""
    if candidate is None:
        return np.inf
    dynamics = candidate.dense.dynamics
    ts = np.linspace(dynamics.t0, dynamics.t1, 1 if candidate.dense.is_constant else 9)
    return float(np.linalg.eigvals(dynamics.A(ts)).real.max() * dynamics.length)
