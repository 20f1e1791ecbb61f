"""Linearisation of a nonlinear model along a trajectory."""

from collections.abc import Callable, Iterable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from .._base.precision import has_tracer
from .coefficients import Coefficient, as_function, shape_of
from .period import Period, rounding_slack
from .repeating import repeating
from .sampled import Sampled
from .system import LTVSystem, inner_time, known_jumps, require_cover

Field = Callable[[Any, Array, Array], Any]


def linearize(
    f: Field,
    g: Field,
    x: Any,
    u: Any,
    *,
    t0: float,
    t1: float,
    breakpoints: Iterable[float] = (),
    periodic: bool = False,
) -> LTVSystem:
    """The system of small departures from a trajectory of a nonlinear model.

    Example:
        >>> f, g = lambda t, x, u: u - x**2, lambda t, x, u: x
        >>> ltv.linearize(f, g, np.ones(1), np.ones(1), t0=0, t1=1).A(0.0).item()
        -2.0

    Args:
        f: The dynamics, `x' = f(t, x, u)`.
        g: The output, `y = g(t, x, u)`.
        x: The state along the trajectory: a diffrax solution (dense, or saved at
            many times), a callable of `t`, a `Sampled`, a pair `(ts, values)`, or
            a constant vector.
        u: The input along it, in any of the same forms.
        t0: The start of the horizon.
        t1: Its end.
        breakpoints: Times at which `f`, `g` or a callable `u` jump.
        periodic: The horizon is one period of an orbit, as for `LTVSystem`.
    """
    state, control = (
        _trajectory(*each, t0, t1, periodic) for each in ((x, "x"), (u, "u"))
    )

    jumps = known_jumps((state, control), t0, t1)

    def jacobian(field: Field, argument: int) -> Coefficient:
        def flat(t: Array, x: Array, u: Array) -> Array:
            return jnp.atleast_1d(jnp.asarray(field(t, x, u)))

        # Compiled, since a trajectory that JAX can't trace calls it time by time.
        @jax.jit(inline=True)
        def matrix(t: Array, x: Array, u: Array) -> Array:
            derivative = jax.jacobian(flat, argument)(t, x, u)
            return derivative.reshape(len(derivative), -1)

        return lambda t: matrix(t, state(t), control(t))

    return LTVSystem(
        jacobian(f, 1),
        jacobian(f, 2),
        jacobian(g, 1),
        jacobian(g, 2),
        t0=t0,
        t1=t1,
        breakpoints=(*breakpoints, *jumps),
        periodic=periodic,
    )


class _DenseSolution(eqx.Module):
    solution: diffrax.Solution

    def __call__(self, t: ScalarLike) -> Array:
        # diffrax answers NaN even one rounding error outside its interval.
        start, end = self.solution.t0, self.solution.t1
        return self.solution.evaluate(
            jnp.clip(t, jnp.minimum(start, end), jnp.maximum(start, end))
        )


def _trajectory(
    path: Any, name: str, t0: float, t1: float, periodic: bool
) -> Coefficient:
    if isinstance(path, diffrax.Solution):
        path = _from_solution(path, name, t0, t1)
    elif isinstance(path, tuple) and len(path) == 2 and np.ndim(path[0]) == 1:
        path = Sampled(*path)
    function = as_function(path, name, inner_time(t0, t1))
    if len(shape := shape_of(function)) > 1:
        raise ValueError(
            f"{name}(t) must be a vector, but has shape {shape}. For a table over "
            "time, pass ltvjax.Sampled(ts, values)."
        )
    if periodic and isinstance(function, Sampled):
        function = repeating(function, Period(float(t0), float(t1)))
    require_cover(function, name, t0, t1)
    return function


def _from_solution(
    solution: diffrax.Solution, name: str, t0: float, t1: float
) -> Coefficient:
    if solution.interpolation is not None:
        if not has_tracer((solution.t0, solution.t1)):
            first, last = sorted([float(solution.t0), float(solution.t1)])
            slack = rounding_slack(t0, t1)
            if first > t0 + slack or last < t1 - slack:
                raise ValueError(
                    f"The horizon [{t0:g}, {t1:g}] reaches outside the solution "
                    f"{name}, which covers [{first:g}, {last:g}]."
                )
        return _DenseSolution(solution)
    ts, ys = solution.ts, solution.ys
    if ts is None or ys is None or len(ts) < 2:
        raise ValueError(
            f"The solution {name} holds no trajectory. Solve with "
            "saveat=diffrax.SaveAt(dense=True)."
        )
    if has_tracer(ts):
        order = jnp.argsort(ts)
        return Sampled(ts[order], ys[order])
    # Saving every step pads the unused ones with infinity. A solve may run backwards.
    order = np.arange(np.isfinite(ts).sum())
    order = order[::-1] if ts[0] > ts[order[-1]] else order
    return Sampled(np.asarray(ts)[order], ys[order])
