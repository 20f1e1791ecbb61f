"""How a computation ended, and how that reaches the user."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from ._tracing import has_tracer

_Value = TypeVar("_Value")


class RESULTS(eqx.Enumeration):
    """How a reduction ended. `RESULTS[status]` is a sentence that says what to try.

    `inaccurate` and `unsettled` come with a model and an `AccuracyWarning`. The
    rest, but for `successful`, are failures, which raise unless `throw=False`.
    """

    successful = "The reduction succeeded."
    inaccurate = (
        "The accuracy aimed for was not reached: the error reported is that of the "
        "model returned, but a better model of this order probably exists. Try "
        "another order, a finer `ts` or a shorter horizon."
    )
    unsettled = (
        "The low-rank approximation of this large system did not settle, so the "
        "figures may be off by more than their usual tolerance. Its states may not "
        "lie near a subspace of a few hundred dimensions; try a shorter horizon."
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


class AccuracyWarning(UserWarning):
    """A result can be used, but is less accurate than was asked for."""


def first_problem(*results: RESULTS) -> RESULTS:
    """The first status that is not `successful`, if there is one."""
    found = results[-1]
    for result in reversed(results[:-1]):
        found = RESULTS.where(result == RESULTS.successful, found, result)
    return found


def is_failure(result: RESULTS) -> Bool[Array, ""]:
    usable = RESULTS.successful, RESULTS.inaccurate, RESULTS.unsettled
    return (result != usable[0]) & (result != usable[1]) & (result != usable[2])


def at_run_time(value: _Value, check: Callable[[Any], Any]) -> _Value:
    """Put the arrays of `value` through a check that raises from a host callback.

    A program lowered for a platform that this process lacks can't call back, and
    goes without the check.
    """
    arrays, rest = eqx.partition(value, eqx.is_array)
    here = (
        ("cuda", "rocm") if jax.default_backend() == "gpu" else (jax.default_backend(),)
    )
    checks = dict.fromkeys(["cpu", *here], check)
    return eqx.combine(
        jax.lax.platform_dependent(arrays, default=lambda x: x, **checks), rest
    )


def raise_on_failure(value: _Value, result: RESULTS) -> _Value:
    """Pass `value` on, or raise the message of a failure, now or at run time."""
    failed = is_failure(result)
    if has_tracer(failed):
        return at_run_time(value, lambda arrays: result.error_if(arrays, failed))
    if failed:
        raise ValueError(RESULTS[result])
    return value
