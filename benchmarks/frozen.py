"""What a user would write for a system that rings: freeze it in each cell."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .reference import as_numpy

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _moved(A: np.ndarray, block: np.ndarray, time: float) -> np.ndarray:
    """`exp(A time) block`, by twelve terms of its series."""
    total = term = block
    for k in range(1, 13):
        term = A @ term * (time / k)
        total = total + term
    return total


def _cell(A: np.ndarray, B: np.ndarray, C: np.ndarray, width: float) -> tuple:
    """The transition, both Gramians and the energy inside, from a step's doublings."""
    doublings = max(int(np.log2(width * np.linalg.norm(A, np.inf))) + 2, 0)
    step = width / 2**doublings
    P = Q = energy = 0
    for lag, weight in zip(step * (_NODES + 1) / 2, step * _WEIGHTS / 2, strict=True):
        reached, seen = _moved(A, B, lag), _moved(A.T, C.T, lag)
        P, Q = P + weight * reached @ reached.T, Q + weight * seen @ seen.T
        energy += weight * (step - lag) * np.linalg.norm(C @ reached) ** 2
    F = _moved(A, np.eye(len(A)), step)
    for _ in range(doublings):
        energy = 2 * energy + np.vdot(P, Q)
        P, Q, F = P + F @ P @ F.T, Q + F.T @ Q @ F, F @ F
    return F, P, Q, energy


def _matrices(system: Any, rom: Any) -> Callable[[float], tuple]:
    full = [as_numpy(getattr(system, name)) for name in "ABC"]
    if rom is None:
        return lambda t: tuple(part(t) for part in full)
    small = [as_numpy(getattr(rom, name)) for name in "ABC"]

    def joint(t: float) -> tuple:
        (A, B, C), (Ar, Br, Cr) = ([part(t) for part in x] for x in (full, small))
        return scipy.linalg.block_diag(A, Ar), np.r_[B, Br], np.c_[C, -Cr]

    return joint


def h2_error(system: Any, rom: Any = None, *, cells: int) -> float:
    """On even cells. Without `rom` it is the norm."""
    at, width = _matrices(system, rom), (system.t1 - system.t0) / cells
    gramian, total = None, 0.0
    for k in range(cells):
        F, P, Q, energy = _cell(*at(system.t0 + (k + 0.5) * width), width)
        total += energy + (np.vdot(gramian, Q) if k else 0)
        gramian = P + F @ gramian @ F.T if k else P
    return float(total**0.5)
