"""A small dense stand-in for a large system, on a constant subspace."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._engine import HOST, running_on, together
from ..._precision import as_array
from ..._sampling.dynamics import Dense
from ..._sampling.operators import Operators
from ..._systems.algebra import product
from ..._systems.coefficients import Coefficient, Constant
from ..._systems.factorisation import SingularMass, factorise
from ..._systems.system import LTVSystem
from .snapshots import Interval, snapshots, truncated

_LARGEST = 400
_INPUT_SAMPLES = 26
# Growth rates times the horizon; past the second, the projection is to blame.
_HARMLESS_GROWTH, _SPURIOUS_GROWTH = 2.0, 30.0


class StandIn(NamedTuple):
    """`dense` has the state `z`, with `x = right @ z` and rows combined by `left`.

    Both are `None` when `dense` is the original itself. `mass` is `leftᵀ E right`
    where that varies.
    """

    dense: Dense
    right: Float[np.ndarray, "n q"] | None = None
    left: Float[np.ndarray, "n q"] | None = None
    mass: Coefficient | None = None


class Subspaces:
    """Stand-ins that keep singular values down to `rtol` times the largest beyond `order`."""

    def __init__(self, system: LTVSystem, own: Dense | None, rtol: float, order: int):
        self.rtol, self.order = rtol, order
        with running_on(HOST):
            self.operators = Operators(system, own)

    @running_on(HOST)
    def stand_in(self, level: int) -> StandIn | None:
        """Balance and truncate the time-averaged Gramians, with effort growing by `level`.

        Each level samples other times and shifts, so two levels check one another.
        """
        try:
            reach, sight = self._snapshots(level)
        except (FloatingPointError, RuntimeError):
            # A shift met an eigenvalue.
            return None
        weighted = self.operators.E((self.operators.t0 + self.operators.t1) / 2) @ reach
        U, sigma, Vt = np.linalg.svd(sight.T @ weighted, full_matrices=False)
        rank = int((sigma > 1e-13 * sigma.max(initial=0)).sum())
        if rank == 0:
            return self._projected(*[np.eye(len(reach), 1)] * 2)
        least = self.rtol * 0.03**level * sigma[min(self.order, rank - 1)]
        size = min(int((sigma > least).sum()) + 4, _LARGEST, rank)
        scale = np.sqrt(sigma[:size])
        return self._tame(reach @ (Vt[:size].T / scale), sight @ (U[:, :size] / scale))

    def _tame(self, right: np.ndarray, left: np.ndarray) -> StandIn | None:
        """A projection that does not grow of its own accord."""
        tried, size = [], right.shape[1]
        for kept in range(size, max(size - 4, 0), -1):
            candidate = self._projected(right[:, :kept], left[:, :kept])
            tried.append((_growth(candidate), candidate))
            if tried[-1][0] < _HARMLESS_GROWTH:
                return candidate
        # Growth that is the system's own stays when a state is dropped.
        least = min(growth for growth, _ in tried)
        if least < _SPURIOUS_GROWTH:
            return next(x for growth, x in tried if growth < least + _HARMLESS_GROWTH)
        # An orthogonal projection is twice the size, but keeps dissipation.
        both = np.linalg.qr(np.hstack([right, left]))[0]
        return self._projected(both, both)

    def _projected(self, right: np.ndarray, left: np.ndarray) -> StandIn | None:
        operators = self.operators
        try:
            if not operators.varying_mass:
                overlap = left.T @ (operators.E(operators.t0) @ right)
                left = np.linalg.solve(overlap, left.T).T
            mass = None
            if operators.system.E is not None and operators.varying_mass:
                sides = Constant(as_array(left.T)), Constant(as_array(right))
                mass = product(sides[0], product(operators.system.E, sides[1]))
            return StandIn(operators.projected(left, right), right, left, mass)
        except (np.linalg.LinAlgError, SingularMass):
            # The projection is to blame: the system's own E has been checked.
            return None

    def _snapshots(self, level: int) -> list[np.ndarray]:
        operators, effort = self.operators, 1.5**level
        t0, t1, jumps = operators.t0, operators.t1, operators.system.breakpoints
        edges = np.linspace(t0, t1, round(7 * effort) + 1)
        if len(jumps) <= 4 * len(edges):
            edges = np.union1d(edges, jumps)
        # Errors in the two factors multiply, and a Gram matrix holds only eight digits.
        rtol = max((self.rtol * 0.1 ** (self.order > 0)) ** 0.75 * 0.1**level, 3e-8)

        def interval(start: float, end: float, dual: bool) -> Interval:
            A, E = operators.A((start + end) / 2), operators.E((start + end) / 2)
            count = 1 if operators.is_constant else _INPUT_SAMPLES
            times = start + (end - start) * (np.arange(count) + 0.5) / count
            ports = operators.C(times).mT if dual else operators.B(times)
            B = truncated(np.hstack(list(ports)) / count**0.5, 3e-8)
            return Interval(*((A.T, E.T) if dual else (A, E)), B, end - start)

        spans = list(zip(edges[:-1], edges[1:], strict=True))
        forward = (interval(*span, False) for span in spans)
        backward = (interval(*span, True) for span in spans[::-1])
        final = operators.end
        if final.size:
            final = factorise(operators.E(t1).T)(final)
        return together(
            lambda: snapshots(forward, operators.start, effort, rtol),
            lambda: snapshots(backward, final, effort, rtol),
        )


def _growth(candidate: StandIn | None) -> float:
    """The fastest growth rate of the frozen system, times the horizon."""
    if candidate is None:
        return np.inf
    dynamics = candidate.dense.dynamics
    ts = np.linspace(dynamics.t0, dynamics.t1, 1 if candidate.dense.is_constant else 9)
    return float(np.linalg.eigvals(dynamics.A(ts)).real.max() * dynamics.length)
