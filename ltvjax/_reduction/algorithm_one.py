"""The paper's Algorithm 1, on the continuous reduced model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._analysis.derivatives import theorem_one
from .._analysis.norms import by_stepping
from .._propagation.dynamics import Dynamics
from .._propagation.grid import beside_jumps
from .iteration import Iteration, Record
from .problem import Gramians, Model, Problem, own_power
from .projection import project


class _State(NamedTuple):
    model: Model
    gramians: Gramians
    record: Record


class AlgorithmOne(Iteration):
    """Updates both bases at once, from the Gramians of the last model.

    The printed update assumes `WᵀV = I`, which holds only at the fixed point.
    """

    normalise: bool = eqx.field(static=True)

    def init(self, problem: Problem, start: Any) -> _State:
        return self._state(problem, start.model)

    def step(self, problem: Problem, state: _State) -> _State:
        if self.normalise:
            return self._state(problem, problem.model(state.gramians.bases()))
        V, W = state.gramians.quotients()
        tables = project(problem.dynamics, problem.nodes, V, W, normalise=False)
        return self._state(problem, Model(tables, V, W))

    def finish(self, problem: Problem, state: _State) -> Model:
        return state.model

    def _state(self, problem: Problem, model: Model) -> _State:
        gramians = Gramians.between(problem.cells, problem.sampled(model.tables))
        times = beside_jumps(problem.nodes, problem.dynamics.resolution)
        record = self._record(problem, model.tables.dynamics(), gramians, times)
        return _State(model, gramians, record)

    def _record(
        self, problem: Problem, reduced: Dynamics, gramians: Gramians, times: Array
    ) -> Record:
        full, names = problem.dynamics, ("DerAr", "DerBr", "DerCr")
        derivatives = theorem_one(full, reduced, times, *gramians)
        peaks = [jnp.linalg.norm(each, 2, axis=(1, 2)).max() for each in derivatives]
        rtol, expected = jnp.array([1e-4, 1e-3]), (problem.energy, 0.0)
        error = by_stepping(full, (reduced,), problem.depth, rtol, expected).sizes[1]
        return Record(error**2, dict(zip(names, peaks, strict=True)))


class Polish(AlgorithmOne):
    """Algorithm 1, steered by the trace formula at the nodes, which is far cheaper."""

    def _record(
        self, problem: Problem, reduced: Dynamics, gramians: Gramians, times: Array
    ) -> Record:
        C, Cr = jax.vmap(problem.dynamics.C)(times), jax.vmap(reduced.C)(times)
        powers = own_power(problem.cells, C) + gramians.excess_power(C, Cr)
        return Record(jnp.trapezoid(powers, problem.nodes), {})
