"""From a discrete system to its sequence of steps."""

from jaxtyping import Inexact

from .._base.engine import to_engine, xp
from .._base.linalg import adjoint, widened
from .._base.memory import require_room
from .._base.precision import Array, has_tracer
from .._sequences.sequence import Sequence
from .._systems.arrays import dense, on_host
from .._systems.coefficients import Constant
from .._systems.discrete import Diagonal, DiscreteSystem, over_steps


def stack_of(system: DiscreteSystem, name: str) -> Inexact[Array, "steps rows columns"]:
    """One coefficient at every step. A diagonal `A` is a single column."""
    part = over_steps(getattr(system, name), name, system.steps)
    if isinstance(part, Constant):
        require_room(part.value.size, f"A dense {name}", "Give A as a Diagonal.")
        values = dense(part.value if has_tracer(part) else on_host(part.value))
    else:
        values = to_engine(part.values)
        values = values[..., None] if isinstance(part, Diagonal) else values
    subject = f"A system of {system.steps:,} steps"
    require_room(system.steps * sum(values.shape[-2:]), subject, "Use fewer.")
    return xp.broadcast_to(values, (system.steps, *values.shape[-2:]))


def to_sequence(system: DiscreteSystem) -> Sequence:
    A, B, C = (stack_of(system, name) for name in "ABC")
    X0, F = to_engine((system.initial_states, system.final_outputs))
    nothing = xp.zeros((system.order, 0))
    ends = nothing if X0 is None else X0, nothing if F is None else adjoint(F)
    # A port that does nothing spares every formula the case of none.
    return Sequence(A, widened(B, 1), widened(adjoint(C), 1), *ends).promoted()
