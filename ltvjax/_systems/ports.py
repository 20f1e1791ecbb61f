"""Scaling a system's inputs and outputs, and keeping only some of them."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Float, Inexact

from .._base.engine import JAX, our_settings, running_on
from .._base.modules import LightModule
from .._base.precision import Array, as_array, has_tracer, namespace_of
from .arrays import as_matrix, dense, finite_matrix, on_host, require_real, transposed
from .base import Selection, System, with_ports
from .coefficients import Affine, Composite, Constant, Layout, layout_of, replace
from .discrete import DiscreteSystem, Stack, over_steps
from .sampled import Sampled


class Weights(NamedTuple):
    """A factor for each output, and one for each input."""

    outputs: Float[Array, " p"]
    inputs: Float[Array, " m"]

    def applied_to(self, system: Any) -> Any:
        return _with_ports(system, _Ports(self.outputs), _Ports(self.inputs))

    def inverse(self) -> "Weights":
        return Weights(*(1 / namespace_of(x).asarray(x) for x in self))


class _Ports(LightModule):
    """New ports, each a factor times one of the old. By default all are `kept`."""

    factors: Inexact[Array, " ports"]
    kept: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def rows_of(self, matrix: Any) -> Any:
        """For a stack of dense matrices, or one sparse matrix, which stays sparse."""
        kept = slice(None) if self.kept is None else np.array(self.kept, int)
        if isinstance(matrix, BCOO):
            return self._stored_rows_of(matrix)
        known = namespace_of((self.factors, matrix))
        factors = known.asarray(self.factors)
        if scipy.sparse.issparse(matrix):
            return scipy.sparse.diags_array(factors) @ matrix.tocsr()[kept]
        return factors[:, None] * matrix[..., kept, :]

    def _stored_rows_of(self, matrix: BCOO) -> BCOO:
        """Traced entries can't be counted, so those that go become zeros."""
        count, old = len(self.factors), matrix.shape[0]
        kept = np.arange(old) if self.kept is None else np.array(self.kept, int)
        # A port that is kept twice needs a second copy of its entries.
        copies = np.zeros(old, int)
        new = np.full((np.bincount(kept).max(initial=1), old + 1), count, np.int32)
        for place, port in enumerate(kept):
            new[copies[port], port], copies[port] = place, copies[port] + 1
        rows = jnp.asarray(new)[:, matrix.indices[:, 0]]
        entries = jnp.append(self.factors, 0)[rows] * matrix.data
        places = jnp.broadcast_arrays(rows % max(count, 1), matrix.indices[:, 1])
        indices = jnp.stack(places, axis=-1).reshape(-1, 2)
        return BCOO((entries.ravel(), indices), shape=(count, matrix.shape[1]))


class _OnPorts(Composite):
    """A coefficient with new rows, or new columns, or both."""

    rows: _Ports | None
    columns: _Ports | None

    def combine(self, *values: Any) -> Any:
        return _picked(values[0], self.rows, self.columns)


def _picked(matrix: Any, rows: _Ports | None, columns: _Ports | None) -> Any:
    matrix = matrix if rows is None else rows.rows_of(matrix)
    return (
        matrix if columns is None else transposed(columns.rows_of(transposed(matrix)))
    )


def _with_ports(system: Any, outputs: _Ports, inputs: _Ports) -> Any:
    """For a system or a plant."""
    sides = dict(B=(None, inputs), C=(outputs, None), D=(outputs, inputs))
    with running_on(JAX), our_settings():
        parts = {name: getattr(system, name) for name in sides}
        if isinstance(system, DiscreteSystem):
            parts = {k: over_steps(x, k, system.steps) for k, x in parts.items()}
        parts = {name: _changed(parts[name], *sides[name]) for name in sides}
    sizes = dict(num_outputs=len(outputs.factors), num_inputs=len(inputs.factors))
    return replace(system, **parts, **sizes)


def _changed(part: Any, *sides: _Ports | None) -> Any:
    """Stored values are changed, so that a table stays a table."""

    def stored(matrix: Any) -> Any:
        matrix = matrix if has_tracer((matrix, sides)) else on_host(matrix)
        return as_matrix(_picked(matrix, *sides), "A coefficient")

    match part:
        case tuple():
            return tuple(map(stored, part))
        case Constant():
            return Constant(stored(part.value))
        case Sampled() | Stack():
            return replace(part, values=stored(part.values))
        case Affine():
            return replace(part, terms=tuple(map(stored, part.terms)))
    old, is_sparse = layout_of(part)
    shape = (
        k if x is None else len(x.factors) for k, x in zip(old, sides, strict=True)
    )
    layout = Layout(tuple(shape), is_sparse)
    return _OnPorts((part,), layout, *jax.tree.map(as_array, sides))


@with_ports.register(numbers.Number)
@with_ports.register(np.ndarray)
@with_ports.register(jax.Array)
@with_ports.register(jax.core.Tracer)
def _times_gain(gain: Any, system: System) -> System:
    """Final outputs are outputs too."""
    if np.ndim(gain):
        raise TypeError(
            "Only a number multiplies a system. For a matrix, use `series`."
        )
    gain = finite_matrix(gain, "The gain")
    if not isinstance(system, DiscreteSystem):
        require_real(gain, "The gain")
    gain = gain if has_tracer(gain) else np.asarray(gain)
    factors = gain.reshape(()) * np.ones(system.num_outputs), np.ones(system.num_inputs)
    scaled = Weights._make(factors).applied_to(system)
    if (F := system.final_outputs) is None:
        return scaled
    return replace(scaled, final_outputs=as_array(gain * F))


@with_ports.register(Selection)
def _selected(selection: Selection, system: System) -> System:
    if not isinstance(ports := selection.ports, tuple) or len(ports) != 2:
        raise TypeError("Index a system by outputs and inputs, as in system[0, :].")

    kept = (
        picked(ports[0], system.num_outputs, "outputs"),
        picked(ports[1], system.num_inputs, "inputs"),
    )
    return _with_ports(
        system, *(_Ports(np.ones(len(x)), tuple(x.tolist())) for x in kept)
    )


def picked(index: Any, count: int, name: str) -> np.ndarray:
    """The numbers of the ports that an index picks."""
    try:
        where = index if isinstance(index, slice) else np.asarray(index)
        kept = np.atleast_1d(np.arange(count)[where])
    except IndexError:
        raise IndexError(f"{index!r} does not pick among the {count} {name}.") from None
    if kept.ndim > 1 or (count and not len(kept)):
        raise IndexError(f"{index!r} must pick one or more of the {count} {name}.")
    return kept


def checked_weights(given: Any, count: int, name: str) -> Any:
    if given is None:
        return np.ones(count)
    if isinstance(given, str):
        raise ValueError(f'{name} must be a vector or "equal", not {given!r}.')
    require_real(weights := dense(finite_matrix(given, name)), name)
    weights = (weights if has_tracer(weights) else np.asarray(weights, float)).ravel()
    if len(weights) != count or not (has_tracer(weights) or (weights > 0).all()):
        raise ValueError(f"{name} must be {count} positive numbers, one for each port.")
    return weights
