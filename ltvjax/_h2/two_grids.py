"""The squared norm and errors on one grid, and on two that check each other.

An impulse and its response lie either in one cell or in two. With `L` and `Lr` the rows
of a factor of the joint Gramian at the nodes,

    J = Σ inside(cell) + Σ ‖Hᵀ L − Hrᵀ Lr‖².

These are kernels: they take no decision from the values. `measuring` chooses the grids.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from .._base.batches import each
from .._base.compiling import kernel
from .._base.engine import rounding, xp
from .._base.linalg import ratio
from .._base.precision import Array, Integer
from .._base.results import Status, worst
from .._base.trees import at, joined, stop_gradient
from .._cells.cells import work_of
from .._cells.grid import subdivide
from .._cells.interior import Known, cross_together, energies_inside
from .._cells.rules import Rule
from .._sampling.dynamics import Dynamics
from .._sequences.error import energies
from .._sequences.sequence import Steps

_Value = TypeVar("_Value")


class Measurement(NamedTuple):
    """The squared norm of a system, then the squared error of each reduced model.

    On a grid, `gaps` are their relative changes from cells twice as long, and `inside`
    the shares of them that lie within single cells.
    """

    energies: Float[Array, " parts"]
    status: Int[Array, ""]
    gaps: Float[Array, " parts"]
    inside: Float[Array, " parts"]

    @classmethod
    def of(
        cls, energies: Array, status: Integer = 0, gaps: Any = 0.0, inside: Any = 0.0
    ) -> "Measurement":
        overflow = Status.overflow.unless(xp.isfinite(energies[0]))
        zeros = xp.zeros_like(stop_gradient(energies))
        return cls(energies, worst(status, overflow), zeros + gaps, zeros + inside)


class Grid(NamedTuple):
    """Nodes, and the first part's cells between them if those are `known` already."""

    nodes: Any
    known: Known | None = None

    def halved(self) -> "Grid":
        return Grid(subdivide(self.nodes, 2))

    def merged(self) -> "Grid":
        """With cells twice as long, except where that would straddle a jump."""
        jumps = self.nodes[1:][np.diff(self.nodes) == 0]
        return Grid(np.union1d(self.nodes[::2], np.append(jumps, self.nodes[-1])))

    def cells(self, rough: bool) -> tuple[Any, ...]:
        count = len(self.nodes) - 1
        return self.nodes[:-1], self.nodes[1:], xp.full(count, rough), self.known


@kernel
def crossed_on_both(system: Dynamics, nodes: Array, rule: Rule) -> Known:
    """The whole cells between `nodes`, and after them their halves, for `on_grid`."""

    def cross(some: tuple[Any, ...], system: Dynamics) -> Known:
        starts, ends, rough = some
        found = cross_together((system,), starts, ends, rule, rough, to_keep=True)
        return Known(found[0][0], found[1][0])

    return each(cross, _both_grids(nodes), work_of(system, rule), system)


def _both_grids(nodes: Array) -> tuple[Array, Array, Array]:
    """They go through one copy of the program."""
    return joined([Grid(nodes).cells(True), Grid(nodes).halved().cells(False)])[:3]


def apart(both: _Value, nodes: Array) -> tuple[_Value, _Value]:
    """What belongs to the whole cells between `nodes`, and what to their halves."""
    return at(both, slice(len(nodes) - 1)), at(both, slice(len(nodes) - 1, None))


@kernel
def on_grid(
    parts: tuple[Dynamics, ...], nodes: Array, rule: Rule, known: Known | None = None
) -> Measurement:
    """On the halves of the cells between `nodes`, and checked on the whole cells."""
    rough, exact = apart(_crossed(parts, (*_both_grids(nodes), known), rule), nodes)
    return compared(
        _summed(*stop_gradient((parts, *rough)))[0], *_summed(parts, *exact)
    )


def compared(coarse: Array, fine: Array, inside: Array) -> Measurement:
    """The `fine` figures, with their relative gaps to the `coarse` ones."""
    exact = stop_gradient(fine)
    # An error at the level of rounding has no digits to settle.
    blur = (1e3 * rounding() ** 0.75) ** 2 * exact[0]
    gaps = ratio(xp.abs(coarse - exact), exact + blur)
    return Measurement.of(fine, gaps=gaps, inside=ratio(stop_gradient(inside), exact))


def _crossed(
    parts: tuple[Dynamics, ...], cells: tuple[Any, ...], rule: Rule
) -> tuple[list[Steps], Float[Array, "cells parts"]]:
    """The steps of all parts, and the energies inside the cells."""
    known = [] if cells[-1] is None else [cells[-1].steps]

    def cross(some: tuple[Any, ...], parts: tuple[Dynamics, ...]) -> tuple[Any, Array]:
        starts, ends, rough, first = some
        steps, interiors = cross_together(parts, starts, ends, rule, rough, first)
        return steps[len(known) :], energies_inside(interiors, rule)

    work = sum(work_of(part, rule) for part in parts[len(known) :])
    steps, inside = each(cross, cells, work + 4 * parts[0].order ** 2, parts)
    return known + steps, inside


def _summed(
    parts: tuple[Dynamics, ...], steps: list[Steps], inside: Array
) -> tuple[Array, Array]:
    pairs = zip(steps, parts, strict=True)
    sequences = tuple(own.between(part.start, part.end) for own, part in pairs)
    return energies(sequences) + inside.sum(axis=0), inside.sum(axis=0)


@kernel
def energies_on(
    parts: tuple[Dynamics, ...], grid: Grid, rule: Rule, rough: bool = False
) -> tuple[Array, Array]:
    """The squared norm and errors, and their parts that lie inside single cells."""
    return _summed(parts, *_crossed(parts, grid.cells(rough), rule))
