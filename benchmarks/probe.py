"""Timings that need a new process. It uses only names that the first release had.

`python probe.py SCENARIO` prints a JSON object, for whichever ltvjax is on the path.
"""

import json
import resource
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
from benchmarks.hard_models import river, stiff_mixture
from benchmarks.programs import compilations

# No cache can have seen a program with this constant in it.
SALT = 1e-9 * np.random.default_rng().random()


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def chain(masses: int = 10, loss: float = 0.05, shape: Callable = jnp.abs) -> Any:
    """Masses on springs, which grow lighter. Each call makes a new function."""
    one = np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
    pulled = np.block([[0 * one, 0 * one], [30 * springs, 0.3 * springs]])

    def A(t):
        return np.eye(2 * masses, k=masses) + pulled / (1 - (loss + SALT) * shape(t))

    B, C = np.eye(2 * masses)[[-1, masses - 1]]
    return ltv.LTVSystem(A, B, C, t0=0.0, t1=10.0 + SALT)


def edits() -> dict[str, float]:
    with compilations() as lines:
        found = {"first call, 20 states (s)": seconds(lambda: ltv.reduce(chain(), 4))}
    found |= {"its programs": len(lines), "their lines of HLO": sum(lines)}
    changes = {
        "a new constant (s)": lambda: ltv.reduce(chain(loss=0.04), 4),
        "a new formula (s)": lambda: ltv.reduce(chain(shape=jnp.log1p), 4),
        "order 6 for 4 (s)": lambda: ltv.reduce(chain(), 6),
        "22 states for 20 (s)": lambda: ltv.reduce(chain(11), 4),
    }
    return found | {name: seconds(change) for name, change in changes.items()}


def calls(name: str, system: Any, order: int) -> dict[str, float]:
    first, *warm = (seconds(lambda: ltv.reduce(system, order)) for _ in range(3))
    return {f"{name}, first call (s)": first, f"{name}, warm (s)": min(warm)}


def first_call(name: str, system: Any, **options: Any) -> dict[str, float]:
    start = time.perf_counter()
    error = float(ltv.reduce(system, **options).relative_error)
    taken = time.perf_counter() - start
    return {f"{name}, first call (s)": taken, f"{name}, relative error": error}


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


def memory() -> dict[str, float]:
    peaks = []
    for k in range(200):
        ltv.reduce(chain(loss=0.04 + 1e-4 * k), 4)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return {f"after {count} edits": peaks[count - 1] for count in (20, 100, 200)}


SCENARIOS = {
    "edits": edits,
    "chain": lambda: calls("chain(50)", ltv.examples.chain(50), 4),
    "heat": lambda: calls("heat(200)", ltv.examples.heat(200), 4),
    "stiff": lambda: calls("stiff mixture", stiff_mixture(), 4),
    "turbine": lambda: calls("turbine", models.turbine(), 12),
    "rail": lambda: first_call("rail", models.sprayed_rail(5177), rtol=1e-2),
    "river": lambda: first_call("river", river(), order=4),
    "neural": neural,
    "memory": memory,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(SCENARIOS[sys.argv[1]]()))
