"""The gradient of a least error that is very small, from the sampled problem.

A continuous model is never near enough to its optimum for that, but a few sweeps bring
a sequence to its own. The model is then an orthogonal projection of the system, so
`J = ‖h‖² − ‖hr‖²`. With its Gramians `P̃ = V Vᵀ` and `Q̃ = W Wᵀ` in the full state,

    dJ = 2 ∫ ⟨Q P − Q̃ P̃, dA⟩ + ⟨(Q − Q̃) B, dB⟩ + ⟨C (P − P̃), dC⟩ dt.

That errs at first order in the cells' width, so it is extrapolated from two grids.
"""

import copy
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.polynomial.legendre import leggauss

from ..._base.memory import fits
from ..._base.precision import Array
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import split
from ..._cells.rules import Rule
from ..._h2.pull_back import PullBack
from ..._h2.theorem_one import Sensitivity, at_ends, at_jumps
from ..._sequences.gramians import cross_gramian
from ..._sequences.sweeps import swept
from ..._systems.spline import through
from .problem import Problem

# Small errors need few sweeps, and each grid starts from the bases of the last.
_SWEEPS = 4
# Each halving of the cells doubles the time, so after this many it gives up.
_HALVINGS = 4
# The n×n matrices that are held for each cell.
_MATRICES = 16
# The panels that are summed at once, and the Gauss points in each.
_PANELS, _POINTS = 100, 5


def extrapolated_slopes(
    blank: PullBack, problem: Problem, W: Array
) -> Iterator[PyTree]:
    """Ever better estimates of `dJ`, on ever finer grids. `W` is the model's basis."""
    nodes, (depth, _, moments) = np.asarray(problem.nodes), problem.rule
    at_jump = np.isin(nodes, nodes[1:][np.diff(nodes) == 0])
    kept = at_jump | (np.arange(len(nodes)) % 2 == 0) | (nodes == nodes[-1])
    # The first cells are twice as long as the model's, and so are halved once more.
    rule, last = sampling_rule(depth + 1, moments), None
    nodes, W = nodes[kept], W[kept]
    for _ in range(_HALVINGS + 2):
        if not fits(_MATRICES * len(nodes) * problem.dynamics.order**2):
            return
        slopes, W = _on_grid(copy.copy(blank), problem, nodes, rule, W)
        if last is not None:
            yield jax.tree.map(lambda fine, coarse: 2 * fine - coarse, slopes, last)
        parts = 1 + (np.diff(nodes) > 0)
        nodes, W = split(nodes, parts), np.repeat(W, np.append(parts, 1), axis=0)
        rule, last = problem.rule, slopes


def _on_grid(
    sums: PullBack, problem: Problem, nodes: Array, rule: Rule, W: Array
) -> tuple[PyTree, Array]:
    """`dJ` for the best model on these `nodes`, and that model's `W`."""
    full = problem.dynamics
    sequence = sample(full, nodes, rule).thinned()
    V, W = swept(sequence, W, _SWEEPS)
    P, Q = (cross_gramian(side, side) for side in (sequence, sequence.dual()))
    Q = Q[::-1]
    missed = Q @ P - W @ (W.mT @ V) @ V.mT, P - V @ V.mT, Q - W @ W.mT
    between_nodes = through(nodes, np.stack(missed, axis=1), "linear")

    knots = np.clip(
        np.concatenate([sums.edges, sums.stops, *sums.knots]), *sums.horizon
    )
    edges, (points, weights) = np.union1d(nodes, knots), leggauss(_POINTS)
    for first in range(0, len(edges) - 1, _PANELS):
        some = edges[first : first + _PANELS + 1, None]
        half = np.diff(some, axis=0) / 2
        times = (some[:-1] + half * (1 + points)).ravel()
        QP, P, Q = between_nodes(times).swapaxes(0, 1)
        found = Sensitivity.of(P, Q, full.B(times), full.C(times))._replace(A=2 * QP)
        sums.add(times, *((half * weights).reshape(-1, 1, 1) * x for x in found))

    start, end = at_ends(full, missed[2][0], missed[1][-1])
    sums.add_start(start)
    sums.add_end(end)
    if len(stops := np.unique(sums.stops)):
        QP, P, Q = between_nodes(stops).swapaxes(0, 1)
        sums.add_jumps(stops, at_jumps(full, stops, P, Q)._replace(A=2 * QP))
    return sums.sums, W
