"""The squared norm or error as a quadrature, `J = ∫ ‖C L‖² dt` with `L Lᵀ = P`.

Each term is a square of the two systems' difference, so a small error keeps its digits.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._base.engine import xp
from .._base.linalg import beside, compress, squares
from .._base.loops import counted, scan
from .._base.precision import Array, Integer, Scalar, has_tracer
from .._base.spline import Pieces, nearby
from .._base.trees import assigned
from .._cells.grid import FEWEST_STEPS, required_nodes, split
from .._cells.interior import without_highest_moment
from .._cells.rules import Rule, depth_for
from .._cells.substeps import Substeps
from .._integration.equations import Energies, Factor
from .._sampling.dynamics import Dynamics
from .._sampling.error_system import error_system
from .._sampling.tables import with_all_edges
from .._systems.coefficients import nodes_in, replace

# Where the stiffness is not known beforehand, there is room for this many doublings:
# enough for a stiffness of 1e8. Past that the steps grow shorter instead.
DEEPEST = 20
# A doubling costs less than the explicit steps that it saves.
_SHALLOWEST = 2
# With this many knots to stop at, steps are short, and half the substeps will do.
_MANY_KNOTS = 96
# Past this many knots, a table that is not differentiated is left to the step control.
_MOST_KNOTS = 4096


def doublings_for(
    stiffness: Scalar, least: int = 0, most: int = DEEPEST
) -> Int[Array, ""]:
    """`⌈log₂ stiffness⌉`, for a substep's width times the fastest rate."""
    return xp.clip(xp.ceil(xp.log2(xp.fmax(stiffness, 1.0))), least, most).astype(int)


def required_knots(parts: tuple[Dynamics, ...], wanted: PyTree = None) -> list[Array]:
    """Those of the parts' splines that a gradient in the `wanted` arrays stops at."""
    splines = with_all_edges(parts)
    masks = [None] * len(splines) if wanted is None else nodes_in(wanted, Pieces)
    return [
        edges
        for (spline, edges), mask in zip(splines, masks, strict=True)
        if spline.is_cubic and (len(edges) <= _MOST_KNOTS or any(jax.tree.leaves(mask)))
    ]


def most_knots(knots: list[Array] | None) -> int:
    return max(map(len, knots or ()), default=0)


class _Crossing(NamedTuple):
    F: Float[Array, "cells substeps n n"]
    bands: Float[Array, "cells substeps levels inputs n"]
    C: Float[Array, "cells substeps+1 p n"]
    width: Float[Array, " cells"]


class OutputEnergy(Energies):
    """Of one system, or of one and its reduced model. `rule.depth` is only a ceiling.

    For a gradient, steps end on the `knots` of the splines, since the integrand is
    smooth only between them. They also shrink toward each jump and end, where the
    observability Gramian has boundary layers that this equation can't see.
    """

    doublings: Int[Array, ""]
    substeps: int = eqx.field(static=True)
    knots: list[Float[Array, " knots"]] | None

    @classmethod
    def of(
        cls,
        parts: tuple[Dynamics, ...],
        stiffness: float | None,
        rtol: Any,
        expected: Any = 0.0,
        knots: list[Array] | None = None,
    ) -> tuple["OutputEnergy", Factor]:
        """The equation and its first state. `expected` guesses the final energies."""
        steps = most_knots(knots)
        if steps < _MANY_KNOTS:
            substeps, moments, least, steps = 4, 6, _SHALLOWEST, FEWEST_STEPS
        else:
            substeps, moments, least = 2, 4, 0
        deepest = max(depth_for(stiffness or 1.0, substeps * steps), DEEPEST)
        rule = Rule(deepest, substeps + 1, moments)
        plain, first = Energies.start(parts, rule, rtol, expected)
        # In the longest step, the explicit ones span half of the fastest time scale.
        width = parts[0].length / (substeps * steps)
        doublings = doublings_for(plain.rate * width, least, deepest)
        rule = rule if has_tracer(doublings) else rule._replace(depth=int(doublings))
        return cls(
            parts, rule, plain.rtol, plain.floors, doublings, substeps, knots
        ), first

    @property
    def depth(self) -> Any:
        return self.doublings + self.substeps.bit_length() - 1

    @property
    def stops(self) -> Float[Array, " stops"]:
        return xp.concatenate([super().stops, *(self.knots or ())])

    @property
    def has_many_knots(self) -> bool:
        return most_knots(self.knots) >= _MANY_KNOTS

    @property
    def both_halves(self) -> Substeps:
        """The substeps of a whole step, which are those of its two halves."""
        count = 2 * self.substeps
        return Substeps(count, self.rule._replace(samples=min(count, 7)))

    def longest_step(self, t: Scalar) -> Scalar:
        """In a layer, a step is at most twice as long as it is far from the jump."""
        first, longest = self.parts[0], super().longest_step(t)
        if self.knots is None:
            return longest
        jumps = xp.concatenate([super().stops, xp.stack([first.t0, first.t1])])
        ahead = nearby(jumps, t) - t[..., None]
        room = xp.where(ahead > 0, ahead * (2 / 3), ahead * -2).min(axis=-1)
        return xp.fmin(longest, xp.fmax(room, 2 / self.rate))

    def first_nodes(self) -> Float[np.ndarray, " nodes"]:
        first = self.parts[0]
        first = replace(first, stops=self.stops.clip(first.t0, first.t1))
        nodes = required_nodes((first, *self.parts[1:]))
        while True:
            longest = np.maximum(self.longest_step(nodes[:-1]), 4 * first.resolution)
            if not (long := np.diff(nodes) > 1.05 * longest).any():
                return nodes
            nodes = split(nodes, 1 + long)

    def _together(self, columns: int) -> int:
        """How many bands join the factor in one QR: about as many columns as it has."""
        return min(
            max(sum(self.sizes) // columns, self.substeps - 1), self.rule.depth + 1
        )

    def cross(self, starts: Array, ends: Array, rough: Array) -> _Crossing:  # pyright: ignore[reportIncompatibleMethodOverride]
        joint, substeps = error_system(self.parts), Substeps(self.substeps, self.rule)

        def gather(bands: Array, level: Any, G: Array, _: None) -> Array:
            G = without_highest_moment(G, self.rule, rough).transpose(1, 0, 3, 2)
            return assigned(bands, np.s_[:, :, level], G)

        columns = self.rule.moments * joint.B(xp.zeros((0, 1))).shape[-1]
        levels = self.rule.depth + 1 + -(self.rule.depth + 1) % self._together(columns)
        empty = xp.zeros((len(ends), self.substeps, levels, columns, joint.order))
        F, bands = substeps.cross(
            joint, starts, ends, self.doublings, gather, empty, False
        )
        C = joint.C(substeps.times(joint, starts, ends)[..., None])[:, :, 0]
        return _Crossing(xp.moveaxis(F, 0, 1), bands, C, ends - starts)

    def advance(self, y: Factor, piece: _Crossing) -> Factor:  # pyright: ignore[reportIncompatibleMethodOverride]
        """`L Lᵀ ← F L Lᵀ Fᵀ + G Gᵀ` over each substep, and Romberg's rule for `J`."""
        together, n = self._together(piece.bands.shape[-2]), sum(self.sizes)
        batch = piece.width.ndim
        bands = piece.bands.reshape(
            *piece.F.shape[:-2], -1, together * piece.bands.shape[-2], n
        )

        def substep(L: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            def add(k: Integer, L: Array) -> Array:
                return compress(beside(L, own[1][..., k, :, :].mT))

            L = counted(0, self.doublings // together + 1, add, own[0] @ L)
            return L, L

        L, later = scan(
            substep, y.L, tuple(xp.moveaxis(x, batch, 0) for x in (piece.F, bands))
        )
        factors = xp.moveaxis(xp.concatenate([y.L[None], later]), 0, batch)
        own = piece.C[..., : self.sizes[0]] @ factors[..., : self.sizes[0], :]
        outputs = [own, piece.C @ factors][: len(self.parts)]
        powers = xp.stack([squares(x, (-2, -1)) for x in outputs], axis=-1)
        gained = (
            Substeps(self.substeps, self.rule).weights @ powers * piece.width[..., None]
        )
        return Factor(L, y.energies + gained, self.peaks(y, L))
