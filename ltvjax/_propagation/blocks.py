"""Solving `X' = A(t) X + B(t)` for a block of states. `B` has one column."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._linalg import ratio
from .._tracing import frozen, single_precision
from .dynamics import Dynamics
from .panel import Panel
from .panel_solver import CELLS, PanelSolver, stepping_depth
from .scales import scales_of
from .stepping import STABLE, Solver

Block = Float[Array, "n k"]

# Beyond this stiffness, panels cost less than explicit steps held back by stability.
_EXPLICIT_LIMIT = 3e4


def block_depth(stiffness: float | None) -> int | None:
    """The depth of the panels, or `None` where explicit steps will do."""
    stiff = stiffness is not None and stiffness > _EXPLICIT_LIMIT
    return stepping_depth(stiffness) if stiff else None


def block_solver(dynamics: Dynamics, depth: int | None) -> Solver:
    parts, scales = (dynamics,), (scales_of(dynamics),)
    if depth is None:
        return _Explicit(parts, scales)
    return _ByPanels(parts, scales, depth, (CELLS,))


def _error(solver: Solver, old: Block, new: Block, miss: Block, rtol: float) -> Scalar:
    """`miss` against the block, or against a typical one while it is smaller."""
    (part,), (scales,) = solver.parts, solver.scales
    old, new, miss = (
        jnp.abs(scales.weights[:, None] * x).max() for x in (old, new, miss)
    )
    size = jnp.maximum(old, new) + 1e-2 * scales.typical_state(part.t1 - part.t0)
    return frozen(ratio(miss, (1e-5 if single_precision() else rtol) * size))


class _Explicit(Solver):
    fewest_steps: ClassVar[int] = 128
    most_steps: ClassVar[int] = 2**20

    @property
    def stability(self) -> float:
        return STABLE

    @property
    def most_knots(self) -> int:
        return 8

    def attempt(self, t0: Scalar, t1: Scalar, y0: Block) -> tuple[Block, Scalar]:
        (part,), tsit5 = self.parts, diffrax.Tsit5()

        def field(t: Any, X: Block, args: None) -> Block:
            t = part.inside(t, t0, t1)
            return part.A(t) @ X + part.B(t)

        term = diffrax.ODETerm(field)
        state = tsit5.init(term, t0, t1, y0, None)
        y1, miss, *_ = tsit5.step(term, t0, t1, y0, None, state, False)
        return y1, _error(self, y0, y1, jnp.asarray(miss), 1e-10)


class _ByPanels(PanelSolver):
    def advance(
        self, y: Block, times: Array, coarse: tuple[Panel, ...], fine: tuple[Panel, ...]
    ) -> tuple[Block, Scalar]:
        def carry(panel: Panel) -> Block:
            amplitude = jnp.sqrt((times[-1] - times[0]) / len(panel.F))

            def across(block: Block, cell: Panel) -> tuple[Block, None]:
                return cell.F @ block + amplitude * cell.G_smooth[:, :1], None

            return jax.lax.scan(across, y, panel)[0]

        moved = carry(fine[0])
        return moved, _error(self, y, moved, moved - carry(coarse[0]), 1e-8)
