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

SHORT_HORIZONS = {"building": 1.0, "CDplayer": 0.05, "iss": 1.0, "beam": 1.0}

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
        return 7.0164 * (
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
