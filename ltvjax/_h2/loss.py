"""The H2 error as a training loss."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._base.calls import on_automatic_axes
from .._base.compiling import compiled
from .._base.differentiation import or_infinity
from .._base.engine import JAX, our_settings, running_on, working_on
from .._base.linalg import root
from .._base.precision import (
    Array,
    Scalar,
    Times,
    as_array,
    concrete,
    has_tracer,
)
from .._base.progress import showing
from .._base.reporting import refused_if
from .._base.trees import stack_of_trees, stop_gradient
from .._sampling.cellwise import with_jumps_held
from .._systems.alignment import aligned
from .._systems.arrays import plain_number
from .._systems.base import System
from .._systems.checks import Outline, check_comparable
from .._systems.lpv import LPVSystem, checked_schedules, scheduled, summary
from .._systems.ports import Weights
from .._systems.system import LTVSystem, with_traced_modules
from .feedthrough import OTHER_FEEDTHROUGH, differ, feedthrough_differs
from .loss_step import LossGrid, confirmed, feedthrough_on, trust_in
from .preparing import Request, outside_unless_traced, prepared
from .trust import Trust
from .weights import weights_for


class H2Loss(eqx.Module):
    """`h2_error` against one full model, made cheap for a training loop.

    The full model is read and integrated once, here. `loss(rom)` then integrates only
    the small model, on a fixed grid, by matrix products. The loss is a module of
    arrays: close over it, pass it to `jit`, or stack several for `vmap`.

    A finite loss is within 10 times `rtol` of the true error. A model that the grid
    can't measure that well gives `inf`, with a gradient of zero, and so does one that
    overflows or has another `D`. Go back to the last finite step, and build a new loss
    with that model as `like`.

    Example:
        >>> import jax
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> model = lambda a: ltv.LTVSystem(a, 1.0, 1.0, t0=0, t1=1)
        >>> loss = ltv.H2Loss(lag, model(-2.0))
        >>> error, slope = jax.value_and_grad(lambda a: loss(model(a)))(-2.0)
        >>> round(float(error), 2), round(float(slope), 2)
        (0.13, -0.1)

    Args:
        system: The full system, or an `LPVSystem`.
        like: A small model like those that will be passed, such as the first one.
        rtol: The relative accuracy with which the grid measures the error of `like`.
        ts: Nodes from `t0` to `t1`, in place of those that would be chosen. With them,
            `system` may be traced too, and then gets gradients.
        stiffness: The fastest rate times the length of the horizon, to leave room for
            models faster than `like`. Losses with the same `ts` and `stiffness` stack.
        schedules: For a plant, the schedules over which the error is pooled.
        input_weights: As for `reduce`. The models stay in the system's own units.
        output_weights: Likewise.
        progress: Likewise.
    """

    _grids: tuple[LossGrid, ...]
    _trust: Trust
    _D: Inexact[Array, "*schedules cells p m"]
    _weights: Weights | None
    _outline: Outline | tuple = eqx.field(static=True)
    _may_jump: bool = eqx.field(static=True)

    def __init__(
        self,
        system: System | LPVSystem,
        like: System | LPVSystem,
        *,
        rtol: float = 1e-4,
        ts: Times | None = None,
        stiffness: float | None = None,
        schedules: Any = None,
        input_weights: Any = None,
        output_weights: Any = None,
        progress: bool | None = None,
    ):
        request = _checked_request(rtol, ts, stiffness)
        if isinstance(system, LPVSystem):
            self._outline = _outline_of(system)
            _require_fitting_plant(self._outline, like, "like")
            schedules = checked_schedules(system, schedules, "schedules")
            systems = [scheduled(system, p) for p in schedules]
            likes = [scheduled(like, p) for p in schedules]  # pyright: ignore[reportArgumentType]
        elif schedules is None:
            systems, likes = ([x] for x in aligned(system, like))
        else:
            raise TypeError("schedules are for an LPVSystem, and this is not one.")
        for pair in zip(systems, likes, strict=True):
            check_comparable(*pair, "like")
            with working_on(pair):
                if not has_tracer(differs := feedthrough_differs(*pair)):
                    refused_if(None, differs, OTHER_FEEDTHROUGH)
        with showing("Preparing the loss", progress):
            if (
                weights := weights_for(system, output_weights, input_weights, schedules)
            ) is not None:
                systems, likes = (
                    list(map(weights.applied_to, x)) for x in (systems, likes)
                )
            grids, self._may_jump = prepared(systems, likes, request)
        with outside_unless_traced((system, schedules)):
            D = [
                feedthrough_on(x, y.times)
                for x, y in zip(systems, grids[0], strict=True)
            ]
            grids = [LossGrid.of(parts, schedules) for parts in grids]
        if schedules is None:
            self._outline, first = Outline.of(systems[0]), likes[0]
        else:
            first = like if weights is None else weights.applied_to(like)
        trust = trust_in(grids, first, request.rtol)
        found = (
            tuple(grids),
            trust,
            D[0] if schedules is None else stack_of_trees(D),
            weights,
        )
        self._grids, self._trust, self._D, self._weights = jax.tree.map(_for_jax, found)

    @property
    def norm(self) -> Float[jax.Array, ""]:
        """The H2 norm of the full model, pooled over the schedules if it is a plant."""
        with running_on(JAX):
            return jnp.asarray(root(self._grids[0].energy()))

    def __call__(self, rom: System | LPVSystem) -> Float[jax.Array, ""]:
        """The error of `rom`, which need not have the order or the form of `like`."""
        if isinstance(self._outline, Outline):
            self._outline.require_fit(rom, "rom")
        else:
            _require_fitting_plant(self._outline, rom, "rom")
        if isinstance(rom, LTVSystem):
            rom = with_traced_modules(rom)
            rom = with_jumps_held(rom) if self._may_jump else rom
        with running_on(JAX):
            return on_automatic_axes(_guarded_error, self, rom)

    def __repr__(self) -> str:
        cells, states = self._grids[0].full.reference.normal.G.shape[-3:-1]
        return f"H2Loss({cells} cells, {states} states)"


@compiled
def _guarded_error(loss: H2Loss, rom: Any) -> jax.Array:
    return jnp.asarray(or_infinity(_error, (loss, rom)))


def _error(inputs: tuple[H2Loss, Any]) -> tuple[Scalar, Array]:
    """The error, and whether it can be trusted."""
    loss, rom = inputs
    with running_on(JAX), our_settings():
        rom = rom if loss._weights is None else loss._weights.applied_to(rom)
        grid = loss._grids[0]
        error = root((found := grid.figures(rom)).J)
        better, is_right = confirmed(
            *stop_gradient((loss._grids, loss._trust, rom, found))
        )
        sound = is_right & found.is_sound & ~differ(loss._D, grid.feedthrough(rom))
        return error + (better - stop_gradient(error)), sound & jnp.isfinite(better)


def _for_jax(array: Array) -> Array:
    if array.dtype == bool:
        return array if has_tracer(array) else concrete(np.asarray(array))
    return as_array(array)


def _checked_request(rtol: Any, ts: Times | None, stiffness: Any) -> Request:
    if not 0 < (rtol := plain_number(rtol, "rtol")) < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol:g}.")
    if (
        stiffness is not None
        and (stiffness := plain_number(stiffness, "stiffness")) <= 0
    ):
        raise ValueError(f"stiffness must be a positive number, not {stiffness:g}.")
    return Request(rtol, ts, stiffness)


def _outline_of(plant: LPVSystem) -> tuple:
    ports = plant.num_inputs, plant.num_outputs
    return (
        *ports,
        plant.num_signals,
        plant.t0,
        plant.t1,
        plant.steps,
        plant.dt,
        plant.periodic,
    )


def _require_fitting_plant(outline: tuple, rom: Any, name: str) -> None:
    if not isinstance(rom, LPVSystem):
        raise TypeError(
            f"For a plant, {name} must be an LPVSystem, not {type(rom).__name__}."
        )
    if _outline_of(rom) != outline:
        raise ValueError(
            f"{name} has {summary(rom)}, but needs the plant's inputs, outputs, "
            "signals and horizon."
        )
