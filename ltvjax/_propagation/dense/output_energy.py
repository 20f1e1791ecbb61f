"""The squared norm or error as a quadrature, `J = ∫ ‖C L‖² dt` with `L Lᵀ = P`.

Each term is a square of the two systems' difference, so a small error keeps its digits.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._engine import assigned, counted, engine, scan, xp
from ..._linalg import beside, compress, squares
from ..._sampling.dynamics import Dynamics
from ..._sampling.error_system import error_system
from .equations import Energies, Factor
from .grid import FEWEST_STEPS, minded_times
from .interior import blunted
from .rules import Rule, depth_for
from .substeps import Substeps

# Where the stiffness is not known beforehand, there is room for this many doublings:
# enough for a stiffness of 1e8. Past that the steps grow shorter instead.
_DEEPEST = 20
# A doubling costs less than the explicit steps that it saves.
_SHALLOWEST = 2
_SUBSTEPS, _SAMPLES, _MOMENTS = 4, 5, 6


class _Crossing(NamedTuple):
    F: Float[Array, "cells substeps n n"]
    bands: Float[Array, "cells substeps levels inputs n"]
    C: Float[Array, "cells substeps+1 p n"]
    width: Float[Array, " cells"]


class OutputEnergy(Energies):
    """Of one system, or of one and its reduced model. `rule.depth` is only a ceiling.

    `knots` are more times to stop at. Where `layers` is set, steps shrink toward each
    jump and end, as a quadrature that holds the observability Gramian needs.
    """

    doublings: Int[Array, ""]
    knots: Float[Array, " knots"]
    layers: Scalar

    @classmethod
    def of(
        cls,
        parts: tuple[Dynamics, ...],
        stiffness: float | None,
        rtol: Any,
        knots: Any = None,
        expected: Any = 0.0,
    ) -> tuple["OutputEnergy", Factor]:
        """The equation and its first state. For a gradient, pass the `knots` to mind."""
        fewest = 2 * _SUBSTEPS * FEWEST_STEPS
        deepest = max(depth_for(stiffness or 1.0, fewest), _DEEPEST)
        plain, first = Energies.start(parts, Rule(deepest, _SAMPLES, _MOMENTS), rtol, expected)
        needed = xp.ceil(xp.log2(xp.fmax(plain.rate * parts[0].length / fewest, 1.0)))
        doublings = xp.clip(needed, _SHALLOWEST, deepest).astype(int)
        rule = plain.rule._replace(depth=int(doublings)) if engine().on_host else plain.rule
        layers, knots = knots is not None, xp.zeros(0) if knots is None else knots
        fields = rule, plain.rtol, plain.floors, doublings, knots, xp.asarray(layers)
        return cls(parts, *fields), first

    @property
    def depth(self) -> Any:
        return self.doublings + _SUBSTEPS.bit_length() - 1

    @property
    def stops(self) -> Float[Array, " stops"]:
        return xp.concatenate([super().stops, self.knots])

    def longest_step(self, t: Any) -> Scalar:
        """In a layer, a step is at most twice as long as it is far from the jump."""
        first = self.parts[0]
        jumps = xp.concatenate([super().stops, xp.stack([first.t0, first.t1])])
        room = xp.where(jumps > t, (jumps - t) * (2 / 3), (t - jumps) * 2).min()
        longest = super().longest_step(t)
        return xp.where(self.layers, xp.fmin(longest, xp.fmax(room, 2 / self.rate)), longest)

    def first_nodes(self) -> Float[np.ndarray, " nodes"]:
        first = self.parts[0]
        t, *ends = np.union1d(minded_times(self.parts), self.knots.clip(first.t0, first.t1))
        nodes = [t]
        for end in ends:
            while nodes[-1] < end:
                size = max(self.longest_step(nodes[-1]), 4 * first.resolution)
                steps = np.ceil((end - nodes[-1]) / size - 0.05)
                nodes.append(nodes[-1] + (end - nodes[-1]) / steps if steps > 1 else end)
        return np.array(nodes)

    @property
    def _together(self) -> int:
        """How many bands join the factor in one QR: about as many columns as it has."""
        columns = self.rule.moments * self.parts[0].B(xp.zeros((0, 1))).shape[-1]
        return min(max(sum(self.sizes) // columns, _SHALLOWEST + 1), self.rule.depth + 1)

    def cross(self, starts: Array, ends: Array, rough: Array) -> _Crossing:  # pyright: ignore[reportIncompatibleMethodOverride]
        joint, substeps = error_system(self.parts), Substeps(_SUBSTEPS, self.rule)

        def gather(bands: Array, level: Any, G: Array, _: None) -> Array:
            G = blunted(G, self.rule, rough).transpose(1, 0, 3, 2)
            return assigned(bands, np.s_[:, :, level], G)

        levels = self.rule.depth + 1 + -(self.rule.depth + 1) % self._together
        columns = self.rule.moments * joint.B(xp.zeros((0, 1))).shape[-1]
        empty = xp.zeros((len(ends), _SUBSTEPS, levels, columns, joint.order))
        F, bands = substeps.cross(joint, starts, ends, self.doublings, gather, empty, False)
        C = joint.C(substeps.times(joint, starts, ends)[..., None])[:, :, 0]
        return _Crossing(xp.moveaxis(F, 0, 1), bands, C, ends - starts)

    def advance(self, y: Factor, piece: _Crossing) -> Factor:  # pyright: ignore[reportIncompatibleMethodOverride]
        """`L Lᵀ ← F L Lᵀ Fᵀ + G Gᵀ` over each substep, and Boole's rule for `J`."""
        together, n = self._together, sum(self.sizes)
        batch = piece.width.ndim
        bands = piece.bands.reshape(*piece.F.shape[:-2], -1, together * piece.bands.shape[-2], n)

        def substep(L: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            def add(k: Any, L: Array) -> Array:
                return compress(beside(L, own[1][..., k, :, :].mT))

            L = counted(0, self.doublings // together + 1, add, own[0] @ L)
            return L, L

        L, later = scan(substep, y.L, tuple(xp.moveaxis(x, batch, 0) for x in (piece.F, bands)))
        factors = xp.moveaxis(xp.concatenate([y.L[None], later]), 0, batch)
        own = piece.C[..., : self.sizes[0]] @ factors[..., : self.sizes[0], :]
        outputs = [own, piece.C @ factors][: len(self.parts)]
        powers = xp.stack([squares(x, (-2, -1)) for x in outputs], axis=-1)
        gained = Substeps(_SUBSTEPS, self.rule).weights @ powers * piece.width[..., None]
        return Factor(L, y.energies + gained, self.peaks(y, L))
