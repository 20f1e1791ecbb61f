"""The Gramian equation in factor form, with the norms that it gives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from .._linalg import compress, ratio
from .._tracing import epsilon, frozen
from .dynamics import Dynamics
from .panel import Panel
from .panel_solver import CELLS, PanelSolver
from .scales import scales_of

# The closed Newton-Cotes rule on the seven edges of a panel.
_RULE = np.array([41, 216, 27, 272, 27, 216, 41]) / 840


class Factor(eqx.Module):
    """A factor `L` of the joint reachability Gramian, and what it has output so far.

    `energies` holds the squared norm of the first system and then the squared
    error of each other one. `peaks` holds the largest Gramian seen in each part.
    """

    L: Float[Array, "n n"]
    energies: Float[Array, " systems"]
    peaks: Float[Array, " parts"]


class FactorSolver(PanelSolver):
    """Moves a `Factor`. The parts are a system and, side by side, its rivals.

    The error is a sum of squares of `C L - Cr Lr`, so it does not cancel as the
    trace formula does. `floors` are sizes below which the energies need no
    relative accuracy.
    """

    rtol: Float[Array, " systems"]
    floors: Float[Array, " systems"]

    @classmethod
    def start(
        cls,
        parts: tuple[Dynamics, ...],
        depth: int,
        rtol: tuple[ScalarLike, ScalarLike],
        expected: tuple[ScalarLike, ScalarLike] = (0.0, 0.0),
        samples: int = CELLS,
    ) -> tuple["FactorSolver", Factor]:
        """A solver and its first state. Both pairs are for the norm and the errors.

        Fewer `samples` of the first system pay where its rivals set the step.
        """
        scales = tuple(map(scales_of, parts))
        rivals = sum(part.sizes[2] for part in parts[1:]) // parts[0].sizes[2]
        length = parts[0].t1 - parts[0].t0
        # Nothing is known at t0, so these start from a small share of a rough size.
        peaks = jnp.stack(
            [1e-3 * s.input_gain * s.typical_state(length) for s in scales]
        )
        least = 1e-4 * peaks[0] * scales[0].output_gain ** 2 * length
        floors = [jnp.maximum(least, expected[0])] + [expected[1]] * rivals
        rtols = jnp.maximum(jnp.array([rtol[0]] + [rtol[1]] * rivals), 100 * epsilon())
        n = sum(part.sizes[0] for part in parts)
        each = (samples, *[CELLS] * (len(parts) - 1))
        solver = cls(parts, scales, depth, each, rtols, frozen(jnp.array(floors)))
        return solver, Factor(jnp.zeros((n, n)), jnp.zeros(1 + rivals), peaks)

    def advance(
        self,
        y: Factor,
        times: Array,
        coarse: tuple[Panel, ...],
        fine: tuple[Panel, ...],
    ) -> tuple[Factor, Scalar]:
        Cs = tuple(jax.vmap(part.C)(times) for part in self.parts)
        width = times[-1] - times[0]
        wide, powers = self._carry(y.L, fine, Cs)
        gained = width / 2 * _RULE @ (powers[: CELLS + 1] + powers[CELLS:])
        energies = y.energies + gained

        rough, powers = self._carry(frozen(y.L), coarse, frozen([C[::2] for C in Cs]))
        misses = jnp.abs(width * _RULE @ powers - gained)
        sizes = jnp.maximum(energies, self.floors)
        # Rounding blurs an error at a fixed share of the norm, however small it is.
        blur = (1e2 * epsilon()) ** 2 / self.rtol**2
        sizes = jnp.maximum(sizes, jnp.maximum(blur, 1e-14) * sizes[0])
        drift, peaks = self._drift(frozen(wide), rough, y.peaks)
        # A drift in the state counts against an error in proportion to the norm.
        shares = jnp.sqrt(ratio(sizes, sizes[0])).at[0].set(1.0)
        allowed = 10 * jnp.min(self.rtol * jnp.where(shares > 0, shares, 1.0))
        allowed = jnp.maximum(allowed, max(1e-10, 100 * epsilon()))
        error = jnp.maximum(ratio(misses, self.rtol * sizes).max(), drift / allowed)
        return Factor(compress(wide), energies, peaks), frozen(error)

    def _rows(self, stacked: Array) -> list[Array]:
        sizes = [len(scales.weights) for scales in self.scales]
        return jnp.split(stacked, np.cumsum(sizes)[:-1])

    def _carry(
        self, L: Array, panels: tuple[Panel, ...], Cs: "tuple[Array, ...] | list[Array]"
    ) -> tuple[Float[Array, "n wide"], Float[Array, "edges systems"]]:
        """Carry `L` across the cells, and give the output's power at their edges."""
        cells, _, added = panels[0].G_smooth.shape
        start = self._rows(L)

        def across(blocks: list[Array], cell: tuple) -> tuple[list[Array], Array]:
            k, pieces, C = cell
            moved = [
                piece.F @ block for piece, block in zip(pieces, blocks, strict=True)
            ]
            power = _power(C, moved) + _power(C, [piece.G for piece in pieces])
            return [
                jax.lax.dynamic_update_slice_in_dim(block, piece.G_smooth, k, 1)
                for piece, block in zip(pieces, moved, strict=True)
            ], power

        padded = [jnp.pad(block, ((0, 0), (0, cells * added))) for block in start]
        columns = len(L) + added * jnp.arange(cells)
        blocks, powers = jax.lax.scan(
            across, padded, (columns, panels, [C[1:] for C in Cs])
        )
        wide = jnp.block(
            [
                [block[:, :-added], panel.G[-1]]
                for block, panel in zip(blocks, panels, strict=True)
            ]
        )
        return wide, jnp.vstack([_power([C[0] for C in Cs], start), powers])

    def _drift(self, fine: Array, coarse: Array, peaks: Array) -> tuple[Scalar, Array]:
        """How far the two Gramians differ, against the largest so far."""
        gaps, sizes = [], []
        rows = zip(self.scales, self._rows(fine), self._rows(coarse), strict=True)
        for scales, *factors in rows:
            a, b = (scales.weights[:, None] * factor for factor in factors)
            gramian = a @ a.T
            gaps.append(jnp.abs(gramian - b @ b.T).max())
            sizes.append(gramian.max())
        peaks = jnp.maximum(peaks, jnp.stack(sizes))
        return ratio(jnp.stack(gaps), peaks).max(), peaks


def _power(Cs: list[Array], factors: list[Array]) -> Float[Array, " systems"]:
    outputs = [C @ factor for C, factor in zip(Cs, factors, strict=True)]
    each = jnp.concatenate(outputs).reshape(-1, outputs[0].size)
    is_rival = np.arange(len(each))[:, None] > 0
    return jnp.sum((each - is_rival * each[0]) ** 2, axis=1)
