"""Finite-horizon balanced truncation."""

from ..._systems.base import System
from .method import Method


class BalancedTruncation(Method):
    """Keeps, at each time, the states with the largest Hankel singular values.

    Pick it for the quickest answer, or as a baseline: `TSIA` starts from it and
    lowers its error, by a tenth to a third on the real models in the benchmarks.

    Source: Sandberg and Rantzer, "Balanced truncation of linear time-varying
    systems", 2004, in square-root form.

    Example:
        >>> system = ltv.examples.example1()
        >>> ltv.reduce(system, 1, method=ltv.BalancedTruncation()).rom.order
        1
    """

    def _iteration(self, system: System) -> None:
        return None
