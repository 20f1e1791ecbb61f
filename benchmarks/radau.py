"""The H2 error of a small system at any stiffness, by Radau collocation in NumPy.

The joint Gramian is integrated as a vector, in steps between the model's knots.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import CubicSpline

NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
_POWERS = np.arange(1, 4)
TABLEAU = (NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(
    polynomial.polyvander(NODES, 2)
)


def _splined(table, times: np.ndarray) -> np.ndarray:
    ts, values = np.asarray(table.ts), np.asarray(table.values)
    cuts = np.flatnonzero(np.diff(ts) == 0) + 1
    asked = np.split(times, np.searchsorted(times, ts[cuts]))
    pieces = zip(np.split(ts, cuts), np.split(values, cuts), asked, strict=True)
    return np.concatenate([CubicSpline(knots, own)(at) for knots, own, at in pieces])


def h2_error(parts: dict, rom, steps: int = 600) -> float:
    """`parts` holds NumPy callables for `A`, `B`, `C` and perhaps `E`."""
    corners = np.array([rom.t0, *rom.breakpoints])
    layers = corners[:, None] + (rom.t1 - rom.t0) * np.geomspace(1e-8, 1e-2, 60)
    edges = np.union1d(rom.A.ts, np.append(np.linspace(rom.t0, rom.t1, steps), layers))
    edges = edges[(edges <= rom.t1) & (np.diff(edges, append=np.inf) > 1e-12)]
    widths = np.diff(edges)
    times = (edges[:-1, None] + widths[:, None] * NODES * (1 - 1e-9)).ravel()
    A, B, C = (np.array([parts[name](t) for t in times]) for name in "ABC")
    if parts.get("E"):
        A, B = (np.linalg.solve([parts["E"](t) for t in times], x) for x in (A, B))
    Ar, Br, Cr = (_splined(table, times) for table in (rom.A, rom.B, rom.C))
    # In units that make the states comparable, pivoting does no harm.
    units = np.sqrt(np.abs(C).max(axis=(0, 1)) / np.abs(B).max(axis=(0, 2)))
    A, B, C = units[:, None] * A / units, units[:, None] * B, C / units

    def overlap(first: tuple, second: tuple) -> float:
        (A, B, C), (Ar, Br, Cr) = first, second
        size = A.shape[1] * Ar.shape[1]
        forcing, sights = (x.reshape(-1, 3, size) for x in (B @ Br.mT, C.mT @ Cr))
        X, total = np.zeros(size), 0.0
        for k, width in enumerate(widths):
            a, b = A[3 * k : 3 * k + 3], Ar[3 * k : 3 * k + 3]
            L = a[:, :, None, :, None] * np.eye(b.shape[1])[:, None]
            L = L + np.eye(a.shape[1])[:, None, :, None] * b[:, None, :, None]
            coupling = (width * TABLEAU[:, None, :, None]) * L.reshape(
                3, size, size
            ).transpose(1, 0, 2)
            known = X + width * TABLEAU @ forcing[k]
            stages = np.linalg.solve(
                np.eye(3 * size) - coupling.reshape(3 * size, -1), known.ravel()
            )
            stages = stages.reshape(3, size)
            X, total = (
                stages[-1],
                total + width * TABLEAU[-1] @ (stages * sights[k]).sum(axis=1),
            )
        return total

    full, reduced = (A, B, C), (Ar, Br, Cr)
    squared = (
        overlap(full, full) - 2 * overlap(full, reduced) + overlap(reduced, reduced)
    )
    return float(np.sqrt(abs(squared)))
