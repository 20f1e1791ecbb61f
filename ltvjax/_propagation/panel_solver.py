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

    @property
    def most_knots(self) -> int:
        return 14 if self.depth else 24

    def attempt(self, t0: Scalar, t1: Scalar, y0: Any) -> tuple[Any, Scalar]:
        coarse, fine = _coarse_and_fine(self, t0, t1)
        times = self.parts[0].inside(jnp.linspace(t0, t1, 2 * CELLS + 1), t0, t1)
        return self.advance(y0, times, frozen(coarse), fine)


def _panels(solver: PanelSolver, starts: list, ends: list) -> tuple[Panel, ...]:
    """Each part's panels over some intervals, with their cells in one row."""

    def over(start: Scalar, end: Scalar) -> tuple[Panel, ...]:
        settings = dict(cells=CELLS, depth=solver.depth, moments=_MOMENTS)
        return tuple(
            cross(part, start, end, samples=samples, **settings)
            for part, samples in zip(solver.parts, solver.samples, strict=True)
        )

    crossed = jax.vmap(over)(jnp.stack(starts), jnp.stack(ends))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), crossed)


@eqx.filter_custom_jvp
def _coarse_and_fine(solver: PanelSolver, t0: Scalar, t1: Scalar) -> tuple[Any, Any]:
    """All three panels in one batch, which compiles the kernel only once."""
    middle = (t0 + t1) / 2
    panels = _panels(solver, [t0, t0, middle], [t1, middle, t1])
    coarse, fine = slice(CELLS), slice(CELLS, None)
    return tuple(jax.tree.map(lambda x, k=k: x[k], panels) for k in (coarse, fine))


@_coarse_and_fine.def_jvp
def _fine_derivative(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The coarse panel only steers the steps, so a gradient can leave it out."""
    solver, t0, t1 = primals
    middle, coarse = (t0 + t1) / 2, _panels(solver, [t0], [t1])
    fine, change = eqx.filter_jvp(
        lambda solver: _panels(solver, [t0, middle], [middle, t1]),
        (solver,),
        tangents[:1],
    )
    return (coarse, fine), (jax.tree.map(jnp.zeros_like, coarse), change)


def stepping_depth(stiffness: float | None) -> int:
    """The depth at which even the longest step resolves the fastest rate well."""
    return depth_for(stiffness, CELLS * PanelSolver.fewest_steps / 2)
