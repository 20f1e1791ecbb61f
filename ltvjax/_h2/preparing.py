"""Reading and crossing the full model of a loss, once."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import jax.core
import numpy as np
from jaxtyping import Bool, Float

from .._base.differentiation import known_values
from .._base.engine import in_users_precision, working_on, xp
from .._base.precision import Array, Times, has_tracer
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._base.trees import stop_gradient
from .._projection.paths import MODERATE
from .._projection.traced import is_large, traced_projections
from .._sampling.between_samples import Special
from .._sampling.cellwise import with_jumps_held
from .._sampling.dynamics import Dense, edges_of, to_dense, with_edges
from .._sampling.samples import Samples, sample_times
from .._systems.checks import known_grid, optional_grid
from .._systems.coefficients import tables_in
from .._systems.discrete import DiscreteSystem
from .._systems.sampled import knots_on
from .._systems.system import LTVSystem, with_traced_modules
from .loss_grid import (
    Pair,
    Plan,
    confirming,
    is_confirmed,
    of_one_length,
    of_one_order,
    planned,
    stated_rule,
)
from .reference import Cells, Reference, require_room_for
from .sizes import settled_on_projection
from .steady import require_stable

# A traced full model that strays this far from its samples has no norm on them.
_MOST_STRAY = 1e-3
_NEEDS_GRID = (
    "Under jit or vmap a loss can't choose its own grid. Build it outside, or pass "
    "the nodes as ts."
)


class Prepared(NamedTuple):
    """One full model's share of a loss.

    `times` are where a small model is read, if it is continuous. The reference is
    `sound` unless a traced full model is beyond what the cells can measure, and
    `strays` says how far such a model lies from its samples.
    """

    reference: Reference
    times: Float[Array, "points cells"] | None
    sound: Bool[Array, ""]
    strays: Float[Array, "2"]


class Request(NamedTuple):
    rtol: float
    ts: Times | None
    stiffness: float | None


def prepared(
    systems: list[Any], likes: list[Any], request: Request
) -> tuple[list[list[Prepared]], bool]:
    """For each grid, all the systems; and whether a small model may jump.

    Continuous systems have a second grid, which confirms the first.
    """
    if systems[0].periodic and has_tracer(systems):
        raise TypeError("A periodic full model can't be traced here: use h2_error.")
    if isinstance(systems[0], DiscreteSystem):
        optional_grid(systems[0], request.ts)
        return [[_stepped(system) for system in systems]], False
    systems = list(map(_small_if_traced, systems))
    known = (
        known_values((systems, likes))
        if has_tracer((systems, likes))
        else (systems, likes)
    )
    if known is None:
        plan = _stated(systems, likes, request)
        read = [None if has_tracer(x) else _read(x, request) for x in systems]
        jumps = [
            (
                np.array(system.breakpoints) if full is None else full.edges,
                np.array(like.breakpoints),
            )
            for system, full, like in zip(systems, read, likes, strict=True)
        ]
        may_jump = True
    else:
        with jax.core.eval_context(), working_on():
            pairs = [pair_of(*each, request) for each in zip(*known, strict=True)]
            require_stable(*(side for pair in pairs for side in pair[:2]))
            plan, jumps = _chosen(pairs, known[0], request), [x.jumps() for x in pairs]
        read = [pair.full for pair in pairs]
        may_jump = any(len(of_like) for _, of_like in jumps)
    order, plans = likes[0].order, (plan, confirming(plan))
    return [_on_plan(x, systems, read, jumps, order) for x in plans], may_jump


def _on_plan(
    plan: Plan, systems: list[Any], read: list[Any], jumps: list[tuple], order: int
) -> list[Prepared]:
    """All on one rule and equally many cells. `order` is that of the small models."""
    grids = of_one_length(plan.grids)
    times = [
        # A small model may come to jump wherever the full one does.
        [sample_times(nodes, x) for x in (own[0], np.union1d(*own))]
        for nodes, own in zip(grids, jumps, strict=True)
    ]
    with outside_unless_traced(systems):
        samples = list(map(_samples, systems, read, (at[0] for at in times)))
        watched = map(_watched, systems, samples, (at[0] for at in times))
        models = of_one_order(samples)
        states = len(models[0].start) + order
        cells = [
            Cells(np.diff(nodes), plan.rule, states, systems[0].periodic)
            for nodes in grids
        ]
        return [
            Prepared(
                Reference.of(own.cross_in_batches(model), own),
                at[1],
                _is_sound(model, own) & (strays[0] + strays[1] ** 2 <= _MOST_STRAY),
                strays,
            )
            for model, own, at, strays in zip(
                models, cells, times, watched, strict=True
            )
        ]


@contextmanager
def outside_unless_traced(systems: Any) -> Iterator[None]:
    """Known systems are crossed by NumPy, in float64, even while `jit` is tracing."""
    outside = nullcontext() if has_tracer(systems) else jax.core.eval_context()
    with outside, working_on(systems):
        yield


def _stepped(system: DiscreteSystem) -> Prepared:
    require_room_for(system.steps // 3, system.order)
    with outside_unless_traced(system):
        require_stable(system)
        model = Samples.stepped(system)
        cells = Cells.of_steps(system.steps, system.periodic)
        reference = Reference.of(cells.cross(model), cells)
        return Prepared(reference, None, xp.asarray(all_finite(model)), np.zeros(2))


def _small_if_traced(system: LTVSystem) -> LTVSystem:
    """A large system's bases can be found only where its values are known."""
    if is_large(system) and (known := known_values(system)) is not None:
        return traced_projections((system,), (known,))[0][0]
    return system


def _read(system: LTVSystem, request: Request) -> Dense:
    """The size of a projection varies, so losses that must stack have none."""
    if request.ts is None or request.stiffness is None or system.order > MODERATE:
        return settled_on_projection(system, request.stiffness).dense
    with outside_unless_traced(system):
        return to_dense(system, request.stiffness)


def pair_of(system: LTVSystem, like: LTVSystem, request: Request) -> Pair:
    knots = [
        knots_on(x, like.t0, like.t1)
        for x in tables_in((like.A, like.B, like.C, like.E))
    ]
    pair = Pair(
        _read(system, request),
        to_dense(like),
        np.concatenate([[], *knots]),
    )
    checked(None, worst(pair.full.status, pair.like.status))
    return pair


def _chosen(pairs: list[Pair], systems: list[LTVSystem], request: Request) -> Plan:
    rtol, ts, stiffness = request
    given = None
    if ts is not None:
        given = [
            with_edges(
                known_grid(system, ts), np.union1d(pair.full.edges, pair.like.edges)
            )
            for system, pair in zip(systems, pairs, strict=True)
        ]
    if given is None or stiffness is None:
        plan, status = planned(pairs, given, rtol, stiffness or 0.0)
    else:
        found = max(side.stiffness or 0 for x in pairs for side in (x.full, x.like))
        plan = Plan(given, max(stated_rule(max(stiffness, found), x) for x in given))
        status = Status.unsettled.unless(is_confirmed(pairs, plan, rtol))
    return checked(plan, status)


def _stated(systems: list[LTVSystem], likes: list[LTVSystem], request: Request) -> Plan:
    if request.ts is None:
        raise ValueError(_NEEDS_GRID)
    grids = [
        with_edges(
            known_grid(system, request.ts), edges_of(system, list(like.breakpoints))
        )
        for system, like in zip(systems, likes, strict=True)
    ]
    return Plan(grids, max(stated_rule(request.stiffness, nodes) for nodes in grids))


def _samples(system: LTVSystem, read: Dense | None, times: np.ndarray) -> Samples:
    if read is None or has_tracer(system):
        require_room_for(times.shape[1], system.order)
        return Samples.read(
            with_jumps_held(with_traced_modules(system)), xp.asarray(times)
        )
    require_room_for(times.shape[1], read.dynamics.order)
    return Samples.of(read.dynamics, in_users_precision(times))


def _is_sound(model: Samples, cells: Cells) -> Bool[Array, ""]:
    """A known model has been tried on finer cells. A traced one can only be watched."""
    if not has_tracer(model):
        return xp.asarray(True)
    model = stop_gradient(model)
    return cells.strain(model, cells.cross(model)).resolves_the_model()


def _watched(system: LTVSystem, model: Samples, times: np.ndarray) -> Float[Array, "2"]:
    """A known model's pulses have nodes of their own. A traced one's may not."""
    if not has_tracer(model):
        return np.zeros(2)
    system, model = stop_gradient((with_traced_modules(system), model))
    return Special.of(system, most_work=np.inf).strays(model, times)
