"""Scaling and squaring: a long step from a short one, joined to itself again and again.

The cost grows with the logarithm of the length. What a step holds, and so how two are
joined, is the caller's: a transition with its Gramians, or a map of the Riccati
equation.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import PyTree

from .loops import scan, unless_done

_Step = TypeVar("_Step")


def doubled(
    first: _Step,
    join: Callable[[_Step, _Step, Any], tuple[_Step, Any]],
    levels: PyTree,
    halves: Callable[[_Step, Any], tuple[_Step, _Step]] | None = None,
    until: Callable[[_Step], Any] | None = None,
) -> tuple[_Step, Any]:
    """The `first` step, doubled once for each row of `levels`.

    Args:
        first: The shortest step.
        join: From an earlier step, a later one and the row of `levels`, the step across
            both, and anything to set aside. All that was set aside is returned too.
        levels: Arrays with a row for each doubling.
        halves: The two steps to join, in a system that varies in time. By default both
            are the step itself.
        until: Whether a step is long enough. Nothing can then be set aside.
    """

    def double(step: _Step, level: Any) -> tuple[_Step, Any]:
        return join(*(halves(step, level) if halves else (step, step)), level)

    def unless_long_enough(step: _Step, level: Any) -> tuple[_Step, None]:
        assert until is not None
        return unless_done(until(step), lambda x: double(x, level)[0], step), None

    return scan(double if until is None else unless_long_enough, first, levels)
