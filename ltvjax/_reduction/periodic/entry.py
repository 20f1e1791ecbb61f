"""Choosing how to reduce a periodic system."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.precision import Array
from ..._h2.steady import in_steady_state
from ..._systems.coefficients import replace
from ..._systems.discrete import DiscreteSystem
from ..._systems.system import is_constant
from ..constant.reducer import ConstantReducer
from ..methods.balanced_truncation import BalancedTruncation
from ..methods.method import Method
from ..methods.time_limited import TimeLimitedBT, TimeLimitedTSIA
from ..methods.tsia import TSIA
from ..order import least_order
from ..reducer import Outcome, Request
from ..sampled_problem import Sweeps
from .reducer import PeriodicReducer, lower_bound

# A horizon of so many of the slowest time constants stands in for an endless one.
_ENDLESS = 16.0


class _EndlessReducer(PeriodicReducer):
    """A constant system gets a constant model, from a horizon that all modes die on."""

    def __init__(self, system: Any, request: Request, method: Method):
        super().__init__(system, request)
        assert self.projection is not None
        (self.steady,), dense = (
            in_steady_state([self.projection.dense]),
            self.projection.dense,
        )
        poles: np.ndarray = dense.dynamics.poles()
        decays = -np.real(poles)
        length = _ENDLESS / decays[decays > 1e-12 * np.abs(poles).max()].min(
            initial=np.inf
        )
        long = replace(dense.dynamics, t1=dense.dynamics.t0 + length)
        dense = dense._replace(
            dynamics=long, stiffness=float(long.scales.rate * length)
        )
        usual = {TSIA: TimeLimitedTSIA(), BalancedTruncation: TimeLimitedBT()}
        methods = usual.get(type(method), method), TimeLimitedBT()
        self.reducers = [
            functools.cache(
                functools.partial(
                    ConstantReducer,
                    dense,
                    request._replace(iteration=x._iteration(system)),
                )
            )
            for x in methods
        ]

    def bounds(self) -> Float[Array, " n+1"]:
        own = self.steady.dynamics
        norm = np.linalg.norm(own.frozen_matrices()[2] @ own.start)
        return np.append(norm, self.lower_bounds[1:])

    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        """Truncation is stable, and stands in if the iteration's model is not."""
        order, found = min(order, self.steady.dynamics.order), None
        for reducer in self.reducers:
            found = self.measured(reducer().reduce(order))
            if np.isfinite(found.error):
                break
        assert found is not None
        history = replace(found.history, error=found.history.lti_error)
        bound = functools.partial(lower_bound, self.system, order)
        return found._replace(history=history, bound=np.zeros(()), summed_bound=bound)


def reduce_periodic(
    system: Any, method: Method, request: Request, order: int | None, rtol: float | None
) -> tuple[Outcome, Any]:
    """The outcome, and the projection that it was found on."""
    endless = not isinstance(system, DiscreteSystem) and is_constant(system)
    by_sweeps = request.iteration is None or isinstance(request.iteration, Sweeps)
    if request.initial is not None or not (by_sweeps or method._keeps_constant):
        raise ValueError(
            "A periodic system is reduced by TSIA() or BalancedTruncation(), with no "
            "initial model. To train a model further, use H2Loss."
        )
    reducer = (
        _EndlessReducer(system, request, method)
        if endless
        else PeriodicReducer(system, request)
    )
    outcome = least_order(reducer, rtol) if rtol else reducer.reduce(order or 0)
    return outcome, reducer.projection
