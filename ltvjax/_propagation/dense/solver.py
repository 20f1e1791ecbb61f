"""Our equations as a diffrax solver, which works at any stiffness on matrix states.

diffrax's implicit solvers would build an n⁴ Jacobian for them.
"""

from typing import Any, ClassVar, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, Scalar

from ..._engine import frozen, select
from ..._results import Status
from .equations import Equation
from .stepping import Run, attempt, first_size, step_end, verdict, why_halted

# diffrax traces a step several times, and a jit remembers the first.
_attempt = eqx.filter_jit(attempt)


class _Solver(diffrax.AbstractAdaptiveSolver):
    equation: Equation

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any
    ) -> tuple[Any, Scalar, dict[str, Any], None, diffrax.RESULTS]:
        y1, error = _attempt(self.equation, y0, t0, t1)
        return y1, error, dict(y0=y0, y1=y1), None, diffrax.RESULTS.successful


class _Controller(diffrax.AbstractStepSizeController):
    """Lands on every stop, and halts at a state that no short step keeps finite."""

    equation: Equation
    stops: Float[Array, " stops"]
    first_size: Scalar

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _end(self, t: Scalar, size: Scalar) -> Scalar:
        stop = jnp.min(jnp.where(self.stops > t, self.stops, self.stops[-1]))
        return step_end(self.equation, t, size, stop)

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, *unused: Any
    ) -> tuple[Scalar, Scalar]:
        return self._end(t0, self.first_size), self.first_size

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *state: Any
    ) -> tuple[Array, Scalar, Scalar, bool, Scalar, diffrax.RESULTS]:
        keep, size, stuck = verdict(self.equation, *frozen((error, t1 - t0, state[-1])))
        t = jnp.where(keep, t1, t0)
        halt = cast(diffrax.RESULTS, diffrax.RESULTS.nonfinite)
        result = diffrax.RESULTS.where(stuck, halt, diffrax.RESULTS.successful)
        return keep, t, self._end(t, size), False, size, result


class _Leg(NamedTuple):
    t: Scalar
    y: PyTree
    size: Scalar
    result: diffrax.RESULTS


def solve(
    equation: Equation,
    y0: PyTree,
    ts: Float[Array, " times"],
    adjoint: diffrax.AbstractAdjoint | None,
) -> Run:
    """Integrate from the start of the horizon, and `read` at `ts`.

    Each time gets a solve of its own. diffrax's `SaveAt(ts=...)` would interpolate,
    and checks its times in a host callback, which can't be lowered for other devices.
    """
    stops = jnp.concatenate([part.stops for part in equation.parts])

    def leg_to(leg: _Leg, end: Scalar) -> tuple[_Leg, PyTree]:
        going = leg.result == diffrax.RESULTS.successful
        end = jnp.where(going, end, leg.t)
        solution = diffrax.diffeqsolve(
            # The solver holds the equation; diffrax needs a term only for its shape.
            diffrax.ODETerm(lambda t, y, args: y),
            _Solver(equation),
            leg.t,
            end,
            None,
            leg.y,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=frozen(
                _Controller(equation, jnp.append(stops, end), leg.size)
            ),
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(16),
            max_steps=equation.most_steps + len(stops),
            throw=False,
        )
        t, y = jax.tree.map(lambda x: x[0], (solution.ts, solution.ys))
        size = cast(Array, solution.controller_state)
        result = select(going, solution.result, leg.result)
        return _Leg(frozen(t), y, frozen(size), result), equation.read(y)

    t0, size, ts = frozen((equation.parts[0].t0, first_size(equation), ts))
    leg, saved = jax.lax.scan(
        leg_to, _Leg(t0, y0, size, diffrax.RESULTS.successful), ts
    )
    return Run(saved, status_of(leg.result, why_halted(frozen(equation), leg.t)))


def status_of(result: diffrax.RESULTS, otherwise: Any) -> Int[Array, ""]:
    tired = result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(tired, int(Status.max_steps_reached), otherwise)
    return jnp.where(result == diffrax.RESULTS.successful, 0, failure)
