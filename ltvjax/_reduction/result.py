"""What `reduce` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from .._results import RESULTS
from .._systems.arrays import dense
from .._systems.coefficients import Coefficient
from .._systems.system import LTVSystem
from .projection import overlap


class History(eqx.Module):
    """Figures for each iteration, the start first.

    Under a JAX transformation the length is fixed at `max_steps + 1`, and the last
    entry repeats.

    Attributes:
        error: The absolute H2 error. For sweeps and time-varying descent, the start
            and the best iterate are measured, and the others estimated from the
            discretised error.
        lti_error: For constant reduced models, the `lti_h2_error`.
        DerAr: For Algorithm 1, the peak of `‖∂J/∂Ar(t)‖₂` over that of the start.
        DerBr: Likewise.
        DerCr: Likewise.
    """

    error: Float[Array, " steps"]
    lti_error: Float[Array, " steps"] | None = None
    DerAr: Float[Array, " steps"] | None = None
    DerBr: Float[Array, " steps"] | None = None
    DerCr: Float[Array, " steps"] | None = None


class Reduction(eqx.Module):
    """A reduced model, and how good it is.

    Attributes:
        rom: The model: an `LTVSystem` of `Sampled` coefficients, or constant ones.
        ts: Its knots. A repeated one marks a jump.
        error: `h2_error(system, rom)`, measured on the model as it is returned.
        relative_error: `error / norm`.
        norm: `h2_norm(system)`.
        lower_bound: No model of this order has a smaller `error`. The best usually
            has 1.5 to 5 times as much.
        history: The course of the iteration.
        result: How it ended, as one of `RESULTS`.
        V: The n×r basis as a function of time: `x(t) ≈ V(t) @ xr(t)`.
        W: Its partner: `xr(t) ≈ W(t).T @ E(t) @ x(t)`. States beyond the system's
            minimal order are zero in both.
    """

    rom: LTVSystem
    ts: Float[Array, " knots"]
    error: Scalar
    relative_error: Scalar
    norm: Scalar
    lower_bound: Scalar
    history: History
    result: RESULTS
    V: Callable[[Any], Float[Array, "n r"]]
    W: Callable[[Any], Float[Array, "n r"]]

    @property
    def message(self) -> str:
        """`result` as a sentence."""
        return RESULTS[self.result]

    def __str__(self) -> str:
        if jnp.ndim(self.error):
            return repr(self)
        lines = [
            f"order           {self.rom.order}",
            f"norm            {self.norm:.7g}",
            f"error           {self.error:.4g}",
            f"relative error  {self.relative_error:.4g}",
            f"lower bound     {self.lower_bound:.4g}",
        ]
        if len(errors := self.history.error) > 1 and errors[0] > 0:
            change = self.error / errors[0] - 1
            lines.append(f"iterations      {len(errors) - 1}, error {change:+.1%}")
        return "\n".join([*lines, self.message])


class Basis(eqx.Module):
    """`V(t)`, or with a `partner` `W(t)`, lifted from a stand-in to the full state."""

    own: Coefficient
    lift: Float[Array, "n q"] | None
    partner: Coefficient | None = None
    E: Coefficient | None = None

    def __call__(self, t: ScalarLike) -> Float[Array, "n r"]:
        basis = self.own(t)
        if self.partner is not None:
            basis = jnp.linalg.solve(overlap(self.partner(t), basis), basis.T).T
        if self.E is not None:
            basis = jnp.linalg.solve(dense(self.E(t)).T, basis)
        return basis if self.lift is None else self.lift @ basis
