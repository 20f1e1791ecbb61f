"""Projections of a dense system whose modes mostly ring, for reducing it.

The real shifts of `snapshots` miss such modes, so the Gramians come from doubling. And
a mode that hardly decays has a large Hankel singular value but little energy, so the
size of a projection is set by the energy that it leaves out.
"""

import numpy as np

from .._base import tolerances
from .._base.batches import together
from .._base.linalg import squares
from .._cells.constant import levels_for, summed_span
from .._cells.grid import even_grid
from .._sampling.dynamics import Dense
from .._sequences.balancing import balanced
from .._sequences.filtering import factor_of
from .._systems.arrays import dense
from .._systems.coefficients import Constant
from .._systems.factorisation import factorise
from .._systems.system import LTVSystem
from .snapshots import FINEST, Factor, Interval
from .subspace import Projection, Subspaces

# The share of the squared error that the first projection leaves out. It moves the
# error by a quarter of what the next projection must confirm.
_LEFT_OUT = tolerances.CONFIRMED / 2
# The times at which a varying `A` is frozen for the first projection.
_TIMES = 3


class RingingSubspaces(Subspaces):
    def __init__(self, system: LTVSystem, own: Dense | None, rtol: float, order: int):
        assert own is not None
        super().__init__(system, own, rtol, order)
        self.edges = own.edges

    def _constant(self, level: int) -> Projection | None:
        """Balance, and drop the states whose `Σ σᵢ ‖bᵢ‖²` is small."""
        system, edges = self.operators, self._stretches(level)
        (reachability, ports), (observability, _) = together(
            lambda: self._averaged(False, edges), lambda: self._averaged(True, edges)
        )
        mass = dense(system.E((system.t0 + system.t1) / 2))
        weighted, W, sigma = bases = balanced(mass @ reachability, observability)
        if not (rank := int((sigma > bases.rounding_level).sum())):
            return self._projected(*[np.eye(len(reachability), 1)] * 2)
        tails = np.cumsum(squares(W.T @ mass @ ports, 1)[::-1])[::-1]
        aim = self.rtol / tolerances.PROJECTION_TO_REDUCE
        least = _LEFT_OUT * 0.1**level * aim**2 * tails[min(self.order, rank - 1)]
        # The two states of a mode belong together.
        size = min(int((tails > least).sum()) + 2, rank)
        V, scale = np.linalg.solve(mass, weighted[:, :size]), np.sqrt(sigma[:size])
        return self._tame(V / scale, np.divide(W[:, :size], scale))

    def _stretches(self, level: int) -> np.ndarray:
        """Their edges. One between two jumps is frozen too, however brief it is."""
        system = self.operators.system
        if (
            all(isinstance(x, Constant | None) for x in (system.A, system.E))
            and len(self.edges) == 2
        ):
            return self.edges
        return even_grid(self.edges, _TIMES + level)

    def _averaged(self, dual: bool, edges: np.ndarray) -> tuple[Factor, Factor]:
        """A factor of `Σ ∫ P dt` over the frozen systems, and all their ports."""
        system, length, total, ports = self.operators, np.ptp(edges), 0.0, []
        ends = system.end if dual else system.E(system.t0) @ system.start
        for span in zip(edges[:-1], edges[1:], strict=True):
            A, E, B, _ = Interval.of(system, span, dual, 1.0, FINEST)
            solve = factorise(E)
            A, B = solve(dense(A)), solve(np.hstack([B, ends / np.sqrt(length)]))
            levels = levels_for(length * np.abs(A).sum(axis=1).max())
            total = total + np.asarray(summed_span(A, B, length, levels).S)
            ports.append(B)
        if not np.isfinite(total).all():
            raise FloatingPointError("The Gramians overflowed.")
        return np.asarray(factor_of(np.asarray(total))), np.hstack(ports)
