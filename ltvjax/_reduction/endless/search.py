"""The search among local optima, one order after another.

Balanced truncation overlooks fast poles, and at an odd order it splits a pair. So each
order also starts from the best models of the orders below, with one real pole or one
pair added where most of the error lies. A model with more poles fits at least as well,
so no order is worse than the one below it.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._base.linalg import adjoint, squares
from ..iteration import Record, iterate
from ..progress import SILENT, Progress
from .fitting import DescendingTSIA, Fit, Matrix, Target

# Real poles are tried at so many rates in a decade, and pairs at the system's own.
_PER_DECADE = 4
# The best so many poles of each kind are started from.
_TRIED = 3
# The strongest so many combinations of the outputs choose a pole.
_OUTPUTS = 8
# Every start takes the first so many steps, and the best few go on.
_FIRST_STEPS, _FINALISTS = 4, 2
# The steps that one start may take, times the order squared: high orders are dear, and
# their optima lie close together.
_EFFORT = 40_000
# A run ends when a step gains less than this share of the squared error.
_SETTLED = 1e-5
# Below this relative error a model is not improved, as it can hardly be measured.
_EXACT = 1e-9


class Run(NamedTuple):
    fit: Fit
    costs: Float[np.ndarray, " steps"]


def descended(target: Target, run: Run, steps: int) -> Run:
    fit, records = iterate(DescendingTSIA(steps, 1, _SETTLED), target, run.fit, SILENT)
    return Run(fit, np.append(run.costs, records.cost[1:]))


def begun(fit: Fit) -> Run:
    return Run(fit, np.array([fit.record.cost]))


class Search:
    """`truncated` gives the `A` and `B` of balanced truncation at any order."""

    def __init__(self, target: Target, truncated: Callable[[int], tuple], steps: int):
        self.target, self.truncated, self.steps = target, truncated, steps
        (A, B, _), self.is_real = target.inputs, np.isrealobj(target.inputs.A)
        energy = squares(adjoint(target.R) @ B)
        nothing = Fit(A[:0, :0], B[:0], A[:, :0], Record(energy, {}))
        self.runs, self.exact = [begun(nothing)], _EXACT**2 * energy
        self.poles, self.resolvents = _resolvents(target)

    def best(self, order: int, progress: Progress) -> Run:
        """It has fewer states if more would add nothing."""
        while len(self.runs) <= order:
            progress.advance(f"{len(self.runs)} states")
            self.runs.append(self._next())
        return self.runs[order]

    def _next(self) -> Run:
        order, below = len(self.runs), self.runs[-1]
        if below.costs[-1] <= self.exact:
            return below
        starts = [self.truncated(order), *self._grown(below.fit, False)]
        if order > 1 and self.is_real:
            starts += self._grown(self.runs[-2].fit, True)
        fits = (self.target.fitted(*start) for start in starts)
        runs = [begun(fit) for fit in fits if fit is not None]
        steps = min(self.steps, max(_EFFORT // order**2, 1))
        first = min(_FIRST_STEPS, steps // _FIRST_STEPS)
        for count, more in (len(runs), first), (_FINALISTS, steps - first):
            runs = [descended(self.target, run, more) for run in runs[:count]]
            runs.sort(key=_cost)
        return min([*runs, below], key=_cost)

    def _grown(self, fit: Fit, pairs: bool) -> Iterator[tuple[Matrix, Matrix]]:
        """`A` and `B` with the poles added that would gain most.

        A pole `λ` with the unit input row `b` gains `−2 Re λ ‖G(−λ̄) bᴴ‖²`, where `G`
        is what the model leaves of the system.
        """
        own = np.flatnonzero((self.poles.imag > 0) == pairs) if self.is_real else ...
        poles, left = self.poles[own], self.resolvents[own] @ self.target.left_by(fit)
        real = self.is_real and not pairs
        _, sizes, rows = np.linalg.svd(left.real if real else left, False)
        gains = -2 * poles.real * sizes[:, 0] ** 2
        for _ in range(min(_TRIED, len(gains))):
            pole, row = poles[k := gains.argmax()], rows[k, :1]
            # Poles whose responses overlap would end at the same optimum.
            overlaps = 4 * pole.real * poles.real / abs(pole.conj() + poles) ** 2
            gains = gains * (1 - overlaps) ** 2
            if pairs:
                a = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
                row = np.vstack([np.real(row), np.imag(row)])
            else:
                a = np.array([[pole.real if real else pole]])
            b = np.sqrt(-2 * pole.real) * row
            # In series with the model's all-pass factor, the new states are
            # uncorrelated.
            A = np.block(
                [[fit.A, np.zeros((len(fit.A), len(a)))], [-b @ adjoint(fit.B), a]]
            )
            yield A, np.vstack([fit.B, b])


def _cost(run: Run) -> float:
    return run.costs[-1]


def _resolvents(
    target: Target,
) -> tuple[Any, Any]:
    """The poles `λ` that may be added, each with `C (−λ̄ − A)⁻¹`."""
    A, C = target.inputs.A, target.C
    T, Z = (
        (A, np.eye(len(A)))
        if np.iscomplexobj(A)
        else scipy.linalg.rsf2csf(A, np.eye(len(A)))
    )
    own: Any = T.diagonal()[np.real(T.diagonal()) < 0]
    slowest, fastest = abs(own).min() / 10, abs(own).max() * 10
    count = int(_PER_DECADE * np.log10(fastest / slowest)) + 1
    rates = np.geomspace(slowest, fastest, count)
    poles = np.append(-rates, own if np.iscomplexobj(A) else own[own.imag > 0])
    if len(C) > _OUTPUTS:
        C = adjoint(np.linalg.svd(C @ target.R, False)[0][:, :_OUTPUTS]) @ C
    seen, identity = (C @ Z).T, np.eye(len(A))
    rows = [
        scipy.linalg.solve_triangular(
            -x.conj() * identity - T, seen, trans=1, check_finite=False
        ).T
        for x in poles
    ]
    return poles, np.array(rows) @ adjoint(Z)
