"""Coefficients as arrays. Each is called with an array of times, which stay first."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.engine import HOST, running_on, to_engine, xp
from .._base.precision import Array, epsilon
from .._base.spline import Pieces, locate
from .._base.trees import piecewise
from .._systems.algebra import Product
from .._systems.arrays import dense
from .._systems.coefficients import Layout, nodes_in, replace
from .._systems.function import Function
from .._systems.period import Period, Repeats, rounding_slack

Table = Callable[[Any], Any]

# A change of value, or of slope times the period, by this share is a corner. Slopes are
# taken over the second share of the period.
_CORNER, _BESIDE_SEAM = 1e-3, 1e-5


class Fixed(eqx.Module):
    value: Float[Array, "..."]

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        return xp.broadcast_to(self.value, (*times.shape, *self.value.shape))


class Weighted(eqx.Module):
    """A few matrices, with weights that vary."""

    weights: Table
    terms: Float[Array, "terms ..."]

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        weights = self.weights(times).reshape(-1, len(self.terms))
        sums = weights @ self.terms.reshape(len(self.terms), -1)
        return sums.reshape(*times.shape, *self.terms.shape[1:])


class Live(eqx.Module):
    """A user's function under a transformation. Each call is one copy of its graph."""

    function: Function

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        values = jax.vmap(lambda t: dense(self.function(t)))(times.ravel())
        return values.reshape(*times.shape, *values.shape[1:])


class Answered(eqx.Module):
    """A function's `values` at the one set of times at which it will be asked."""

    values: Float[Array, "times ..."]

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        return self.values.reshape(*times.shape, *self.values.shape[1:])


class Switched(eqx.Module):
    """A table for each window between the `edges`."""

    edges: Float[Array, " edges"]
    tables: tuple[Table, ...]

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        return piecewise(self.tables, locate(self.edges, times), times)


class Wrapped(eqx.Module):
    """The table of one period, on a horizon where it `repeats`."""

    source: Table
    repeats: Repeats = eqx.field(static=True)

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        return self.source(self.repeats.period.wrapped(times))


class Adjoint(eqx.Module):
    """The transpose, in the time `-t`."""

    source: Table

    def __call__(self, times: Float[Array, "*times"]) -> Float[Array, "..."]:
        return self.source(-times).mT


def _on_stored_data(table: Table, linear: Callable[[Array], Array]) -> Table | None:
    if isinstance(table, Wrapped):
        source = _on_stored_data(table.source, linear)
        return source and replace(table, source=source)
    for kind, field in (Fixed, "value"), (Weighted, "terms"), (Pieces, "coefficients"):
        if isinstance(table, kind):
            return replace(table, **{field: linear(getattr(table, field))})
    return None


def times_table(left: Table, right: Table) -> Table:
    """A product. A fixed `left` is applied to the stored data, once and for all."""
    done = isinstance(left, Fixed) and _on_stored_data(right, lambda x: left.value @ x)
    return done or Product((left, right), Layout(()))


def table_times(left: Table, right: Array) -> Table:
    done = _on_stored_data(left, lambda x: x @ right)
    return done or Product((left, Fixed(right)), Layout(()))


def replaced(tree: PyTree, kind: Any, change: Callable[[Any], Any]) -> Any:
    """`tree` with each node of one kind changed."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def padded_to_power_of_two(array: np.ndarray, axis: int = 0, **how: Any) -> np.ndarray:
    """`array` grown along one axis to a power of two."""
    size = array.shape[axis]
    margins = [(0, 0)] * array.ndim
    margins[axis] = 0, 2 ** (size - 1).bit_length() - size
    return np.pad(array, margins, **how)


def in_shared_shapes(table: Table) -> Table:
    """The same table in shapes that other models share, and so share compiled code."""

    def roomy(node: Pieces | Weighted) -> Table:
        if isinstance(node, Pieces):
            coefficients = padded_to_power_of_two(
                np.asarray(node.coefficients), mode="edge"
            )
            spare = len(coefficients) - len(node.coefficients)
            edges = np.pad(node.edges, (0, spare), mode="edge")
            return replace(node, edges=edges, coefficients=coefficients)
        weights = in_shared_shapes(node.weights)
        if not isinstance(weights, Pieces) or weights.coefficients.ndim != 3:
            return replace(node, weights=weights)
        wider = padded_to_power_of_two(np.asarray(weights.coefficients), axis=2)
        terms = padded_to_power_of_two(np.asarray(node.terms))
        return Weighted(replace(weights, coefficients=wider), terms)

    return replaced(table, Pieces | Weighted, roomy)


def with_all_edges(tables: PyTree) -> list[tuple[Pieces, Array]]:
    """Each spline in some tables, with its edges in every period of the horizon."""
    found = []
    for node in nodes_in(tables, Pieces | Wrapped):
        if isinstance(node, Pieces):
            found.append((node, node.edges))
        else:
            inner = with_all_edges(node.source)
            found += [(spline, node.repeats.tiled(edges)) for spline, edges in inner]
    return found


def joins_smoothly(table: Table, period: Period) -> bool:
    """Whether each entry of a known table has one value and one slope at both ends."""
    step = _BESIDE_SEAM * period.length
    offsets = np.array([_BESIDE_SEAM, 1, 2]) * step + rounding_slack(*period)
    inside = period.start + period.length * np.array([0.21, 0.47, 0.83])
    with running_on(HOST):
        times = period.end - offsets, period.start + offsets, inside
        late, early, usual = (to_engine(table)(x[:, None])[:, 0] for x in times)
    # Each points away from the seam, so their sum is the change of slope.
    slopes = [(4 * x[1] - 3 * x[0] - x[2]) / (2 * _BESIDE_SEAM) for x in (late, early)]
    sizes = np.abs([*late, *early, *usual, *slopes]).max(axis=0)
    allowed = _CORNER * (sizes + epsilon() ** 0.5 * sizes.max(initial=0))
    return bool((np.abs([late[0] - early[0], sum(slopes)]) <= allowed).all())
