"""Time-limited reduction of constant systems to constant models."""

import equinox as eqx

from ..._systems.base import System
from ..constant.problem import FixedPoint
from ..iteration import Iteration
from .method import Method, step_limit


class TimeLimitedBT(Method):
    """Balanced truncation with the Gramians of a finite time, to a constant model.

    The system must be constant, and may be unstable. The reduced model is good on
    the horizon only, and can be unstable even if the system is not.

    Source: Gawronski and Juang, "Model reduction in limited time and frequency
    intervals", 1990.

    Example:
        >>> system = ltv.LTVSystem(np.diag([-1.0, -5]), [1, 1], [1, 1], t0=0, t1=1)
        >>> ltv.reduce(system, 1, method=ltv.TimeLimitedBT()).rom.order
        1
    """

    @property
    def _keeps_constant(self) -> bool:
        return True

    def _iteration(self, system: System) -> None:
        return None


class TimeLimitedTSIA(Method):
    """The paper's TL-TSIA: a constant model with a small `lti_h2_error`.

    It starts from `TimeLimitedBT` and returns its best iterate. Its fixed point
    meets the conditions for an optimum only approximately;
    `GradientDescent(constant=True)` meets them.

    Source: Goyal and Redmann, "Time-limited H2-optimal model order reduction", 2019.

    Example:
        >>> system = ltv.LTVSystem(np.diag([-1.0, -5]), [1, 1], [1, 1], t0=0, t1=1)
        >>> ltv.reduce(system, 1, method=ltv.TimeLimitedTSIA()).rom.order
        1

    Attributes:
        max_steps: The most iterations. It stops sooner once the error settles.
    """

    max_steps: int = eqx.field(static=True, default=50, kw_only=True)

    def __check_init__(self) -> None:
        step_limit(self.max_steps)

    @property
    def _keeps_constant(self) -> bool:
        return True

    def _iteration(self, system: System) -> Iteration:
        return FixedPoint(self.max_steps, patience=10, tolerance=1e-6)
