"""A full model whose cells have been crossed once, and the errors of models against it.

The error has two shares. Impulses and responses in one cell are compared sample by
sample. Those in different cells pass through the states at the nodes, and are compared
in the full model's normal form. Both systems are crossed by one rule, so that the
rule's defects cancel where the two agree.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._base.batches import each
from .._base.differentiation import with_derivative
from .._base.engine import xp
from .._base.linalg import adjoint, ratio, squares
from .._base.memory import require_room
from .._base.precision import Array, Scalar, has_tracer
from .._base.trees import stop_gradient
from .._cells.cells import Crossing, fractions_of, reach_of, shortest_width
from .._cells.interior import Interior, cross_with_interior, energies_inside
from .._cells.rules import Rule
from .._sampling.samples import Samples
from .._sequences.error import by_traces, stepped_theorem_one
from .._sequences.gramians import cross_gramian
from .._sequences.normal_form import Correlation, input_normal, periodic_normal
from .._sequences.periodic import steady
from .._sequences.recursion import Products, chunk_products, period_increment
from .._sequences.sequence import Sequence, Steps, full

# The fastest rate times the shortest step, at which an undamped mode's energy drifts
# by about 3e-4 in each step.
FASTEST = 1.2
# A sine has a quartic term of this share when it turns by 1.6 radians in a cell, and a
# jump when it is some 2 % of the coefficient.
ROUGHEST = 4e-3
# The share of a state's variance that the bands may fail to resolve.
MOST_MISSED = 4e-3
# The n×n matrices that are held for each cell while the full model is crossed.
_MATRICES = 12


class Strain(NamedTuple):
    """How near a model is to what the cells can measure. Each limit is one."""

    speed: Float[Array, " cells"]
    roughness: Float[Array, " cells"]
    ringing: Scalar

    def resolves_the_model(self) -> Array:
        return xp.stack([xp.max(part) for part in self]).max() <= 1


class Crossed(NamedTuple):
    """A model on the cells. A discrete one has nothing inside its steps."""

    sequence: Sequence
    interior: Interior | None = None
    crossing: Crossing | None = None

    @property
    def increments(self) -> Array:
        """Each step's `F − I`. A cell's keeps the digits of a slow mode."""
        F = self.sequence.F
        return (
            full(F) - xp.eye(F.shape[1]) if self.crossing is None else self.crossing.X
        )

    def increment(self) -> Array:
        """`M − I`."""
        return period_increment(self.sequence.F, self.increments)


class Cells(eqx.Module):
    """The widths of the cells, and how they are crossed. Steps have no `rule`.

    `states` is the total order of the two models that will be compared. If the cells
    are `periodic`, squared norms are per unit of their total width.
    """

    widths: Float[Array, " cells"]
    rule: Rule | None = eqx.field(static=True)
    states: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True, default=False)

    @classmethod
    def of_steps(cls, steps: int, periodic: bool = False) -> "Cells":
        return cls(np.ones(steps), None, 0, periodic)

    @property
    def duration(self) -> Scalar:
        """What squared norms are divided by."""
        return self.widths.sum() if self.periodic else xp.ones(())

    def cross(self, model: Samples) -> Crossed:
        if (rule := self.rule) is None:
            A, B, C, start, end = model
            return Crossed(Sequence(A[0], B[0], adjoint(C[0]), start, end))
        length = self.widths.sum()
        crossing, interior = _cross(model, self.widths, length, rule, self.states)
        sequence = crossing.steps(rule).between(model.start, model.end)
        return Crossed(sequence, interior, crossing)

    def cross_in_batches(self, model: Samples) -> Crossed:
        """For a large model, whose stages would not fit in memory all at once."""
        if (rule := self.rule) is None:
            return self.cross(model)

        def cross(some: tuple, length: Scalar) -> tuple[Steps, Interior]:
            widths, *tables = some
            part = Samples._make([*(x.swapaxes(0, 1) for x in tables), None, None])
            crossing, interior = _cross(part, widths, length, rule, self.states)
            return crossing.steps(rule), interior

        items = self.widths, *(x.swapaxes(0, 1) for x in model[:3])
        work = 16 * rule.samples * len(model.start) ** 2
        steps, interior = each(cross, items, work, self.widths.sum())
        return Crossed(steps.between(model.start, model.end), interior)

    def inside(self, *interiors: Interior | None) -> Scalar:
        """The energy in the cells of one model, or of the difference of two."""
        if self.rule is None:
            return xp.zeros(())
        known = [x for x in interiors if x is not None]
        return energies_inside(known, self.rule)[:, -1].sum()

    def strain(self, model: Samples, crossed: Crossed) -> Strain:
        model, (sequence, _, crossing) = stop_gradient((model, crossed))
        if (rule := self.rule) is None or crossing is None:
            return Strain(*[xp.zeros(())] * 3)
        ringing = xp.zeros(())
        if rule.depth:
            added = reach_of(crossing, rule).sum(axis=0)
            held = xp.diagonal(cross_gramian(sequence, sequence), axis1=1, axis2=2)
            missed = added - squares(sequence.G, (0, 2))
            ringing = ratio(missed, added + held.max(axis=0)).max() / MOST_MISSED
        speed = model.turns(self.widths / (2.0**rule.depth * FASTEST))
        return Strain(speed, model.roughness() / ROUGHEST, ringing)


class Reference(eqx.Module):
    """`energy` is the full model's squared norm. If that model is traced, `source` is
    its own sequence: the normal form has no derivative where `P` is singular.
    `products` are the normal form's `chunk_products`, and `increment` its `M − I`."""

    cells: Cells
    normal: Sequence
    products: Products
    interior: Interior | None
    energy: Scalar
    source: Sequence | None
    increment: Array | None = None

    @classmethod
    def of(cls, model: Crossed, cells: Cells) -> "Reference":
        sequence, interior, _ = model
        if cells.periodic:
            normal = periodic_normal(steady((sequence,)).parts[0])
            energy = (squares(normal.H) + cells.inside(interior)) / cells.duration
            products, X = (
                chunk_products(normal.F, ahead=True),
                period_increment(normal.F),
            )
            return cls(cells, normal, products, interior, energy, None, X)
        normal = input_normal(stop_gradient(sequence.promoted()))
        energy = squares(normal.H) + squares(normal.end)
        source = sequence if has_tracer(sequence) else None
        if source is not None:
            energy = with_derivative(energy, _last_by_traces, source)
        energy = energy + cells.inside(interior)
        products = chunk_products(normal.F, ahead=True)
        return cls(cells, normal, products, interior, energy, source)

    def correlation(self, model: Crossed) -> Correlation:
        increments = None
        if self.increment is not None:
            increments = self.increment, model.increment()
        return Correlation.between(
            self.normal, model.sequence, increments, self.products
        )

    def squared_error(self, model: Crossed, theorem: bool = False) -> Scalar:
        """With `theorem`, the slope in the model's steps comes from Theorem 1."""
        if not theorem or self.cells.periodic or self.source is not None:
            return self.compared(model)[0]
        inside = self.cells.inside(self.interior, model.interior)
        return _by_theorem(self.normal, model.sequence, self.products) + inside

    def compared(self, model: Crossed) -> tuple[Scalar, Correlation]:
        """The squared error, and the correlation that it comes from."""
        if self.source is None:
            across = (found := self.correlation(model)).squared_error()
        else:
            found = stop_gradient(self).correlation(stop_gradient(model))
            parts = self.source, model.sequence
            across = with_derivative(found.squared_error(), _last_by_traces, *parts)
        inside = self.cells.inside(self.interior, model.interior)
        return (across + inside) / self.cells.duration, found


def require_room_for(cells: int, states: int) -> None:
    require_room(
        _MATRICES * cells * states**2,
        f"A loss with {cells:,} cells of {states:,} states",
        "Use fewer cells, or h2_error.",
    )


def _cross(
    model: Samples, widths: Array, length: Scalar, rule: Rule, states: int
) -> tuple[Crossing, Interior]:
    def read(name: str, *shares: np.ndarray) -> list[Array]:
        return [model.at(name, fractions_of(rule, x).T) for x in shares]

    return cross_with_interior(read, shortest_width(widths, length, rule), rule, states)


def _last_by_traces(*parts: Sequence) -> Scalar:
    return by_traces(tuple(part.promoted(*parts) for part in parts))[-1]


def _across(normal: Sequence, reduced: Sequence, products: Products) -> Scalar:
    return Correlation.between(normal, reduced, None, products).squared_error()


def _error_and_theorem(
    normal: Sequence, given: Sequence, products: Products
) -> tuple[Scalar, Sequence]:
    found = Correlation.between(normal, given, None, products)
    reduced, dual = found.reduced, found.reduced.dual()
    Y, Qr = (cross_gramian(x, dual)[::-1] for x in (normal.dual(), dual))
    slopes = stepped_theorem_one(normal, reduced, adjoint(found.Z), Y, found.Pr, Qr)
    slopes = slopes._replace(start=slopes.start[:, : given.start.shape[1]])
    return found.squared_error(), jax.tree.map(xp.conj, slopes)


_by_theorem = jax.custom_vjp(_across)
_by_theorem.defvjp(
    _error_and_theorem,
    lambda slopes, pull: (None, jax.tree.map(lambda x: pull * x, slopes), None),
)
