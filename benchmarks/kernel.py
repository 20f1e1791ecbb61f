"""The reduction's kernel on a CPU: its depth, and its times beside a script's."""

import json
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np

import ltvjax as ltv

from .harness import HAVE_DATA, write_table
from .programs import factorisations_in_series
from .release import RELEASE, ROOT, python, released


def run(
    job: str, *options: str, platforms: str = "cpu", package: Path = ROOT
) -> dict[str, float]:
    """One of `jobs`, in a new process."""
    settings = dict(JAX_PLATFORMS=platforms, OPENBLAS_NUM_THREADS="1")
    settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return json.loads(
        python(package, "-m", "benchmarks.jobs", job, *options, **settings)
    )


def depth(cells: int, backend: str) -> int:
    def reduced(system: ltv.LTVSystem) -> ltv.Reduction:
        return ltv.reduce(system, 4, ts=np.linspace(0, 10, cells + 1), stiffness=200.0)

    with patch.object(jax, "default_backend", lambda: backend):
        program = jax.jit(reduced).trace(ltv.examples.chain()).jaxpr.jaxpr
    return factorisations_in_series(program, "cuda")


def _row(job: str, baseline: str, ours: dict, theirs: dict) -> list[str]:
    times = (f"{ours[k]:.3g} ({ours[k] / theirs[k]:.2f})" for k in ("first", "warm"))
    return [job, baseline, *times]


def compiled() -> Iterator[list[str]]:
    for job in ["turbine"] * HAVE_DATA + ["batch"]:
        yield _row(job, "the script", run(job), run(f"{job}, script"))
    with released() as release:
        before = run("batch gradient", package=release)
    yield _row("batch gradient", RELEASE, run("batch gradient"), before)


def plain() -> Iterator[list[str]]:
    script = dict.fromkeys(("first", "warm"), run("400 states, script")["warm"])
    narrow, wide = (run(f"plain, {n} states, order 4") for n in (200, 400))
    yield _row("chain of 400 states, order 4", "200 states", wide, narrow)
    yield _row("the same", "the script's run", wide, script)
    wide = run("plain, 400 states, order 10")
    yield _row("the same at order 10", "the script's run", wide, script)
    value, slope = run("plain, unstable"), run("plain gradient, unstable")
    yield _row("`grad` of the error of `example1`", "its value", slope, value)


def main() -> None:
    rows = (
        [f"{cells:,}", *(f"{depth(cells, x):,}" for x in ("cpu", "gpu"))]
        for cells in (128, 2048)
    )
    write_table("depth", ["cells", "the CPU's form", "the accelerator's form"], rows)
    write_table("compiled", ["job", "baseline", "compile (s)", "run (s)"], compiled())
    write_table("wide", ["job", "baseline", "first call (s)", "later (s)"], plain())
