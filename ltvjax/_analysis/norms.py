"""Finite-horizon H2 norms and errors."""

from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Scalar

from .._differentiation import moving_like
from .._engine import engine, frozen, working_on, xp
from .._linalg import root
from .._precision import as_array, epsilon
from .._propagation.dense.closed_form import in_closed_form
from .._propagation.dense.doubling import levels_for
from .._propagation.dense.grid import given_grid
from .._propagation.dense.measuring import (
    Measurement,
    accurate_rule,
    on_grid,
    to_tolerance,
)
from .._propagation.paths import close, settled, stand_ins
from .._propagation.sparse.shadow import known_values, shadows
from .._propagation.sparse.subspace import StandIn
from .._reporting import checked, refused_if
from .._results import Status, all_finite, worst
from .._sampling.cellwise import on_cells
from .._sampling.dynamics import Dense, stiffest
from .._sampling.reading import values_at
from .._sampling.steps import stack_of, to_sequence
from .._sequences.error import energies
from .._systems.base import System
from .._systems.checks import check_rival, check_system, optional_grid, require_constant
from .._systems.discrete import DiscreteSystem, steps_of
from .._systems.system import LTVSystem

# The gaps allowed between two step sizes: in a norm, in a norm that only stands beside
# an error, and in an error. The values returned are some 30 times better.
_NORM_RTOL, _BESIDE_RTOL, _ERROR_RTOL = 3e-6, 1e-4, 1e-5
# On the user's own grid, a gap past this is reported.
_GRID_RTOL = 1e-3


def h2_norm(
    system: System,
    *,
    stiffness: float | None = None,
    ts: Any = None,
    mesh: Mesh | None = None,
) -> Scalar:
    """The finite-horizon H2 norm: the root of `∫∫ ‖h(t, τ)‖² dτ dt`. D is left out.

    For a discrete system the integrals are sums. Initial states count as more
    impulses, and final outputs as more responses.

    Args:
        system: The system.
        stiffness: Its fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where passing it only
            saves time.
        ts: Nodes from `t0` to `t1` that fix the steps, which are otherwise adaptive.
            All cells are then crossed at once, which suits an accelerator.
        mesh: Devices among which to share out the cells of `ts`, or discrete steps.
    """
    check_system(system)
    return _size_of((system,), stiffness, ts, mesh)


def h2_error(
    system: System,
    rom: System,
    *,
    stiffness: float | None = None,
    ts: Any = None,
    mesh: Mesh | None = None,
) -> Scalar:
    """The H2 norm of the difference of two systems: the paper's `√J`.

    It is computed in factor form, so small errors do not drown in cancellation.
    The two systems must have the same horizon and the same D.

    Args:
        system: The full system.
        rom: The model that stands in for it, of any order.
        stiffness: As for `h2_norm`.
        ts: Likewise.
        mesh: Likewise.
    """
    check_rival(system, rom)
    return _size_of((system, rom), stiffness, ts, mesh)


def lti_h2_norm(system: LTVSystem) -> Scalar:
    """The time-limited norm of a constant system: the root of `∫ ‖C exp(As) B‖² ds`.

    The integral runs over the length `T` of the horizon. `h2_norm` weights the
    same integrand by `T - s`. Initial states join `B`, and final outputs join `C`.
    """
    require_constant(system, "lti_h2_norm")
    with working_on(system, system.order):
        return checked(*_size((system,), lti=True))


def lti_h2_error(system: LTVSystem, rom: LTVSystem) -> Scalar:
    """The `lti_h2_norm` of the difference of two constant systems."""
    check_rival(system, rom)
    for each in (system, rom):
        require_constant(each, "lti_h2_error")
    with working_on((system, rom), system.order):
        return checked(*_size((system, rom), lti=True))


def _size_of(
    systems: tuple[Any, ...], stiffness: float | None, ts: Any, mesh: Mesh | None
) -> Scalar:
    """A large sparse system gets the plain value, with its shadow's derivatives."""
    if known := known_values(systems):
        small, fastest = shadows(systems, known)
        twin = _size_of(small, stiffness or fastest, ts, mesh)
        return moving_like(_size_of(known, stiffness, frozen(ts), mesh), twin)
    with working_on((systems, ts), systems[0].order, steps_of(systems[0]), mesh):
        return checked(*_size(systems, stiffness, ts))


def _size(
    systems: tuple[Any, ...],
    stiffness: float | None = None,
    ts: Any = None,
    lti: bool = False,
) -> tuple[Scalar, Any]:
    system = systems[0]
    differs = len(systems) > 1 and _feedthrough_differs(*systems)
    if not engine().traced:
        refused_if(None, differs, _OTHER_FEEDTHROUGH)
    ts = optional_grid(system, ts)
    if isinstance(system, DiscreteSystem):
        sequences = tuple(map(to_sequence, systems))
        finite = Status.nonfinite_coefficient.unless(all_finite(sequences))
        found = Measurement.of(energies(sequences), finite)
        squared, status = found.energies, found.status
    else:
        by_size: list[Any] = sorted(systems, key=lambda each: -each.order)
        squared, status = _settled_energies(by_size, stiffness, ts, lti)
    status = worst(status, Status.overflow.unless(all_finite(squared)))
    return refused_if(as_array(root(squared[-1])), differs, _OTHER_FEEDTHROUGH), status


def _settled_energies(
    systems: list[LTVSystem], stiffness: float | None, ts: Any, lti: bool
) -> tuple[Float[Array, " systems"], Any]:
    first, *sources = (stand_ins(each, 1e-7, stiffness=stiffness) for each in systems)
    rivals: list[Any] = [None] * len(sources)

    def evaluate(candidate: StandIn) -> tuple[Array, Any]:
        rivals[:] = [next(new, old) for new, old in zip(sources, rivals, strict=True)]
        found = measure([each.dense for each in (candidate, *rivals)], ts, lti)
        return found.energies, found.status

    def agree(old: Array, new: Array) -> bool:
        (norm, *before), (new_norm, *after) = np.sqrt(old), np.sqrt(new)
        slack = 1e-3 * np.array(after) + 1e-7 * new_norm
        errors_agree = (np.abs(np.subtract(before, after)) <= slack).all()
        return bool(errors_agree) and close(norm, new_norm, 1e-3 if after else 1e-6)

    return settled(first, evaluate, agree)


def measure(systems: list[Dense], ts: Any = None, lti: bool = False) -> Measurement:
    """The squared norm and errors on the dense path, in closed form if possible."""
    parts, stiffness = tuple(each.dynamics for each in systems), stiffest(*systems)
    statuses = [each.status for each in systems]
    if all(each.is_constant for each in systems):
        found = in_closed_form(parts, levels_for(stiffness), lti)
    elif ts is None:
        rtol = [_BESIDE_RTOL, _ERROR_RTOL] if len(parts) > 1 else [_NORM_RTOL]
        found = to_tolerance(parts, accurate_rule(stiffness), np.array(rtol))
    else:
        edges = np.unique(np.concatenate([each.edges for each in systems]))
        nodes = frozen(given_grid(edges, ts))
        if engine().traced:
            parts, nodes, status = on_cells(parts, nodes)
            statuses.append(status)
        found = on_grid(parts, nodes, accurate_rule(stiffness, len(nodes) / 2))
        statuses.append(Status.unsettled.unless(found.gaps[-1] <= _GRID_RTOL))
    return found._replace(status=worst(found.status, *statuses))


_OTHER_FEEDTHROUGH = (
    "The feedthrough D of the two systems differs, so their H2 distance is "
    "infinite. Give the reduced model the D of the full one."
)


def _feedthrough_differs(system: Any, rom: Any) -> Any:
    if system.D is rom.D or 0 in (system.num_inputs, system.num_outputs):
        return False
    if isinstance(system, DiscreteSystem):
        a, b = frozen((stack_of(system, "D"), stack_of(rom, "D")))
    else:
        times = system.t0 + (system.t1 - system.t0) * (np.arange(91) + 0.381966) / 91
        a, b = (values_at(frozen(each.D), times, "D") for each in (system, rom))
    # Loose enough for a D that was tabulated on its way to a file.
    return xp.abs(a - b).max() > max(1e-4, 1e3 * epsilon()) * xp.abs(a).max()
