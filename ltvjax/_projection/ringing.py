"""Projections of a dense system whose modes mostly ring, for reducing it.

The real shifts of `snapshots` miss such modes, so the Gramians come from doubling. And
a mode that hardly decays has a large Hankel singular value but little energy, so the
size of a projection is set by the energy that it leaves out.
"""

import functools

import numpy as np

from .._base import tolerances
from .._base.engine import together
from .._base.linalg import squares
from .._cells.doubling import doubled_gramians, levels_for
from .._sequences.balancing import balanced
from .._sequences.filtering import factor_of
from .._systems.arrays import dense
from .._systems.factorisation import factorise
from .snapshots import FINEST, Factor, Interval
from .subspace import Projection, Subspaces

# The share of the squared error that the first projection leaves out. It moves the
# error by a quarter of what the next projection must confirm.
_LEFT_OUT = tolerances.CONFIRMED / 2
# The times at which a varying `A` is frozen for the first projection.
_TIMES = 3


class RingingSubspaces(Subspaces):
    def _constant(self, level: int) -> Projection | None:
        """Balance, and drop the states whose `Σ σᵢ ‖bᵢ‖²` is small."""
        system = self.operators
        count = _TIMES + level if system.turning else 1
        tasks = (
            functools.partial(self._averaged, dual, count) for dual in (False, True)
        )
        (reach, ports), (sight, _) = together(*tasks)
        mass = dense(system.E((system.t0 + system.t1) / 2))
        weighted, W, sigma = bases = balanced(mass @ reach, sight)
        if not (rank := int((sigma > bases.rounding_level).sum())):
            return self._projected(*[np.eye(len(reach), 1)] * 2)
        V = np.linalg.solve(mass, weighted)
        tails = np.cumsum(squares(W.T @ mass @ ports, 1)[::-1])[::-1]
        share = (
            _LEFT_OUT * 0.1**level * (self.rtol / tolerances.PROJECTION_TO_REDUCE) ** 2
        )
        # The two states of a mode belong together.
        size = min(
            int((tails > share * tails[min(self.order, rank - 1)]).sum()) + 2, rank
        )
        scale = np.sqrt(sigma[:size])
        return self._tame(V[:, :size] / scale, W[:, :size] / scale)

    def _averaged(self, dual: bool, count: int) -> tuple[Factor, Factor]:
        """A factor of `Σ ∫ P dt` over `count` frozen systems, and all their ports."""
        system, total, ports = self.operators, 0.0, []
        edges, length = (
            np.linspace(system.t0, system.t1, count + 1),
            system.t1 - system.t0,
        )
        ends = system.end if dual else system.E(system.t0) @ system.start
        for span in zip(edges[:-1], edges[1:], strict=True):
            A, E, B, _ = Interval.of(system, span, dual, 1.0, FINEST)
            solve = factorise(E)
            A, B = solve(dense(A)), solve(np.hstack([B, ends / np.sqrt(length)]))
            levels = levels_for(length * np.abs(A).sum(axis=1).max())
            total = total + doubled_gramians(A, B, length, levels).M
            ports.append(B)
        if not np.isfinite(total).all():
            raise FloatingPointError("The Gramians overflowed.")
        return factor_of(total), np.hstack(ports)
