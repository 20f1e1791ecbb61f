"""Timing, isolation, and writing tables into the docs."""

import multiprocessing
import os
import platform
import re
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

import ltvjax as ltv

from .models import DATA

DOCS = Path(__file__).parents[1] / "docs"
HAVE_DATA = DATA.is_dir()


class Timing(NamedTuple):
    value: Any
    warm: float
    compile: float


def seconds(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    value = jax.block_until_ready(function())
    return value, time.perf_counter() - start


def best_time(function: Callable[[], Any], repeats: int = 3) -> float:
    """The least time of several calls, or of one if that takes long."""
    first = seconds(function)[1]
    others = [seconds(function)[1] for _ in range(repeats - 1 if first < 3 else 0)]
    return min([first, *others])


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best warm time, and how much longer the first call took.

    A call that runs for over a minute is made only once, and split by JAX's own timers.
    """
    compiling = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith(("backend_compile_duration", "mlir_module_duration")):
            compiling.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    value, cold = seconds(function)
    jax.monitoring.unregister_event_duration_listener(listen)
    if cold - sum(compiling) > 60:
        return Timing(value, cold - sum(compiling), sum(compiling))
    warm = best_time(function, repeats)
    return Timing(value, warm, max(cold - warm, 0.0))


class Cost(NamedTuple):
    order: int
    cells: int
    error: float
    warm: float
    compile: float
    memory: float
    gap: float | None


def _cost(
    build: Callable[[], Any], options: dict[str, Any], warm: bool, judge: Any
) -> Cost:
    system = build()
    reduce = partial(ltv.reduce, system, **options)
    result, *times = timed(reduce) if warm else (*seconds(reduce), 0.0)
    peak = peak_gibibytes()
    error = float(result.relative_error)
    gap = judge and abs(float(result.error) / judge(result.rom) - 1)
    return Cost(result.rom.order, len(result.ts) // 3, error, *times, peak, gap)


def _resident(unit: int) -> int:
    # On Linux, getrusage would count the parent's peak too.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def cost_of_reducing(
    build: Callable[[], Any], warm: bool = True, judge: Any = None, **options: Any
) -> Cost:
    """In a new process, with nothing compiled and a peak memory of its own.

    Without `warm`, only the first call is made, and its whole time stands as `warm`.
    A `judge` gives the true error of a reduced model.
    """
    return in_new_process(_cost, build, options, warm, judge)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """With nothing compiled or traced, in float64."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _fresh) as pool:
        return pool.submit(function, *arguments).result()


def _fresh() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def peak_gibibytes() -> float:
    unit = 1 if platform.system() == "Darwin" else 1024
    statistics = jax.local_devices()[0].memory_stats() or {}
    return (statistics.get("peak_bytes_in_use") or _resident(unit)) / 2**30


def write_table(
    name: str,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    page: str = "benchmarks",
) -> None:
    """Print a table, and put it between the page's `<!-- name -->` comments."""
    lines = print_table(header, rows)
    device = (
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}"
    )
    text = "\n".join([*lines, "", f"Measured on: {device}, JAX {jax.__version__}."])
    path, mark = DOCS / f"{page}.md", f"<!-- {name} -->"
    before, _, after = path.read_text().split(mark)
    path.write_text(f"{before}{mark}\n\n{text}\n\n{mark}{after}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    return [_line(header), _line(["---"] * len(header)), *map(_line, rows)]


def _line(row: Sequence[Any]) -> str:
    print(line := "| " + " | ".join(map(str, row)) + " |", flush=True)
    return line
