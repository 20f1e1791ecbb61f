"""Low-rank factors that span the states a large system passes through.

Implicit Euler on the Gramian equation, each step solved by low-rank ADI (Lang, Saak
and Stykel, 2016). The steps are crude: only the span of the factors is used, and
that converges far faster than the factors do. This runs on the host, with SciPy.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._systems.factorisation import factorise

_GOLDEN = 0.618034
_WIDEST_FACTOR = 400


class Interval(NamedTuple):
    """The system frozen on a stretch of time. `B` stacks samples of the input."""

    A: Any
    E: Any
    B: np.ndarray
    length: float


def snapshots(
    intervals: Iterable[Interval],
    start: np.ndarray,
    effort: float,
    rtol: float,
) -> np.ndarray:
    """A factor of the time integral of the Gramian that begins as `start`."""
    factor, history = start, start
    sizes = np.zeros(len(start))
    for k, (A, E, B, length) in enumerate(intervals):
        A = A - E / (2 * length)
        residual = np.hstack([B, E @ factor / np.sqrt(length)])
        blocks = []
        for shift in _shifts(A, E, length, effort, offset=k * _GOLDEN % 1):
            solved = factorise(shift * E - A)(residual)
            blocks.append(np.sqrt(2 * shift) * solved)
            residual = residual - 2 * shift * (E @ solved)
        factor = np.hstack(blocks)
        sizes = np.maximum(sizes, np.sqrt(np.einsum("ij,ij->i", factor, factor)))
        factor = truncated(factor, rtol, sizes)
        history = np.hstack([history, factor])
        if history.shape[1] > _WIDEST_FACTOR:
            history = truncated(history, rtol, sizes)
    return history


def _shifts(A: Any, E: Any, length: float, effort: float, offset: float) -> np.ndarray:
    """Real shifts spread geometrically over the rates, staggered between steps."""
    diagonal = np.abs(E.diagonal())
    if (
        diagonal.all()
        and (fastest := np.abs(A.diagonal() / diagonal).max()) * length > 50
    ):
        fastest *= 2
    else:
        fastest = _spectral_radius(A, E)
    slowest = 0.5 / length
    spread = np.log(max(fastest / slowest, 4.0))
    count = round(effort * max(spread / np.log(5), 4))
    return slowest * np.exp(spread * (np.arange(count) + 0.1 + offset) / count)


def _spectral_radius(A: Any, E: Any, steps: int = 16) -> float:
    solve = factorise(E)
    vector, growth = np.random.default_rng(0).standard_normal(A.shape[0]), []
    for _ in range(steps):
        vector = solve(A @ vector)
        growth.append(np.linalg.norm(vector) + np.finfo(float).tiny)
        vector /= growth[-1]
    return float(np.exp(np.log(growth[steps // 2 :]).mean()))


def truncated(factor: np.ndarray, rtol: float, sizes: np.ndarray | None = None) -> Any:
    """The leading combinations of columns, judging each row against its own size."""
    if not np.isfinite(factor).all():
        raise FloatingPointError("The snapshots overflowed.")
    rows = np.abs(factor).max(axis=1, initial=0) if sizes is None else sizes
    scaled = factor / np.maximum(rows, 1e-12 * np.max(rows) + 1e-300)[:, None]
    wide = scaled.shape[1] > len(scaled)
    gram = scaled @ scaled.T if wide else scaled.T @ scaled
    if not gram.any():
        return factor[:, :0]
    values, vectors = scipy.linalg.eigh(gram, driver="evd", check_finite=False)
    rank = min(int((values > rtol**2 * values[-1]).sum()), _WIDEST_FACTOR)
    values, vectors = values[-rank:], vectors[:, -rank:]
    return factor @ (scaled.T @ vectors / np.sqrt(values) if wide else vectors)
