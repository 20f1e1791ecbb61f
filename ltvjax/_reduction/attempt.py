"""A reduction of a dense system to one order, before it is dressed for the user."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Scalar

from .._analysis.norms import Measurement
from .._results import RESULTS
from .._systems.system import LTVSystem
from .._tracing import constant, single_precision
from .method import Method
from .progress import Progress
from .result import History


def error_floor() -> float:
    """The relative error below which rounding and tabulation decide the result."""
    return 1e-3 if single_precision() else 1e-6


class Attempt(NamedTuple):
    """`(A, B, C)` are tables on `ts` and `(V, W)` on `nodes`, or all are constant."""

    coefficients: tuple[Array, Array, Array]
    bases: tuple[Array, Array]
    ts: Float[Array, " knots"] | None
    nodes: Float[Array, " nodes"] | None
    order: int
    measured: Measurement
    lower_bound: Scalar
    history: History

    @property
    def norm(self) -> Scalar:
        return self.measured.sizes[0]

    @property
    def error(self) -> Scalar:
        return self.measured.sizes[1]

    @property
    def result(self) -> RESULTS:
        return self.measured.result


class Request(NamedTuple):
    """What the user asked for, apart from the order."""

    method: Method
    initial: LTVSystem | None
    ts: Float[Array, " times"] | None
    stiffness: float | None
    mesh: Any
    progress: Progress
    traced: bool


class Reducer(abc.ABC):
    """Reduces one system to any order, sharing what does not depend on the order."""

    @abc.abstractmethod
    def bounds(self) -> Float[Array, " n+1"]:
        """A lower bound on the error at each order."""

    @abc.abstractmethod
    def attempt(self, order: int, width: int, target: float | None = None) -> Attempt:
        """Reduce to `order`, in arrays with room for `width` states.

        Work may stop early on a model whose error clearly exceeds `target`.
        """


def width_for(order: int, n: int) -> int:
    """Room for `order` states, on a ladder, so that nearby orders share their code."""
    step = 4 if order <= 12 else 8 if order <= 48 else 32
    return min(n, -(-order // step) * step)


def active_states(order: int, width: int) -> Array:
    return constant(np.arange(width) < order)
