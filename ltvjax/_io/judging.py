"""The norm in which an exported table must stay close to its model."""

from collections.abc import Callable
from typing import NamedTuple

from .._base.reporting import checked
from .._h2.norms import h2_norm, norm_and_error
from .._reduction.coprime import factoring_gain, factors_under
from .._systems.coefficients import replace
from .._systems.ports import Weights
from .._systems.system import LTVSystem


class Demand(NamedTuple):
    """The relative error that a table may add, measured as a reduction's error was."""

    rtol: float
    weights: Weights | None = None
    closed_loop: bool = False

    def judge(self, system: LTVSystem) -> Callable[[LTVSystem], float]:
        """A copy's error, to three digits: enough to tell whether a table will do.

        A periodic system that is unstable has no norm, so one period of it is taken.
        """

        def weighted(model: LTVSystem) -> LTVSystem:
            return model if self.weights is None else self.weights.applied_to(model)

        K = factoring_gain(weighted(system)) if self.closed_loop else None
        lasts = system.periodic and (self.closed_loop or _is_stable(system))

        def measured(model: LTVSystem) -> LTVSystem:
            model = weighted(model) if K is None else factors_under(weighted(model), K)
            return replace(model, periodic=lasts)

        original = measured(system)

        def relative_error(copy: LTVSystem) -> float:
            norm, error, status = norm_and_error(original, measured(copy))
            return checked(error / (norm or 1.0), status)

        return relative_error


def _is_stable(system: LTVSystem) -> bool:
    return bool(h2_norm(system, throw=False) < float("inf"))
