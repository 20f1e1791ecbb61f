"""What a training loop pays: gradients, sequential steps, and evaluating a model."""

from collections.abc import Iterator
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import ltvjax as ltv

from .harness import timed, write_table
from .programs import sequential_steps


def gradient_cost() -> Iterator[list[str]]:
    ts = np.linspace(0, 10, 129)

    def error(system):
        return ltv.reduce(system, 4, ts=ts, stiffness=200.0).error

    chain = ltv.examples.chain()

    def loss(gain):
        return error(
            ltv.LTVSystem(lambda t: gain * chain.A(t), chain.B, chain.C, t0=0, t1=10)
        )

    value, both = (
        timed(partial(jax.jit(f), 1.0), 5) for f in (loss, jax.value_and_grad(loss))
    )
    yield [
        f"{value.warm:.3f}",
        f"{both.warm / value.warm:.2f}",
        f"{value.compile:.0f}",
        f"{both.compile:.0f}",
    ]


def steps_on_cuda(cells: int) -> int:
    rom = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=2)
    ts = np.linspace(0, 2, cells + 1)
    error = partial(ltv.h2_error, ltv.examples.example1(), ts=ts, stiffness=8.0)
    return sequential_steps(jax.make_jaxpr(error)(rom).jaxpr, "cuda")


def own_solve(system: ltv.LTVSystem) -> float:
    """The warm time of a user's own diffrax solve, of 2,000 steps."""

    @jax.jit
    def solve(system):
        field = diffrax.ODETerm(lambda t, x, _: system.A(t) @ x + system.B(t)[:, 0])
        start = jnp.zeros(system.order)
        return diffrax.diffeqsolve(field, diffrax.Tsit5(), 0, 10, 0.005, start).ys

    return timed(partial(solve, system), 7).warm


def main() -> None:
    header = ["value (s)", "with gradient (×)", "compile (s)", "with gradient (s)"]
    write_table("training", header, gradient_cost())
    cells = 64, 512, 4096
    write_table("depth", [f"{k:,} cells" for k in cells], [map(steps_on_cuda, cells)])
    chain = ltv.examples.chain()
    full, reduced = own_solve(chain), own_solve(ltv.reduce(chain, 4).rom)
    write_table(
        "evaluation",
        ["full (ms)", "order 4 (×)"],
        [[f"{1e3 * full:.1f}", f"{reduced / full:.2f}"]],
    )
