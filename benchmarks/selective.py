"""The 128 channels of a trained Mamba scan."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ltvjax as ltv

from .harness import (
    HAVE_DATA,
    write_table,
)
from .models import DATA

SWEEPS = 8


def channel(rates, delta, B, C) -> ltv.DiscreteSystem:
    decay = jnp.exp(delta[:, None] * rates)
    inputs, outputs = delta[:, None] * B, C * decay
    return ltv.DiscreteSystem(ltv.Diagonal(decay), inputs[:, :, None], outputs[:, None])


def pooled_reduction(scan: dict, order: int):
    def one(rates, delta):
        system = channel(rates, delta, scan["B"], scan["C"])
        result = ltv.reduce(system, order, method=ltv.TSIA(max_steps=SWEEPS))
        return result.error, result.norm

    errors, norms = jax.vmap(one)(scan["rates"], scan["delta"].T)
    return jnp.linalg.norm(errors) / jnp.linalg.norm(norms)


def fixed_weights(scan: dict, states: int = 4, steps: int = 150) -> list[list[float]]:
    """A layer with its own rates, and linear maps of B and C, fitted on the first half
    of the steps. Its pooled error on each half, before and after."""
    halves = [
        (scan["delta"][some].T, scan["B"][some], scan["C"][some])
        for some in np.s_[:50, 50:]
    ]

    def loss(weights, delta, B, C):
        def squares(weights, rates, delta):
            own, into, out = weights
            full, small = (
                channel(rates, delta, B, C),
                channel(-jnp.exp(own), delta, B @ into, C @ out),
            )
            return jnp.stack([ltv.h2_error(full, small), ltv.h2_norm(full)]) ** 2

        error, norm = jax.vmap(squares)(weights, scan["rates"], delta).sum(axis=0)
        return jnp.sqrt(error / norm)

    full_order = scan["rates"].shape[1]
    spread = np.argsort(scan["rates"], axis=1)[:, :: full_order // states]
    maps = np.eye(full_order)[spread].transpose(0, 2, 1)
    weights = np.log(-np.take_along_axis(scan["rates"], spread, 1)), maps, maps
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))
    memory, gradient = optimiser.init(weights), jax.jit(jax.value_and_grad(loss))
    before = [gradient(weights, *half)[0] for half in halves]
    for _ in range(steps):
        updates, memory = optimiser.update(gradient(weights, *halves[0])[1], memory)
        weights = optax.apply_updates(weights, updates)
    return [before, [gradient(weights, *half)[0] for half in halves]]


def main() -> None:
    if HAVE_DATA:
        with np.load(DATA / "mamba_scan.npz") as file:
            scan = {k: file[k].astype(float) for k in ("rates", "delta", "B", "C")}
        rows = zip(("every fourth state", "fitted"), fixed_weights(scan), strict=True)
        header = ["layer", "steps 0 to 49, fitted", "steps 50 to 99, unseen"]
        write_table(
            "layer", header, ([name, *(f"{x:.4f}" for x in row)] for name, row in rows)
        )
