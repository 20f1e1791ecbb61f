"""`reduce` under `grad` without `jit`, where the plain result is known."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.differentiation import (
    moving_like,
    refuse_second,
    refusing_derivative,
    with_gradient,
)
from .._base.engine import working_on
from .._base.precision import (
    Array,
    Times,
    is_traced,
)
from .._base.results import warn
from .._h2.plain_gradient import has_constant_bases
from .._projection.traced import is_large, traced_projections
from .._systems.base import System
from .._systems.coefficients import replace
from .._systems.system import with_traced_modules
from .reducer import error_floor
from .result import Reduction
from .solving import Call, reduce_plainly, reduce_traced
from .varying.envelope import plain_gradients

_LARGE_DERIVATIVE = (
    "The reduction of a large sparse system has derivatives of its error, relative "
    "error and norm, but not of its model."
)
_FIGURE_DERIVATIVE = (
    "Under jax.grad with no ts, the lower bound and the history have no derivative. "
    "Pass a grid ts to differentiate them."
)
# Two reductions whose errors differ by more than this share found different models.
_SAME = 0.02
_ANOTHER_MODEL = (
    "This derivative may be inaccurate: it is that of a second reduction, whose error "
    "is {:.4g} where the first one's is {:.4g}. Pass a grid ts, so that one reduction "
    "gives both, or differentiate h2_error with the model held fixed."
)
_MODEL_DERIVATIVE = (
    "A derivative of the reduced model itself needs a fixed grid: pass "
    "ts=np.linspace(t0, t1, 201), or other nodes. The error and the norm need none."
)


def reduce_differentiated(
    call: Call,
    system: Any,
    initial: System | None,
    known: tuple[Any, Any],
    ts: Times | None,
) -> Reduction:
    """Under `grad` without `jit`: the plain result, whose norm and error move."""
    if initial is not None and is_large(system):
        raise TypeError("Under jax.grad, a large sparse system takes no `initial`.")
    plain, outcome, found = reduce_plainly(
        call._replace(differentiated=True), *known, ts
    )
    figures = plain.norm, plain.error
    optimal = call.method._reaches_optimum and initial is None and ts is None

    def again(system: Any, initial: System | None) -> tuple[Array, Array]:
        """The same reduction, traced, on the grid and subspace that were found."""
        (small,), stiffness = traced_projections((system,), known[:1])
        stiffness = call.stiffness or stiffness or found.dense.stiffness
        order = min(plain.rom.order, small.order)
        second = call._replace(
            order=order, rtol=None, progress=False, stiffness=stiffness
        )
        nodes = None if outcome.nodes is None else np.unique(outcome.nodes)
        with working_on((small, initial), mesh=call.mesh):
            traced = reduce_traced(second, small, initial, nodes)
        return _in_proportion(figures, (traced.norm, traced.error))

    if not np.isfinite(figures).all():
        norm, error = figures
    elif optimal and has_constant_bases(found):
        gradients = functools.partial(plain_gradients, outcome, found)
        norm, error = with_gradient(
            figures, gradients, with_traced_modules(system), refuse_second
        )
    else:
        norm, error = again(system, initial)
    reason = _LARGE_DERIVATIVE if is_large(system) else _MODEL_DERIVATIVE
    rom, V, W = refusing_derivative((plain.rom, plain.V, plain.W), error, reason)
    bound, history = refusing_derivative(
        (plain._single_cut, plain.history), error, _FIGURE_DERIVATIVE
    )
    moving = dict(
        _single_cut=bound,
        history=history,
        error=error,
        norm=norm,
        relative_error=error / jnp.where(plain.norm == 0, 1, norm),
    )
    return replace(plain, rom=replace(rom, D=system.D), V=V, W=W, **moving)


def _in_proportion(
    figures: tuple[Array, Array], second: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The norm and error, with the relative slopes of a second reduction's.

    Those are theirs only if that one found the same model.
    """
    (norm, error), seen = figures, jax.lax.stop_gradient(second)
    if (
        not is_traced(seen)
        and not abs(seen[1] - error) <= _SAME * error + error_floor() * norm
    ):
        warn(_ANOTHER_MODEL.format(seen[1], error))
    norm, error = (
        moving_like(own, other * jnp.where(value > 0, own / value, 1))
        for own, other, value in zip(figures, second, seen, strict=True)
    )
    return norm, error
