"""The real models, read from a data folder that is not part of the repository.

The folder is `$LTVJAX_DATA`, or `../shared/data` beside the checkout. Its contents
are described in docs/benchmarks.md.
"""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.io

import ltvjax as ltv

DATA = Path(
    os.environ.get("LTVJAX_DATA", Path(__file__).parents[2] / "shared" / "data")
)


_SPRAY = 7.0164
_RAIL_OUTPUTS = (
    {3: -1, 21: -1, 59: 3},
    {1: -1, 2: -1, 62: 2},
    {42: -1, 50: 1},
    {46: -1, 54: 1},
    {8: -1, 15: -1, 91: 2},
    {9: -1, 14: -1, 33: -1, 82: 3},
)


def turbine() -> ltv.LTVSystem:
    return ltv.load(DATA / "turbine.mat")


def slicot(name: str, length: float) -> ltv.LTVSystem:
    return ltv.load(DATA / "slicot" / f"{name}.mat", horizon=(0.0, length))


def sprayed_rail(n: int) -> ltv.LTVSystem:
    """The Oberwolfach steel profile, cooled by a spray that travels round it."""
    parts = scipy.io.loadmat(DATA / "rail" / f"parts_{n}.mat")
    capacity, length = 7620 * 654, 4500.0

    def spray(t: jnp.ndarray) -> jnp.ndarray:
        return _SPRAY * (
            1 + 9 * jnp.exp(-(((t / length - np.arange(1, 8) / 8) / 0.1) ** 2))
        )

    terms = [26.4 * parts["S"], *(parts[f"M_GAMMA_{k}"] for k in range(7))]
    A = ltv.Affine(
        [-term / capacity for term in terms], lambda t: jnp.append(1.0, spray(t))
    )
    B = np.vstack([parts[f"B_{k}"] for k in range(7)]).T / capacity
    C = np.zeros((len(_RAIL_OUTPUTS), n))
    for row, gains in zip(C, _RAIL_OUTPUTS, strict=True):
        row[list(gains)] = list(gains.values())
    return ltv.LTVSystem(A, lambda t: B * spray(t), C, E=parts["M"], t0=0.0, t1=length)


def springs(masses: int = 12) -> "ltv.LPVSystem":
    """A chain whose three sections stiffen and soften, each with its own signal."""
    one, none = np.eye(masses), np.zeros((masses, masses))
    strains = np.split(one - np.eye(masses, k=-1), 3)
    stiffnesses = [strain.T @ strain for strain in strains]
    fixed = np.block([[none, one], [none, -0.4 * sum(stiffnesses) - 0.05 * one]])
    terms = [np.block([[none, none], [-25 * K, none]]) for K in stiffnesses]
    states = np.eye(2 * masses)
    B, C = states[:, [-1, masses + 2]], states[[masses - 1, masses // 2]]
    return ltv.LPVSystem([fixed, *terms], [B], [C], t0=0, t1=10)


def rail_plant(n: int) -> "ltv.LPVSystem":
    """The rail, with the strengths of its seven sprays as the signals."""
    rail = sprayed_rail(n)
    fixed, *sprays = rail.A.terms
    inputs = rail.B(0.0) / rail.A.weights(0.0)[1:] * _SPRAY
    B = [0 * inputs, *(inputs * unit for unit in np.eye(7))]
    A = [fixed, *(_SPRAY * term for term in sprays)]
    return ltv.LPVSystem(A, B, rail.C(0.0), E=rail.E(0.0), t0=0, t1=rail.t1)


def wandering(seed: int, plant: "ltv.LPVSystem", low: float, high: float):
    """A smooth random schedule between `low` and `high`."""
    random, shape = np.random.default_rng([7, seed]), (plant.num_signals, 4)
    sizes, phases = 0.7 * random.normal(size=shape), random.uniform(0, 2 * np.pi, shape)
    rates = np.pi * np.arange(1, 5) / plant.t1

    def schedule(t):
        swing = jnp.tanh(jnp.sum(sizes * jnp.sin(rates * t + phases), axis=1))
        return (low + high) / 2 + (high - low) / 2 * swing

    return schedule
