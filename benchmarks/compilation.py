"""What a first call costs: against the number of cells, and on the command line."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

import ltvjax as ltv

from .harness import cost_of_reducing, seconds, write_table


def by_cells() -> Iterator[list[str]]:
    chain = ltv.examples.chain()
    for cells in (128, 512, 2048):
        ts = np.linspace(chain.t0, chain.t1, cells + 1)
        cost = cost_of_reducing(ltv.examples.chain, order=4, ts=ts)
        yield [f"{cells:,}", f"{cost.warm:.2f}", f"{cost.compile:.1f}"]


def command() -> Iterator[list[str]]:
    words = [sys.executable, "-m", "ltvjax", "reduce", "example:chain", "--order", "4"]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        run = partial(
            subprocess.run, words, env=settings, capture_output=True, check=True
        )
        yield [f"{seconds(run)[1]:.1f}" for _ in range(2)]


def main() -> None:
    write_table("compilation", ["cells", "warm (s)", "compile (s)"], by_cells())
    write_table("command", ["first run (s)", "second run (s)"], command())
