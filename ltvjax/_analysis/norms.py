"""Finite-horizon H2 norms and errors."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base import tolerances
from .._base.differentiation import known_values, moving_like, with_gradient
from .._base.engine import engine, frozen, to_engine, working_on, xp
from .._base.linalg import ratio, root
from .._base.precision import Array, as_array, epsilon, has_tracer
from .._base.reporting import checked, refused_if
from .._base.results import Status, all_finite, worst
from .._propagation.dense.closed_form import in_closed_form
from .._propagation.dense.doubling import levels_for
from .._propagation.dense.grid import given_grid
from .._propagation.dense.measuring import (
    Measurement,
    accurate_rule,
    on_grid,
    to_tolerance,
)
from .._propagation.dense.output_energy import knots_to_mind
from .._propagation.paths import close, projections_of, settled
from .._propagation.plain_gradient import (
    add_theorem_one,
    has_constant_bases,
    pull_back_to,
    share_of_part,
)
from .._propagation.sparse.subspace import Projection
from .._propagation.sparse.traced import is_large, on_constant_bases, traced_projections
from .._sampling.cellwise import on_cells
from .._sampling.dynamics import Dense, Dynamics, stiffest
from .._sampling.reading import values_at
from .._sampling.steps import stack_of, to_sequence
from .._sequences.error import energies
from .._systems.base import System
from .._systems.checks import (
    check_comparable,
    check_system,
    optional_grid,
    require_constant,
)
from .._systems.coefficients import tables_in
from .._systems.discrete import DiscreteSystem, steps_of
from .._systems.system import LTVSystem, is_constant, with_traced_modules


def h2_norm(
    system: System,
    *,
    stiffness: float | None = None,
    ts: Any = None,
    mesh: Mesh | None = None,
) -> Float[jax.Array, ""]:
    """The finite-horizon H2 norm: the root of `∫∫ ‖h(t, τ)‖² dτ dt`. D is left out.

    For a discrete system the integrals are sums. Initial states count as more
    impulses, and final outputs as more responses.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.h2_norm(lag)), 4)
        0.5328

    Args:
        system: The system.
        stiffness: Its fastest rate times the length of the horizon. This is found
            automatically, except with `ts` under a JAX transformation, where passing
            it only saves time.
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
) -> Float[jax.Array, ""]:
    """The H2 norm of the difference of two systems: the paper's `√J`.

    It is computed in factor form, so small errors do not drown in cancellation.
    The two systems must have the same horizon and the same D.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.h2_error(lag, fast)), 2)
        0.13

    Args:
        system: The full system.
        rom: The model that stands in for it, of any order.
        stiffness: As for `h2_norm`.
        ts: Likewise.
        mesh: Likewise.
    """
    check_comparable(system, rom)
    return _size_of((system, rom), stiffness, ts, mesh)


def lti_h2_norm(system: LTVSystem) -> Float[jax.Array, ""]:
    """The time-limited norm of a constant system: the root of `∫ ‖C exp(As) B‖² ds`.

    The integral runs over the length `T` of the horizon. `h2_norm` weights the
    same integrand by `T - s`. Initial states join `B`, and final outputs join `C`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.lti_h2_norm(lag)), 4)
        0.6575
    """
    require_constant(system, "lti_h2_norm")
    with working_on(system, system.order):
        return checked(*_size((system,), lti=True)[:2])


def lti_h2_error(system: LTVSystem, rom: LTVSystem) -> Float[jax.Array, ""]:
    """The `lti_h2_norm` of the difference of two constant systems.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(float(ltv.lti_h2_error(lag, fast)), 2)
        0.21
    """
    check_comparable(system, rom)
    for each in (system, rom):
        require_constant(each, "lti_h2_error")
    with working_on((system, rom), system.order):
        return checked(*_size((system, rom), lti=True)[:2])


def norm_and_error(system: System, rom: System) -> tuple[float, float, int]:
    """Both from one plain solve, to three digits. `rom` is not the larger."""
    with working_on((), system.order, steps_of(system)):
        found = _size((system, rom), rtol=tolerances.PLANT_FIGURES)
    return float(found.squared[0]) ** 0.5, float(found.value), int(found.status)


def _size_of(
    systems: tuple[Any, ...], stiffness: float | None, ts: Any, mesh: Mesh | None
) -> jax.Array:
    """The value, and under `grad` without `jit` its gradient by the plain path too."""
    if not isinstance(systems[0], LTVSystem) or not (known := known_values(systems)):
        return _value(systems, stiffness, ts, mesh)

    def on_traced_projections(systems: tuple[Any, ...]) -> jax.Array:
        small, fastest = traced_projections(systems, known)
        return _value(small, stiffness or fastest, ts, mesh)

    large = any(map(is_large, systems))
    if all(map(is_constant, systems)) or not (large or ts is None):
        # A closed form or a given grid is differentiated as it is computed.
        if not large:
            return _value(systems, stiffness, ts, mesh)
        plain = _value(known, stiffness, frozen(ts), mesh)
        return moving_like(plain, on_traced_projections(systems))
    with working_on(known, systems[0].order, mesh=mesh):
        found = _size(known, stiffness, frozen(ts))
    gradient = functools.partial(_plain_gradient, found)
    value, systems = (
        checked(found.value, found.status),
        tuple(map(with_traced_modules, systems)),
    )
    return with_gradient(value, gradient, systems, on_traced_projections)


def _value(
    systems: tuple[Any, ...], stiffness: float | None, ts: Any, mesh: Mesh | None
) -> jax.Array:
    with working_on((systems, ts), systems[0].order, steps_of(systems[0]), mesh):
        return checked(*_size(systems, stiffness, ts)[:2])


class _Size(NamedTuple):
    """The norm or error, the squares of both, and what they were measured on."""

    value: jax.Array
    status: Any
    squared: Float[Array, " systems"]
    projections: list[Projection]


def _size(
    systems: tuple[Any, ...],
    stiffness: float | None = None,
    ts: Any = None,
    lti: bool = False,
    rtol: Any = None,
) -> _Size:
    system, used = systems[0], []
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
        (squared, used), status = _settled_energies(
            _by_size(systems), stiffness, ts, lti, rtol
        )
    status = worst(status, Status.overflow.unless(all_finite(squared)))
    value = refused_if(as_array(root(squared[-1])), differs, _OTHER_FEEDTHROUGH)
    return _Size(value, status, squared, used)


def _by_size(systems: Any) -> list[Any]:
    """The larger first, which is the one whose projection must settle."""
    return sorted(systems, key=lambda each: -each.order)


def _plain_gradient(found: _Size, systems: tuple, wanted: tuple) -> tuple:
    """`d√J = dJ / 2√J`, with `dJ` from Theorem 1."""
    with working_on((), 0):
        projections, moving = list(found.projections), {}
        for k, (system, mask) in enumerate(
            zip(*map(_by_size, (systems, wanted)), strict=True)
        ):
            if any(jax.tree.leaves(mask)):
                if not has_constant_bases(projections[k]):
                    projections[k] = on_constant_bases(system)
                moving[k] = pull_back_to(system, mask, projections[k])
        parts = tuple(to_engine(each.dense.dynamics) for each in projections)
        shares = [share_of_part(sums, parts, k) for k, sums in moving.items()]
        add_theorem_one(
            parts,
            shares,
            np.array(_gradient_rtol(parts)),
            found.squared,
            knots_to_mind(parts),
        )
        slope = ratio(0.5, float(found.value))
    sums = [each.sums for each in moving.values()]
    sums = sums[:: 1 if systems[0].order >= systems[-1].order else -1]
    return tuple(jax.tree.map(lambda x: slope * x, sums))


def _gradient_rtol(parts: tuple[Dynamics, ...]) -> tuple[float, ...]:
    return (tolerances.NORM_BESIDE_ERROR, tolerances.GRADIENT_STEP)[-len(parts) :]


def _settled_energies(
    systems: list[LTVSystem], stiffness: float | None, ts: Any, lti: bool, rtol: Any
) -> tuple[tuple[Float[Array, " systems"], list[Projection]], Any]:
    adaptive = engine().traced and ts is None and not all(map(is_constant, systems))
    first, *sources = (
        _read_now(each, stiffness)
        if adaptive and not has_tracer(each)
        else projections_of(each, tolerances.PROJECTION, stiffness=stiffness)
        for each in systems
    )
    roms: list[Any] = [None] * len(sources)

    def evaluate(candidate: Projection) -> tuple[tuple[Array, list[Projection]], Any]:
        roms[:] = [next(new, old) for new, old in zip(sources, roms, strict=True)]
        found = measure([each.dense for each in (candidate, *roms)], ts, lti, rtol)
        return (found.energies, [candidate, *roms]), found.status

    def agree(old: tuple, new: tuple) -> bool:
        (norm, *before), (new_norm, *after) = np.sqrt(old[0]), np.sqrt(new[0])
        slack = 1e-3 * np.array(after) + 1e-7 * new_norm
        errors_agree = (np.abs(np.subtract(before, after)) <= slack).all()
        return bool(errors_agree) and close(norm, new_norm, 1e-3 if after else 1e-6)

    return settled(first, evaluate, agree)


def _read_now(system: LTVSystem, stiffness: float | None) -> Iterator[Projection]:
    """A system that a traced function closes over, read and projected while tracing.

    A training loop then pays once for the full model, however large or stiff.
    """

    def evaluate(candidate: Projection) -> tuple[tuple[Any, Dense], Any]:
        if candidate.right is None:
            return (np.nan, candidate.dense), Status.successful
        found = measure([candidate.dense])
        return (found.energies, candidate.dense), found.status

    with jax.core.eval_context(), working_on((), 0):
        candidates = projections_of(system, tolerances.PROJECTION, stiffness=stiffness)
        (_, dense), status = settled(
            candidates, evaluate, lambda a, b: close(a[0], b[0], 2e-6)
        )
    yield Projection(dense._replace(status=status))


def measure(
    systems: list[Dense], ts: Any = None, lti: bool = False, rtol: Any = None
) -> Measurement:
    """The squared norm and errors on the dense path, in closed form if possible."""
    parts, stiffness = tuple(each.dynamics for each in systems), stiffest(*systems)
    statuses = [each.status for each in systems]
    if all(each.is_constant for each in systems):
        found = in_closed_form(parts, levels_for(stiffness), lti)
    elif ts is None and engine().traced:
        with jax.core.eval_context():
            # Plain calls need no diffrax, which is slow to import.
            from .._propagation.dense.traced_gradient import squared_error
        J, status = squared_error(parts, stiffness, _gradient_rtol(parts))
        found = Measurement.of(J[None])._replace(status=status)
    elif ts is None:
        rtol = rtol or (
            [tolerances.NORM_BESIDE_ERROR, tolerances.ERROR]
            if len(parts) > 1
            else [tolerances.NORM]
        )
        found = to_tolerance(parts, accurate_rule(stiffness), np.array(rtol))
    else:
        edges = np.unique(np.concatenate([each.edges for each in systems]))
        nodes = frozen(given_grid(edges, ts))
        if engine().traced:
            parts, nodes, status = on_cells(parts, nodes)
            statuses.append(status)
        found = on_grid(parts, nodes, accurate_rule(stiffness, len(nodes) / 2))
        statuses.append(
            Status.unsettled.unless(found.gaps[-1] <= tolerances.NORM_ON_GIVEN_GRID)
        )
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
        known = [x.ts for x in tables_in((system.D, rom.D)) if not has_tracer(x.ts)]
        edges = np.unique(
            np.clip(np.concatenate([[system.t0], *known]), system.t0, system.t1)
        )
        times = np.append(times, edges[:-1] + 0.381966 * np.diff(edges))
        a, b = (values_at(frozen(each.D), times, "D") for each in (system, rom))
    # Each entry has its own units. A D may have been tabulated on its way to a file.
    sizes = xp.maximum(xp.abs(a), xp.abs(b)).max(axis=0)
    allowed = max(1e-4, 1e3 * epsilon()) * sizes + 10 * epsilon() * sizes.max()
    return (xp.abs(a - b) > allowed).any()
