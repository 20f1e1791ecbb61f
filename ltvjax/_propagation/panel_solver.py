"""Panels as a diffrax solver."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from .._tracing import frozen
from .panel import Panel, cross
from .scales import depth_for
from .stepping import STABLE, Solver

CELLS = 6
_MOMENTS = 4


class PanelSolver(Solver):
    """Crosses a step as two panels, and as one to estimate the error.

    It works at any stiffness on matrix-valued states, where diffrax's implicit
    solvers would build an n⁴ Jacobian.
    """

    depth: int = eqx.field(static=True)
    samples: tuple[int, ...] = eqx.field(static=True)

    fewest_steps: ClassVar[int] = 16
    most_steps: ClassVar[int] = 2**14

    @abc.abstractmethod
    def advance(
        self, y: Any, times: Array, coarse: tuple[Panel, ...], fine: tuple[Panel, ...]
    ) -> tuple[Any, Scalar]:
        """As `attempt`, given the panels and the edges of the fine cells."""

    @property
    def stability(self) -> float:
        return STABLE * CELLS * 2.0**self.depth

    def attempt(self, t0: Scalar, t1: Scalar, y0: Any) -> tuple[Any, Scalar]:
        middle = (t0 + t1) / 2
        starts, ends = jnp.stack([t0, t0, middle]), jnp.stack([t1, middle, t1])

        def panels(start: Scalar, end: Scalar) -> tuple[Panel, ...]:
            settings = dict(cells=CELLS, depth=self.depth, moments=_MOMENTS)
            return tuple(
                cross(part, start, end, samples=samples, **settings)
                for part, samples in zip(self.parts, self.samples, strict=True)
            )

        crossed = jax.vmap(panels)(starts, ends)
        coarse = frozen(jax.tree.map(lambda x: x[0], crossed))
        fine = jax.tree.map(lambda x: x[1:].reshape(-1, *x.shape[2:]), crossed)
        times = self.parts[0].inside(jnp.linspace(t0, t1, 2 * CELLS + 1), t0, t1)
        return self.advance(y0, times, coarse, fine)


def stepping_depth(stiffness: float | None) -> int:
    """The depth at which even the longest step resolves the fastest rate well."""
    return depth_for(stiffness, CELLS * PanelSolver.fewest_steps / 2)
