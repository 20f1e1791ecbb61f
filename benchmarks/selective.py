"""The 128 channels of a trained Mamba layer."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ltvjax as ltv

from .harness import (
    HAVE_DATA,
    timed,
    write_table,
)
from .models import DATA
from .reference import layer_error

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


def keyword_layer() -> tuple[ltv.SelectiveLayer, list, list]:
    """The layer, and what steers it through four voices and through four others."""
    w = {k: x.astype(float) for k, x in np.load(DATA / "mamba_keywords.npz").items()}
    tokens = w["spoken"].reshape(80, 100, 40) @ w["linear_in_weight"].T
    raw = (tokens + w["linear_in_bias"]) @ w["mamba_in_proj_weight"][:128].T
    padded = np.pad(raw, ((0, 0), (3, 0), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, 4, axis=1)
    mixed = (windows * w["mamba_conv1d_weight"]).sum(-1) + w["mamba_conv1d_bias"]
    chosen = np.asarray(jax.nn.silu(mixed)) @ w["mamba_x_proj_weight"].T
    raw = chosen[..., :4] @ w["mamba_dt_proj_weight"].T + w["mamba_dt_proj_bias"]
    steering = np.logaddexp(0, raw), chosen[..., 4:20], chosen[..., 20:]
    sequences = list(zip(*steering, strict=True))
    return ltv.SelectiveLayer(-np.exp(w["mamba_A_log"])), sequences[:40], sequences[40:]


def overlaps(first: tuple, second: tuple) -> jax.Array:
    """The script: `Σ X ∘ c crᵀ`, for two channels' decays, inputs and outputs."""

    def step(X: jax.Array, now: list) -> tuple:
        a, b, c = (jnp.outer(*pair) for pair in now)
        return a * X + b, jnp.sum(c * (a * X + b))

    pairs = list(zip(first, second, strict=True))
    nothing = jnp.zeros((first[0].shape[1], second[0].shape[1]))
    return jax.lax.scan(step, nothing, pairs)[1].sum()


def _steps(rates: Any, delta: Any, B: Any, C: Any) -> tuple:
    return jnp.exp(delta[:, None] * rates), delta[:, None] * B, C


def best_subset(layer: Any, fitted: list, order: int) -> ltv.SelectiveLayer:
    """Of all there are, from the errors without each state and each pair."""
    n = layer.order

    def squared(states: list[int]) -> float:
        alone = ltv.SelectiveLayer(layer.rates[:, states], *[np.eye(n)[:, states]] * 2)
        return float(ltv.h2_norm(alone, schedules=fitted)) ** 2

    sums = np.zeros((n, n))
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        sums[i, j] = sums[j, i] = squared([i, j])
    own = sums.diagonal() / 4
    inner = (sums - own - own[:, None]) / 2
    subsets = np.array(list(itertools.combinations(range(n), order)))
    left = 1 - np.eye(n)[subsets].sum(axis=1)
    kept = subsets[((left @ inner) * left).sum(axis=1).argmin()]
    return ltv.SelectiveLayer(layer.rates[:, kept], *[np.eye(n)[:, kept]] * 2)


def by_adam(layer: Any, start: Any, fitted: list) -> ltv.SelectiveLayer:
    """300 steps from the best subset, on four sequences each."""

    def loss(weights: tuple, delta: Any, B: Any, C: Any) -> jax.Array:
        def of_channel(rates: Any, own: Any, delta: Any) -> jax.Array:
            small = _steps(-jnp.exp(own), delta, B @ weights[1], C @ weights[2])
            full = _steps(rates, delta, B, C)
            return overlaps(small, small) - 2 * overlaps(full, small)

        return jax.vmap(of_channel)(layer.rates, weights[0], delta.T).sum()

    @jax.jit
    def step(weights: tuple, memory: Any, *batch: Any) -> tuple:
        slopes = jax.grad(lambda w: jax.vmap(loss, (None, 0, 0, 0))(w, *batch).sum())
        updates, memory = adam.update(slopes(weights), memory)
        return optax.apply_updates(weights, updates), memory

    adam, random = (
        optax.adam(optax.cosine_decay_schedule(0.03, 300)),
        np.random.default_rng(0),
    )
    weights = jnp.log(-start.rates), start.input_map, start.output_map
    memory, stacks = adam.init(weights), list(map(np.stack, zip(*fitted, strict=True)))
    for _ in range(300):
        some = random.choice(len(fitted), 4, replace=False)
        weights, memory = step(weights, memory, *(x[some] for x in stacks))
    return ltv.SelectiveLayer(-np.exp(weights[0]), *weights[1:])


def _cpu_seconds(function: Callable, *arguments: Any, **options: Any) -> tuple:
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def layer_rows() -> Iterator[list[str]]:
    layer, fitted, unseen = keyword_layer()
    for order in 4, 8:
        pruned = best_subset(layer, fitted, order)
        trained, baseline = _cpu_seconds(by_adam, layer, pruned, fitted)
        result, spent = _cpu_seconds(
            ltv.reduce, layer, order, schedules=fitted, validation=unseen
        )
        errors = [layer_error(layer, x, unseen) for x in (pruned, trained, result.rom)]
        gap = abs(result.validation_error / errors[-1] - 1)
        times = f"{baseline:.0f}", f"{spent / baseline:.2f}"
        yield [str(order), *(f"{x:.3f}" for x in errors), f"{gap:.0e}", *times]


def gradient_row() -> list[str]:
    """The mean squared error of 2,048 channels, in their model's rates."""
    layer, fitted, _ = keyword_layer()
    delta = np.concatenate([x[0].T for x in fitted[:16]])
    rates, (_, B, C) = np.tile(layer.rates, (16, 1)), fitted[0]

    def ours(own: Any, rates: Any, delta: Any) -> jax.Array:
        layers = (ltv.SelectiveLayer(x[None]) for x in (rates, own))
        pair = (x.along((delta[:, None], B, C)) for x in layers)
        return jax.vmap(ltv.h2_error)(*pair)[0] ** 2

    def by_hand(own: Any, rates: Any, delta: Any) -> jax.Array:
        full, small = (_steps(x, delta, B, C) for x in (rates, own))
        return overlaps(full, full) - 2 * overlaps(full, small) + overlaps(small, small)

    def cost(error: Callable) -> Any:
        mean = jax.jit(jax.value_and_grad(lambda *x: jax.vmap(error)(*x).mean()))
        return timed(lambda: mean(1.2 * rates, rates, delta))

    script, found = cost(by_hand), cost(ours)
    np.testing.assert_allclose(found.value[0], script.value[0], 1e-9)
    ratios = found.compile / script.compile, found.warm / script.warm
    return [
        f"{script.compile:.1f}",
        f"{script.warm:.2f}",
        *(f"{x:.2f}" for x in ratios),
    ]


def main() -> None:
    if HAVE_DATA:
        header = ["order", "best subset", "the script", "`reduce`", "gap to NumPy"]
        write_table("layer", [*header, "the script (s)", "`reduce` (×)"], layer_rows())
        header = ["the script: compile (s)", "run (s)", "ours: compile (×)", "run (×)"]
        write_table("diagonal", header, [gradient_row()])
