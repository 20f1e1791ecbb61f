"""Adaptive time stepping through diffrax, with our solvers and step size control."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from .._results import RESULTS
from .._systems.spline import locate
from .._tracing import frozen, select
from .dynamics import Dynamics
from .scales import Scales

# An explicit step is stable up to about this rate times its width.
STABLE = 3.0


class Solver(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver that holds its linear equation, to exploit its structure.

    Several systems can move together, as the `parts` of one joint state.
    """

    parts: tuple[Dynamics, ...]
    scales: tuple[Scales, ...]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    fewest_steps: eqx.AbstractClassVar[int]
    most_steps: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def attempt(self, t0: Scalar, t1: Scalar, y0: Any) -> tuple[Any, Scalar]:
        """The state at `t1`, and its error as a share of the tolerance."""

    @property
    @abc.abstractmethod
    def stability(self) -> float:
        """The largest stable product of a rate and a step."""

    @property
    @abc.abstractmethod
    def most_knots(self) -> int:
        """How many knots of a table one step may cross, and still sample them all."""

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any
    ) -> tuple[Any, Scalar, dict[str, Any], None, diffrax.RESULTS]:
        y1, error = _attempt(self, t0, t1, y0)
        return y1, error, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful

    def longest_step(self, rates: list[Scalar]) -> Scalar:
        length = self.parts[0].t1 - self.parts[0].t0
        return jnp.fmin(
            self.stability / jnp.stack(rates).max(), length / self.fewest_steps
        )

    def farthest(self, t: Scalar) -> Scalar:
        """Where the tables let a step from `t` end at the latest."""
        end = jnp.inf
        for ts in (ts for part in self.parts for ts in part.knots):
            k = locate(ts, t) + 1 + min(math.ceil(len(ts) / 16), self.most_knots)
            end = jnp.minimum(end, jnp.where(k < len(ts), ts[k], jnp.inf))
        return jnp.asarray(end)

    def rates(self, t: Scalar) -> list[Scalar]:
        """The fastest rate of each part just after `t`."""
        pairs = zip(self.parts, self.scales, strict=True)
        return [scales.rate_of(part.A(t + part.resolution)) for part, scales in pairs]


# diffrax traces a step several times, and a jit remembers the first.
@eqx.filter_jit
def _attempt(solver: Solver, t0: Scalar, t1: Scalar, y0: Any) -> tuple[Any, Scalar]:
    return solver.attempt(t0, t1, y0)


class _Controller(diffrax.AbstractStepSizeController):
    """Lands on every stop, and halts at a state that no short step keeps finite."""

    solver: Solver
    stops: Float[Array, " stops"]
    first_size: Scalar

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _end(self, t: Scalar, size: Scalar) -> Scalar:
        stop = jnp.min(jnp.where(self.stops > t, self.stops, jnp.inf))
        size = jnp.minimum(size, self.solver.farthest(t) - t)
        steps = jnp.ceil((stop - t) / size - 0.05)
        return jnp.where(steps > 1, t + (stop - t) / steps, stop)

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, *unused: Any
    ) -> tuple[Scalar, Scalar]:
        return self._end(t0, self.first_size), self.first_size

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *state: Any
    ) -> tuple[Array, Scalar, Scalar, bool, Scalar, diffrax.RESULTS]:
        error, taken, planned = frozen((error, t1 - t0, state[-1]))
        least = 4 * self.solver.parts[0].resolution
        shortest = taken <= 1.5 * least
        keep = (error <= 1) | shortest
        t = jnp.where(keep, t1, t0)
        size = taken * jnp.clip(0.8 * error ** (-1 / 6), 0.2, 4.0)
        # A step that a stop cut short says little about the next one.
        size = jnp.where(error < 0.1, jnp.maximum(size, planned), size)
        size = jnp.minimum(size, self.solver.longest_step(self.solver.rates(t)))
        size = jnp.maximum(size, least)
        result = diffrax.RESULTS.where(
            shortest & ~jnp.isfinite(error),
            cast(diffrax.RESULTS, diffrax.RESULTS.nonfinite),
            diffrax.RESULTS.successful,
        )
        return keep, t, self._end(t, size), False, size, result


class Run(NamedTuple):
    """What an integration saved, how it ended, and when."""

    saved: PyTree
    result: RESULTS
    reached: Scalar


class _Leg(NamedTuple):
    t: Scalar
    y: PyTree
    size: Scalar
    result: diffrax.RESULTS


def run(
    solver: Solver,
    y0: PyTree,
    ts: Float[Array, " times"],
    *,
    start: Scalar | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    read: Callable[[Any], PyTree] = lambda y: y,
) -> Run:
    """Integrate from `start`, or from the start of the horizon, and `read` at `ts`.

    Each time gets a solve of its own. diffrax's `SaveAt(ts=...)` would interpolate,
    and checks its times in a host callback, which can't be lowered for other devices.
    """
    first = solver.parts[0]
    stops = jnp.concatenate([part.stops for part in solver.parts])
    checkpoints = 256 if len(ts) == 1 else 16

    def solve(leg: _Leg, end: Scalar) -> tuple[_Leg, PyTree]:
        going = leg.result == diffrax.RESULTS.successful
        end = jnp.where(going, end, leg.t)
        controller = _Controller(solver, jnp.append(stops, end), leg.size)
        solution = diffrax.diffeqsolve(
            # The solver holds the equation; diffrax needs a term only for its shape.
            diffrax.ODETerm(lambda t, y, args: y),
            solver,
            leg.t,
            end,
            None,
            leg.y,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=frozen(controller),
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints),
            max_steps=solver.most_steps + len(stops),
            throw=False,
        )
        t, y = jax.tree.map(lambda x: x[0], (solution.ts, solution.ys))
        result = select(going, solution.result, leg.result)
        return _Leg(
            frozen(t), y, frozen(cast(Array, solution.controller_state)), result
        ), read(y)

    size = solver.longest_step([scales.rate for scales in solver.scales]) / 4
    t0, size, ts = frozen((first.t0 if start is None else start, size, ts))
    leg = _Leg(
        t0, y0, jnp.maximum(size, 4 * first.resolution), diffrax.RESULTS.successful
    )
    if len(ts) == 1:
        leg, saved = solve(leg, ts[0])
        saved = jax.tree.map(lambda x: x[None], saved)
    else:
        leg, saved = jax.lax.scan(solve, leg, ts)
    return Run(saved, outcome(leg.result, solver.parts, leg.t), leg.t)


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
