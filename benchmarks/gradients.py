"""The cost and accuracy of gradients."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import ltvjax as ltv

from .harness import timed, write_table


def poor_model(system: ltv.LTVSystem) -> ltv.LTVSystem:
    random, ts = np.random.default_rng(0), np.linspace(system.t0, system.t1, 4)
    shapes = (2, 2), (2, system.num_inputs), (system.num_outputs, 2)
    A, B, C = (0.5 * random.standard_normal((4, *shape)) for shape in shapes)
    tables = (ltv.Sampled(ts, values) for values in (A - np.eye(2), B, C))
    return ltv.LTVSystem(*tables, t0=system.t0, t1=system.t1)


def costs() -> Iterator[list[str]]:
    for name in ("example1", "heat", "chain", "handover"):
        system = getattr(ltv.examples, name)()
        rom = poor_model(system)
        gap = ltv.check_gradients(system, rom).max_relative_error
        error = partial(ltv.h2_error, system)
        value, both = (
            timed(partial(jax.jit(function), rom), 7)
            for function in (error, jax.value_and_grad(error))
        )
        times = f"{1e3 * value.warm:.1f}", f"{both.warm / value.warm:.1f}"
        yield [name, f"{gap:.0e}", *times, f"{both.compile:.0f}"]


def main() -> None:
    header = [
        "theorem against autodiff",
        "value (ms)",
        "with gradient (×)",
        "compile (s)",
    ]
    write_table("gradients", ["model", *header], costs())
