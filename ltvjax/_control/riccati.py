"""Finite-horizon regulators and filters. The one is the other on the dual system."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact

from .._base.calls import public
from .._base.compiling import kernel
from .._base.differentiation import with_derivative
from .._base.engine import HOST, running_on, to_engine, working_on, xp
from .._base.linalg import adjoint, inverse, root
from .._base.loops import scan
from .._base.memory import require_fit
from .._base.precision import Array, Times, as_array, has_tracer
from .._base.reporting import checked
from .._base.results import Status, all_finite, worst
from .._base.spectral import osborne_weights
from .._base.trees import stop_gradient
from .._sampling.steps import stack_of, to_sequence
from .._sequences.filtering import factor_of, square_root_step
from .._sequences.periodic import exponents_of
from .._sequences.recursion import monodromy
from .._sequences.sequence import Sequence, full
from .._systems.algebra import transpose
from .._systems.arrays import dense, finite_matrix
from .._systems.base import System, means_zero
from .._systems.checks import check_system, optional_grid
from .._systems.coefficients import Coefficient, replace, shape_of
from .._systems.discrete import DiscreteSystem, Stack, as_coefficient_of, steps_of
from .continuous_filter import continuous_gain
from .hamiltonian import Map
from .steady import algebraic_solution, steady_covariance
from .weights import (
    grown,
    jointly_positive,
    positive,
    require_square,
    uncorrelated,
)


@public("Finding the regulator")
def lqr(
    system: System,
    Q: Any,
    R: Any,
    final: Any = None,
    *,
    N: Any = None,
    ts: Times | None = None,
    stiffness: float | None = None,
    progress: bool | None = None,
) -> Callable[[Any], Inexact[jax.Array, "m n"]]:
    """The `K` for which `u = -K(t) x` minimises `∫ xᵀ Q x + uᵀ R u dt + xᵀ final x`.

    It is a `Sampled` table. For a discrete system the integral is a sum, and `K` takes
    the step. For a periodic system it is the steady gain, which repeats.

    Example:
        >>> free = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.lqr(free, 1.0, 1.0)(0.0).item(), 3)  # tanh(1)
        0.762

    Args:
        system: The system. Its outputs play no part.
        Q: The n×n weight of the state, in any form that a coefficient may have. A
            number stands for that multiple of the identity.
        R: Likewise the m×m weight of the input, which must be positive definite.
        final: The weight of the last state. By default it is `Fᵀ F` for the system's
            final outputs `F`, or else zero.
        N: An n×m cross weight, which adds `2 xᵀ N u` to the cost.
        ts: Nodes from `t0` to `t1` that fix the grid. A plain call refines its own.
        stiffness: The fastest rate of the closed loop times the horizon, for under a
            JAX transformation.
        progress: As for `reduce`.
    """
    return _gain(system, dict(Q=Q, R=R, final=final), N, True, ts, stiffness)


@public("Finding the filter")
def kalman(
    system: System,
    W: Any,
    V: Any,
    initial: Any = None,
    *,
    N: Any = None,
    ts: Times | None = None,
    stiffness: float | None = None,
    progress: bool | None = None,
) -> Callable[[Any], Inexact[jax.Array, "n p"]]:
    """The gain `L` of the best estimate `z' = A z + B u + L(t) (y - C z - D u)`.

    With a mass matrix, `A` and `B` stand for `E⁻¹A` and `E⁻¹B`. For a discrete system
    `L` takes the step, and the right-hand side is the prediction `z[k+1]`.

    Example:
        >>> drift = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1)
        >>> round(ltv.kalman(drift, 1.0, 1.0)(1.0).item(), 3)  # tanh(1)
        0.762

    Args:
        system: The system.
        W: The m×m intensity of white noise that enters through `B`, as `Q` in `lqr`.
        V: The p×p intensity of the sensor noise, which must be positive definite.
        initial: The covariance of the first state. By default it is `X0 X0ᵀ` for the
            system's initial states `X0`, or else zero.
        N: The m×p correlation of the two noises, `E[w vᵀ]`.
        ts: As for `lqr`.
        stiffness: Likewise.
        progress: As for `reduce`.
    """
    return _gain(system, dict(W=W, V=V, initial=initial), N, False, ts, stiffness)


def _gain(
    system: Any, given: dict[str, Any], cross: Any, dual: bool, ts: Any, stiffness: Any
) -> Any:
    """`given` holds the process noise, the sensor noise and the first covariance."""
    check_system(system)
    optional_grid(system, ts)
    n, m, p = system.order, system.num_inputs, system.num_outputs
    if not (m if dual else p):
        raise ValueError(
            f"The system has no {'input' if dual else 'output'} for a gain."
        )
    (first_name, first), weights = given.popitem(), {}
    sizes = (n, m) if dual else (m, p)
    for (name, value), size in zip(given.items(), sizes, strict=True):
        weights[name] = as_coefficient_of(system, value, name)
        require_square(shape_of(weights[name]), size, name)
    if not means_zero(cross):
        weights["N"] = _cross_term(system, cross, sizes)
    if system.periodic and first is not None:
        raise ValueError(f"A periodic system has no end, and takes no {first_name}.")
    if system.periodic and has_tracer((system, weights)):
        raise TypeError("The gain of a periodic system is found outside jit and grad.")
    if first is not None:
        first = dense(finite_matrix(first, first_name))
        require_square(first.shape or (1, 1), n, first_name)
    with working_on((system, weights, first), steps_of(system)):
        first = (
            None if first is None else positive(grown(to_engine(first), n), first_name)
        )
        if isinstance(system, DiscreteSystem):
            gain, status = _stepped(system, weights, first, dual)
        else:
            gain, status = continuous_gain(system, weights, first, dual, ts, stiffness)
        return checked(
            gain, worst(status, Status.overflow.unless(all_finite(gain.values)))
        )


def _cross_term(system: System, value: Any, shape: tuple[int, int]) -> Coefficient:
    """A vector is a row, or a column if that is what fits."""
    cross = as_coefficient_of(system, value, "N")
    if shape_of(cross) == shape[::-1] != shape and shape[1] == 1:
        cross = as_coefficient_of(system, transpose(cross), "N")
    if shape_of(cross) != shape:
        raise ValueError(f"N has shape {shape_of(cross)}, but must be {shape}.")
    return cross


def _stepped(
    system: Any, weights: dict[str, Any], first: Any, dual: bool
) -> tuple[Stack, Any]:
    require_fit(system.order, 4 * system.steps, stepped=True)
    sequence = to_sequence(system)
    sizes = (
        (system.order, sequence.G.shape[-1])
        if dual
        else (x.shape[-1] for x in sequence[1:3])
    )
    names = list(weights)
    N, V, *cross = (stack_of(replace(system, D=x), "D") for x in weights.values())
    N, V = (
        positive(grown(x, size), name, definite)
        for x, size, name, definite in zip(
            (N, V), sizes, names, (False, True), strict=False
        )
    )
    cross = [jointly_positive(N, S, V, names) for S in cross]
    if dual:
        sequence, (N, V, *cross) = sequence.dual(), (x[::-1] for x in (N, V, *cross))
    else:
        N, cross = sequence.G @ N @ adjoint(sequence.G), [sequence.G @ S for S in cross]
    direct = 0
    for S in cross:
        F, N, direct = uncorrelated(full(sequence.F), adjoint(sequence.H), N, V, S)
        sequence = sequence._replace(F=F)
    if system.periodic:
        if any(map(xp.iscomplexobj, (sequence.F, N, V))):
            raise ValueError(
                "The gain of a periodic system needs real coefficients and weights."
            )
        first = _steady_start(sequence, N, V)
    L = direct + _filter(
        sequence,
        N,
        V,
        sequence.start @ adjoint(sequence.start) if first is None else first,
    )
    return Stack(
        as_array(adjoint(L[::-1]) if dual else L), _repeats=system.periodic
    ), Status.successful  # pyright: ignore[reportCallIssue]


def _steady_start(sequence: Sequence, N: Array, V: Array) -> Array:
    F, H, N, V = steps = [
        np.asarray(x, float) for x in (full(sequence.F), sequence.H, N, V)
    ]
    with running_on(HOST):
        is_constant = all((x == x[0]).all() for x in steps)
        P = algebraic_solution(F[0], H[0], N[0], V[0], True) if is_constant else None
        if P is not None:
            return P
        maps = Map(F, N, H @ inverse(V) @ H.mT)
        coupling = np.abs(F).mean(axis=0) * (1 - np.eye(F.shape[-1]))
        ports = (root(x.diagonal(0, 1, 2).max(axis=0)) for x in maps[1:])
        found = steady_covariance(maps, len(F), osborne_weights(coupling, *ports))
        loop = F - _filter(sequence._replace(F=F, H=H), N, V, found.P) @ H.mT
        found.confirm(exponents_of(monodromy(loop) - np.eye(len(found.P))) / len(F))
        return found.P


@kernel
def _filter(sequence: Sequence, N: Array, V: Array, first: Array) -> Array:
    """The gains `F P H (V + Hᴴ P H)⁻¹`, from square-root factors of `P`."""
    dtype = xp.result_type(first, sequence.F, N, V)
    arrays = [xp.asarray(x, dtype) for x in (full(sequence.F), sequence.H, N, V, first)]
    F, H, *weights = stop_gradient(arrays)
    N, V, first = map(factor_of, weights)
    gains = scan(lambda L, item: square_root_step(L, *item), first, (F, H, N, V))[1]
    return with_derivative(gains, _by_covariances, *arrays)


def _by_covariances(F: Array, H: Array, N: Array, V: Array, first: Array) -> Array:
    """The same gains by Joseph's form, which has every derivative."""

    def step(P: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        F, H, N, V = item
        L = F @ P @ H @ inverse(V + adjoint(H) @ P @ H)
        closed = F - L @ adjoint(H)
        return closed @ P @ adjoint(closed) + N + L @ V @ adjoint(L), L

    return scan(step, first, (F, H, N, V))[1]
