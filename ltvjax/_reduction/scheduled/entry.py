"""`reduce`, for a plant and its schedules."""

from typing import Any

from ..._base.engine import working_on
from ..._base.precision import is_traced
from ..._systems.lpv import LPVSystem, checked_schedules
from ..arguments import checked_order
from ..descent import Descent
from ..methods.balanced_truncation import BalancedTruncation
from ..methods.gradient_descent import GradientDescent
from ..methods.tsia import TSIA
from ..order import least_order
from ..progress import Progress
from ..result import Reduction
from .landscape import TermLandscape
from .reducer import ScheduledReducer

# Descent stops once so many steps have lowered the squared error by less than a share.
# By default that leaves a few per cent, most of which unseen schedules would not share.
_BY_DEFAULT, _ON_REQUEST = (5, 2e-2), (25, 1e-3)
# Slow modes make a periodic error fall for longer, and unseen schedules share the gain.
_IF_PERIODIC = 15, 1e-2


def reduce_plant(
    plant: LPVSystem,
    schedules: Any,
    validation: Any,
    order: Any,
    rtol: Any,
    method: Any,
) -> tuple[Reduction, Any, list[str]]:
    """The result, its status, and any warnings that the model would not last."""
    if is_traced((plant, schedules, validation)):
        raise TypeError(
            "A plant is reduced outside jit, vmap and grad. To train its model, "
            "differentiate h2_error(plant.along(p), rom.along(p))."
        )
    if not plant.num_signals:
        raise ValueError("The plant has no signals: reduce plant.along([]) instead.")
    order, descent = (
        checked_order(plant, order, rtol, None, False),
        _descent(method, plant.periodic),
    )
    unseen = (
        None
        if validation is None
        else checked_schedules(plant, validation, "validation")
    )
    with working_on():
        reducer = ScheduledReducer(
            plant, schedules, descent, Progress(), (order or 0, rtol or 1.0)
        )
        outcome = least_order(reducer, rtol) if rtol else reducer.reduce(order or 0)
        result, status = reducer.result(outcome, unseen)
        return result, status, list(reducer.instabilities(outcome, result))


def _descent(method: Any, periodic: bool) -> Descent | None:
    """TSIA's bases move with time, so here the default is descent."""
    if isinstance(method, BalancedTruncation):
        return None
    stopping = _ON_REQUEST
    if method == TSIA():
        method, stopping = GradientDescent(), _IF_PERIODIC if periodic else _BY_DEFAULT
    if not isinstance(method, GradientDescent) or method.constant:
        raise ValueError(
            "A plant's model has constant bases, so its method is GradientDescent(), "
            "which is the default here, or BalancedTruncation()."
        )
    return Descent(
        method.max_steps, *stopping, method.optimiser, method.gradient, TermLandscape
    )
