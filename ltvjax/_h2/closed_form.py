"""The norm and errors of constant systems, which need no grid."""

from typing import Any

from .._base.compiling import kernel
from .._base.differentiation import with_derivative
from .._base.engine import xp
from .._base.linalg import beside, block_diagonal, stacked
from .._base.precision import Array
from .._base.trees import stop_gradient
from .._cells.constant import factored_span, summed_span
from .._cells.interior import signs_of
from .._sampling.dynamics import Dynamics
from .._sequences.error import between
from .._sequences.sequence import split_rows
from .two_grids import Measurement


def joint_matrices(parts: tuple[Dynamics, ...]) -> tuple[Array, ...]:
    """`A`, `B`, `Cᵀ`, `start` and `end` of constant systems that share their ports."""
    A, B, C = zip(*(part.frozen_matrices() for part in parts), strict=True)
    sides = B, [c.T for c in C], [p.start for p in parts], [p.end for p in parts]
    return block_diagonal(*A), *(stacked(*side) for side in sides)


@kernel
def in_closed_form(parts: tuple[Dynamics, ...], levels: int, lti: bool) -> Measurement:
    """For constant systems. The `lti` norm counts their ends as more ports."""
    sizes, length = [part.order for part in parts], parts[0].length
    A, B, H, start, end = joint_matrices(parts)
    if lti:
        B, H, start, end = start[:, :0], beside(H, end), beside(B, start), end[:, :0]

    def by_factors(A: Array, B: Array, H: Array, start: Array, end: Array) -> Array:
        """`J = ∫₀ᵀ tr(C P(t) Cᵀ) dt` and the terms of the ends, as sums of squares."""

        def flow(observability: Array, reachability: Array) -> Array:
            return between(
                split_rows(observability, sizes), split_rows(reachability, sizes)
            )

        total = 0.0
        if B.shape[1]:
            *_, L, M = factored_span(A, B, length, levels)
            total = flow(H, M) + flow(end, L)
        if start.shape[1]:
            X, _, L, _ = factored_span(A, start, length, levels, integral=False)
            total = total + flow(H, L) + flow(end, start + X @ start)
        return xp.asarray(total)

    def by_traces(
        A: Array, B: Array, H: Array, start: Array, end: Array, T: Any
    ) -> Array:
        (X,), _, P, S = summed_span(A, B, T, levels)
        assert S is not None
        if start.shape[1]:
            S, final = S + summed_span(A, start, T, levels).P, start + X @ start
            P = P + final @ final.T
        signs = signs_of(sizes)
        return ((signs @ (S * (H @ H.T) + P * (end @ end.T))) * signs).sum(axis=-1)

    value = by_factors(*stop_gradient((A, B, H, start, end)))
    return Measurement.of(
        with_derivative(value, by_traces, A, B, H, start, end, length)
    )


def steadily(parts: tuple[Dynamics, ...]) -> Measurement:
    """For constant systems that start steady, and so stay: `J = T ‖C L − Cr Lr‖²`."""
    outputs = [part.frozen_matrices()[2].T for part in parts]
    return Measurement.of(parts[0].length * between(outputs, [x.start for x in parts]))
