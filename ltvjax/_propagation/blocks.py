"""Moving a block of states, at any stiffness."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._linalg import ratio
from .._tracing import frozen
from .dynamics import Dynamics
from .panel import Panel
from .scales import scales_of
from .stepping import CELLS, PanelSolver

Block = Float[Array, "n k"]


class BlockSolver(PanelSolver):
    """Solves `X' = A(t) X + B(t)`, where `B` has one column, or one for each of `X`.

    Errors are relative to the block, or to `floor` while the block is smaller.
    """

    rtol: float
    floor: Scalar

    @classmethod
    def start(cls, dynamics: Dynamics, depth: int, rtol: float) -> "BlockSolver":
        scales = scales_of(dynamics)
        floor = 1e-2 * scales.typical_state(dynamics.t1 - dynamics.t0)
        return cls((dynamics,), (scales,), depth, (CELLS,), rtol, floor)

    def advance(
        self, y: Block, times: Array, coarse: tuple[Panel, ...], fine: tuple[Panel, ...]
    ) -> tuple[Block, Scalar]:
        inputs = self.parts[0].sizes[1]

        def carry(panel: Panel) -> Block:
            amplitude = jnp.sqrt((times[-1] - times[0]) / len(panel.F))

            def across(block: Block, cell: Panel) -> tuple[Block, None]:
                return cell.F @ block + amplitude * cell.G_smooth[:, :inputs], None

            return jax.lax.scan(across, y, panel)[0]

        moved, weights = carry(fine[0]), self.scales[0].weights[:, None]
        miss = jnp.abs(weights * (moved - carry(coarse[0]))).max()
        size = jnp.maximum(jnp.abs(weights * moved), jnp.abs(weights * y)).max()
        return moved, frozen(ratio(miss, self.rtol * (size + self.floor)))
