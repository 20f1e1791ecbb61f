"""Periodic models, channels and controllers, each judged by SciPy alone."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.io
import scipy.linalg
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import ltvjax as ltv

from . import lasting, models
from .harness import HAVE_DATA, best_time, seconds, write_table

ROTOR_SPEED = 0.792


def _splines(system: Any, t1: float, count: int = 2401) -> list[CubicSpline]:
    ts = np.linspace(system.t0, t1, count)
    return [CubicSpline(ts, jax.vmap(getattr(system, name))(ts)) for name in "ABC"]


def _across(matrices: Any, t1: float, P: np.ndarray, transition: bool = False) -> tuple:
    """`∫ tr(C P Cᵀ)`, and the last `P` and `Φ`, by DOP853."""
    n = len(P)

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        (A, B, C), (P, *M) = matrices(t), y[1:].reshape(-1, n, n)
        AP = A @ P
        return np.concatenate(
            [
                [np.vdot(C @ P, C)],
                *map(np.ravel, [AP + AP.T + B @ B.T, *(A @ x for x in M)]),
            ]
        )

    first = np.append(0, [P, np.eye(n)] if transition else P)
    last = solve_ivp(slope, (0, t1), first, "DOP853", [t1], rtol=1e-8, atol=1e-11).y[
        :, 0
    ]
    return last[0], *last[1:].reshape(-1, n, n)


def periodic_error(system: Any, rom: Any) -> float:
    full, reduced = (_splines(x, rom.t1) for x in (system, rom))

    def joint(t: float) -> tuple:
        (A, B, C), (Ar, Br, Cr) = ([f(t) for f in each] for each in (full, reduced))
        return scipy.linalg.block_diag(A, Ar), np.r_[B, Br], np.c_[C, -Cr]

    n = system.order + rom.order
    _, P, M = _across(joint, rom.t1, np.zeros((n, n)), transition=True)
    for _ in range(14):
        P, M = P + M @ P @ M.T, M @ M
    return (_across(joint, rom.t1, P)[0] / rom.t1) ** 0.5


def periodic_rows() -> Iterator[list[Any]]:
    cases, unit = [("half a turn", lasting.half_turn(), 1)], None
    if HAVE_DATA:
        turbine = models.turbine()
        unit = best_time(lambda: ltv.reduce(turbine, 12))
        cases += [
            ("one revolution", lasting.one_revolution(turbine), r) for r in (8, 12, 16)
        ]
    for name, system, order in cases:
        result, spent = seconds(lambda s=system, r=order: ltv.reduce(s, r))
        gap = abs(result.error / periodic_error(system, result.rom) - 1)
        largest = abs(ltv.floquet_multipliers(result.rom)[0])
        figures = (
            f"{result.relative_error:.4f}",
            f"{gap:.0e}",
            f"{largest:.4f}",
            result.periods,
        )
        yield [name, order, *figures, f"{spent / unit:.1f}" if unit else ""]


def windy_turbine(names: str = "ABC") -> ltv.LPVSystem:
    """On 20 features of wind and angle, with two revolutions as its period."""
    file = scipy.io.loadmat(models.DATA / "turbine_winds.mat", squeeze_me=True)
    grid = [np.moveaxis(file[name], (2, 3), (0, 1)) for name in names]
    period = dict(t0=0, t1=4 * np.pi / ROTOR_SPEED, periodic=True)
    axes = file["wind"], file["azimuth"]
    return ltv.lpv_from_grid(
        axes, *grid, signals=20, periods=[None, 2 * np.pi], **period
    )[0]


def gust(plant: Any, mean: float, seed: int, size: float = 1.0) -> ltv.Sampled:
    ts = np.linspace(0, plant.t1, 97)
    turn, phases = (
        ROTOR_SPEED * ts,
        np.random.default_rng(seed).uniform(0, 2 * np.pi, 3),
    )
    swing = 1.5 * np.sin(turn / 2 + phases[0]) + np.sin(turn + phases[1])
    return ltv.Sampled(ts, plant.features(mean + size * swing, turn + phases[2]))


def fitted_winds(plant: Any) -> list[ltv.Sampled]:
    means = np.linspace(14.5, 21.5, 8)
    return [gust(plant, x, k, 1 - k % 2) for k, x in enumerate(means)]


def scheduled_row() -> list[str]:
    fitted = fitted_winds(plant := windy_turbine())
    unseen = [gust(plant, x, 100 + k) for k, x in enumerate((15.3, 17, 19.2, 20.7))]
    steady = [gust(plant, x, 7, 0) for x in range(14, 23)]
    result, spent = seconds(
        lambda: ltv.reduce(plant, 16, schedules=fitted, validation=unseen + steady[::4])
    )
    largest = max(abs(ltv.floquet_multipliers(result.rom.along(p))[0]) for p in steady)
    errors = result.relative_error, result.validation_error, largest
    return [*(f"{x:.4f}" for x in errors), f"{spent:.0f}"]


def channel_rows() -> Iterator[list[str]]:
    turbine, equal = (
        models.turbine(),
        dict(input_weights="equal", output_weights="equal"),
    )
    to_si = np.diag([1, 57.3, 57.3, 1]), np.diag([0.105, 0.0175, 1e6, 1e8])
    si = ltv.series(ltv.series(to_si[0], turbine), to_si[1])
    for name, system, weights in (
        ("the file's", turbine, {}),
        ("SI", si, {}),
        ("the file's", turbine, equal),
        ("SI", si, equal),
    ):
        result = ltv.reduce(system, 12, **weights)
        worst = result.channel_errors.max()
        yield [
            name,
            "equal" if weights else "none",
            f"{result.relative_error:.3g}",
            f"{worst:.4g}",
        ]


def lqg_cost(plant: Any, model: Any) -> float:
    """From both noises to `y` and `u`, with the controller of `model` round `plant`."""
    gains = (
        ltv.lqr(model, lambda t: model.C(t).T @ model.C(t), 1.0),
        ltv.kalman(model, 1.0, 1.0),
    )
    knots = (np.unique(gain.ts, return_index=True) for gain in gains)
    K, L = (
        CubicSpline(ts, x.values[at]) for x, (ts, at) in zip(gains, knots, strict=True)
    )
    full, own = (_splines(x, plant.t1, 6001) for x in (plant, model))

    def loop(t: float) -> tuple:
        (A, B, C), (Ar, Br, Cr), k, ell = (
            [f(t) for f in full],
            [f(t) for f in own],
            K(t),
            L(t),
        )
        closed = np.block([[A, -B @ k], [ell @ C, Ar - Br @ k - ell @ Cr]])
        return closed, scipy.linalg.block_diag(B, ell), scipy.linalg.block_diag(C, k)

    n = plant.order + model.order
    return _across(loop, plant.t1, np.zeros((n, n)))[0] ** 0.5


def controller_rows() -> Iterator[list[Any]]:
    rocket = lasting.launcher()
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((16, 16)))[0]
    ports = turn.T @ rocket.B(0.0), rocket.C(0.0) @ turn
    turned = ltv.LTVSystem(
        lambda t: turn.T @ rocket.A(t) @ turn, *ports, t0=0, t1=rocket.t1
    )
    best = lqg_cost(rocket, rocket)
    for name, system in ("modal", rocket), ("turned", turned):
        for order in 4, 8:
            rom = ltv.reduce(system, order, closed_loop=True).rom
            yield [name, order, f"{best:.3f}", f"{lqg_cost(rocket, rom) / best:.4f}"]


def main() -> None:
    header = ["system", "order", "relative error", "gap to SciPy", "largest multiplier"]
    write_table("periodic", [*header, "periods", "time (×)"], periodic_rows())
    header = ["coordinates", "order", "cost of the full design", "the model's (×)"]
    write_table("controller", header, controller_rows())
    if HAVE_DATA:
        write_table(
            "channels",
            ["units", "weights", "relative error", "worst channel"],
            channel_rows(),
        )
        header = ["fitted", "unseen", "largest multiplier", "time (s)"]
        write_table("lasting", header, [scheduled_row()])
