"""The reduced turbine at run time: in a closed loop, and in a filter's own step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import ltvjax as ltv

from .harness import HAVE_DATA, best_time, seconds, write_table
from .sign_off import ROTOR_SPEED, fitted_winds, windy_turbine

TIMES, CALLS = np.linspace(0, 600, 2401), 1000


def _terms(plant: Any) -> np.ndarray:
    """`[A, B; C, D]` for each signal."""
    each = zip(plant.A, plant.B, plant.C, plant.D, strict=True)
    return np.array([np.block([[A, B], [C, D]]) for A, B, C, D in each])


def _by_scipy(plant: Any, rom: Any, tables: list[ltv.Sampled]) -> Callable:
    """The loop from its parts, with no matrix formed: the quickest that we found."""
    p, u, K, L = (CubicSpline(x.ts, x.values) for x in tables)
    n, r = plant.order, rom.order
    full, small = (_terms(x).reshape(-1, x.order + 4) for x in (plant, rom))

    def both(t: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, pitch = np.r_[1, p(t)], -np.eye(4)[2] * (K(t) @ state[n:])
        return (
            weights @ (full @ np.r_[state[:n], u(t) + pitch]).reshape(-1, n + 4),
            weights @ (small @ np.r_[state[n:], pitch]).reshape(-1, r + 4),
        )

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        true, guess = both(t, state)
        return np.r_[true[:n], guess[:r] + L(t) @ (true[n:] - guess[r:])[:2]]

    def outputs(rtol: float, method: str = "RK45") -> np.ndarray:
        limits = dict(t_eval=TIMES, rtol=rtol, atol=rtol / 1000)
        run = solve_ivp(slope, TIMES[[0, -1]], np.zeros(n + r), method, **limits)
        return np.array([both(*x)[0][n:] for x in zip(TIMES, run.y.T, strict=True)])

    return outputs


def loop_row(plant: Any, rom: Any) -> list[str]:
    random, rates = np.random.default_rng(0), np.geomspace(0.01, 1.0, 24)[:, None]
    waves = np.sin(rates * TIMES + random.uniform(0, 7, rates.shape))
    swings = (0.1 / rates**0.35 * waves).sum(axis=0)
    weather = ltv.Sampled(TIMES, rom.features(18 + swings, ROTOR_SPEED * TIMES))
    inputs = ltv.Sampled(
        TIMES, np.c_[swings, 0 * TIMES, 0 * TIMES, np.sin(0.6 * TIMES)]
    )
    full, small = (x.along(weather, t1=600) for x in (plant, rom))
    speed, W = rom.at(rom.features(18, 0))[2][0], np.diag([1.0, 0, 0, 1])
    Q, ports = np.outer(speed, speed), dict(controls=[2], measurements=[0, 1])
    controller, design = seconds(lambda: ltv.lqg(small, Q, 0.1, W, 1e-3, **ports))
    # These two outputs have no feedthrough, so the gains are the plain ones.
    gains = ltv.lqr(small[:, 2], Q, 0.1), ltv.kalman(small[:2, :], W, 1e-3)
    by_scipy = _by_scipy(plant, rom, [weather, inputs, *gains])
    right = by_scipy(1e-12, "DOP853")

    def gap(outputs: Any) -> float:
        return np.abs(outputs - right).max() / np.abs(right).max()

    ours, spent = seconds(
        lambda: ltv.simulate(ltv.feedback(full, controller), inputs, TIMES)
    )
    # Its error is about in proportion to its tolerance.
    rtol = 1e-6 * gap(ours) / gap(by_scipy(1e-6))
    theirs, baseline = seconds(lambda: by_scipy(rtol))
    spread = ours[:, 0].std() / ltv.simulate(full, inputs, TIMES)[:, 0].std()
    figures = (
        f"{design:.0f}",
        f"{spread:.2f}",
        f"{baseline:.1f}",
        f"{spent / baseline:.1f}",
    )
    return [*figures, f"{gap(theirs):.0e}", f"{gap(ours):.0e}"]


def step_row(plant: Any) -> list[str]:
    n, terms = plant.order, _terms(plant)

    def step(matrices: Any, z: Any, P: Any, y: Any, solve: Callable) -> tuple:
        A, B, C, _ = matrices
        L = solve(C @ P @ C.T + np.eye(4), C @ P @ A.T).T
        return A @ z + L @ (y - C @ z), (A - L @ C) @ P @ A.T + B @ B.T

    def by_hand(p: np.ndarray, *rest: Any) -> tuple:
        whole = np.tensordot(np.r_[1, p], terms, 1)
        held = expm(0.1 * np.r_[whole[:n], np.zeros((4, n + 4))])
        return step(
            (held[:n, :n], held[:n, n:], whole[n:, :n], 0), *rest, np.linalg.solve
        )

    ours = jax.jit(lambda p, *rest: step(plant.at(p, dt=0.1), *rest, jnp.linalg.solve))
    given = np.asarray(plant.features(17.0, 1.0)), np.ones(n), np.eye(n), np.ones(4)
    np.testing.assert_allclose(ours(*given)[0], by_hand(*given)[0], 1e-6, 1e-9)

    def milliseconds(function: Callable) -> float:
        def many() -> list:
            return [jax.block_until_ready(function(*given)) for _ in range(CALLS // n)]

        return 1000 * best_time(many) / (CALLS // n)

    baseline, spent = milliseconds(by_hand), milliseconds(ours)
    return [str(n), f"{baseline:.2f}", f"{spent:.2f}", f"{spent / baseline:.2f}"]


def main() -> None:
    if not HAVE_DATA:
        return
    plant = windy_turbine("ABCD")
    rom = ltv.reduce(plant, 16, schedules=fitted_winds(plant)).rom
    header = ["`lqg` (s)", "spread of the speed (×)", "SciPy (s)", "`simulate` (×)"]
    write_table("loop", [*header, "its gap", "our gap"], [loop_row(plant, rom)])
    header = [
        "states",
        "with SciPy's `expm` (ms)",
        "with `at`, under `jit` (ms)",
        "(×)",
    ]
    write_table("filter", header, map(step_row, (rom, plant)))
