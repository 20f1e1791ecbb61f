"""Models that repeat, grow or ring."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import ltvjax as ltv

from .models import DATA


def kinked(
    depth: float = 0.5, periods: int | None = None, marked: bool = False
) -> ltv.LTVSystem:
    """Zhou and Hagiwara's example (2002): periodic, or on so many `periods`.

    The kinks of `B` may be `marked` as breakpoints.
    """

    def A(t: Any) -> Any:
        way = jnp.array([jnp.sin(2 * t), jnp.cos(2 * t)])
        return jnp.array([[-1, 2], [-2, -1]]) - jnp.outer(way, way)

    def B(t: Any) -> Any:
        return jnp.array([0, 1 - 2 * depth * jnp.maximum(jnp.sin(2 * t), 0)])

    end = np.pi * (periods or 1)
    kinks = np.arange(np.pi / 2, end - 1, np.pi / 2) if marked else ()
    return ltv.LTVSystem(
        A, B, [1, 1], t0=0, t1=end, periodic=periods is None, breakpoints=kinks
    )


def half_turn() -> ltv.LTVSystem:
    """Rates of 1 and 20, on axes that turn by half a circle in a period."""

    def A(t: Any) -> Any:
        fast = jnp.array([-jnp.sin(t), jnp.cos(t)])
        return jnp.array([[-1, -1], [1, -1]]) - 19 * jnp.outer(fast, fast)

    return ltv.LTVSystem(A, np.eye(2), np.eye(2), t0=0, t1=np.pi, periodic=True)


def one_revolution(turbine: Any) -> ltv.LTVSystem:
    ts = np.asarray(turbine.A.ts[:13])
    tables = (ltv.Sampled(ts, getattr(turbine, name).values[:13]) for name in "ABC")
    return ltv.LTVSystem(*tables, t0=0, t1=ts[-1], periodic=True)


def launcher(t1: float = 60.0) -> ltv.LTVSystem:
    """A made-up rocket, unstable in pitch: a body, six bending modes and a gimbal."""
    rates = np.array([12.0, 28, 47, 70, 98, 130])
    sensed = np.array([1, 0.15, -0.2, 0.2, 0.15, -0.2, 0.15, 0])

    def A(t: Any) -> Any:
        own = (1 + t / 300) * rates
        air = 0.3 + 2 * jnp.exp(-(((t - 35) / 15) ** 2))
        springs = jnp.diag(jnp.r_[air, -(own**2), -900])
        springs = springs.at[:7, 7].set(jnp.r_[4 + t / 30, 8, -7, 6, -5, 4, -3])
        dampers = jnp.diag(jnp.r_[0, -0.02 * own, -42])
        return jnp.block([[np.zeros((8, 8)), np.eye(8)], [springs, dampers]])

    return ltv.LTVSystem(
        A, 900 * np.eye(16)[15], np.kron(np.eye(2), sensed), t0=0, t1=t1
    )


def run_up(modes: int = 22, t1: float = 1.0) -> ltv.LTVSystem:
    """The compressor's rotor as it speeds up, on its lowest undamped modes."""
    file = np.load(DATA / "compressor_rotor.npz")
    K = file["stiffness"]
    D = file["damping"] + file["speeds"][:, None, None] * file["gyroscopic"]
    squares, V = scipy.linalg.eigh(
        (K[4] + K[4].T) / 2, file["mass"], subset_by_index=(0, modes - 1)
    )
    rates, A = squares**0.5, np.zeros((len(K), 2 * modes, 2 * modes))
    A[:, :modes, modes:] = np.diag(rates)
    A[:, modes:] = -np.concatenate([V.T @ K @ V / rates, V.T @ D @ V], axis=2)
    B, C = (
        np.kron([[0], [1]], V.T @ file["forces"]),
        np.kron([1, 0], file["probes"] @ V / rates),
    )
    return ltv.LTVSystem(ltv.Sampled(np.linspace(0, t1, len(K)), A), B, C, t0=0, t1=t1)


def one_speed() -> ltv.LTVSystem:
    """The rotor with all its modes, held at the fifth of its eight speeds."""
    rotor = run_up(224, 0.1)
    return ltv.LTVSystem(rotor.A.values[4], rotor.B, rotor.C, t0=0, t1=rotor.t1)
