"""`H2Loss` beside a loss written by hand, and on large and on float32 models."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import ltvjax as ltv

from . import models
from .collocation import collocation_loss
from .gradients import moving_rod
from .harness import HAVE_DATA, best_time, write_table


class Job(NamedTuple):
    """The error of `build(point)`. A batch has a list of full models."""

    full: Any
    build: Callable[[Any], ltv.LTVSystem]
    point: Any
    cells: int


def coarse_model(system: ltv.LTVSystem, order: int) -> ltv.LTVSystem:
    ts, method = np.linspace(system.t0, system.t1, 37), ltv.BalancedTruncation()
    return ltv.reduce(system, order, method=method, ts=ts, throw=False).rom


def turbine() -> Job:
    full = models.turbine()
    return Job(full, lambda rom: rom, coarse_model(full, 12), 108)


def neural() -> Job:
    first, *keys = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP("scalar", 16, 32, 2, jnp.tanh, key=first)
    weights, rest = eqx.partition(network, eqx.is_array)
    fixed = np.kron(np.diag([1.0, 2]), [[0, 1], [-1, 0]]) - np.eye(4) / 5

    def build(point: tuple) -> ltv.LTVSystem:
        own = eqx.combine(point[0], rest)
        return ltv.LTVSystem(
            lambda t: fixed + own(t / 5 - 1).reshape(4, 4), *point[1:], t0=0, t1=10
        )

    ports = (
        0.3 * jax.random.normal(k, x)
        for k, x in zip(keys, [(4, 2), (2, 4)], strict=True)
    )
    return Job(ltv.examples.chain(), build, (weights, *ports), 64)


def batch() -> Job:
    random = np.random.default_rng(0)
    draws, B, C = (random.normal(size=x) for x in [(32, 2, 8, 8), (8, 2), (2, 8)])
    terms = (draws - draws.mT) / 2
    terms[:, 0] -= np.diag(np.linspace(0.3, 4, 8))

    def build(A: jax.Array) -> ltv.LTVSystem:
        n = A.shape[-1]
        return ltv.LTVSystem(
            lambda t: A[0] + jnp.sin(2 * t) * A[1], B[:n], C[:, :n], t0=0, t1=2
        )

    return Job(
        [build(jnp.asarray(x)) for x in terms],
        build,
        jnp.asarray(terms[..., :3, :3]),
        16,
    )


def _stacked(trees: list) -> Any:
    return jax.tree.map(lambda *each: jnp.stack(each), *trees)


def _doubted(loss: ltv.H2Loss) -> ltv.H2Loss:
    """One that measures every model on its finer grid too."""
    return eqx.tree_at(lambda x: x._trust.gap, loss, replace_fn=lambda x: x + np.inf)


def _step(job: Job, kind: str) -> tuple[Callable, tuple]:
    """A function for `jit` that gives the value and the gradient, and its arguments."""
    full, build, point, cells = job
    makers = {
        "ours": lambda full: ltv.H2Loss(full, build(point)),
        "by hand": lambda full: collocation_loss(full, cells),
        "h2_error": lambda full: lambda rom: ltv.h2_error(full, rom),
    }
    if kind == "doubted":
        makers[kind] = lambda full: _doubted(makers["ours"](full))
    if not isinstance(full, list):
        loss = makers[kind](full)
        return jax.value_and_grad(lambda x: loss(build(x))), (point,)
    if is_ours := kind in ("ours", "doubted"):
        grid = dict(ts=np.linspace(0, 2, cells + 1), stiffness=14.0)
        full = [
            ltv.H2Loss(x, build(y), **grid) for x, y in zip(full, point, strict=True)
        ]
        full = list(map(_doubted, full)) if kind == "doubted" else full

    def member(own: Any, point: Any) -> tuple:
        loss = own if is_ours else makers[kind](own)
        return jax.value_and_grad(lambda x: loss(build(x)))(point)

    return jax.vmap(member), (_stacked(full), point)


def _costs(job: Job, kind: str) -> tuple[Any, float, float]:
    """The result, the least CPU time to compile, and the median one to run."""
    function, arguments = _step(job, kind)
    compiling, running = [], []
    for _ in range(3):
        jax.clear_caches()
        start = time.process_time()
        program = jax.jit(function).lower(*arguments).compile()
        compiling.append(time.process_time() - start)
    for _ in range(20):
        start = time.process_time()
        found = jax.block_until_ready(program(*arguments))
        running.append(time.process_time() - start)
    return found, min(compiling), float(np.median(running))


def _true(job: Job) -> Any:
    """From plain calls of `h2_error`, for a batch on its first four members."""
    if not isinstance(job.full, list):
        return _step(job, "h2_error")[0](job.point)
    each = (job._replace(full=job.full[k], point=job.point[k]) for k in range(4))
    return _stacked(list(map(_true, each)))


def _gap(found: Any, true: Any) -> str:
    ours, theirs = (ravel_pytree(x)[0] for x in (found, true))
    return (
        f"{np.linalg.norm(ours[: len(theirs)] - theirs) / np.linalg.norm(theirs):.0e}"
    )


def beside_a_script() -> Iterator[list[str]]:
    jobs = {"the turbine, order 12": turbine} if HAVE_DATA else {}
    for name, make in (
        jobs | {"a neural `A(t)`": neural, "a batch of 32": batch}
    ).items():
        job = make()
        (_, *theirs), (found, *ours) = (_costs(job, x) for x in ("by hand", "ours"))
        ratios = (f"{a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
        yield [
            name,
            f"{theirs[0]:.1f}",
            f"{theirs[1]:.4f}",
            *ratios,
            f"{_costs(job, 'doubted')[2] / theirs[1]:.2f}",
            *map(_gap, found, _true(job)),
        ]


def on_large_models() -> Iterator[list[str]]:
    heat = ltv.examples.heat(200)
    for name, full in (
        ("heat(200)", heat),
        ("sparse rod of 20,000 states", moving_rod(1.0)),
    ):
        rom = ltv.reduce(full, 4, method=ltv.BalancedTruncation()).rom
        plain, start = (
            best_time(lambda f=full, r=rom: ltv.h2_error(f, r)),
            time.perf_counter(),
        )
        loss = ltv.H2Loss(full, rom)
        building, step = time.perf_counter() - start, jax.jit(jax.value_and_grad(loss))
        gap = abs(step(rom)[0] / ltv.h2_error(full, rom) - 1)
        pace = best_time(lambda s=step, r=rom: s(r), 10)
        yield [
            name,
            f"{plain:.2f}",
            f"{building / plain:.1f}",
            f"{pace:.3f}",
            f"{pace / plain:.3f}",
            f"{gap:.0e}",
        ]


def in_single_precision() -> list[str]:
    """The turbine against itself, with its outputs larger by 1e-4."""
    with jax.enable_x64(False):
        full = models.turbine()
        rom = eqx.tree_at(lambda x: x.C.values, full, full.C.values * (1 + 1e-4))
        loss = ltv.H2Loss(full, rom)
        found = float(loss(rom) / loss.norm)
    return ["1e-04", f"{found:.3e}", f"{abs(found / 1e-4 - 1):.1%}"]


def main() -> None:
    header = [
        "job",
        "by hand: compile (s)",
        "run (s)",
        "`H2Loss`: compile (×)",
        "run (×)",
        "on both grids (×)",
    ]
    write_table("loss", [*header, "gap in value", "in gradient"], beside_a_script())
    header = [
        "full model",
        "plain `h2_error` (s)",
        "building the loss (×)",
        "a step (s)",
    ]
    write_table("large-loss", [*header, "a step (×)", "gap"], on_large_models())
    if HAVE_DATA:
        header = ["true relative error", "`H2Loss` in float32", "off by"]
        write_table("float32-loss", header, [in_single_precision()])
