"""Seeded systems of many kinds, each judged by an integrator that shares no numerics.

`python -m benchmarks.campaign 200` runs the first 200 and prints those that miss.
"""

import sys
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import ltvjax as ltv

from . import radau
from .harness import write_table

KINDS = (
    "unstable",
    "ringing",
    "stiff",
    "far from normal",
    "non-minimal",
    "badly scaled",
    "decoupled",
    "gated",
    "jumping",
    "with E",
)
# The allowed gap to the judge, the allowed excess over the long run, and the relative
# error below which the manual promises only an order of magnitude.
TRUE, OPTIMAL, FLOOR = 2e-3, 1e-2, 1e-5


def draw(seed: int) -> tuple[dict, int]:
    """The keywords of a system on [0, 1], in NumPy, and an order."""
    random, kind = np.random.default_rng([12, seed]), KINDS[seed % len(KINDS)]
    n, (m, p) = 2 * random.integers(2, 5), random.integers(1, 3, 2)
    G, swing, turn = random.standard_normal((3, n, n))
    turn, rate = np.linalg.qr(turn)[0], random.uniform(2, 9)
    B, C = random.standard_normal((2, n, m)), random.standard_normal((2, p, n))
    A, scale, gate, E, jump = 3 * G - 6 * np.eye(n), np.ones(n), None, None, None
    if kind == "unstable":
        A = 2 * G + 2 * np.eye(n)
    elif kind == "ringing":
        modes = np.diag(10 ** random.uniform(1, 2.2, n // 2))
        A = turn @ (np.kron(modes, [[-0.01, 1], [-1, -0.01]])) @ turn.T
    elif kind == "stiff":
        speeds = np.logspace(0, random.uniform(3, 5), n)
        A, B = -(turn * speeds) @ turn.T, (turn * speeds**0.3) @ B
    elif kind == "far from normal":
        A, swing = (
            25 * np.triu(G, 1) - np.diag(random.uniform(2, 12, n)),
            np.triu(swing),
        )
    elif kind == "non-minimal":
        reached = (np.arange(n) < n - 2)[:, None]
        A, swing = (turn @ (x * (reached | ~reached.T)) @ turn.T for x in (A, swing))
        B = turn @ (B * reached)
    elif kind == "badly scaled":
        scale = 10 ** random.uniform(-6, 6, n)
    elif kind == "decoupled":
        own = np.arange(n)[:, None] % 2 == np.arange(2)
        A, swing = np.diag(-(10 ** random.uniform(0, 1.7, n))), np.diag(np.diag(swing))
        B, C = (
            own * random.standard_normal((2, n, 2)),
            own.T * random.standard_normal((2, 2, n)),
        )
    elif kind == "gated":
        gate = np.sort(random.uniform(0.1, 0.9, 2))
    elif kind == "jumping":
        jump = random.uniform(0.2, 0.8)
    else:
        E = lambda t: np.eye(n) + 0.4 * np.sin(3 * t) * turn  # noqa: E731

    def open_(t: float) -> float:
        return 1.0 if gate is None else min(max(8 * (t - gate[0]), 0), 1) ** 2

    def shut(t: float) -> float:
        return 1.0 if gate is None else min(max(8 * (gate[1] + 0.3 - t), 0), 1) ** 2

    def state_matrix(t: float) -> np.ndarray:
        own = A.T if jump is not None and t >= jump else A
        return scale[:, None] * (own + np.sin(rate * t) * swing) / scale

    parts = dict(
        A=state_matrix,
        B=lambda t: scale[:, None] * (B[0] + 0.5 * np.cos(rate * t) * B[1]) * open_(t),
        C=lambda t: (C[0] + 0.5 * t * C[1]) / scale * shut(t),
        E=E,
    )
    return parts | dict(t0=0.0, t1=1.0), int(random.integers(1, n // 2 + 1))


def long_run(
    system: ltv.LTVSystem, result: ltv.Reduction, seed: int, starts: int = 3
) -> float:
    """The least error of long runs from balanced truncation and from random models."""
    random, method = np.random.default_rng(seed), ltv.TSIA(max_steps=150)
    order, errors = result.rom.order, [result.error]
    # A default run that stopped by itself is the long run already.
    if len(result.history.error) > ltv.TSIA().max_steps:
        errors.append(ltv.reduce(system, order, method=method, throw=False).error)
    for _ in range(starts):
        A = random.standard_normal((order, order)) * 10 ** random.uniform(0, 1.5)
        B, C = (
            random.standard_normal((order, k))
            for k in (system.num_inputs, system.num_outputs)
        )
        start = ltv.LTVSystem(
            A - A.T - 10 ** random.uniform(0, 2) * np.eye(order), B, C.T, t0=0, t1=1
        )
        errors.append(
            ltv.reduce(system, initial=start, method=method, throw=False).error
        )
    return float(np.min(errors))


class Verdict(NamedTuple):
    seed: int
    seconds: float
    relative_error: float
    flagged: bool
    gap: float
    bound: float
    excess: float

    @property
    def misses(self) -> dict[str, bool]:
        judged = self.relative_error > FLOOR
        return {
            "NaN": not np.isfinite([self.relative_error, self.bound]).all(),
            "wrong in silence": judged and not self.flagged and not self.gap <= TRUE,
            "bound above error": self.bound > 1,
            "over 1 % worse": judged and self.excess > OPTIMAL,
            "flagged": self.flagged,
        }


# BLAS threads gain nothing at these sizes, and spin against those of other workers.
@threadpool_limits.wrap(limits=1)
def judge(seed: int, starts: int = 3) -> Verdict:
    jax.config.update("jax_enable_x64", True)
    parts, order = draw(seed)
    system, start = ltv.LTVSystem(**parts), time.perf_counter()
    result = ltv.reduce(system, order, throw=False)
    seconds, error = time.perf_counter() - start, float(result.error)
    # The judge's trace formula can round the error of an exact model to zero.
    true = radau.h2_error(parts, result.rom) or float(np.finfo(float).tiny)
    judged = starts and result.relative_error > FLOOR
    best = long_run(system, result, seed, starts) if judged else error
    figures = abs(error / true - 1), float(result.lower_bound) / true, error / best - 1
    flagged = bool(result.result != ltv.RESULTS.successful)
    return Verdict(seed, seconds, float(result.relative_error), flagged, *figures)


def verdicts(seeds: range) -> list[Verdict]:
    found = []
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for verdict in pool.map(judge, seeds, timeout=60 * len(seeds)):
            found.append(verdict)
            if any(verdict.misses.values()):
                print(KINDS[verdict.seed % len(KINDS)], verdict, flush=True)
    return found


def rows(found: list[Verdict]) -> list[list[str]]:
    groups = defaultdict(list)
    for verdict in found:
        groups[KINDS[verdict.seed % len(KINDS)]].append(verdict)
    return [
        [
            kind,
            str(len(group)),
            *map(str, np.sum([list(each.misses.values()) for each in group], axis=0)),
            f"{max(x.gap for x in group if x.relative_error > FLOOR):.0e}",
            f"{max(x.excess for x in group if x.relative_error > FLOOR):.1%}",
            f"{max(each.seconds for each in group):.1f}",
        ]
        for kind, group in (groups | {"all": found}).items()
    ]


def main() -> None:
    found = verdicts(range(1000))
    header = [
        "kind",
        "systems",
        *found[0].misses,
        "largest gap",
        "largest excess",
        "slowest (s)",
    ]
    write_table("campaign", header, rows(found))


if __name__ == "__main__":
    print(*map(" | ".join, rows(verdicts(range(int(sys.argv[1]))))), sep="\n")
