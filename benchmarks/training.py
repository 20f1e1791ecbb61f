"""The turbine's reduced model trained under `jit`, and the turbine itself tuned."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import ltvjax as ltv

from . import models
from .harness import HAVE_DATA, best_time, seconds, write_table
from .loss import coarse_model


def descend(
    loss: Callable, point: Any, rate: float, steps: int, transform: Callable
) -> tuple[Any, list[float]]:
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @transform
    def step(point, memory):
        value, gradient = jax.value_and_grad(loss)(point)
        updates, memory = optimiser.update(gradient, memory)
        return optax.apply_updates(point, updates), memory, value

    memory, values = optimiser.init(point), []
    for _ in range(steps):
        point, memory, value = step(point, memory)
        values.append(float(value))
    return point, values


def trained(turbine: ltv.LTVSystem, steps: int = 200) -> tuple:
    """From balanced truncation on 36 cells. Changes are in units of each entry."""
    rom = coarse_model(turbine, 12)
    loss, sizes = (
        ltv.H2Loss(turbine, rom),
        jax.tree.map(lambda x: np.abs(x).mean(0), rom),
    )

    def changed(changes):
        return jax.tree.map(lambda x, s, y: x + s * y, rom, sizes, changes)

    nothing = jax.tree.map(np.zeros_like, rom)
    last, values = descend(lambda x: loss(changed(x)), nothing, 1e-3, steps, jax.jit)
    return values, lambda: ltv.h2_error(turbine, changed(last))


def tuned(turbine: ltv.LTVSystem, steps: int = 10) -> tuple:
    """The design parameter is a damping that is added to every state."""

    def loss(damping):
        A = ltv.Sampled(
            turbine.A.ts, turbine.A.values - damping * np.eye(turbine.order)
        )
        damped = ltv.LTVSystem(A, turbine.B, turbine.C, t0=turbine.t0, t1=turbine.t1)
        return ltv.reduce(damped, 8).error + damping**2

    return descend(loss, 0.0, 0.02, steps, lambda step: step)[1], None


def row(job: Callable, turbine: ltv.LTVSystem, reduction: float) -> list[str]:
    (values, judge), spent = seconds(lambda: job(turbine))
    gap = f"{abs(values[-1] / judge() - 1):.0e}" if judge else ""
    figures = len(values), f"{spent:.0f}", f"{spent / reduction:.1f}"
    return [*figures, f"{values[0]:.4g}", f"{values[-1]:.4g}", gap]


def main() -> None:
    if HAVE_DATA:
        turbine = models.turbine()
        reduction = best_time(lambda: ltv.reduce(turbine, 12))
        jobs = {
            "order 12, on `H2Loss`": trained,
            "a damping, on `reduce(..., 8).error`": tuned,
        }
        header = ["trained", "steps", "in all (s)", "in plain reductions", "first loss"]
        rows = ([name, *row(job, turbine, reduction)] for name, job in jobs.items())
        write_table("training", [*header, "last", "gap to `h2_error`"], rows)
