"""The accelerator's form on the real turbine, and a GPU's times beside the CPU's."""

from collections.abc import Iterator

import jax

from .harness import HAVE_DATA, write_table
from .kernel import run

_ON_GPU = "cuda,cpu"


def times() -> Iterator[list[str]]:
    jobs = ["batch", "batch gradient", "400 states", "plain, 400 states, order 10"]
    for job in ["turbine"] * HAVE_DATA + jobs:
        cpu, gpu = run(job), run(job, platforms=_ON_GPU)
        has_script = "gradient" not in job and "plain" not in job
        script = has_script and run(f"{job}, script", platforms=_ON_GPU)
        single = run(job, "float32", platforms=_ON_GPU)
        yield [
            job,
            *(f"{x:.3g}" for x in (cpu["warm"], gpu["first"], gpu["warm"])),
            f"{cpu['warm'] / gpu['warm']:.1f}",
            f"{gpu['warm'] / script['warm']:.2f}" if script else "",
            f"{single['warm']:.3g}",
            f"{gpu['value']:.4g} / {single['value']:.4g}",
        ]


def main() -> None:
    has_gpu = jax.default_backend() == "gpu"
    if HAVE_DATA:
        found = run("turbine", "accelerator", platforms=_ON_GPU if has_gpu else "cpu")
        row = [
            "turbine, 12",
            "a GPU" if has_gpu else "the CPU",
            f"{found['value']:.5f}",
        ]
        write_table("form", ["model, order", "run on", "relative error"], [row])
    if not has_gpu:
        print("JAX finds no GPU, so the table of times is left as it is.")
        return
    header = ["job", "CPU (s)", "GPU: compile (s)", "run (s)", "faster (×)"]
    more = ["over the script (×)", "float32 (s)", "error in float64 / float32"]
    write_table("gpu", [*header, *more], times())
