"""Adaptive time stepping with panels, as a diffrax solver and step size controller."""

import abc
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from .._results import RESULTS
from .._tracing import frozen
from .dynamics import Dynamics
from .panel import Panel, cross
from .scales import Scales

CELLS = 6
MOMENTS = 4
_FEWEST_STEPS = 16
_MOST_STEPS = 2**14
# The explicit step inside a panel is stable up to about this rate times its width.
_STABLE = 3.0

FEWEST_CELLS = 2 * CELLS * _FEWEST_STEPS


class PanelSolver(diffrax.AbstractAdaptiveSolver):
    """Crosses a step as two panels, and as one to estimate the error.

    It uses the linear structure, so it works at any stiffness on matrix-valued
    states, where diffrax's implicit solvers would build an n⁴ Jacobian. Several
    systems can move together, as the `parts` of one joint state.
    """

    parts: tuple[Dynamics, ...]
    scales: tuple[Scales, ...]
    depth: int = eqx.field(static=True)
    samples: tuple[int, ...] = eqx.field(static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def advance(
        self, y: Any, times: Array, coarse: tuple[Panel, ...], fine: tuple[Panel, ...]
    ) -> tuple[Any, Scalar]:
        """The state at `times[-1]`, and its error as a share of the tolerance."""

    def order(self, terms: Any) -> int:
        return 6

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any
    ) -> tuple[Any, Scalar, dict[str, Any], None, diffrax.RESULTS]:
        middle = (t0 + t1) / 2
        starts, ends = jnp.stack([t0, t0, middle]), jnp.stack([t1, middle, t1])

        def panels(start: Scalar, end: Scalar) -> tuple[Panel, ...]:
            settings = dict(cells=CELLS, depth=self.depth, moments=MOMENTS)
            return tuple(
                cross(part, start, end, samples=samples, **settings)
                for part, samples in zip(self.parts, self.samples, strict=True)
            )

        crossed = jax.vmap(panels)(starts, ends)
        coarse = frozen(jax.tree.map(lambda x: x[0], crossed))
        fine = jax.tree.map(lambda x: x[1:].reshape(-1, *x.shape[2:]), crossed)
        times = self.parts[0].inside(jnp.linspace(t0, t1, 2 * CELLS + 1), t0, t1)
        y1, error = self.advance(y0, times, coarse, fine)
        return y1, error, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful

    def rates(self, t: Scalar) -> list[Scalar]:
        """The fastest rate of each part just after `t`."""
        pairs = zip(self.parts, self.scales, strict=True)
        return [scales.rate_of(part.A(t + part.resolution)) for part, scales in pairs]


class _Controller(diffrax.AbstractStepSizeController):
    """Lands on every stop, and halts at a state that no short step keeps finite."""

    solver: PanelSolver
    stops: Float[Array, " stops"]

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _next(self, t: Scalar, size: Scalar, rates: list[Scalar]) -> Scalar:
        first = self.solver.parts[0]
        stable = _STABLE * CELLS * 2.0**self.solver.depth / jnp.stack(rates).max()
        longest = jnp.fmin(stable, (first.t1 - first.t0) / _FEWEST_STEPS)
        size = jnp.maximum(jnp.minimum(size, longest), 4 * first.resolution)
        stop = jnp.min(jnp.where(self.stops > t, self.stops, jnp.inf))
        steps = jnp.ceil((stop - t) / size - 0.05)
        return jnp.where(steps > 1, t + (stop - t) / steps, stop)

    def init(self, terms: Any, t0: Any, t1: Any, *unused: Any) -> tuple[Scalar, Scalar]:  # pyright: ignore
        size = (t1 - t0) / (4 * _FEWEST_STEPS)
        return self._next(t0, size, [each.rate for each in self.solver.scales]), size

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *state: Any
    ) -> tuple[Array, Scalar, Scalar, bool, Scalar, diffrax.RESULTS]:
        error, taken, planned = frozen((error, t1 - t0, state[-1]))
        shortest = taken <= 6 * self.solver.parts[0].resolution
        keep = (error <= 1) | shortest
        size = taken * jnp.clip(0.8 * error ** (-1 / 6), 0.2, 4.0)
        # A step that a stop cut short says little about the next one.
        size = jnp.where(error < 0.1, jnp.maximum(size, planned), size)
        t = jnp.where(keep, t1, t0)
        result = diffrax.RESULTS.where(
            shortest & ~jnp.isfinite(error),
            diffrax.RESULTS.nonfinite,
            diffrax.RESULTS.successful,
        )
        return keep, t, self._next(t, size, self.solver.rates(t)), False, size, result


class Run(eqx.Module):
    """What an integration saved, how it ended, and when."""

    saved: PyTree
    result: RESULTS
    reached: Scalar


def run(
    solver: PanelSolver,
    y0: PyTree,
    ts: Float[Array, " times"] | None = None,
    *,
    span: tuple[Scalar, Scalar] | None = None,
    every_step: bool = False,
    adjoint: diffrax.AbstractAdjoint | None = None,
    read: Any = lambda t, y, args: y,
) -> Run:
    """Integrate over `span` or the horizon, saving `read` at `ts` or at the end."""
    first = solver.parts[0]
    t0, t1 = (first.t0, first.t1) if span is None else span
    stops = [t1[None], *(part.stops for part in solver.parts)]
    if ts is not None:
        stops.append(ts)
        wanted = diffrax.SubSaveAt(ts=ts, fn=read)
    else:
        wanted = diffrax.SubSaveAt(steps=every_step, t1=True, fn=read)
    all_stops = jnp.concatenate(stops)
    solution = diffrax.diffeqsolve(
        # The solver holds the equation; diffrax needs a term only for its shape.
        diffrax.ODETerm(lambda t, y, args: y),
        solver,
        *frozen((t0, t1)),
        None,
        y0,
        saveat=diffrax.SaveAt(
            subs=[wanted, diffrax.SubSaveAt(t1=True, fn=lambda t, y, args: None)]
        ),
        stepsize_controller=frozen(_Controller(solver, all_stops)),
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=_MOST_STEPS + len(all_stops),
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    reached = solution.ts[1][0]
    result = outcome(solution.result, solver.parts, reached)
    return Run(solution.ys[0], result, reached)


def outcome(result: diffrax.RESULTS, parts: tuple[Dynamics, ...], t: Scalar) -> RESULTS:
    """Say why an integration halted at `t`, if it did."""
    nearby = t + parts[0].resolution * jnp.array([-8.0, 0, 8])
    nearby = parts[0].inside(nearby, parts[0].t0, parts[0].t1)
    values = [jax.vmap(f)(nearby) for part in parts for f in (part.A, part.B, part.C)]
    finite = jnp.stack([jnp.isfinite(value).all() for value in values]).all()
    failure = RESULTS.where(
        result == diffrax.RESULTS.max_steps_reached,
        RESULTS.max_steps_reached,
        RESULTS.overflow,
    )
    failure = RESULTS.where(finite, failure, RESULTS.nonfinite_coefficient)
    return RESULTS.where(
        result == diffrax.RESULTS.successful, RESULTS.successful, failure
    )
