"""An LQG controller for the sprayed rail, designed small and closed round it whole."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import ltvjax as ltv

from . import models
from .harness import HAVE_DATA, seconds, write_table

# The weight of the input, and the intensity of the sensor noise, over the squared gain.
PRICE = 1e-2


def lqg(model: ltv.LTVSystem, ts: np.ndarray, price: float) -> ltv.LTVSystem:
    def Q(t):
        return model.C(t).T @ model.C(t)

    K, L = ltv.lqr(model, Q, price, ts=ts), ltv.kalman(model, 1.0, price, ts=ts)
    A = jax.vmap(lambda t: model.A(t) - model.B(t) @ K(t) - L(t) @ model.C(t))(ts)
    return ltv.LTVSystem(ltv.Sampled(ts, A), L, K, t0=model.t0, t1=model.t1)


def designed(plant: ltv.LTVSystem, order: int, price: float) -> ltv.LTVSystem:
    result = ltv.reduce(plant, order)
    return lqg(result.rom, np.asarray(result.ts), price)


def explicit(plant: ltv.LTVSystem, ts: np.ndarray) -> ltv.LTVSystem:
    inverse = np.linalg.inv(plant.E(0.0).todense())
    A = np.array([inverse @ plant.A(t).todense() for t in ts])
    B = np.array([inverse @ plant.B(t) for t in ts])
    return ltv.LTVSystem(
        ltv.Sampled(ts, A), ltv.Sampled(ts, B), plant.C, t0=plant.t0, t1=plant.t1
    )


def cost(plant: ltv.LTVSystem, controller: ltv.LTVSystem, price: float) -> float:
    """The LQG cost: the squared norm from both noises to `y` and the weighted `u`."""
    m, p, root = plant.num_inputs, plant.num_outputs, price**0.5
    top, bottom = np.eye(p + m)[:p], np.eye(p + m)[p:]
    # Side by side, the two map [u, y measured] to [y, -u]. The loop swaps those.
    both = ltv.series(ltv.series(np.eye(m, m + p), plant), top.T) + ltv.series(
        ltv.series(np.eye(p, m + p, m), controller), root * bottom.T
    )
    loop = ltv.feedback(both, np.vstack([bottom / root, -top]))
    noises = np.diag([1.0] * m + [root] * p)
    return (
        float(
            ltv.h2_norm(
                ltv.series(noises, loop), ts=np.linspace(plant.t0, plant.t1, 65)
            )
        )
        ** 2
    )


def costs(plant: ltv.LTVSystem, price: float) -> Iterator[list[str]]:
    ts = np.linspace(plant.t0, plant.t1, 129)
    full = explicit(plant, ts)
    best = cost(full, lqg(full, ts, price), price)
    yield ["no control", f"{ltv.h2_norm(plant) ** 2 / best:.4f}"]
    for order in (2, 4, 8):
        found = cost(full, designed(plant, order, price), price)
        yield [f"order {order}", f"{found / best:.4f}"]


def main() -> None:
    if HAVE_DATA:
        plant = models.sprayed_rail(109)
        price = PRICE * float(ltv.l2_gain(plant).gain) ** 2
        write_table(
            "controller", ["design", "cost over full order's"], costs(plant, price)
        )
        time = seconds(partial(designed, models.sprayed_rail(1357), 8, price))[1]
        write_table("design", ["first call (s)"], [[f"{time:.1f}"]])
