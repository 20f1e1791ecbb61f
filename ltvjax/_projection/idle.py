"""Leaving out the states of a wide dense system that carry nothing to its outputs.

In a system that is not stiff, a disturbance travels only so far within the horizon. A
state matters only if it is reached and seen at the same time, so by `∫ √(Pᵢᵢ Qᵢᵢ) dt`.
Each of the others would still cost n² in every cell. A few runs under white noise give
those diagonals for n² a step, since `E[x xᵀ] = P`.

Whole states are dropped. A subspace could be smaller, but the projection on one that
ends at a wave's front grows of its own accord.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._base.batches import together
from .._base.engine import HOST, running_on, to_engine
from .._base.linalg import root, squares
from .._base.precision import Array, as_array
from .._cells.cells import STAGE_TIMES, runge_kutta
from .._cells.grid import required_nodes, split
from .._cells.rules import STABLE
from .._sampling.dynamics import Dense, Dynamics
from .._sampling.operators import transformed
from .._systems.arrays import dense, on_host
from .._systems.coefficients import Constant
from .._systems.system import LTVSystem
from .subspace import Projection

# A state is idle below this share of the norm, which is far below the least
# error that a reduction aims for. The second share checks the first.
_IDLE = 1e-10, 1e-12
# The diagonals are needed only to their order of magnitude.
_RUNS = 4
# Keeping more than this share of the states would not repay the check.
_WORTHWHILE = 0.6


def without_idle_states(system: LTVSystem, own: Dense) -> Iterator[Projection]:
    """A projection, and another that checks it; or none, if few states are idle."""
    if not isinstance(system.E, Constant | None):
        return
    with running_on(HOST):
        own = own._replace(dynamics=to_engine(own.dynamics))
        activity = _activity(own.dynamics)
    busy = [activity > share for share in _IDLE]
    if not 0 < busy[-1].mean() <= _WORTHWHILE:
        return
    for kept in busy:
        left = right = np.eye(system.order)[:, kept]
        if system.E is not None:
            left = np.linalg.solve(dense(on_host(system.E.value)).T, right)
        with running_on(HOST):
            smaller = transformed(own, right, right)
        yield Projection(smaller, Constant(as_array(right)), Constant(as_array(left)))


def _activity(dynamics: Dynamics) -> Float[Array, " n"]:
    """The mean of `√(Pᵢᵢ Qᵢᵢ)` over the horizon, as a share of the norm.

    The busiest state would be no measure, since what such states carry may cancel.
    """
    nodes = required_nodes((dynamics,))
    turns = np.diff(nodes) * dynamics.scales.rate / (STABLE / 2)
    nodes = split(nodes, np.ceil(turns.clip(1)).astype(int))
    x, y = together(
        lambda: _runs(dynamics, nodes),
        lambda: _runs(dynamics.dual(), -nodes[::-1])[::-1],
    )
    # A step has the larger of the diagonals at its two ends.
    reachability, observability = (
        root(np.maximum(z[:-1], z[1:])) for z in map(_variances, (x, y))
    )
    widths, middles = np.diff(nodes), (nodes[:-1] + nodes[1:]) / 2
    outputs = _variances(dynamics.C(middles) @ x[1:]).sum(axis=1)
    norm = root(widths @ outputs + _variances(dynamics.end.T @ x[-1]).sum())
    return widths @ (reachability * observability) / (dynamics.length * norm)


def _variances(runs: Float[Array, "... runs"]) -> Float[Array, "..."]:
    return squares(runs, -1) / _RUNS


def _runs(dynamics: Dynamics, nodes: Array) -> Float[Array, "nodes n runs"]:
    """The states under white noise, from random initial states."""
    random = np.random.default_rng(0)
    runs = [dynamics.start @ random.standard_normal((dynamics.start.shape[1], _RUNS))]

    def slope(stage: tuple[Array, Array], change: Array) -> tuple[Array, None]:
        return stage[0] @ (runs[-1] + change) + stage[1], None

    for start, end in zip(nodes[:-1], nodes[1:], strict=True):
        times = dynamics.inside(start + (end - start) * STAGE_TIMES, start, end)
        A, B, width = dynamics.A(times), dynamics.B(times), end - start
        noise = random.standard_normal((B.shape[-1], _RUNS)) / np.sqrt(width)
        change, _ = runge_kutta(slope, (A, B @ noise), runs[-1].shape, width)
        runs.append(runs[-1] + change)
    return np.array(runs)
