"""Descent with an optax optimiser."""

from typing import TYPE_CHECKING, Literal

import equinox as eqx

from ..._systems.base import System
from ..._systems.discrete import DiscreteSystem
from ..constant.descent import ConstantDescent
from ..descent import Descent, StepLandscape
from ..iteration import Iteration
from ..varying.landscape import TableLandscape
from .method import Method, step_limit

if TYPE_CHECKING:
    import optax


class GradientDescent(Method):
    """Lowers the error with an optax optimiser, and returns its best iterate.

    `TSIA` reaches the same optimum sooner. Pick this to try an optimiser, or, with
    `constant=True`, to finish what `TimeLimitedTSIA` leaves.

    The optimiser sees corrections to the start, scaled so that a correction of size
    one changes the model by about its error. Adam does well at a rate near 0.03.
    The error that it minimises can be differentiated, but not its model.

    Example:
        >>> import optax
        >>> ltv.GradientDescent(optax.adam(0.03), max_steps=100).max_steps
        100

    Attributes:
        optimiser: An optax optimiser, other than `lookahead`. The default, L-BFGS with
            a line search, has no learning rate.
        gradient: `"theorem"` takes it from Theorem 1, and `"autodiff"`
            differentiates the discretised error. A constant model always uses
            autodiff, which equals `optimality_residuals` without its Sylvester
            equations.
        max_steps: The most iterations. It stops sooner once the error settles.
        constant: Keep the reduced model constant, and minimise `lti_h2_error`. The
            system must be constant. A step is then ten updates of the optimiser.
    """

    optimiser: "optax.GradientTransformation | None" = eqx.field(
        static=True, default=None
    )
    gradient: Literal["theorem", "autodiff"] = eqx.field(static=True, default="theorem")
    max_steps: int = eqx.field(static=True, default=300, kw_only=True)
    constant: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        step_limit(self.max_steps)
        if self.gradient not in ("theorem", "autodiff"):
            raise ValueError(
                f"gradient must be 'theorem' or 'autodiff', not {self.gradient!r}."
            )
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise TypeError(
                "optimiser must be an optax optimiser, as in optax.adam(0.03)."
            )

    @property
    def _keeps_constant(self) -> bool:
        return self.constant

    def _iteration(self, system: System) -> Iteration:
        if self.constant:
            return ConstantDescent(self.max_steps, 5, 1e-11, self.optimiser)
        kind = StepLandscape if isinstance(system, DiscreteSystem) else TableLandscape
        return Descent(self.max_steps, 25, 1e-3, self.optimiser, self.gradient, kind)
