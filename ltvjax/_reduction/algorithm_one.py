"""The paper's Algorithm 1, on the continuous reduced model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._analysis.derivatives import theorem_one
from .._analysis.norms import by_stepping
from .._propagation.grid import beside_jumps
from .iteration import Iteration, Record
from .problem import Gramians, Model, Problem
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
        return _assess(problem, start.model)

    def step(self, problem: Problem, state: _State) -> _State:
        if self.normalise:
            return _assess(problem, problem.model(state.gramians.bases()))
        V, W = state.gramians.quotients()
        tables = project(problem.dynamics, problem.nodes, V, W, normalise=False)
        return _assess(problem, Model(tables, V, W))

    def finish(self, problem: Problem, state: _State) -> Model:
        return state.model


def _assess(problem: Problem, model: Model) -> _State:
    full, reduced = problem.dynamics, model.tables.dynamics()
    gramians = Gramians.between(problem.cells, problem.sampled(model.tables))
    times = beside_jumps(problem.nodes, full.resolution)
    derivatives = theorem_one(full, reduced, times, *gramians)
    peaks = {
        name: jnp.linalg.norm(derivative, 2, axis=(1, 2)).max()
        for name, derivative in zip(
            ("DerAr", "DerBr", "DerCr"), derivatives, strict=True
        )
    }
    rtol, expected = jnp.array([1e-4, 1e-3]), (problem.energy, 0.0)
    error = by_stepping(full, (reduced,), problem.depth, rtol, expected).sizes[1]
    return _State(model, gramians, Record(error**2, peaks))
