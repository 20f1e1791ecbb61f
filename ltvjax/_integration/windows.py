"""Adaptive integration on the host, where many steps cost little more than one."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.batches import each
from .._base.progress import advance
from .._base.results import Status
from .._base.trees import at, joined, stack_of_trees
from .._cells.grid import split
from .equations import Equation

# The most steps that are tried together.
_WINDOW = 128


def in_windows(
    equation: Equation, y: PyTree, ts: Any, begin: Any, route: list | None = None
) -> tuple[PyTree, Any]:
    """Try a window of steps, keep those before the first that fails, and split those.

    It returns what was read at `ts`, and the status. A `route` collects, window by
    window, the ends of the steps that were kept and the states there.
    """
    nodes = equation.first_nodes()
    nodes = np.union1d(np.append(begin, ts), nodes[(begin < nodes) & (nodes < ts[-1])])
    width = int(np.clip(equation.window, 2, _WINDOW))
    least = 4 * equation.parts[0].resolution
    budget = len(nodes) + equation.most_steps
    saved = [equation.read(at(y, None))] * int(np.sum(ts == begin))
    crossed: dict[tuple[float, float], Any] = {}
    while len(nodes) > 1:
        edges = nodes[: width + 1]
        states, residuals = _tried(equation, y, edges, crossed)
        short = np.diff(edges) <= least
        wrong = ~(residuals <= 1) & ~(short & np.isfinite(residuals))
        kept = int(np.argmax(np.append(wrong, True)))
        if kept == 0 and short[0]:
            return _failure(equation, y, ts, Status.overflow)
        wanted = np.searchsorted(edges, ts[(edges[0] < ts) & (ts <= edges[kept])])
        saved.append(equation.read(at(states, wanted)))
        y, budget = at(states, kept), budget - kept
        advance(f"integrating, {(edges[kept] - begin) / (ts[-1] - begin):.0%} done", 0)
        if route is not None and kept:
            route.append(at((edges, states), slice(kept + 1)))
        nodes = np.append(
            _split(edges[kept:], residuals[kept:], short[kept:]), nodes[len(edges) :]
        )
        if len(nodes) > budget:
            return _failure(equation, y, ts, Status.max_steps_reached)
    return joined(saved), np.asarray(0)


def _tried(
    equation: Equation, y: PyTree, edges: np.ndarray, crossed: dict
) -> tuple[PyTree, np.ndarray]:
    """The state at each edge, and each step's residual. `crossed` keeps the pieces."""
    intervals = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
    for old in [interval for interval in crossed if interval[0] < edges[0]]:
        del crossed[old]
    if new := [interval for interval in intervals if interval not in crossed]:
        start, end = np.transpose(new)
        middle, rough = (start + end) / 2, np.tile([True, False, False], len(new))
        thirds = (
            np.c_[start, start, middle].ravel(),
            np.c_[end, middle, end].ravel(),
            rough,
        )
        pieces = each(lambda some: equation.cross(*some), thirds, equation.work)
        for k, interval in enumerate(new):
            crossed[interval] = [at(pieces, 3 * k + i) for i in range(3)]
    states = [y]
    for _, *halves in map(crossed.__getitem__, intervals):
        states.append(functools.reduce(equation.advance, halves, states[-1]))
    whole = stack_of_trees([crossed[interval][0] for interval in intervals])
    rough = equation.advance(at(fine := stack_of_trees(states), slice(-1)), whole)
    return fine, np.asarray(equation.residual(rough, at(fine, slice(1, None))))


def _split(edges: np.ndarray, residuals: np.ndarray, short: np.ndarray) -> np.ndarray:
    """A step's error falls as its sixth power. After a blow-up, none is known."""
    parts = np.clip(
        np.ceil((2 * np.nan_to_num(residuals, nan=np.inf)) ** (1 / 6)), 2, 8
    )
    blown = np.cumsum(~np.isfinite(residuals))
    unknown = blown > ~np.isfinite(residuals)
    parts = np.where((residuals <= 1) | short | unknown, 1, parts).astype(int)
    return split(edges, parts)


def _failure(
    equation: Equation, y: PyTree, ts: Any, status: Status
) -> tuple[PyTree, Any]:
    unknown = jax.tree.map(
        lambda x: np.full((len(ts), *x.shape), np.nan), equation.read(y)
    )
    return unknown, np.asarray(status)
