"""Finite-horizon H2 norms and errors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from .._linalg import root
from .._propagation.dense import checked, stiffest, to_dense
from .._propagation.doubling import doubled, levels_for
from .._propagation.dynamics import Dynamics, side_by_side
from .._propagation.factors import FactorSolver
from .._propagation.panel_solver import CELLS, stepping_depth
from .._propagation.paths import close, settled, stand_ins
from .._propagation.stepping import run
from .._propagation.subspace import StandIn
from .._results import RESULTS, at_run_time
from .._systems.checks import check_rival, check_system, require_constant
from .._systems.coefficients import Coefficient, prepared
from .._systems.system import LTVSystem, is_constant
from .._tracing import as_float, compiled, epsilon, has_tracer, is_traced

# These bound a low-order estimate; the values returned are some 100 times better.
NORM_RTOL = 3e-7
_ERROR_RTOL = 1e-6


class Measurement(NamedTuple):
    """The norm of a system, then the error of each of its rivals."""

    sizes: Float[Array, " systems"]
    result: RESULTS
    reached: Scalar


def h2_norm(system: LTVSystem, *, stiffness: float | None = None) -> Scalar:
    """The finite-horizon H2 norm: the root of `∫∫ ‖h(t, τ)‖² dτ dt`. D is left out.

    Args:
        system: The system.
        stiffness: Its fastest rate times the length of the horizon. This is found
            automatically, except under a JAX transformation, where passing it only
            saves time.
    """
    check_system(system)
    return _settled_sizes(system, (), stiffness, lti=False)[0]


def h2_error(
    system: LTVSystem, rom: LTVSystem, *, stiffness: float | None = None
) -> Scalar:
    """The H2 norm of the difference of two systems: the paper's `√J`.

    It is computed in factor form, so small errors do not drown in cancellation.
    The two systems must have the same horizon and the same D.

    Args:
        system: The full system.
        rom: The model that stands in for it, of any order.
        stiffness: As for `h2_norm`.
    """
    check_system(system)
    check_rival(system, rom)
    error = _settled_sizes(system, (rom,), stiffness, lti=False)[1]
    return _with_equal_feedthrough(error, system, rom)


def lti_h2_norm(system: LTVSystem) -> Scalar:
    """The time-limited norm of a constant system: the root of `∫ ‖C exp(As) B‖² ds`.

    The integral runs over the length `T` of the horizon. `h2_norm` weights the
    same integrand by `T - s`.
    """
    check_system(system)
    require_constant(system, "lti_h2_norm")
    return _settled_sizes(system, (), None, lti=True)[0]


def lti_h2_error(system: LTVSystem, rom: LTVSystem) -> Scalar:
    """The `lti_h2_norm` of the difference of two constant systems."""
    check_system(system)
    check_rival(system, rom)
    for each in (system, rom):
        require_constant(each, "lti_h2_error")
    error = _settled_sizes(system, (rom,), None, lti=True)[1]
    return _with_equal_feedthrough(error, system, rom)


def _settled_sizes(
    system: LTVSystem, roms: tuple[LTVSystem, ...], stiffness: float | None, lti: bool
) -> Array:
    if is_traced((system, roms)):
        return checked(*measure(system, roms, stiffness, lti))
    sources = [stand_ins(rom, 1e-7) for rom in roms]
    rivals = [StandIn(rom) for rom in roms]

    def evaluate(candidate: StandIn) -> Measurement:
        rivals[:] = [next(new, old) for new, old in zip(sources, rivals, strict=True)]
        systems = tuple(rival.system for rival in rivals)
        return measure(candidate.system, systems, stiffness, lti)

    def agree(old: Measurement, new: Measurement) -> bool:
        (norm, *before), (new_norm, *after) = (
            np.asarray(old.sizes),
            np.asarray(new.sizes),
        )
        slack = 1e-3 * np.array(after) + 1e-7 * new_norm
        errors_agree = (np.abs(np.subtract(before, after)) <= slack).all()
        return bool(errors_agree) and close(norm, new_norm, 1e-3 if roms else 1e-6)

    if roms and roms[0].order > system.order:
        return _settled_sizes(roms[0], (system,), stiffness, lti)
    return checked(*settled(stand_ins(system, 1e-7), evaluate, agree), system, *roms)


def measure(
    system: LTVSystem,
    roms: tuple[LTVSystem, ...],
    stiffness: float | None = None,
    lti: bool = False,
    error_rtol: float = _ERROR_RTOL,
) -> Measurement:
    """The norm and errors on the dense path, in closed form where there is one."""
    dense = [to_dense(each, stiffness) for each in (system, *roms)]
    full, *rivals = (each.dynamics for each in dense)
    stiffness = stiffest(*dense)
    if all(map(is_constant, (system, *roms))):
        return in_closed_form(full, tuple(rivals), levels_for(stiffness), lti)
    depth = stepping_depth(stiffness)
    rtol = as_float([1e-4 if roms else NORM_RTOL, error_rtol])
    return by_stepping(full, tuple(rivals), depth, rtol)


@compiled
def by_stepping(
    full: Dynamics,
    rivals: tuple[Dynamics, ...],
    depth: int,
    rtol: Float[Array, " 2"],
    expected: tuple[ScalarLike, ScalarLike] = (0.0, 0.0),
    samples: int = CELLS,
) -> Measurement:
    parts = (full, side_by_side(rivals)) if rivals else (full,)
    solver, start = FactorSolver.start(
        parts, depth, (rtol[0], rtol[1]), expected, samples
    )
    done = run(solver, start, full.t1[None], read=lambda y: y.energies)
    return _finite(root(done.saved[0]), done.result, done.reached)


@compiled
def in_closed_form(
    full: Dynamics, rivals: tuple[Dynamics, ...], levels: int, lti: bool
) -> Measurement:
    joint = side_by_side((full, *rivals))
    A, B, C = (part(full.t0) for part in (joint.A, joint.B, joint.C))
    interval = doubled(A, B, full.t1 - full.t0, levels)
    outputs = (C @ (interval.L if lti else interval.M)).reshape(1 + len(rivals), -1)
    outputs = outputs.at[1:].add(-outputs[0])
    finite = jnp.isfinite(A).all() & jnp.isfinite(B).all() & jnp.isfinite(C).all()
    result = RESULTS.where(finite, RESULTS.successful, RESULTS.nonfinite_coefficient)
    return _finite(root(jnp.sum(outputs**2, axis=1)), result, full.t0)


def _finite(sizes: Array, result: RESULTS, reached: Scalar) -> Measurement:
    overflowed = (result == RESULTS.successful) & ~jnp.isfinite(sizes).all()
    result = RESULTS.where(overflowed, RESULTS.overflow, result)
    sizes = jnp.where(result == RESULTS.successful, sizes, jnp.inf)
    return Measurement(sizes, result, reached)


def _with_equal_feedthrough(error: Scalar, system: LTVSystem, rom: LTVSystem) -> Scalar:
    message = (
        "The feedthrough D of the two systems differs, so their H2 distance is "
        "infinite. Give the reduced model the D of the full one."
    )
    differs = _differs(system.D, rom.D, as_float(np.linspace(system.t0, system.t1, 97)))
    if has_tracer(differs):
        return at_run_time(error, lambda x: eqx.error_if(x, differs, message))
    if differs:
        raise ValueError(message)
    return error


@compiled
def _differs(first: Coefficient, second: Coefficient, ts: Array) -> Array:
    # Loose enough for a D that was tabulated on its way to a file.
    middles = (ts[1:] + 1.618034 * ts[:-1]) / 2.618034
    a, b = (jax.vmap(prepared(D))(middles) for D in (first, second))
    return jnp.abs(a - b).max() > max(1e-4, 1e3 * epsilon()) * jnp.abs(a).max()
