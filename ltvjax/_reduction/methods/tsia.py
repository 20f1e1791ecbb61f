"""The finite-horizon two-sided iterative algorithm."""

from typing import Literal

import equinox as eqx

from ..._systems.base import System
from ..._systems.checks import continuous
from ..._systems.discrete import DiscreteSystem
from ..iteration import Iteration
from ..sampled_problem import Sweeps
from ..varying.algorithm_one import AlgorithmOne
from .method import Method, step_limit

_STEPS = 20


class TSIA(Method):
    """Iterates toward the conditions for least H2 error (the paper's Theorem 2).

    This is the default, and the one to pick. It never returns a worse model than
    its start.

    Example:
        >>> system = ltv.examples.example1()
        >>> ltv.reduce(system, 1, method=ltv.TSIA()).rom.order
        1

    Attributes:
        update: `"sweep"` rebuilds the sampled model forwards and then backwards,
            which lowers its error every time, and tries other starts too. `"paper"`
            is Algorithm 1 with `W` normalised against `V`; `"printed"` leaves that
            out, as the paper does, and usually diverges. These two are for continuous
            time, and record DerAr, DerBr and DerCr in the history.
        max_steps: The most iterations. It stops sooner once the error settles.
    """

    update: Literal["sweep", "paper", "printed"] = eqx.field(
        static=True, default="sweep"
    )
    max_steps: int = eqx.field(static=True, default=_STEPS, kw_only=True)

    def __check_init__(self) -> None:
        step_limit(self.max_steps)
        if self.update not in ("sweep", "paper", "printed"):
            raise ValueError(
                f"update must be 'sweep', 'paper' or 'printed', not {self.update!r}."
            )

    @property
    def _reaches_optimum(self) -> bool:
        return self.update == "sweep" and self.max_steps >= _STEPS

    def _iteration(self, system: System) -> Iteration:
        if self.update == "sweep":
            # With no grid to add an error of its own, smaller gains are worth having.
            tolerance = 1e-4 if isinstance(system, DiscreteSystem) else 1e-3
            return Sweeps(self.max_steps, patience=1, tolerance=tolerance)
        continuous(system, "The paper's Algorithm 1")
        normalise = self.update == "paper"
        return AlgorithmOne(self.max_steps, 4 if normalise else 10, 1e-3, normalise)
