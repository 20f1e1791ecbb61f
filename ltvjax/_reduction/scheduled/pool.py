"""A plant crossed under each of its schedules, and a reduced model's error over all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._base.memory import require_room
from ..._base.precision import Array, Scalar
from ..._base.trees import at, length
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import even_grid, first_size, graded_grid
from ..._cells.rules import Rule, depth_for, moments_for
from ..._h2.loss_grid import of_one_length
from ..._h2.reference import Cells, Crossed, Reference
from ..._h2.steady import require_stable
from ..._sampling.dynamics import to_dense
from ..._sampling.samples import Samples, sample_times, signals_at
from ..._sequences.sequence import Sequence
from ..._systems.coefficients import Constant
from ..._systems.lpv import LPVSystem, scheduled
from .terms import Terms

# The n×n matrices that are held for each cell of each schedule.
_MATRICES = 4


class Run(NamedTuple):
    """The plant under one schedule, whose `signals` are `[1, p]`."""

    reference: Reference
    signals: Float[Array, "points cells terms"]

    def crossed(self, terms: Terms) -> Crossed:
        """A reduced model under the same schedule."""
        return self.reference.cells.cross(Samples.weighted(self.signals, terms))

    def error(self, terms: Terms, theorem: bool = False) -> Scalar:
        return self.reference.squared_error(self.crossed(terms), theorem)


def pooled_error(pool: Run, terms: Terms) -> float:
    """The squared error over all runs, found on the host."""
    return float(sum(at(pool, k).error(terms) for k in range(length(pool))))


class Sampler:
    """Crosses a plant under each schedule. `terms` stand in for the plant's own."""

    def __init__(self, plant: LPVSystem, terms: Terms, schedules: list[Any]):
        self.terms, self.schedules, self.steps = terms, schedules, plant.steps
        self.periodic = plant.periodic
        if plant.steps is None:
            explicit = LPVSystem(
                *terms, t0=plant.t0, t1=plant.t1, periodic=plant.periodic
            )
            # As an `Affine`, a constant schedule is read like any other.
            forms = [x if callable(x) else Constant(x) for x in schedules]
            systems: list[Any] = [scheduled(explicit, signals) for signals in forms]
            self.read = [to_dense(system) for system in systems]
            self.poles = [x.dynamics.poles() for x in self.read]
            require_stable(*self.read)
        elif plant.periodic:
            require_stable(*(scheduled(plant, p) for p in schedules))  # pyright: ignore[reportArgumentType]

    def sequences(self, count: int) -> tuple[list[Cells], list[Sequence]]:
        """On cells that crowd where Gramians move fastest, for sums at the nodes."""
        cells, signals, grids = self._on(graded_grid, count)
        if (rule := cells[0].rule) is None:
            models = (Samples.weighted(x, self.terms) for x in signals)
            return cells, [cells[0].cross(model).sequence for model in models]
        return cells, [
            sample(x.dynamics, nodes, rule)
            for x, nodes in zip(self.read, grids, strict=True)
        ]

    def pool(self, count: int) -> Run:
        """The runs of all schedules, stacked."""
        runs = []
        for cells, signals in zip(*self._on(even_grid, count)[:2], strict=True):
            crossed = cells.cross_in_batches(Samples.weighted(signals, self.terms))
            runs.append(Run(Reference.of(crossed, cells), signals))
        return jax.tree.map(lambda *parts: np.stack(parts), *runs)

    def _on(
        self, grid_of: Callable, count: int
    ) -> tuple[list[Cells], list[Array], list]:
        n, runs, count = (
            self.terms.A.shape[-1],
            len(self.schedules),
            self.steps or count,
        )
        require_room(
            _MATRICES * runs * count * n**2,
            f"Fitting {n} states on {runs} schedules of {count} steps",
            "Use fewer or shorter schedules.",
        )
        if self.steps:
            signals = [signals_at(p, None, count) for p in self.schedules]
            return [Cells.of_steps(count, self.periodic)] * runs, signals, []
        if grid_of is graded_grid:
            count = max(first_size(x.edges, count) for x in self.read)
        grids = of_one_length([grid_of(x.edges, count) for x in self.read])
        rule = self._rule([np.diff(nodes).max() for nodes in grids])
        signals = [
            signals_at(p, sample_times(nodes, x.edges), len(nodes) - 1)
            for p, nodes, x in zip(self.schedules, grids, self.read, strict=True)
        ]
        return (
            [Cells(np.diff(nodes), rule, n, self.periodic) for nodes in grids],
            signals,
            grids,
        )

    def _rule(self, widest: list[float]) -> Rule:
        """One for all schedules, so that one program serves for them."""
        turns = (
            float(x.dynamics.scales.rate) * h
            for x, h in zip(self.read, widest, strict=True)
        )
        moments = max(map(moments_for, self.poles, widest))
        return sampling_rule(depth_for(max(turns), 1.0), moments)
