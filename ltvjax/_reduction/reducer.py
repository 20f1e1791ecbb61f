"""What `reduce` asks for, and what it gets back, whatever the kind of model."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float, Inexact, Int

from .._base import tolerances
from .._base.linalg import adjoint
from .._base.precision import Array, Scalar, single_precision
from .._base.results import Status
from .._sequences.sequence import Sequence
from .iteration import Iteration
from .progress import Progress
from .result import History


def error_floor() -> float:
    """The relative error below which rounding and tabulation decide the result."""
    return 1e-3 if single_precision() else 1e-6


def against_no_model(error: Any, norm: Any) -> Int[Array, ""]:
    """A model whose output is zero has the norm as its error, known to three digits."""
    return Status.worse_than_none.unless(error <= (1 + tolerances.REDUCED_NORM) * norm)


class Request(NamedTuple):
    """What the user asked for, apart from the order. `initial` has been read."""

    iteration: Iteration | None
    initial: Any
    ts: Float[Array, " times"] | None
    stiffness: float | None
    progress: Progress


class Model(NamedTuple):
    """A reduced model with its bases: over time or steps, or else constant."""

    A: Inexact[Array, "*times r r"]
    B: Inexact[Array, "*times r m"]
    C: Inexact[Array, "*times p r"]
    start: Inexact[Array, "r initial"]
    end: Inexact[Array, "r final"]
    V: Inexact[Array, "*nodes n r"]
    W: Inexact[Array, "*nodes n r"]


class Outcome(NamedTuple):
    """A model of one order, and its figures. A time-varying one has `nodes`.

    `problem` is then the system on their cells, and `start` the model begun from.
    """

    model: Model
    norm: Scalar
    error: Scalar
    status: Int[Array, ""]
    history: History
    bound: Scalar
    summed_bound: Callable[[int], float]
    nodes: Float[Array, " nodes"] | None = None
    problem: Any = None
    start: Model | None = None

    @property
    def order(self) -> int:
        return self.model.A.shape[-1]


class Reducer(abc.ABC):
    """Reduces one system to any order, sharing what does not depend on the order."""

    @abc.abstractmethod
    def bounds(self) -> Float[Array, " n+1"]:
        """A lower bound on the error at each order. At zero it is about the norm."""

    @abc.abstractmethod
    def reduce(self, order: int, rtol: float | None = None) -> Outcome:
        """Work may stop early on a model that clearly meets `rtol`, or misses it."""


def model_of(reduced: Sequence, V: Array, W: Array) -> Model:
    return Model(reduced.F, reduced.G, adjoint(reduced.H), *reduced[3:], V, W)


def sequence_of(model: Model) -> Sequence:
    return Sequence(model.A, model.B, adjoint(model.C), model.start, model.end)
