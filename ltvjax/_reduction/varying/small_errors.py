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
from ..._base.spline import through
from ..._cells.cells import sample, sampling_rule
from ..._cells.grid import halving, split
from ..._cells.rules import Rule
from ..._h2.pull_back import PullBack
from ..._h2.theorem_one import BESIDE, Sensitivity, at_ends
from ..._sequences.gramians import cross_gramian
from ..._sequences.sweeps import swept
from .problem import Problem

# Small errors need few sweeps, and each grid starts from the bases of the last.
_SWEEPS = 4
# Each halving of the cells doubles the time, so after this many it gives up.
_HALVINGS = 4
# The n×n matrices that are held for each cell.
_MATRICES = 24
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
        parts = halving(nodes)
        nodes, W = split(nodes, parts), np.repeat(W, np.append(parts, 1), axis=0)
        rule, last = problem.rule, slopes


def _on_grid(
    sums: PullBack, problem: Problem, nodes: Array, rule: Rule, W: Array
) -> tuple[PyTree, Array]:
    """`dJ` for the best model on these `nodes`, and that model's `W`."""
    full = problem.dynamics
    sequence = sample(full, nodes, rule).thinned()
    V, W = swept(sequence, W, _SWEEPS)
    P = cross_gramian(sequence, sequence)
    Q = cross_gramian(dual := sequence.dual(), dual)[::-1]
    QP, P, Q = Q @ P - W @ (W.mT @ V) @ V.mT, P - V @ V.mT, Q - W @ W.mT
    # The model is projected at the nodes only. Inside a cell, `P − P̃` is carried on
    # from its start, and `Q − Q̃` back from its end.
    F, first, last = sequence.F, nodes[:-1, None], nodes[1:, None]
    sides = full.inside(np.hstack([first, last]), first, last)
    gramians = (P[:-1], F @ P[:-1] @ F.mT), (F.mT @ Q[1:] @ F, Q[1:])
    at_sides = Sensitivity.of(
        *(np.stack(x, axis=1) for x in gramians), B=full.B(sides), C=full.C(sides)
    )._replace(A=2 * np.stack([QP[:-1], QP[1:]], axis=1))
    twice = np.repeat(nodes, 2)[1:-1]
    integrand = [
        through(twice, x.reshape(-1, *x.shape[2:]), "linear") for x in at_sides
    ]

    knots = np.clip(
        np.concatenate([sums.edges, sums.stops, *sums.knots]), *sums.horizon
    )
    edges, (points, weights) = np.union1d(nodes, knots), leggauss(_POINTS)
    for k in range(0, len(edges) - 1, _PANELS):
        some = edges[k : k + _PANELS + 1, None]
        half = np.diff(some, axis=0) / 2
        times, shares = (some[:-1] + half * (1 + points)).ravel(), half * weights
        sums.add(times, *(shares.reshape(-1, 1, 1) * x(times) for x in integrand))

    start, end = at_ends(full, Q[0], P[-1])
    sums.add_start(start)
    sums.add_end(end)
    if len(stops := np.unique(sums.stops)):
        round_stops = stops + BESIDE * full.resolution * np.array([[-1], [1]])
        sums.add_jumps(stops, [x(round_stops).mean(axis=0) for x in integrand])
    return sums.sums, W
