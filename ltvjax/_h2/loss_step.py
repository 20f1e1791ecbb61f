"""One call of a loss: the error on its grid, and on a finer one if that is in doubt."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Inexact

from .._base.batches import mapped
from .._base.engine import to_engine, xp
from .._base.linalg import inverse, root
from .._base.loops import unless_done
from .._base.precision import Array, Scalar, has_tracer
from .._base.trees import stack_of_trees
from .._sampling.between_samples import Special
from .._sampling.samples import Samples, signals_at
from .._systems.arrays import dense
from .._systems.lpv import LPVSystem
from .._systems.system import LTVSystem
from .feedthrough import feedthrough_at
from .preparing import Prepared, outside_unless_traced
from .reference import Reference
from .trust import Figures, Trust


class LossGrid(NamedTuple):
    """The full model on some cells. A plant's is stacked over its schedules."""

    full: Prepared
    signals: Float[Array, "schedules points cells terms"] | None

    @classmethod
    def of(cls, parts: list[Prepared], schedules: Any) -> "LossGrid":
        if schedules is None:
            return cls(parts[0], None)
        cells = len(parts[0].reference.cells.widths)
        signals = map(
            signals_at, schedules, (x.times for x in parts), [cells] * len(parts)
        )
        return stack_of_trees(list(map(cls, parts, signals)))

    def energy(self) -> Scalar:
        energy = xp.where(self.full.sound, self.full.reference.energy, np.inf)
        return energy if self.signals is None else energy.sum(-1)

    def figures(self, rom: Any) -> Figures:
        (reference, times, *_), signals = self
        if signals is None:
            model = Samples.stepped(rom) if times is None else Samples.read(rom, times)
            found = Figures.of(reference, model)
        else:
            A, B, C = (_terms(rom, name) for name in "ABC")
            if rom.E is not None:
                undo = inverse(to_engine(dense(rom.E)))
                A, B = undo @ A, undo @ B

            def under(reference: Reference, signals: Array) -> Figures:
                return Figures.of(reference, Samples.weighted(signals, (A, B, C)))

            found = mapped(under, reference, signals).pooled()
        return found._replace(is_sound=found.is_sound & self.full.sound.all())

    def feedthrough(self, rom: Any) -> Inexact[Array, "*schedules cells p m"]:
        if (signals := self.signals) is None:
            return feedthrough_on(rom, self.full.times)
        D = _terms(rom, "D")
        return xp.tensordot(signals[:, signals.shape[1] // 2, :, : len(D)], D, 1)


def _terms(plant: LPVSystem, name: str) -> Array:
    return xp.stack([to_engine(dense(x)) for x in getattr(plant, name)])


def trust_in(grids: list[LossGrid], like: Any, rtol: float) -> Trust:
    """Nothing can be learnt beforehand from models that are traced."""
    if len(grids) == 1 or has_tracer((grids, like)):
        return Trust.of(rtol)
    with outside_unless_traced(()):
        return Trust.of(rtol, *(grid.figures(like) for grid in grids))


def confirmed(
    grids: tuple[LossGrid, ...], trust: Trust, rom: Any, found: Figures
) -> tuple[Scalar, Array]:
    """The error, from the finer grid if there is a doubt; and whether it is right."""
    grid, *finer = grids
    norm = root(grid.energy())
    first = root(found.J), trust.outlasts_rounding(found, norm)
    if not finer:
        return first
    coarse, times = (cast(Array, x.full.times) for x in grids)
    special = Special.of(rom) if isinstance(rom, LTVSystem) else None

    def on_finer_grid(_: tuple) -> tuple[Scalar, Array]:
        full = finer[0].full
        if special is None:
            fine, own = finer[0].figures(rom), 0.0
        else:
            fine = Figures.of(full.reference, samples := Samples.read(rom, times))
            own = special.strays(samples, times)
        strays = own * root(fine.energy) + norm * full.strays.reshape(-1, 2).max(axis=0)
        return root(fine.J), first[1] & trust.confirms(found, fine, norm, strays)

    is_sure = trust.needs_no_check(found, norm)
    is_sure &= special is None or special.lie_on_nodes(coarse)
    return unless_done(is_sure | ~found.is_sound, on_finer_grid, first)


def feedthrough_on(system: Any, times: Any) -> Inexact[Array, "cells p m"]:
    """In the middle of each cell, or at each step."""
    return feedthrough_at(system, None if times is None else times[len(times) // 2])
