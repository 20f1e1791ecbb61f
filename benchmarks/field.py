"""Models from the field that ring, last long or have many knots, beside baselines."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

import ltvjax as ltv

from . import frozen, hard_models, lasting, models
from .harness import HAVE_DATA, write_table

# The rotor's norms, from frozen cells extrapolated to no width.
NORMS = {(22, 1.0): 1.077723e-7, (22, 10.0): 3.414465e-7, (224, 0.1): 3.35400e-8}


def spent(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple:
    """The value of a first call, and its CPU seconds on all threads."""
    start = time.process_time()
    value = jax.block_until_ready(function(*arguments, **options))
    return value, time.process_time() - start


def row(case: str, own: float, baseline: str, unit: float, found: str) -> list[str]:
    return [case, f"{own:.2g}", baseline, f"{own / unit:.1f}", found]


def _off(value: Any, right: Any) -> str:
    return f"off by {np.abs(value - right).max() / np.abs(right).max():.0e}"


def _error(result: ltv.Reduction) -> str:
    flag = "" if result.result == ltv.RESULTS.successful else ", with a warning"
    return f"error {result.relative_error:.4g}{flag}"


def ringing_rows() -> Iterator[list[str]]:
    units = {}
    for (modes, t1), right in NORMS.items():
        system, cells = lasting.run_up(modes, t1), 200 if modes == 22 else 32
        if modes not in units:
            units[modes] = spent(frozen.h2_error, system, cells=cells)[1]
        norm, own = spent(ltv.h2_norm, system)
        case = f"norm of the rotor: {system.order} states, {t1:g} s"
        yield row(case, own, f"{cells} frozen cells", units[modes], _off(norm, right))
    result, own = spent(ltv.reduce, lasting.run_up(), 12)
    case = "the rotor to order 12: 44 states"
    yield row(case, own, "200 frozen cells", units[22], _error(result))
    steady = lasting.one_speed()
    unit = spent(ltv.reduce, steady, 8, method=ltv.TimeLimitedBT())[1]
    result, own = spent(ltv.reduce, steady, 8)
    case = "the rotor at one speed to order 8: 448 states"
    yield row(case, own, "`TimeLimitedBT`", unit, _error(result))


def riccati(A: Callable, N: np.ndarray, M: np.ndarray, t1: float, rtol: float) -> Any:
    """`P' = A P + P Aᵀ + N − P M P` from zero, by DOP853, as a function of time."""

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        P = y.reshape(N.shape)
        AP = A(t) @ P
        return (AP + AP.T + N - P @ M @ P).ravel()

    options = dict(rtol=rtol, atol=rtol / 100, dense_output=True)
    return solve_ivp(slope, (0, t1), np.zeros(N.size), "DOP853", **options).sol


def gain_rows() -> Iterator[list[str]]:
    rocket = lasting.launcher()
    ts, t1 = np.linspace(0, rocket.t1, 1201), rocket.t1
    A, B, C = (
        jax.vmap(rocket.A)(ts),
        *(np.asarray(x(0.0)) for x in (rocket.B, rocket.C)),
    )
    # A regulator is the filter of the dual system, backwards in time.
    jobs = {
        "lqr": (partial(ltv.lqr, rocket, C.T @ C, 1.0), A[::-1].mT, C.T, B.T),
        "kalman": (partial(ltv.kalman, rocket, 1.0, 1.0), A, B, C),
    }
    for name, (design, A, B, C) in jobs.items():
        equation = CubicSpline(ts, A), B @ B.T, C.T @ C, t1
        (gain, own), unit = spent(design), spent(riccati, *equation, 1e-8)[1]
        right = riccati(*equation, 1e-10)(ts).T.reshape(A.shape) @ C.T
        found = jax.vmap(gain)(ts)
        gap = _off(found[::-1].mT if name == "lqr" else found, right)
        yield row(f"`{name}` of the launcher", own, "DOP853 at 1e-8", unit, gap)


def lqg_loop(plant: Any, rom: Any, noise: float) -> tuple[Any, int]:
    """The loop with an LQG controller designed on `rom`, and its filter's knots."""
    K = ltv.lqr(rom, lambda t: rom.C(t).T @ rom.C(t), 1.0)
    L = ltv.kalman(rom, 1.0, noise)

    def observer(t: Any) -> Any:
        return rom.A(t) - rom.B(t) @ K(t) - L(t) @ (rom.C(t) - rom.D(t) @ K(t))

    controller = ltv.LTVSystem(observer, L, K, t0=plant.t0, t1=plant.t1)
    return ltv.feedback(plant, controller), len(L.ts)


def knot_rows() -> Iterator[list[str]]:
    turbine = models.turbine()
    result, unit = spent(ltv.reduce, turbine, 12)
    with tempfile.TemporaryDirectory() as folder:
        own = spent(ltv.save, path := Path(folder) / "rom.mat", result)[1]
        table = ltv.load(path)
    knots = f"{len(table.A.ts):,} knots"
    yield row("`save` of the turbine's model", own, "its reduction", unit, knots)
    cubic, unit = spent(ltv.h2_error, turbine, result.rom)
    linear, own = spent(ltv.h2_error, turbine, table)
    found = f"{linear / cubic - 1:+.3%}"
    yield row("`h2_error` of that linear table", own, "the cubic model's", unit, found)
    unit = spent(ltv.h2_norm, turbine)[1]
    for noise in 1.0, 0.01:
        loop, knots = lqg_loop(turbine, result.rom, noise)
        case = f"norm of the turbine in an LQG loop, sensor noise {noise:g}"
        own, found = spent(ltv.h2_norm, loop)[1], f"a gain of {knots:,} knots"
        yield row(case, own, "open loop", unit, found)


def long_rows() -> Iterator[list[str]]:
    short, unit = spent(ltv.h2_norm, lasting.kinked(periods=100))
    # Each further period adds the same energy: that of the periodic system.
    right = np.sqrt(short**2 + 900 * np.pi * ltv.h2_norm(lasting.kinked()) ** 2)
    for name, marked in ("found", False), ("given", True):
        norm, own = spent(ltv.h2_norm, lasting.kinked(periods=1000, marked=marked))
        case = f"norm of 1,000 periods, with kinks {name}"
        yield row(case, own, "100 periods", unit, _off(norm, right))


def river_rows() -> Iterator[list[str]]:
    river = hard_models.river()
    unit = spent(ltv.reduce, river, 4)[1]
    result, own = spent(ltv.reduce, river, 6)
    yield row("the river to order 6", own, "order 4", unit, _error(result))


def rows() -> Iterator[list[str]]:
    # The first call of a process also pays for its imports.
    ltv.reduce(ltv.examples.example1(), 1)
    yield from ringing_rows() if HAVE_DATA else ()
    yield from gain_rows()
    yield from knot_rows() if HAVE_DATA else ()
    yield from long_rows()
    yield from river_rows()


# BLAS threads spin while they wait, which would count against the baselines.
@threadpool_limits.wrap(limits=1)
def main() -> None:
    write_table(
        "field", ["case", "CPU (s)", "baseline", "over it (×)", "result"], rows()
    )
