"""Timings that need a new process. It uses only names that the last release had.

`python probe.py SCENARIO` prints a JSON object, for whichever ltvjax is on the path.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ltvjax as ltv
from benchmarks import models
from benchmarks.hard_models import stiff_mixture

# No cache can have seen a program with this constant in it.
SALT = 1e-9 * np.random.default_rng().random()


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def first_and_warm(name: str, function: Callable[[], Any]) -> dict[str, float]:
    first, *warm = (seconds(function) for _ in range(4))
    return {f"{name}, first call (s)": first, f"{name}, warm (s)": min(warm)}


def calls(name: str, system: Any, order: int, **options: Any) -> dict[str, float]:
    def error() -> float:
        return float(ltv.reduce(system, order, **options).relative_error)

    return first_and_warm(name, error) | {f"{name}, error": error()}


def examples() -> dict[str, float]:
    found = {}
    for name, order in ("chain", 4), ("heat", 4), ("example1", 1), ("handover", 1):
        found |= calls(name, getattr(ltv.examples, name)(), order)
    return found


def scaled_chain(gain: Any) -> Any:
    chain = ltv.examples.chain()
    return ltv.LTVSystem(lambda t: gain * chain.A(t), chain.B, chain.C, t0=0, t1=10)


def plain_gradient() -> dict[str, float]:
    chain = ltv.examples.chain()
    rom = ltv.reduce(chain, 4).rom
    gradient = jax.grad(lambda rom: ltv.h2_error(chain, rom))
    least = jax.grad(lambda gain: ltv.reduce(scaled_chain(gain), 4).error)
    found = first_and_warm("grad of h2_error without jit", lambda: gradient(rom))
    return found | first_and_warm("grad of the least error", lambda: least(1.0))


def jitted_gradient() -> dict[str, float]:
    rom = ltv.reduce(ltv.examples.chain(), 4).rom
    gradient = jax.jit(jax.grad(lambda gain: ltv.h2_error(scaled_chain(gain), rom)))
    return first_and_warm("jit of grad of h2_error", lambda: gradient(1.0))


def plant() -> dict[str, float]:
    springs = models.springs()
    schedules = [models.wandering(seed, springs, 0.3, 1.7) for seed in range(8)]
    return calls("springs, scheduled", springs, 6, schedules=schedules)


def descent() -> dict[str, float]:
    return calls(
        "chain, descent", ltv.examples.chain(), 4, method=ltv.GradientDescent()
    )


def reduction_gradient() -> dict[str, float]:
    def error(gain):
        ts = np.linspace(0, 10, 129)
        return ltv.reduce(scaled_chain(gain), 4, ts=ts, stiffness=200.0).error

    gradient = jax.jit(jax.grad(error))
    first, warm = (seconds(lambda: gradient(1.0)) for _ in range(2))
    return {"gradient of a reduction's error, compiling (s)": first - warm}


def neural() -> dict[str, float]:
    def error(network):
        def A(t):
            return network(t).reshape(6, 6) - (2 + SALT) * jnp.eye(6)

        system = ltv.LTVSystem(A, jnp.ones(6), jnp.arange(6.0), t0=0, t1=2 + SALT)
        return ltv.reduce(system, 2, ts=np.linspace(0, 2 + SALT, 65)).error

    network = eqx.nn.MLP("scalar", 36, 16, 2, jnp.tanh, key=jax.random.key(0))
    gradient = eqx.filter_jit(eqx.filter_grad(error))
    first, warm = (seconds(lambda: gradient(network)) for _ in range(2))
    return {"gradient with a neural A(t), compiling (s)": first - warm}


SCENARIOS = {
    "examples": examples,
    "stiff": lambda: calls("stiff mixture", stiff_mixture(), 4),
    "turbine": lambda: calls("turbine", models.turbine(), 12),
    "plain gradient": plain_gradient,
    "reduction's gradient": reduction_gradient,
    "neural": neural,
    "jitted gradient": jitted_gradient,
    "descent": descent,
    "plant": plant,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(SCENARIOS[sys.argv[1]]()))
