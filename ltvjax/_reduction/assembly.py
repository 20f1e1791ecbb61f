"""From arrays to the `Reduction` that the user gets."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, ScalarLike

from .._base.engine import JAX, our_settings, running_on
from .._base.linalg import inverse
from .._base.precision import Array, as_array, has_tracer, namespace_of
from .._base.results import as_result
from .._base.trees import stop_gradient
from .._cells.grid import subdivide
from .._projection.subspace import Projection
from .._systems.arrays import dense
from .._systems.base import System
from .._systems.coefficients import Coefficient, Constant, replace
from .._systems.discrete import Stack
from .._systems.period import Period
from .._systems.repeating import repeating
from .._systems.sampled import Sampled, unchecked_table
from .._systems.system import LTVSystem, known_jumps
from .reducer import Model, Outcome
from .result import Reduction
from .varying.projection import KNOTS_PER_CELL, overlap


class Basis(eqx.Module):
    """`V(t)`, or with a `partner` `W(t)`, lifted from a subspace to the full state."""

    own: Coefficient
    lift: Coefficient | None = None
    partner: Coefficient | None = None
    E: Coefficient | None = None

    def __call__(self, t: ScalarLike) -> Float[Array, "n r"]:
        with running_on(JAX), our_settings():
            basis = self.own(t)
            if self.partner is not None:
                basis = basis @ inverse(overlap(self.partner(t), basis)).T
            if self.E is not None:
                basis = inverse(dense(self.E(t))).T @ basis
            return basis if self.lift is None else self.lift(t) @ basis


def assemble(
    system: Any, outcome: Outcome, order: int, projection: Projection | None
) -> Reduction:
    """A failure keeps its NaNs, so the model is put together without its checks."""
    known = namespace_of((outcome.model, outcome.norm, outcome.error, outcome.status))
    model = _cut_to(jax.tree.map(known.asarray, outcome.model), system, order, known)
    ends = dict(
        initial_states=None if system.initial_states is None else as_array(model.start),
        final_outputs=None
        if system.final_outputs is None
        else as_array(model.end.conj().T),
    )
    if projection is None:
        A, B, C, V, W = (
            Stack(values=as_array(x), _repeats=system.periodic)  # pyright: ignore[reportCallIssue]
            for x in (*model[:3], model.V, model.W)
        )
        rom, ts = (
            replace(system, A=A, B=B, C=C),
            system.dt * np.arange(system.steps + 1),
        )
    else:
        rom, ts, V, W = _continuous(system, model, outcome.nodes, projection)
    norm, error = known.asarray(outcome.norm), known.asarray(outcome.error)
    is_sound = not has_tracer((rom, V, W, norm, error, outcome.bound)) and np.isfinite(
        error
    )
    return Reduction(
        rom=replace(rom, order=order, **ends),
        ts=as_array(ts),
        error=as_array(error),
        relative_error=as_array(error / known.where(norm == 0, 1.0, norm)),
        norm=as_array(norm),
        lower_bound=as_array(outcome.bound),
        history=jax.tree.map(as_array, outcome.history),
        result=as_result(outcome.status),
        V=V,
        W=W,
        periods=round((rom.t1 - rom.t0) / (system.t1 - system.t0)),
        find_bound=outcome.summed_bound if is_sound else None,
    )


def _cut_to(model: Model, system: System, order: int, known: ModuleType) -> Model:
    """Without the ports that stood in for none, and with idle states up to `order`."""
    spare = order - model.A.shape[-1]

    def padded(values: Array, *axes: int) -> Array:
        margins = [(0, spare * (k - values.ndim in axes)) for k in range(values.ndim)]
        return known.pad(values, margins)

    B, C = model.B[..., : system.num_inputs], model.C[..., : system.num_outputs, :]
    rows, columns = (B, model.start, model.end), (C, model.V, model.W)
    (B, start, end), (C, V, W) = (
        [padded(x, k) for x in xs] for xs, k in ((rows, -2), (columns, -1))
    )
    return Model(padded(model.A, -2, -1), B, C, start, end, V, W)


def _continuous(
    system: LTVSystem, model: Model, nodes: Any, projection: Projection
) -> tuple[LTVSystem, Any, Basis, Basis]:
    def coefficient(ts: Any, values: Array) -> Coefficient:
        if ts is None:
            return Constant(as_array(values))
        if has_tracer(ts):
            return unchecked_table(stop_gradient(ts), values)
        keep = (np.diff(ts, prepend=ts[0]) > 0) | (np.diff(ts, append=ts[-1]) > 0)
        return unchecked_table(ts[keep], values[keep])

    knots = None if nodes is None else subdivide(nodes, KNOTS_PER_CELL)
    A, B, C = (coefficient(knots, values) for values in model[:3])
    V, W = coefficient(nodes, model.V), coefficient(nodes, model.W)
    jumps = (
        ()
        if nodes is None
        else {
            *projection.dense.edges[1:-1].tolist(),
            *known_jumps(A, system.t0, system.t1),
        }
    )
    rom = replace(system, A=A, B=B, C=C, E=None, breakpoints=tuple(sorted(jumps)))
    right, left = projection.right, projection.left
    E = system.E if left is None else projection.mass
    ts = A.ts if isinstance(A, Sampled) else [system.t0, system.t1]
    if system.periodic and nodes is not None:
        rom, V, W = _repeating(rom, V, W, nodes[-1])
    return rom, ts, Basis(V, right), Basis(W, left, V, E)


def _repeating(rom: Any, V: Any, W: Any, last: float) -> tuple[LTVSystem, Any, Any]:
    """The model's period ends at its `last` node, which may be two of the system's."""
    if last > rom.t1 + (rom.t1 - rom.t0) / 2:
        rom = replace(rom, t1=float(last))
    period = Period(rom.t0, rom.t1)
    A, B, C, V, W = (repeating(x, period) for x in (rom.A, rom.B, rom.C, V, W))
    return replace(rom, A=A, B=B, C=C), V, W
