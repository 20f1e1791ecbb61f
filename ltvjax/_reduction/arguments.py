"""Checks on the arguments of `reduce`."""

import math
from typing import Any

from .._base.precision import Times, single_precision
from .._systems.arrays import whole_number
from .._systems.base import System
from .._systems.checks import check_comparable, require_constant
from .methods.method import Method

_SMALLEST_RTOL = 1e-9


def check_method(
    system: System, method: Any, initial: System | None, ts: Times | None
) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an object such as ltvjax.TSIA(), not {method!r}."
        )
    name = type(method).__name__
    if initial is not None:
        check_comparable(system, initial, "initial")
        if method._iteration(system) is None:
            raise ValueError(f"{name} does not iterate, so it takes no initial model.")
    if method._keeps_constant:
        require_constant(system, name)
        if ts is not None:
            raise ValueError(
                f"{name} finds a constant model in closed form, and takes no ts."
            )
        if initial is not None:
            require_constant(initial, f"The initial model of {name}")


def checked_order(
    system: Any, order: Any, rtol: Any, initial: System | None, traced: bool
) -> int | None:
    if rtol is not None:
        if order is not None or initial is not None:
            raise ValueError(
                "rtol chooses the order: give it without order or initial."
            )
        if traced:
            raise ValueError(
                "Under jit or vmap, reduce needs a fixed order and a grid: pass "
                "order= and ts= instead of rtol."
            )
        if not 0 < rtol < math.inf:
            raise ValueError(f"rtol must be a positive number, not {rtol}.")
        if rtol < _SMALLEST_RTOL and not single_precision():
            raise ValueError(
                f"The tolerance rtol={rtol:g} can't be met: relative errors below "
                f"{_SMALLEST_RTOL:g} can't be measured."
            )
        return None
    if order is None and initial is None:
        raise ValueError("Say how far to reduce: give an order, or a tolerance rtol.")
    order = whole_number(initial.order if order is None and initial else order, "order")
    if not 1 <= order <= system.order:
        raise ValueError(
            f"The order must be between 1 and {system.order}, the number of states, "
            f"but is {order}."
        )
    if initial is not None and initial.order != order:
        raise ValueError(
            f"initial has order {initial.order}, but the order is {order}."
        )
    return order
