"""From a gradient in the arrays that were read to one in the user's own parameters.

What was read is `Ã = M⁻¹ Lᵀ A R`, `B̃ = M⁻¹ Lᵀ B` and `C̃ = C R`, with `M = Lᵀ E R`. The
bases `L` and `R` are held fixed, and are the identity unless the system was projected.
Then `dÃ = M⁻¹ Lᵀ (dA R − dE R Ã)`, and likewise for `B̃`. That much is done on the host.
Only the sum `Σ ⟨weight, coefficient(t)⟩` is compiled, once for each coefficient.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base.compiling import compiled
from .._base.precision import Array, Scalar, as_array
from .._base.reporting import checked, refused_if
from .._sampling.dynamics import Dynamics
from .._sampling.jumps import jump_term, nodes_with_masks
from .._sampling.reading import Reading, evaluator, reader
from .._sampling.switches import MISSED_JUMP, may_move, misses_a_jump, switching_times
from .._sampling.tables import times_table
from .._sampling.tangents import panels_for
from .._systems.algebra import Inverse, projected
from .._systems.arrays import on_host
from .._systems.coefficients import (
    Affine,
    Coefficient,
    Constant,
    Layout,
    layout_of,
    replace,
    tables_in,
)
from .._systems.function import Function
from .._systems.period import repeats_of
from .._systems.repeating import Repeated
from .._systems.sampled import Sampled, knots_on
from .._systems.system import LTVSystem

Basis = Float[Array, "n k"] | None
# The times that one compiled call takes, unless their values would need more room.
_TIMES, _ROOM = 512, 2**22
# A feature below this share of the horizon may fall between the points of a panel.
_BRIEF = 1 / 128
_TWO_PERIODS = (
    "A coefficient that repeats has been given a second period, which is no multiple "
    "of its first. Differentiate it under jit."
)


class PullBack:
    """Sums one system's gradient, in its `wanted` arrays.

    Attributes:
        stops: The times of the jumps that may move.
        edges: Those of the panels that the derivatives of its functions need.
        knots: Those of each table that is differentiated, and the steps that its
            functions need.
    """

    def __init__(
        self,
        system: LTVSystem,
        wanted: LTVSystem,
        dynamics: Dynamics,
        bases: tuple[Basis, Basis],
        mass: Coefficient | None,
    ):
        # JAX may hand over a Python number, which `jit` would take for structure.
        system = jax.tree.map(
            lambda x: as_array(x) if isinstance(x, float) else x, system
        )
        self.system, self.wanted, self.dynamics = system, wanted, dynamics
        (self.left, self.right), self.mass = bases, mass and reader(mass)
        self.horizon = system.t0, system.t1
        self.sums = jax.tree.map(
            lambda x: np.zeros(np.shape(x)), eqx.filter(system, wanted)
        )
        self.names = [k for k in "ABCE" if any(jax.tree.leaves(getattr(wanted, k)))]
        moving = [[getattr(each, k) for k in self.names] for each in (system, wanted)]
        self.stops, self.edges, steps = _stops_and_edges(*moving, dynamics=dynamics)
        tables = tables_in([getattr(system, name) for name in self.names])
        self.knots = [knots_on(table, *self.horizon) for table in tables] + steps

    def add(self, times: Float[Array, " times"], A: Any, B: Any, C: Any) -> None:
        """`Σ ⟨A, dÃ⟩ + ⟨B, dB̃⟩ + ⟨C, dC̃⟩` over the times."""
        system, left, right = self.system, self.left, self.right
        if self.mass is not None:
            undo = np.linalg.inv(self.mass(np.asarray(times))).mT
            A, B = undo @ A, undo @ B
        self._pair("A", left, right, times, A)
        self._pair("B", left, None, times, B[..., : system.num_inputs])
        self._pair("C", None, right, times, C[..., : system.num_outputs, :])
        if "E" in self.names:
            E = A @ self.dynamics.A(times).mT + B @ self.dynamics.B(times).mT
            self._pair("E", left, right, times, -E)

    def add_start(self, weight: Float[Array, "k initial"]) -> None:
        """`⟨weight, dz₀⟩`, where `M z₀ = Lᵀ E X₀` at `t0`."""
        system, left, first = self.system, self.left, np.array([self.system.t0])
        if system.initial_states is None:
            return
        if left is not None and self.right is not None:
            if self.mass is not None:
                weight = np.linalg.solve(self.mass(first)[0].T, weight)
            unseen = on_host(system.initial_states) - self.right @ self.dynamics.start
            self._pair("E", left, unseen, first, weight[None])
            weight = left @ weight
            if system.E is not None:
                weight = evaluator(system.E)(system.t0).T @ weight
        if self.wanted.initial_states:
            self._add("initial_states", weight)

    def add_end(self, weight: Float[Array, "k final"]) -> None:
        """`⟨weight, Rᵀ dFᵀ⟩`."""
        if self.wanted.final_outputs:
            self._add(
                "final_outputs",
                (weight if self.right is None else self.right @ weight).T,
            )

    def add_jumps(
        self, stops: Float[Array, " stops"], weights: Sequence[Array]
    ) -> None:
        """`Σ (⟨A, ΔÃ⟩ + ⟨B, ΔB̃⟩ + ⟨C, ΔC̃⟩) ds`, with the three at the `stops`."""
        (A, B, C), system = weights, self.system
        names = {*self.names, *("ABE" if self.mass and self.names != ["C"] else "")}
        given, wanted = (
            {k: getattr(each, k) for k in names if getattr(system, k) is not None}
            for each in (system, self.wanted)
        )
        named = dict(A=A, B=B[..., : system.num_inputs], C=C[:, : system.num_outputs])
        bases = self.left, self.right
        found = _by_jumps(
            *eqx.partition(given, wanted), bases, self.horizon, stops, named
        )
        for name in self.names:
            self._add(name, found[name])

    def _halves(self, name: str) -> tuple[PyTree, PyTree]:
        return eqx.partition(getattr(self.system, name), getattr(self.wanted, name))

    def _add(self, name: str, more: PyTree) -> None:
        total = jax.tree.map(np.add, getattr(self.sums, name), more)
        self.sums = replace(self.sums, **{name: total})

    def _pair(
        self,
        name: str,
        left: Basis,
        right: Basis,
        times: Array,
        weights: Array,
    ) -> None:
        if name not in self.names:
            return
        coefficient, size = getattr(self.system, name), weights[0].size
        if isinstance(coefficient, Constant):
            times, weights, batch = times[:1], weights.sum(axis=0, keepdims=True), 1
        else:
            shape, is_sparse = layout_of(coefficient)
            if not isinstance(coefficient, Affine):
                # Each of some ten entries in a sparse row meets all of `R`.
                size = (
                    10 * shape[0] * weights.shape[-1] if is_sparse else math.prod(shape)
                )
            batch = min(max(_ROOM // max(size, 1), 1), _TIMES)
        settings = *self._halves(name), *jax.device_put((left, right)), self.horizon
        for first in range(0, len(times), batch):
            # One shape for any number of times keeps it to one compilation.
            some = weights[first : first + batch]
            padded = np.zeros((batch, *some.shape[1:]))
            padded[: len(some)] = some
            at = np.resize(times[first : first + batch], batch)
            self._add(name, _by_values(*settings, at, padded))


def _gradient_of(function: Callable[..., Scalar]) -> Callable[..., PyTree]:
    """In the `moving` half of the coefficient that is its first argument."""

    @compiled
    @functools.wraps(function)
    def gradient(moving: PyTree, fixed: PyTree, *others: Any) -> PyTree:
        return jax.grad(lambda x: function(eqx.combine(x, fixed), *others))(moving)

    return gradient


@_gradient_of
def _by_values(
    coefficient: Coefficient,
    left: Array | None,
    right: Array | None,
    horizon: tuple,
    times: Array,
    weights: Array,
) -> Scalar:
    table = Reading(*horizon).table(
        projected(left, coefficient, right), "A coefficient"
    )
    return jnp.sum(table(times) * weights)


@_gradient_of
def _by_jumps(
    coefficients: dict[str, Coefficient],
    bases: tuple,
    horizon: tuple,
    stops: Array,
    weights: dict,
) -> Scalar:
    (left, right), reading = bases, Reading(*horizon)
    sides = dict(A=(left, right), B=(left, None), C=(None, right), E=(left, right))
    tables = {
        k: reading.table(projected(sides[k][0], x, sides[k][1]), k)
        for k, x in coefficients.items()
    }
    if "E" in tables:
        undo = Inverse((tables.pop("E"),), Layout(()))
        tables |= {k: times_table(undo, tables[k]) for k in "AB"}
    return jump_term(
        list(tables.values()), stops, [weights[k] for k in tables], horizon
    )


def _stops_and_edges(
    coefficients: list[Coefficient], wanted: PyTree, dynamics: Dynamics
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    t0, t1 = float(dynamics.t0), float(dynamics.t1)
    stops, functions = [np.zeros(0)], []
    for node, mask in nodes_with_masks(
        coefficients, wanted, Function | Sampled | Repeated
    ):
        if isinstance(node, Repeated):
            repeats, (inner,), mask = (
                repeats_of(node, t0, t1),
                node.sources,
                mask.sources[0],
            )
            if not isinstance(inner, Function):
                if any(jax.tree.leaves(mask)):
                    raise TypeError(_TWO_PERIODS)
                continue
            node = replace(inner, repeats=repeats)
        if isinstance(node, Sampled):
            stops += [knots_on(node, t0, t1)] * (mask._knots is True)
        elif any(mask.closed_over):
            functions.append((node, mask.closed_over))
            if may_move(node, mask.closed_over):
                times, missed = _switches(node, mask.closed_over, t0, t1)
                stops.append(refused_if(times, missed, MISSED_JUMP))
    stops = np.concatenate(stops)
    stops = stops[(t0 < stops) & (stops < t1)]
    if not functions:
        return stops, stops[:0], []
    # The knots of the functions' tables lie close round their pulses.
    brief = (x[1:][np.diff(x) < _BRIEF * (t1 - t0)] for x in dynamics.knots)
    known = np.concatenate([dynamics.stops, stops, *brief])
    panels = panels_for(functions, known, dynamics.t0, dynamics.t1)
    steps = np.unique(panels.steps[np.isfinite(panels.steps)])
    edges = checked(np.asarray(panels.edges), panels.status)
    return stops, edges, [steps] if len(steps) else []


@compiled
def _switches(function: Function, moving: list[bool], t0: float, t1: float) -> tuple:
    times = switching_times(function, moving, t0, t1)
    return times, misses_a_jump(function, moving, times, t0, t1)
