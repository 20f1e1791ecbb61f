"""Large models and long horizons."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np

import ltvjax as ltv

from .harness import cost_of_reducing, timed, write_table


def shaken_chain(length: float) -> ltv.LTVSystem:
    """The chain with masses that swing, so that all horizons are alike."""
    chain = ltv.examples.chain()

    def A(t: jnp.ndarray) -> jnp.ndarray:
        return chain.A(5 - 5 * jnp.cos(0.3 * t))

    return ltv.LTVSystem(A, chain.B(0.0), chain.C, t0=0, t1=length)


def rows() -> Iterator[list[str]]:
    cases = {
        f"heat({n:,})": partial(ltv.examples.heat, n) for n in (10**3, 10**4, 10**5)
    }
    cases |= {f"shaken chain on [0, {T}]": partial(shaken_chain, T) for T in (10, 100)}
    for name, build in cases.items():
        cost = cost_of_reducing(build, warm=False, order=4)
        figures = f"{cost.error:.3e}", f"{cost.warm:.2f}", f"{cost.memory:.2f}"
        yield [name, str(cost.cells), *figures]


def simulation() -> Iterator[list[str]]:
    rod, ts = ltv.examples.heat(10_000), np.linspace(0, 1, 201)
    full, reduced = (
        timed(partial(ltv.simulate, system, np.ones(1), ts)).warm
        for system in (rod, ltv.reduce(rod, 4).rom)
    )
    yield [f"{full:.2f}", f"{reduced:.3f}", f"{full / reduced:.0f}"]


def main() -> None:
    write_table(
        "scale",
        ["model", "cells", "relative error", "first call (s)", "peak (GiB)"],
        rows(),
    )
    write_table("simulation", ["full (s)", "order 4 (s)", "speed-up"], simulation())
