"""The reductions that a GPU is for. It uses only names that the last release had.

`python -m benchmarks.jobs JOB [float32] [accelerator]` times one in this process, and
prints a JSON object. With `accelerator`, a CPU runs the accelerator's form.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ltvjax as ltv

from . import models, products

# A function and its argument, to be compiled; or a plain call, and `None`.
Job = tuple[Callable[..., Any], Any]


def _ours(system: Any, nodes: np.ndarray, order: int, stiffness: float) -> jax.Array:
    options: dict[str, Any] = dict(ts=nodes, stiffness=stiffness, throw=False)
    return ltv.reduce(system, order, **options).relative_error


def _single(build: Callable, order: int, cells: int, script: bool) -> Job:
    system = build()
    nodes = np.linspace(system.t0, system.t1, cells + 1)
    error = products.relative_error if script else partial(_ours, stiffness=600.0)
    return lambda system: error(system, nodes, order), system


def _batch(count: int, script: bool = False, gradient: bool = False) -> Job:
    """Systems of 16 states that ring and decay, each to order 4 on 32 cells."""
    random, n, nodes = np.random.default_rng(0), 16, np.linspace(0, 2, 33)
    draws, B, C = (random.normal(size=x) for x in [(count, 2, n, n), (n, 2), (2, n)])
    terms = (draws - draws.mT) * (2 / n) ** 0.5
    terms[:, 0] -= np.diag(np.linspace(0.3, 4, n))
    error = products.relative_error if script else partial(_ours, stiffness=30.0)

    def one(A: jax.Array) -> jax.Array:
        system = ltv.LTVSystem(lambda t: A[0] + jnp.sin(2 * t) * A[1], B, C, t0=0, t1=2)
        return error(system, nodes, 4)

    def mean(terms: jax.Array) -> jax.Array:
        return jax.vmap(one)(terms).mean()

    return jax.value_and_grad(mean) if gradient else mean, jnp.asarray(terms)


def _plain(build: Callable, order: int) -> Job:
    system = build()
    return lambda: ltv.reduce(system, order).relative_error, None


def _unstable(gradient: bool) -> Job:
    """The paper's first example, whose error is 0.002."""
    example = ltv.examples.example1()

    def error(gain: jax.Array) -> jax.Array:
        A = lambda t: gain * example.A(t)  # noqa: E731
        return ltv.reduce(ltv.LTVSystem(A, example.B, example.C, t0=0, t1=2), 1).error

    return partial(jax.grad(error) if gradient else error, jnp.ones(())), None


_WIDE = partial(ltv.examples.chain, 200)
JOBS: dict[str, Callable[[], Job]] = {
    "turbine": partial(_single, models.turbine, 12, 108, False),
    "turbine, script": partial(_single, models.turbine, 12, 108, True),
    "batch": partial(_batch, 256),
    "batch, script": partial(_batch, 256, script=True),
    "batch gradient": partial(_batch, 64, gradient=True),
    "400 states": partial(_single, _WIDE, 10, 128, False),
    "400 states, script": partial(_single, _WIDE, 10, 128, True),
    "plain, 200 states, order 4": partial(_plain, partial(ltv.examples.chain, 100), 4),
    "plain, 400 states, order 4": partial(_plain, _WIDE, 4),
    "plain, 400 states, order 10": partial(_plain, _WIDE, 10),
    "plain, unstable": partial(_unstable, False),
    "plain gradient, unstable": partial(_unstable, True),
}


def measured(name: str) -> dict[str, float]:
    """`first` is the time to compile, or that of a plain job's first call."""
    (call, argument), start = JOBS[name](), time.perf_counter()
    if argument is None:
        jax.block_until_ready(call())
    else:
        call = partial(jax.jit(call).lower(argument).compile(), argument)
    first, times = time.perf_counter() - start, []
    while len(times) < 5 and sum(times) < 8:
        start = time.perf_counter()
        value = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return dict(first=first, warm=min(times), value=float(jax.tree.leaves(value)[0]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", "float32" not in sys.argv[2:])
    if "accelerator" in sys.argv[2:]:
        jax.default_backend = lambda: "gpu"
    print(json.dumps(measured(sys.argv[1])))
