"""The one verb."""

from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._base.calls import public
from .._base.differentiation import (
    known_values,
)
from .._base.engine import working_on
from .._base.precision import (
    Times,
    as_array,
    has_tracer,
    is_traced,
)
from .._base.reporting import checked
from .._base.results import warn
from .._base.trees import stop_gradient
from .._h2.channels import channel_energies
from .._h2.weights import weights_for
from .._projection.traced import is_large
from .._systems.alignment import aligned
from .._systems.base import System
from .._systems.checks import check_comparable, check_system, require_unused
from .._systems.coefficients import Constant, replace
from .._systems.discrete import DiscreteSystem, is_time_invariant, steps_of
from .._systems.layer import SelectiveLayer
from .._systems.lpv import LPVSystem, checked_schedules
from .._systems.system import LTVSystem
from .arguments import check_method
from .coprime import coprime_factors, opened
from .differentiated import reduce_differentiated
from .methods.method import Method
from .methods.tsia import TSIA
from .result import OnDemand, Reduction
from .scheduled.entry import reduce_plant
from .selective.entry import reduce_layer
from .solving import Call, reduce_plainly, reduce_traced

_DEFAULT_METHOD = TSIA()


@public("Preparing")
def reduce(
    system: System | LPVSystem | SelectiveLayer,
    order: int | None = None,
    *,
    rtol: float | None = None,
    method: Method = _DEFAULT_METHOD,
    initial: System | None = None,
    ts: Times | None = None,
    progress: bool | None = None,
    throw: bool = True,
    stiffness: float | None = None,
    mesh: Mesh | None = None,
    schedules: Any = None,
    validation: Any = None,
    batch_size: int | None = None,
    input_weights: Any = None,
    output_weights: Any = None,
    closed_loop: bool = False,
) -> Reduction:
    """Find a model with few states whose finite-horizon H2 error is least.

    Example:
        >>> result = ltv.reduce(ltv.examples.example1(), rtol=0.01)
        >>> result.rom.order, round(float(result.relative_error), 4)
        (1, 0.0021)

    Args:
        system: The system to reduce, continuous or discrete; or a plant, or a layer.
        order: The number of states to keep.
        rtol: Instead of `order`: find the least order with this relative error.
        method: `TSIA()`, `BalancedTruncation()` or `GradientDescent()`; for a
            constant system also `TimeLimitedBT()` or `TimeLimitedTSIA()`.
        initial: A reduced model for an iterative method to start from, in place of
            balanced truncation.
        ts: Nodes from `t0` to `t1` that fix the grid, which is otherwise chosen and
            refined automatically. The model gets three knots to a cell. A time-varying
            model needs `ts` and `order` under `jit` or `vmap`, and for a derivative of
            the model itself. A discrete system takes no grid.
        progress: By default a bar appears after three seconds, in a terminal or a
            notebook. `True` shows it at once and anywhere, and `False` never.
        throw: Raise on failure. If false, look at `result` instead.
        stiffness: The fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where it is needed
            above about 500 for each cell and otherwise only saves time.
        mesh: Devices among which to share out the cells, or the steps.
        schedules: For an `LPVSystem` or a `SelectiveLayer`, the list of schedules to
            fit one model on. Each is anything that its `along` takes.
        validation: More schedules, on which that model is only measured.
        batch_size: For a layer, how many schedules each update of the descent sees.
        input_weights: A positive factor for each input, or `"equal"` for those that
            make the result independent of their units. The errors are then weighted,
            and the model is in the system's own units. A layer has an input and an
            output for each channel.
        output_weights: Likewise for the outputs.
        closed_loop: Reduce the normalised coprime factors, as an unstable plant needs.
            The errors are then theirs, and the model is an open-loop plant.

    Returns:
        The model, its measured error and the course of the iteration.
    """
    call = Call(order, rtol, method, bool(progress), throw, stiffness, mesh)
    if isinstance(system, SelectiveLayer):
        unused = dict(initial=initial, ts=ts, stiffness=stiffness, mesh=mesh)
        require_unused(
            "The reduction of a layer", **unused, closed_loop=closed_loop or None
        )
        factors = dict(input_weights=input_weights, output_weights=output_weights)
        return reduce_layer(call, system, schedules, validation, factors, batch_size)
    require_unused("Only a layer has minibatches, so this", batch_size=batch_size)
    if isinstance(system, LPVSystem):
        schedules = checked_schedules(system, schedules, "schedules")
    else:
        check_system(system)
    if closed_loop and (
        isinstance(system, LPVSystem)
        or initial is not None
        or getattr(method, "_keeps_constant", False)
    ):
        raise ValueError(
            "closed_loop gives a time-varying model of one system. It takes no plant, "
            "no initial model and no method for constant models."
        )
    weights, target = (
        weights_for(system, output_weights, input_weights, schedules),
        system,
    )
    if weights is not None:
        if initial is not None and isinstance(system, System):
            check_comparable(system, initial, "initial")
            initial = weights.applied_to(initial)
        target = weights.applied_to(system)
    # Every step of a constant system is a period, and one step has one model.
    is_fixed = all(
        isinstance(x, DiscreteSystem) and x.periodic and is_time_invariant(x)
        for x in (system, initial or system)
    )
    if is_fixed:
        target, initial = (
            replace(target, steps=1),
            initial and replace(initial, steps=1),
        )
    plant = target
    target = coprime_factors(target, ts, stiffness) if closed_loop else target
    result = _by_kind(call, target, initial, ts, schedules, validation)
    rom = opened(result.rom, plant) if closed_loop else result.rom
    if is_fixed and isinstance(system, DiscreteSystem):
        parts = {name: Constant(getattr(rom, name).values[0]) for name in "ABC"}
        rom = replace(rom, **parts, steps=system.steps)
        result = replace(result, ts=as_array(system.dt * np.arange(system.steps + 1)))
    if weights is not None:
        rom = replace(weights.inverse().applied_to(rom), D=aligned(system, rom)[0].D)
        outputs, inputs = map(as_array, weights)
        result = replace(result, output_weights=outputs, input_weights=inputs)
    result = replace(result, rom=rom, closed_loop=bool(closed_loop))
    if has_tracer(result):
        return result

    def channels(*some: int) -> Any:
        return channel_energies(system, rom, [schedules[k] for k in some] or schedules)

    return replace(result, _channels=OnDemand(channels, result.error, portable=False))


def _by_kind(
    call: Call, system: Any, initial: Any, ts: Any, schedules: Any, validation: Any
) -> Reduction:
    order, rtol, method, _, throw, stiffness, mesh, _ = call
    if isinstance(system, LPVSystem):
        unused = dict(initial=initial, ts=ts, stiffness=stiffness, mesh=mesh)
        require_unused("The reduction of an LPVSystem", **unused)
        result, status, notes = reduce_plant(
            system, schedules, validation, order, rtol, method
        )
        for note in notes if throw else ():
            warn(note)
        return checked(result, status) if throw else result
    check_method(system, method, initial, ts)
    if schedules is not None or validation is not None:
        raise ValueError("schedules and validation are for an LPVSystem or a layer.")
    if system.periodic:
        if is_traced((system, ts)):
            raise TypeError(
                "A periodic system is reduced outside jit, vmap and grad. To train its "
                "model, use H2Loss."
            )
        return reduce_plainly(call, system, initial, ts)[0]
    known = isinstance(system, LTVSystem) and known_values((system, initial))
    on_own_grid = ts is None and not method._keeps_constant
    if known and (on_own_grid or is_large(system)):
        return reduce_differentiated(call, system, initial, known, stop_gradient(ts))
    with working_on((system, initial, ts), steps_of(system), mesh) as on:
        if on.traced:
            return reduce_traced(call, system, initial, ts)
    return reduce_plainly(call, system, initial, ts)[0]
