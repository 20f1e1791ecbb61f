"""Whether a loss still measures a model, which training moves away from the first.

The sure test is to measure it again on cells half as long. That can double the time
of a step, so it is made only if a cheap forecast leaves a doubt.

The forecast rests on *symptoms*: cautious bounds on what the cells may do to the
squared error. They come from the model's speed and roughness, and from the error's
shares in the highest moments. The first model was measured on both grids, and its gap
is taken to grow as the symptoms do.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.engine import xp
from .._base.linalg import ratio, root, squares
from .._base.precision import Array, Scalar, epsilon
from .._base.trees import stop_gradient
from .._sampling.samples import Samples
from .._sequences.normal_form import Correlation
from .._sequences.spans import steady_sum
from .reference import FASTEST, MOST_MISSED, ROUGHEST, Crossed, Reference

# A finite loss is within so many times `rtol`, or so many rounding errors of the norm.
_LEEWAY, _ROUNDINGS = 10, 100
# Halving the cells divides their error by some 30. This much is counted on.
_GAIN = 10
# A forecast must be this far inside what is allowed.
_CAUTION = 3
# The first gap may be small by chance, and counts as at least this share of `rtol`.
_LEAST_GAP = 0.2
# An error grows as the sixth power of the cells' width, and most symptoms as the
# fourth.
_GROWTH = 1.5
# The roundings of a period's steps move the norm by up to so many times their sum.
_SHIFT = 1.5
# In one step, an undamped mode's energy drifts by less than this times `|λh|⁶`.
_DRIFT = 1e-3


class Figures(NamedTuple):
    """A model on some cells.

    `rounding` bounds what that may do to its squared norm over all the steps that it
    remembers, and `shift` what it does by moving the multipliers of a period.
    """

    J: Scalar
    energy: Scalar
    symptoms: Float[Array, "5"]
    rounding: Scalar
    shift: Scalar
    is_sound: Bool[Array, ""]

    @classmethod
    def of(cls, reference: Reference, model: Samples) -> "Figures":
        cells = reference.cells
        J, found = reference.compared(crossed := cells.cross(model))
        strain, (found, crossed) = (
            cells.strain(model, crossed),
            stop_gradient((found, crossed)),
        )
        own = found.by_column(alone=True).sum() + cells.inside(crossed.interior)
        energy, G = own / cells.duration, found.reduced.G
        periods, turns = _memory(crossed, found) if cells.periodic else (1, 0)
        steps = len(G) * periods
        symptoms = xp.zeros(5)
        if (rule := cells.rule) is not None:

            def highest(columns: Array, ports: int) -> Array:
                moments = np.arange(columns.shape[-1]) // ports % rule.moments
                return columns @ (moments == rule.moments - 1)

            speed, added = FASTEST * strain.speed.max(), squares(found.N, 0)
            inputs = highest(added[:, -G.shape[-1] :], model.B.shape[-1])
            symptoms = xp.stack(
                [
                    energy * _DRIFT * steps * 2.0**rule.depth * speed**6,
                    energy * ROUGHEST * strain.roughness.max(),
                    energy * MOST_MISSED * xp.maximum(strain.ringing, 0),
                    highest(found.by_column()[:-1], model.C.shape[-2]) / cells.duration,
                    J * ratio(inputs, added.sum(axis=1)).max(),
                ]
            )
        rounding = epsilon() * steps * energy, _SHIFT * epsilon() * turns * energy
        return cls(J, energy, symptoms, *rounding, is_sound=strain.resolves_the_model())

    def pooled(self) -> "Figures":
        """Over the schedules, which are the first axis."""
        return Figures(
            *(x.sum(axis=0) for x in self[:-1]), is_sound=xp.all(self.is_sound)
        )


def _memory(model: Crossed, found: Correlation) -> tuple[Scalar, Scalar]:
    """The most periods that a state remembers, `Σ Mᵏ Pr Mᵏᴴ / Pr`; and the most that
    one moves in them, in multiples of its own size."""
    X, Pr = model.increment(), found.Pr[0]
    variances = xp.real(Pr.diagonal())
    periods = ratio(xp.real(steady_sum((X, X), Pr).diagonal()), variances)
    moves = xp.abs(model.increments).sum(axis=0) @ root(variances)
    return periods.max(), (periods * ratio(moves, root(variances))).max()


class Trust(NamedTuple):
    """The loss's `rtol`, and the first model's `symptoms`.

    `gap` is what halving the cells did to its squared error, or infinite if unknown.
    """

    rtol: Scalar
    gap: Scalar
    symptoms: Float[Array, "5"]

    @classmethod
    def of(cls, rtol: float, *first: Figures) -> "Trust":
        """From the first model on both grids, or from nothing."""
        if not (first and all(x.is_sound and np.isfinite(x.J) for x in first)):
            return cls(np.asarray(rtol), np.asarray(np.inf), np.zeros(5))
        coarse, fine = first
        gap = np.maximum(abs(coarse.J - fine.J), _LEAST_GAP * rtol * fine.J)
        return cls(np.asarray(rtol), gap, coarse.symptoms)

    def allowed(self, error: Scalar, norm: Scalar) -> Scalar:
        return _LEEWAY * self.rtol * error + _ROUNDINGS * epsilon() * norm

    def needs_no_check(self, found: Figures, norm: Scalar) -> Bool[Array, ""]:
        growth = xp.maximum(found.symptoms / (self.symptoms + self.gap), 1).max()
        error, by_cells = root(found.J), _CAUTION * self.gap * growth**_GROWTH
        by_rounding = error * ratio(found.rounding, root(found.energy))
        return by_cells + by_rounding <= 2 * error * self.allowed(error, norm)

    def outlasts_rounding(self, found: Figures, norm: Scalar) -> Bool[Array, ""]:
        """Each step that is remembered adds its own rounding to the squared error."""
        noise, error = root(epsilon() * found.rounding), root(found.J)
        off = xp.hypot(error, noise) - error + ratio(found.shift, root(found.energy))
        return off <= self.allowed(error, norm)

    def confirms(
        self, coarse: Figures, fine: Figures, norm: Scalar, strays: Array
    ) -> Bool[Array, ""]:
        """Whether the finer figure is right.

        `strays` are the models' `deviations`, each times its norm. One with no mean in
        any cell adds to the error in squares. As much of the gap as rounding could
        explain has not shrunk on the finer cells.
        """
        error, size = root(fine.J), root(fine.energy)
        gap = xp.abs(root(coarse.J) - error)
        by_cells = gap / _GAIN + xp.minimum(gap, ratio(fine.rounding, size))
        unseen = xp.hypot(error, strays[1]) - error + strays[0]
        return by_cells + unseen <= self.allowed(error, norm)
