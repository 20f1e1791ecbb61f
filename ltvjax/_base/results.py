"""How a computation ended."""

import enum
import inspect
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .engine import xp
from .precision import Array, Integer, has_tracer


class RESULTS(eqx.Enumeration):
    """How a reduction ended. `RESULTS[status]` is a sentence that says what to try.

    `inaccurate`, `unsettled`, `worse_than_none`, `dominated_by_growth` and
    `ill_conditioned` come with a model and an `AccuracyWarning`. The rest, but for
    `successful`, are failures, which raise unless `throw=False`.
    """

    successful = "The reduction succeeded."
    inaccurate = (
        "The accuracy aimed for was not reached: the error reported is that of the "
        "model returned, but a better model of this order probably exists. Try "
        "another order, a finer `ts` or a shorter horizon."
    )
    unsettled = (
        "An approximation did not settle, so the figures may be off by more than "
        "their usual tolerance. If you gave `ts`, try a finer one. Otherwise try a "
        "shorter horizon, and list any jumps in `breakpoints`."
    )
    tolerance_not_met = (
        "The tolerance `rtol` can't be met at any order that this precision and "
        "memory allow. Ask for a larger `rtol`, or give an order."
    )
    nonfinite_coefficient = (
        "A coefficient is NaN or infinite somewhere on the horizon, or E is singular "
        "there. Call the function outside of JAX transformations to see the time."
    )
    overflow = (
        "The response overflows: the system is too unstable for this horizon and "
        "precision. Shorten the horizon."
    )
    too_stiff = (
        "The system is too stiff for these cells. Under a JAX transformation its "
        "speed can't be inspected: pass `stiffness=`, the fastest rate times the "
        "length of the horizon."
    )
    max_steps_reached = (
        "The integration ran out of steps: the system oscillates or varies too "
        "quickly for this horizon. Shorten the horizon, list its jumps in "
        "`breakpoints`, or pass `stiffness=` under a JAX transformation."
    )
    ill_conditioned = (
        "The state coordinates are ill-conditioned, and rounding costs so many digits "
        "that the figures may be off by more than their usual tolerance. Give the "
        "model in modal or balanced coordinates, not in a companion form."
    )
    digits_lost = (
        "The state coordinates are so ill-conditioned that rounding leaves no digit "
        "of the result. Give the model in modal or balanced coordinates, not in a "
        "companion form, and use float64."
    )
    worse_than_none = (
        "The model is worse than none: its error is above the system's norm, or "
        "overflows, on the horizon or under a validation schedule. Try another order "
        "or method, or fit on schedules like the one that fails."
    )
    dominated_by_growth = (
        "The system is unstable, and its growing mode makes up nearly all of the norm, "
        "so the error says nothing of the other modes. Reduce it with closed_loop=True."
    )
    unstable_model = (
        "No stable model of this order was found, and a periodic system needs one. "
        "Try another order."
    )
    unstable = (
        "The periodic system is unstable: its inputs reach and its outputs see a mode "
        "that does not decay, so it has no H2 norm. Build it with periodic=False for a "
        "finite horizon."
    )


class AccuracyWarning(UserWarning):
    """A result can be used, but is less accurate than was asked for."""


class Note(UserWarning):
    """Something was not carried across a border, such as a unit."""


class Status(enum.IntEnum):
    """`RESULTS` as integers for either engine. Of two, the larger is reported."""

    successful = 0
    inaccurate = enum.auto()
    unsettled = enum.auto()
    worse_than_none = enum.auto()
    dominated_by_growth = enum.auto()
    ill_conditioned = enum.auto()
    tolerance_not_met = enum.auto()
    unstable_model = enum.auto()
    max_steps_reached = enum.auto()
    overflow = enum.auto()
    too_stiff = enum.auto()
    unstable = enum.auto()
    digits_lost = enum.auto()
    nonfinite_coefficient = enum.auto()

    def where(self, condition: Any) -> Int[Array, ""]:
        return xp.where(condition, int(self), 0)

    def unless(self, condition: Any) -> Int[Array, ""]:
        return xp.where(condition, 0, int(self))


def worst(*statuses: Any) -> Int[Array, ""]:
    if not has_tracer(statuses):
        return np.asarray(max(map(int, statuses)))
    return jnp.max(jnp.stack([jnp.asarray(each, int) for each in statuses]))


def is_failure(status: Any) -> Any:
    return status >= int(Status.tolerance_not_met)


def all_finite(tree: PyTree) -> bool | Array:
    return xp.all(xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(tree)]))


def as_result(status: Integer) -> RESULTS:
    if not has_tracer(status):
        return getattr(RESULTS, Status(int(status)).name)
    members = [getattr(RESULTS, each.name) for each in Status]
    return jax.tree.map(lambda *codes: jnp.array(codes)[status], *members)


def message_of(status: int) -> str:
    return RESULTS[as_result(status)]


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """At the line of the user's that called into the package."""
    # Equinox wraps the methods of a module.
    ours = str(Path(__file__).parents[1]), str(Path(eqx.__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
