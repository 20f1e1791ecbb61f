"""What a file ten times as large costs to read."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import ltvjax as ltv

from .harness import best_time, write_table


def reading(path: Path, states: int, times: int) -> np.ndarray:
    """The file's size, and the time and traced peak memory of loading it."""
    values = np.random.default_rng(0).standard_normal((times, states, states))
    ltv.save(path, ltv.DiscreteSystem(values, values[:, :, :1], values[:, :1]))
    time = best_time(partial(ltv.load, path))
    tracemalloc.start()
    ltv.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([path.stat().st_size, time, peak])


def rows(folder: Path) -> Iterator[list[str]]:
    for suffix in (".csv", ".mat", ".npz"):
        path = folder / f"model{suffix}"
        small = reading(path, 40, 40)
        for name, shape in {"more times": (40, 400), "more states": (129, 40)}.items():
            yield [suffix, name, *(f"{x:.1f}" for x in reading(path, *shape) / small)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = ["format", "grown by", "size (×)", "time (×)", "memory (×)"]
        write_table("files", header, rows(Path(folder)))
