"""Gradient descent on the arrays of a reduced model, in whitened coordinates."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Inexact, PyTree

from .._base.linalg import adjoint, eigh, ratio, root, symmetric_power
from .._base.precision import Array, Scalar, epsilon
from .._base.trees import stop_gradient
from .._h2.reference import Cells, Crossed, Reference
from .._sequences.gramians import stepped_gramians
from .._sequences.sequence import Sequence
from .iteration import Iteration, Record
from .optimiser import Cost, Position, descend, unevaluated
from .reducer import Model, model_of
from .sampled_problem import Gramians, Start

Arrays = tuple[Array, ...]


class Landscape(eqx.Module):
    """The error around a start, whose `A`, `B`, `C`, `start` and `end` are `centre`.

    `Qr` weighs a change of a row of the model and `Pr` one of a column. Dividing by
    their roots removes the ill-conditioning of weak states.
    """

    centre: Arrays
    energy: Scalar
    rows: Inexact[Array, "times r r"]
    columns: Inexact[Array, "times r r"]

    @classmethod
    @abc.abstractmethod
    def around(cls, problem: Any, centre: Arrays) -> "Landscape": ...

    @abc.abstractmethod
    def origin(self, problem: Any) -> Arrays:
        """Arrays in the shapes of the corrections."""

    @abc.abstractmethod
    def changes(self, problem: Any, corrections: Arrays) -> Arrays:
        """The changes of the arrays, each worth about one unit of squared error."""

    @abc.abstractmethod
    def error(self, problem: Any, arrays: Arrays, theorem: bool = False) -> Scalar:
        """The squared error: the loss of `H2Loss`, on the problem's own cells."""

    def first_error(self, problem: Any) -> Scalar:
        return self.error(problem, self.centre)

    @abc.abstractmethod
    def model(self, problem: Any, arrays: Arrays) -> Model: ...


def whitening(gramians: Inexact[Array, "times r r"]) -> Inexact[Array, "times r r"]:
    spectra = eigh(gramians)[0]
    floor = (
        0.02 * jnp.abs(jnp.median(spectra[:, 0]))
        + epsilon() ** 0.6 * spectra[:, -1].mean()
    )
    return symmetric_power(gramians, -0.5, floor + jnp.finfo(floor.dtype).tiny ** 0.5)


class StepLandscape(Landscape):
    """That of a discrete system."""

    reference: Reference

    @classmethod
    def around(cls, problem: Any, centre: Arrays) -> Landscape:
        full, reduced = problem.sequence, _sequence(centre)
        reference = Reference.of(Crossed(full), Cells.of_steps(len(full.F)))
        Pr, Qr = stepped_gramians(reduced, reduced)
        return cls(centre, problem.energy, whitening(Qr), whitening(Pr), reference)

    def origin(self, problem: Any) -> Arrays:
        return jax.tree.map(jnp.zeros_like, self.centre)

    def changes(self, problem: Any, corrections: Arrays) -> Arrays:
        (A, B, C, start, end), rows, columns = corrections, self.rows, self.columns
        found = rows[1:] @ A @ columns[:-1], rows[1:] @ B, C @ columns[:-1]
        found += rows[0] @ start, columns[-1] @ end
        return jax.tree.map(
            lambda x: x / sum(each.size for each in found) ** 0.5, found
        )

    def error(self, problem: Any, arrays: Arrays, theorem: bool = False) -> Scalar:
        return self.reference.squared_error(Crossed(_sequence(arrays)), theorem)

    def model(self, problem: Any, arrays: Arrays) -> Model:
        reduced = _sequence(arrays)
        return model_of(
            reduced, *Gramians.between(problem.sequence, reduced).quotients()
        )


def _sequence(arrays: Arrays) -> Sequence:
    A, B, C, start, end = arrays
    return Sequence(A, B, adjoint(C), start, end)


class _State(NamedTuple):
    landscape: Landscape
    unit: Scalar
    position: Position
    record: Record
    idle: Array


class Descent(Iteration):
    optimiser: Any = eqx.field(static=True)
    gradient: str = eqx.field(static=True)
    kind: type[Landscape] = eqx.field(static=True)

    uses_autodiff: ClassVar[bool] = True
    starts_idle: ClassVar[bool] = True

    def init(self, problem: Any, start: Start) -> _State:
        problem, centre = stop_gradient((problem, start.model[:5]))
        landscape = self.kind.around(problem, centre)
        first = landscape.first_error(problem)
        unit = jnp.maximum(first, epsilon() * landscape.energy)
        zeros = _real_zeros(landscape.origin(problem))
        position = unevaluated(self.optimiser, zeros, ceiling=2.0)
        # The error's gradient flows through the start. At an optimum that is all of it.
        landscape = eqx.tree_at(lambda x: x.centre, landscape, start.model[:5])
        return _State(landscape, unit, position, Record(first, {}), jnp.asarray(True))

    def step(self, problem: Any, state: _State) -> _State:
        cost = self._cost(*stop_gradient((problem, state.landscape, state.unit)))
        position = descend(
            self.optimiser, cost, stop_gradient(state.position), state.idle
        )
        return state._replace(
            position=position,
            record=Record(position.value * state.unit, {}),
            idle=jnp.asarray(False),
        )

    def finish(self, problem: Any, state: _State) -> Model:
        landscape, parameters = state.landscape, state.position.parameters
        return landscape.model(
            problem, _moved(problem, landscape, state.unit, parameters)
        )

    def _cost(self, problem: Any, landscape: Landscape, unit: Scalar) -> Cost:
        def cost(parameters: PyTree) -> Scalar:
            arrays = _moved(problem, landscape, unit, parameters)
            error = landscape.error(problem, arrays, self.gradient == "theorem")
            return ratio(error, unit)

        return cost


def _real_zeros(arrays: Arrays) -> PyTree:
    """Optimisers get real numbers: a last axis holds the one or two parts of each.

    They get no empty array, which some can't take.
    """
    return tuple(
        jnp.zeros((*x.shape, 1 + jnp.iscomplexobj(x))) if x.size else None
        for x in arrays
    )


def _moved(problem: Any, landscape: Landscape, unit: Scalar, parameters: Any) -> Arrays:
    def number(parts: Float[Array, "... parts"]) -> Array:
        return (
            parts[..., 0] + 1j * parts[..., 1]
            if parts.shape[-1] == 2
            else parts[..., 0]
        )

    corrections = eqx.combine(
        jax.tree.map(number, parameters), tuple(landscape.origin(problem))
    )
    changes = landscape.changes(problem, corrections)
    return jax.tree.map(
        lambda x, change: x + root(unit) * change, landscape.centre, changes
    )
