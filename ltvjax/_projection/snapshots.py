"""Low-rank factors that span the states a large system passes through.

Implicit Euler on the Gramian equation, each step solved by low-rank ADI (Lang, Saak
and Stykel, 2016). The steps are crude: only the span of the factors is used, and
that converges far faster than the factors do. This runs on the host, with SciPy.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._base.batches import together
from .._sampling.operators import Operators
from .._systems.factorisation import factorise, spectral_radius

Factor = Float[np.ndarray, "n k"]

_GOLDEN = 0.618034
WIDEST_FACTOR = 400
# A Gram matrix holds eight digits of its factor.
FINEST = 3e-8
# A moving port is sampled this often over the horizon, a batch at a time.
_PORT_SAMPLES, _BATCH = 208, 26
# The share of the horizon on each side of a pulse of `A` that is taken to be in it.
_PULSE = 1e-3
# Tall factors are worked on this many rows at a time, which stay in the cache.
_ROWS = 2048
# An `A` that strays less than this from one direction does so only by rounding.
_STRAIGHT = 1e-9
# The share of a factor's digits that go on into the next step.
_CARRIED = 0.6


class Interval(NamedTuple):
    """The system, or its dual, frozen on a stretch of time. `B` spans its ports."""

    A: Any
    E: Any
    B: Factor
    length: float

    @classmethod
    def of(
        cls,
        system: Operators,
        horizon: tuple[float, float],
        dual: bool,
        effort: float,
        rtol: float,
        other: Factor | None = None,
    ) -> "Interval":
        """Ports that are at right angles to all of the `other` Gramian are left out."""
        start, end = horizon
        A, E = system.A((start + end) / 2), system.E((start + end) / 2)
        share, B = (end - start) / (system.t1 - system.t0), np.zeros((A.shape[0], 0))
        count = _BATCH * int(np.ceil(effort * share * _PORT_SAMPLES / _BATCH))
        count = 1 if system.has_fixed_port(dual) else count
        times = start + (end - start) * (np.arange(count) + 0.5) / count
        pulses = system.pulses["C" if dual else "B"]
        times = np.append(times, pulses[(start <= pulses) & (pulses <= end)])
        for first in range(0, len(times), _BATCH):
            some = times[first : first + _BATCH]
            ports = system.C(some).mT if dual else system.B(some)
            B = truncated([B, np.hstack(ports) / count**0.5], max(0.1 * rtol, FINEST))
            if other is not None and B.shape[1] > 2 * other.shape[1]:
                B = B @ np.linalg.qr(B.T @ other)[0]
        return cls(*((A.T, E.T) if dual else (A, E)), B, end - start)

    def step(self, start: Factor, effort: float, rtol: float, turn: int = 0) -> Factor:
        """A factor of the Gramian at the end, which also spans the way there."""
        A, E = self.A - self.E / (2 * self.length), self.E
        residual = np.hstack([self.B, E @ start / np.sqrt(self.length)])
        blocks, energies, masses = [residual[:, :0]], np.zeros(len(residual)), abs(E)
        finer = max(0.1 * rtol, FINEST)
        for shift in _shifts(A, E, self.length, effort, turn * _GOLDEN % 1):
            solved = factorise(shift * E - A)(residual)
            residual -= E @ (2 * shift * solved)
            solved *= np.sqrt(2 * shift)
            blocks.append(solved)
            # Faster modes can add no more than this, so smooth ports need few shifts.
            energies += _row_energies(solved)
            left = np.sqrt(_row_energies(residual) / (2 * shift))
            if (left <= finer * (masses @ _floored(np.sqrt(energies)))).all():
                break
            # Narrowing on the way keeps a tall factor from filling the memory.
            if sum(x.shape[1] for x in blocks[1:]) > 2 * max(blocks[0].shape[1], 32):
                blocks = [truncated(blocks, finer)]
        return truncated(blocks, rtol)


def both_snapshots(
    system: Operators, effort: float, rtol: float
) -> tuple[Factor, Factor]:
    """Factors of the time integrals of the reachability and observability Gramians."""
    fixed = [system.has_fixed_port(dual) for dual in (False, True)]
    if fixed[0] == fixed[1]:
        tasks = (
            functools.partial(_snapshots, system, dual, effort, rtol)
            for dual in (False, True)
        )
        reachability, observability = together(*tasks)
        return reachability, observability
    # A port that moves has many directions, of which a fixed one's factor sees few.
    narrow = _snapshots(system, fixed[1], effort, rtol)
    wide = _snapshots(system, fixed[0], effort, rtol, narrow)
    return (narrow, wide) if fixed[0] else (wide, narrow)


def _snapshots(
    system: Operators,
    dual: bool,
    effort: float,
    rtol: float,
    other: Factor | None = None,
) -> Factor:
    """A factor of the time integral of one Gramian.

    While `A` keeps its direction, that is the Gramian of all inputs at once, and one
    step gives it. Otherwise there are more steps, the more it turns.
    """
    turns = system.turning > _STRAIGHT
    count = round(effort * min(1.7 + 20 * system.turning, 4)) if turns else 1
    edges = np.linspace(system.t0, system.t1, count + 1)
    if count > 1 and len(system.breakpoints) <= 4 * count:
        edges = np.union1d(edges, system.breakpoints)
    # A short span round each pulse of `A` is frozen at its height.
    sides = _PULSE * (system.t1 - system.t0) * np.array([[-1], [1]])
    edges = np.union1d(edges, (system.pulses["A"] + sides).clip(system.t0, system.t1))
    spans = list(zip(edges[:-1], edges[1:], strict=True))
    factor = system.start
    if dual:
        factor = (
            factorise(system.E(system.t1).T)(system.end)
            if system.end.size
            else system.end
        )

    def across(factor: Factor) -> tuple[Factor, Factor]:
        """The factor at the far end, and one of all that it passed through."""
        history = factor
        for k, span in enumerate(spans[::-1] if dual else spans):
            interval = Interval.of(system, span, dual, effort, rtol, other)
            # Each column that is carried costs a solve at every shift, and the weak
            # ones lead nowhere that the history does not span already.
            factor = truncated([factor], rtol**_CARRIED) if k else factor
            # Fewer steps get more shifts each.
            factor = interval.step(factor, effort * (1 + 0.6 / len(spans)), rtol, k)
            history = truncated([history, factor], rtol) if history.size else factor
        return factor, history

    history = across(factor)[1]
    if not (system.periodic and history.size):
        return history
    # What one period adds goes on to drive the modes that are slower than the period.
    A, E, memory = system.averaged
    A, E = (A.T, E.T) if dual else (A, E)
    added = E @ truncated([history], rtol**_CARRIED)
    lasting = Interval(A, E, added, memory).step(factor[:, :0], 1.6 * effort, rtol)
    lasting = across(lasting)[1] if turns else lasting
    # Slow modes would otherwise hide the fast ones, which may hold more energy.
    return truncated([x / np.linalg.norm(x) for x in (history, lasting)], rtol)


def _shifts(A: Any, E: Any, length: float, effort: float, offset: float) -> np.ndarray:
    """Real shifts spread geometrically over the rates, staggered between steps."""
    diagonal = np.abs(E.diagonal())
    fastest = 2 * np.abs(A.diagonal() / diagonal).max() if diagonal.all() else 0.0
    # Transport or oscillation may outrun what the diagonal shows.
    if fastest * length < 100 or abs(A - A.T).max() > np.abs(A.diagonal()).max():
        fastest = spectral_radius(factorise(E), A, steps=16)
    slowest = 0.5 / length
    spread = np.log(max(fastest / slowest, 4.0))
    count = round(effort * max(spread / np.log(5), 4))
    return slowest * np.exp(spread * (np.arange(count) + 0.1 + offset) / count)


def _row_energies(factor: Factor) -> Float[np.ndarray, " n"]:
    return np.einsum("ij,ij->i", factor, factor)


def _floored(sizes: np.ndarray) -> np.ndarray:
    return np.maximum(sizes, 1e-12 * sizes.max() + 1e-300)


def row_sizes(*blocks: Factor) -> Float[np.ndarray, " n"]:
    return _floored(np.sqrt(sum(map(_row_energies, blocks))))


def truncated(
    blocks: list[Factor], rtol: float, sizes: np.ndarray | None = None
) -> Factor:
    """The leading combinations of columns, judging each row against its own size."""
    if not np.isfinite(sizes := row_sizes(*blocks) if sizes is None else sizes).all():
        raise FloatingPointError("The snapshots overflowed.")
    n, width = len(sizes), sum(block.shape[1] for block in blocks)

    def rows(first: int, count: int = _ROWS) -> Factor:
        some = slice(first, first + count)
        return np.hstack([block[some] for block in blocks]) / sizes[some, None]

    firsts, wide = range(0, n, _ROWS), width > n
    pieces = [rows(0, n).T] if wide else map(rows, firsts)
    gram = np.asarray(sum(piece.T @ piece for piece in pieces))
    if not gram.any():
        return np.zeros((n, 0))
    values, vectors = scipy.linalg.eigh(gram, driver="evd", check_finite=False)
    rank = min(int((values > rtol**2 * values[-1]).sum()), WIDEST_FACTOR)
    values, vectors = values[: -rank - 1 : -1], vectors[:, : -rank - 1 : -1].copy()
    if wide:
        vectors = rows(0, n).T @ vectors / np.sqrt(values)
    narrow = np.empty((n, rank))
    for first in firsts:
        np.matmul(rows(first), vectors, out=narrow[first : first + _ROWS])
    narrow *= sizes[:, None]
    return narrow
