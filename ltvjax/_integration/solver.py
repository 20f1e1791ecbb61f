"""Our equations as a diffrax solver, which works at any stiffness on matrix states.

diffrax's implicit solvers would build an n⁴ Jacobian for them.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from .._base.precision import Array, Scalar
from .._base.results import Status
from .._base.trees import at, select, stop_gradient
from .equations import Equation, Run
from .step_control import attempt, first_size, step_end, verdict, why_halted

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
        keep, size, stuck = verdict(
            self.equation, *stop_gradient((error, t1 - t0, state[-1]))
        )
        t = jnp.where(keep, t1, t0)
        halt = cast(diffrax.RESULTS, diffrax.RESULTS.nonfinite)
        result = diffrax.RESULTS.where(stuck, halt, diffrax.RESULTS.successful)
        return keep, t, self._end(t, size), False, size, result


class Checkpoint(NamedTuple):
    """Where a solve stands: all that it needs to go on."""

    t: Scalar
    y: PyTree
    size: Scalar
    result: diffrax.RESULTS

    @classmethod
    def first(cls, equation: Equation, y0: PyTree, begin: Any = None) -> "Checkpoint":
        t0, size = stop_gradient(
            (equation.parts[0].t0 if begin is None else begin, first_size(equation))
        )
        return cls(t0, y0, size, diffrax.RESULTS.successful)

    def status(self, equation: Equation) -> Int[Array, ""]:
        return status_of(self.result, why_halted(stop_gradient(equation), self.t))


def integrate_segment(
    equation: Equation,
    start: Checkpoint,
    end: Scalar,
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int,
    record: Callable[[PyTree], PyTree] | None = None,
    stops: Float[Array, " stops"] | None = None,
) -> tuple[Checkpoint, Any]:
    """One `diffeqsolve` from `start` toward `end`.

    With `record`, it also returns the ends of its steps and what was recorded there.
    Unused rows are infinite. `stops` stand in for the equation's own.
    """
    last = diffrax.SubSaveAt(t1=True)
    each = record and diffrax.SubSaveAt(
        t0=True, steps=True, fn=lambda t, y, _: record(y)
    )
    solution = diffrax.diffeqsolve(
        # The solver holds the equation; diffrax needs a term only for its shape.
        diffrax.ODETerm(lambda t, y, args: y),
        _Solver(equation),
        start.t,
        end,
        None,
        start.y,
        saveat=diffrax.SaveAt(subs=(last, each), controller_state=True),
        stepsize_controller=stop_gradient(
            _Controller(
                equation,
                jnp.append(equation.stops if stops is None else stops, end),
                start.size,
            )
        ),
        adjoint=adjoint,
        max_steps=max_steps,
        throw=False,
    )
    ts, ys, size = cast(Any, (solution.ts, solution.ys, solution.controller_state))
    reached = Checkpoint(
        stop_gradient(ts[0][0]), at(ys[0], 0), stop_gradient(size), solution.result
    )
    return reached, (ts[1], ys[1])


def solve(
    equation: Equation,
    y0: PyTree,
    ts: Float[Array, " times"],
    adjoint: diffrax.AbstractAdjoint | None,
    begin: Scalar | None = None,
) -> Run:
    """Integrate from `begin`, or the start of the horizon, and `read` at `ts`.

    Each time gets a solve of its own. diffrax's `SaveAt(ts=...)` would interpolate,
    and checks its times in a host callback, which can't be lowered for other devices.
    """
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(16)
    knots = sum(len(k) for part in equation.parts for k in part.knots)
    max_steps = equation.most_steps + len(equation.stops) + knots

    def segment_to(start: Checkpoint, end: Scalar) -> tuple[Checkpoint, PyTree]:
        going = start.result == diffrax.RESULTS.successful
        new, _ = integrate_segment(
            equation, start, jnp.where(going, end, start.t), adjoint, max_steps
        )
        result = select(going, new.result, start.result)
        return new._replace(result=result), equation.read(new.y)

    last, saved = jax.lax.scan(
        segment_to,
        Checkpoint.first(equation, y0, begin),
        jnp.asarray(stop_gradient(ts)),
    )
    return Run(saved, last.status(equation))


def status_of(result: diffrax.RESULTS, otherwise: Any) -> Int[Array, ""]:
    tired = result == diffrax.RESULTS.max_steps_reached
    failure = jnp.where(tired, int(Status.max_steps_reached), otherwise)
    return jnp.where(result == diffrax.RESULTS.successful, 0, failure)
