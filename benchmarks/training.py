"""The turbine's reduced model trained under `jit`, and the turbine itself tuned."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import ltvjax as ltv

from . import models
from .harness import HAVE_DATA, write_table


def descend(
    loss: Callable, point: Any, rate: float, steps: int, transform: Callable
) -> list[str]:
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @transform
    def step(point, memory):
        value, gradient = jax.value_and_grad(loss)(point)
        updates, memory = optimiser.update(gradient, memory)
        return optax.apply_updates(point, updates), memory, value

    memory, values, clock = optimiser.init(point), [], [time.perf_counter()]
    for _ in range(steps):
        point, memory, value = step(point, memory)
        values.append(float(value))
        clock.append(time.perf_counter())
    pace = (steps - 1) / (clock[-1] - clock[1])
    return [
        str(steps),
        f"{clock[1] - clock[0]:.0f}",
        f"{pace:.2f}",
        f"{values[0]:.4g}",
        f"{values[-1]:.4g}",
    ]


def trained(turbine: ltv.LTVSystem, steps: int = 200) -> list[str]:
    """From balanced truncation on 36 cells. Changes are in units of each entry."""
    ts = np.linspace(turbine.t0, turbine.t1, 37)
    rom = ltv.reduce(
        turbine, 12, method=ltv.BalancedTruncation(), ts=ts, throw=False
    ).rom
    sizes = jax.tree.map(lambda x: np.abs(x).mean(axis=0), rom)

    def loss(changes):
        return ltv.h2_error(
            turbine, jax.tree.map(lambda x, s, y: x + s * y, rom, sizes, changes)
        )

    nothing = jax.tree.map(np.zeros_like, rom)
    return descend(loss, nothing, 1e-3, steps, jax.jit)


def tuned(turbine: ltv.LTVSystem, steps: int = 10) -> list[str]:
    """The design parameter is a damping that is added to every state."""

    def loss(damping):
        A = ltv.Sampled(
            turbine.A.ts, turbine.A.values - damping * np.eye(turbine.order)
        )
        damped = ltv.LTVSystem(A, turbine.B, turbine.C, t0=turbine.t0, t1=turbine.t1)
        return ltv.reduce(damped, 8).error + damping**2

    return descend(loss, 0.0, 0.02, steps, lambda step: step)


def main() -> None:
    if HAVE_DATA:
        turbine = models.turbine()
        jobs = {
            "order 12, on `h2_error`": trained,
            "a damping, on `reduce(..., 8).error`": tuned,
        }
        header = [
            "trained",
            "steps",
            "to the first (s)",
            "steps a second",
            "first loss",
            "last",
        ]
        write_table(
            "training", header, ([name, *job(turbine)] for name, job in jobs.items())
        )
