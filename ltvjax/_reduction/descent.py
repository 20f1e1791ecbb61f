"""Gradient descent on the tables of a reduced model."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from .._analysis.derivatives import theorem_one
from .._linalg import ratio, root, symmetric_power
from .._propagation.cells import Cells, sample
from .._propagation.grid import beside_jumps
from .._systems.spline import Spline
from .._tracing import epsilon, frozen
from .constant_descent import ConstantDescent
from .iteration import Iteration, Record
from .method import Method, step_limit
from .optimiser import Cost, Position, begin, descend
from .problem import Gramians, Model, Problem, Start, own_power
from .projection import KNOTS_PER_CELL, Tables

# Simpson's three-eighths rule, on the knots of a cell.
_RULE = np.array([1, 3, 3, 1]) / 8
assert len(_RULE) == KNOTS_PER_CELL + 1


class GradientDescent(Method):
    """Lowers the error with an optax optimiser, and returns its best iterate.

    `TSIA` reaches the same optimum sooner. Pick this to try an optimiser, or, with
    `constant=True`, to finish what `TimeLimitedTSIA` leaves.

    The optimiser sees corrections to the start, scaled so that a correction of size
    one changes the model by about its error. Adam does well at a rate near 0.03.

    Attributes:
        optimiser: Any optax optimiser. The default, L-BFGS with a line search, has
            no learning rate.
        gradient: `"theorem"` takes it from Theorem 1, and `"autodiff"`
            differentiates the discretised error. A constant model always uses
            autodiff, which equals `optimality_residuals` without its Sylvester
            equations.
        max_steps: The most iterations. It stops sooner once the error settles.
        constant: Keep the reduced model constant, and minimise `lti_h2_error`. The
            system must be constant. A step is then ten updates of the optimiser.
    """

    optimiser: optax.GradientTransformation | None = eqx.field(
        static=True, default=None
    )
    gradient: Literal["theorem", "autodiff"] = eqx.field(static=True, default="theorem")
    max_steps: int = eqx.field(static=True, default=300, kw_only=True)
    constant: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        step_limit(self.max_steps)
        if self.gradient not in ("theorem", "autodiff"):
            raise ValueError(
                f"gradient must be 'theorem' or 'autodiff', not {self.gradient!r}."
            )
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise TypeError(
                "optimiser must be an optax optimiser, as in optax.adam(0.03)."
            )

    @property
    def _keeps_constant(self) -> bool:
        return self.constant

    def _iteration(self) -> Iteration:
        if self.constant:
            return ConstantDescent(self.max_steps, 5, 1e-11, self.optimiser)
        return Descent(self.max_steps, 25, 1e-3, self.optimiser, self.gradient)


class _Landscape(eqx.Module):
    """The discretised error around a start, in coordinates that whiten it.

    `Qr` weighs a change of a row of the model and `Pr` one of a column. Dividing by
    their roots removes the ill-conditioning of weak states.
    """

    start: Tables
    cells: Cells
    weights: Float[Array, " knots"]
    energy: Scalar
    rows: Float[Array, "knots r r"]
    columns: Float[Array, "knots r r"]
    rate: Scalar
    unit: Scalar

    def tables(self, problem: Problem, parameters: tuple[Array, ...]) -> Tables:
        A, B, C = (
            jax.vmap(Spline.through(problem.nodes, values))(self.times(problem))
            for values in parameters
        )
        length = problem.nodes[-1] - problem.nodes[0]
        size = root(self.unit / (length * (A[0].size + B[0].size + C[0].size)))
        return Tables(
            self.start.ts,
            self.start.A + size * root(self.rate) * (self.rows @ A @ self.columns),
            self.start.B + size * (self.rows @ B),
            self.start.C + size * (C @ self.columns),
        )

    def times(self, problem: Problem) -> Float[Array, " knots"]:
        return beside_jumps(self.start.ts, problem.dynamics.resolution)

    def gramians(self, problem: Problem, tables: Tables) -> Gramians:
        reduced = sample(tables.dynamics(), tables.ts, problem.depth)
        return Gramians.between(self.cells, reduced)

    def error(self, problem: Problem, tables: Tables, gramians: Gramians) -> Scalar:
        C = jax.vmap(problem.dynamics.C)(self.times(problem))
        return self.energy + self.weights @ gramians.excess_power(C, tables.C)


class _State(NamedTuple):
    landscape: _Landscape
    position: Position
    record: Record


class Descent(Iteration):
    optimiser: Any = eqx.field(static=True)
    gradient: str = eqx.field(static=True)

    def init(self, problem: Problem, start: Start) -> _State:
        problem, tables = frozen((problem, start.model.tables))
        landscape = _survey(problem, tables)
        zeros = tuple(
            jnp.zeros((len(problem.nodes), *table.shape[1:]))
            for table in (tables.A, tables.B, tables.C)
        )
        position = begin(self.optimiser, self._cost(problem, landscape), zeros)
        # Gradients of the result flow through the start; the correction is held fixed.
        landscape = eqx.tree_at(lambda x: x.start, landscape, start.model.tables)
        return _State(landscape, position, Record(position.value * landscape.unit, {}))

    def step(self, problem: Problem, state: _State) -> _State:
        cost = self._cost(*frozen((problem, state.landscape)))
        position = descend(self.optimiser, cost, frozen(state.position))
        record = Record(position.value * state.landscape.unit, {})
        return _State(state.landscape, position, record)

    def finish(self, problem: Problem, state: _State) -> Model:
        tables = state.landscape.tables(problem, state.position.parameters)
        gramians = Gramians.between(problem.cells, problem.sampled(tables))
        return Model(tables, *gramians.quotients())

    def _cost(self, problem: Problem, landscape: _Landscape) -> Cost:
        def error(tables: Tables) -> Scalar:
            return landscape.error(problem, tables, landscape.gramians(problem, tables))

        def error_and_theorem(tables: Tables) -> tuple[Scalar, Tables]:
            gramians = landscape.gramians(problem, tables)
            derivatives = theorem_one(
                problem.dynamics, tables.dynamics(), landscape.times(problem), *gramians
            )
            weighted = (landscape.weights[:, None, None] * d for d in derivatives)
            return landscape.error(problem, tables, gramians), Tables(
                0 * tables.ts, *weighted
            )

        chosen: Any = error
        if self.gradient == "theorem":
            chosen = jax.custom_vjp(error)
            chosen.defvjp(
                error_and_theorem,
                lambda gradient, bar: (jax.tree.map(lambda g: bar * g, gradient),),
            )
        return lambda parameters: ratio(
            chosen(landscape.tables(problem, parameters)), landscape.unit
        )


def _survey(problem: Problem, start: Tables) -> _Landscape:
    cells = sample(problem.dynamics, start.ts, problem.depth, problem.mesh)
    knots = KNOTS_PER_CELL * np.arange(len(problem.nodes) - 1)[:, None] + np.arange(4)
    weights = (
        jnp.zeros_like(start.ts).at[knots].add(jnp.diff(problem.nodes)[:, None] * _RULE)
    )
    C = jax.vmap(problem.dynamics.C)(
        beside_jumps(start.ts, problem.dynamics.resolution)
    )
    energy = weights @ own_power(cells, C)
    gramians = Gramians.between(
        cells, sample(start.dynamics(), start.ts, problem.depth)
    )

    def whitening(gramian: Array) -> Array:
        spectra = jnp.linalg.eigvalsh(gramian)
        weakest = jnp.median(spectra[:, -problem.active.sum()])
        floor = 0.02 * jnp.abs(weakest) + epsilon() ** 0.6 * spectra[:, -1].mean()
        roots = jax.vmap(lambda g: symmetric_power(g, -0.5, floor))(gramian)
        return roots * problem.active * problem.active[:, None]

    # A change of Ar acts for as long as the state remembers it.
    memory = weights @ jnp.sum(gramians.Pr * gramians.Qr, axis=(1, 2))
    rows, columns = whitening(gramians.Qr), whitening(gramians.Pr)
    landscape = _Landscape(
        start, cells, weights, energy, rows, columns, ratio(energy, memory), energy
    )
    unit = jnp.maximum(landscape.error(problem, start, gramians), epsilon() * energy)
    return eqx.tree_at(lambda x: x.unit, landscape, unit)
