"""Output feedback: a regulator that acts on a filter's estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.calls import public
from .._base.engine import JAX, our_settings, running_on
from .._base.precision import Times, as_array
from .._systems.algebra import is_zero, product, transpose, weighted_sum
from .._systems.base import System
from .._systems.checks import check_system
from .._systems.coefficients import Coefficient, Constant
from .._systems.discrete import DiscreteSystem, over_steps
from .._systems.ports import picked
from .._systems.system import LTVSystem
from .riccati import kalman, lqr
from .weights import as_weight


@public("Finding the controller")
def lqg(
    system: System,
    Q: Any,
    R: Any,
    W: Any,
    V: Any,
    *,
    controls: Any = None,
    measurements: Any = None,
    N: Any = None,
    ts: Times | None = None,
    stiffness: float | None = None,
    progress: bool | None = None,
) -> System:
    """The linear-quadratic-Gaussian controller, for `feedback(system, controller)`.

    It takes all the system's outputs and gives all its inputs, so it also closes the
    loop round a full model of which `system` is the reduced one. With the gains `K` of
    `lqr` and `L` of `kalman`, it is `z' = A z + B u + L (y - C z - D u)`, `u = -K z`.
    It gives `K z`, since `feedback` subtracts.

    Example:
        >>> drift = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.feedback(drift, ltv.lqg(drift, 1.0, 1.0, 1.0, 1.0)).order
        2

    Args:
        system: The system: continuous or discrete, and perhaps periodic.
        Q: The weight of the state, as in `lqr`.
        R: The weight of the `controls`.
        W: The intensity of white noise on all the inputs. It reaches the outputs
            through `D` too.
        V: The intensity of the noise on the `measurements`. With what `D` adds, it
            must be positive definite.
        controls: The inputs that it may move, as in `system[:, controls]`. By default
            it moves all, and the others get zero.
        measurements: Likewise the outputs that it may read.
        N: The cross weight of the state and the controls, as in `lqr`.
        ts: As for `lqr`.
        stiffness: Likewise.
        progress: As for `reduce`.
    """
    check_system(system)
    m, p = system.num_inputs, system.num_outputs
    if not (m and p):
        raise ValueError("A controller needs a system with inputs and outputs.")
    moved, read = (
        _distinct(controls, m, "inputs"),
        _distinct(measurements, p, "outputs"),
    )
    options: dict[str, Any] = dict(ts=ts, stiffness=stiffness)
    K = lqr(system[:, moved], Q, R, N=N, **options)
    L = _filter(system[read, :], W, V, options)
    with running_on(JAX), our_settings():
        spread, pick = (
            Constant(as_array(x)) for x in (np.eye(m)[:, moved], np.eye(p)[read])
        )
        A, L = _estimator(system[read, moved], K, L)
        parts = A, product(L, pick), product(spread, K)
        if isinstance(system, DiscreteSystem):
            steps = system.steps
            parts = [over_steps(x, k, steps) for x, k in zip(parts, "ABC", strict=True)]
            return DiscreteSystem(
                *parts, steps=steps, dt=system.dt, periodic=system.periodic
            )
    assert isinstance(system, LTVSystem)
    kept = {k: getattr(system, k) for k in ("t0", "t1", "E", "breakpoints", "periodic")}
    return LTVSystem(*parts, **kept)


def _distinct(index: Any, count: int, name: str) -> np.ndarray:
    kept = picked(slice(None) if index is None else index, count, name)
    if len(set(kept.tolist())) < len(kept):
        raise ValueError(f"{index!r} names one of the {name} twice.")
    return kept


def _filter(system: System, W: Any, V: Any, options: dict[str, Any]) -> Coefficient:
    """The sensors get the noise `D w + v`, which is correlated with `w` by `W Dᴴ`."""
    if is_zero(D := system.D):
        return kalman(system, W, V, **options)
    p, m = system.num_outputs, system.num_inputs
    W, V = as_weight(system, W, "W", m), as_weight(system, V, "V", p)
    with running_on(JAX), our_settings():
        conjugate = D
        if isinstance(system, DiscreteSystem):
            conjugate = jax.tree.map(jnp.conj, over_steps(D, "D", system.steps))
        correlation = product(W, transpose(conjugate))
        V = weighted_sum((V, 1.0), (product(D, correlation), 1.0))
    return kalman(system, W, V, N=correlation, **options)


def _estimator(system: Any, K: Coefficient, L: Coefficient) -> tuple[Coefficient, ...]:
    """`A − B K − E L (C − D K)` and `E L`, for the ports that are used."""
    L = L if system.E is None else product(system.E, L)
    seen = system.C
    if not is_zero(system.D):
        seen = weighted_sum((seen, 1.0), (product(system.D, K), -1.0))
    steered, corrected = product(system.B, K), product(L, seen)
    return weighted_sum((system.A, 1.0), (steered, -1.0), (corrected, -1.0)), L
