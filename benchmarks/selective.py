"""The 128 channels of a trained Mamba scan, and very long discrete systems."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ltvjax as ltv

from .harness import (
    HAVE_DATA,
    cost_of_reducing,
    seconds,
    timed,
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


def in_a_loop(scan: dict, order: int) -> list:
    """Plain calls run the same sweeps in NumPy, one channel after another."""
    method = ltv.TSIA(max_steps=SWEEPS)
    return [
        ltv.reduce(
            channel(rates, delta, scan["B"], scan["C"]), order, method=method
        ).error
        for rates, delta in zip(scan["rates"], scan["delta"].T, strict=True)
    ]


def batched(scan: dict) -> Iterator[list[str]]:
    for order in (1, 2, 4):
        found = timed(partial(jax.jit(partial(pooled_reduction, order=order)), scan), 1)
        loop = seconds(partial(in_a_loop, scan, order))[1]
        times = f"{found.warm:.2f}", f"{found.compile:.0f}", f"{loop / found.warm:.1f}"
        yield [str(order), f"{found.value:.5g}", *times]


def fixed_weights(scan: dict, states: int = 4, steps: int = 150) -> float:
    """The pooled error of a layer with its own rates, and linear maps of B and C."""
    B, C, delta = scan["B"], scan["C"], scan["delta"].T

    def squared(weights, rates, delta):
        own, into, out = weights
        small = channel(-jnp.exp(own), delta, B @ into, C @ out)
        return ltv.h2_error(channel(rates, delta, B, C), small) ** 2

    def loss(weights):
        return jax.vmap(squared)(weights, scan["rates"], delta).sum()

    spread = np.argsort(scan["rates"], axis=1)[:, :: B.shape[1] // states]
    maps = np.eye(B.shape[1])[spread].transpose(0, 2, 1)
    weights = np.log(-np.take_along_axis(scan["rates"], spread, 1)), maps, maps
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))
    memory, gradient = optimiser.init(weights), jax.jit(jax.value_and_grad(loss))
    for _ in range(steps):
        updates, memory = optimiser.update(gradient(weights)[1], memory)
        weights = optax.apply_updates(weights, updates)
    norms = jax.vmap(lambda *own: ltv.h2_norm(channel(*own, B, C)))(
        scan["rates"], delta
    )
    return float(jnp.sqrt(gradient(weights)[0]) / jnp.linalg.norm(norms))


def long_scan(steps: int) -> ltv.DiscreteSystem:
    random = np.random.default_rng(0)
    B, C = random.standard_normal((2, steps, 16))
    return channel(-np.arange(1.0, 17), random.uniform(0.01, 0.2, steps), B, C)


def lengths() -> Iterator[list[str]]:
    for steps in (10_000, 100_000):
        method = ltv.TSIA(max_steps=2)
        cost = cost_of_reducing(
            partial(long_scan, steps), False, order=4, method=method
        )
        yield [f"{steps:,}", f"{cost.warm:.1f}", f"{cost.memory:.2f}"]


def main() -> None:
    if HAVE_DATA:
        with np.load(DATA / "mamba_scan.npz") as file:
            scan = {k: file[k].astype(float) for k in ("rates", "delta", "B", "C")}
        header = ["order", "pooled error", "warm (s)", "compile (s)", "speed-up"]
        write_table("selective", header, batched(scan))
        write_table("layer", ["pooled error"], [[f"{fixed_weights(scan):.4f}"]])
    write_table("lengths", ["steps", "first call (s)", "peak (GiB)"], lengths())
