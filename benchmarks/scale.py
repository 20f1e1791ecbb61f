"""Large models and long horizons."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp

import ltvjax as ltv

from .harness import cost_of_reducing, write_table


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


def main() -> None:
    write_table(
        "scale",
        ["model", "cells", "relative error", "first call (s)", "peak (GiB)"],
        rows(),
    )
