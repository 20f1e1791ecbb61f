"""Descent on a smaller layer's rates and maps, a minibatch of sequences at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..._base import progress
from ..._base.compiling import compiled
from ..._base.linalg import ratio, root, symmetric_power
from ..._base.precision import Array, Scalar
from ..._h2.layers import summed
from ..._sequences.diagonal import excess
from ..._systems.layer import Channels
from ..iteration import Iteration, Record
from ..optimiser import Position, annealed_adam, descend, unevaluated
from .starts import Gramians, Smaller

# A mixture of states with less than this share of their variance is hardly in the data,
# so the maps don't move further along it.
_UNSEEN = 1e-3
# A correction of one multiplies a rate by e. It changes the response, through a map,
# by this many times the error.
_REACH = 2.5
# A rate of zero starts as one that decays by this share over the longest sequence.
_SLOWEST = 0.01


class Problem(NamedTuple):
    """The full layer under all its sequences. `energy` is its squared norm, and `goal`
    a squared error that is good enough."""

    full: Channels
    gramians: Gramians
    energy: float
    batch_size: int
    goal: float = 0.0

    def squared_error(self, small: Smaller) -> float:
        count = len(self.full.delta)
        each = (_excess(self.full.under([k]), small) for k in range(count))
        return self.energy + sum(map(float, each))

    def batches(self, seed: int) -> Iterator[Channels]:
        """All sequences in a shuffled order, again and again."""
        random, count = np.random.default_rng(seed), len(self.full.delta)
        waiting = np.zeros(0, int)
        while True:
            if len(waiting) < self.batch_size:
                waiting = np.append(waiting, random.permutation(count))
            batch, waiting = np.split(waiting, [self.batch_size])
            yield self.full.under(batch)


def _excess_of(full: Channels, small: Smaller) -> Scalar:
    return summed(lambda parts: excess(*parts), full, small.beside(full))


_excess = compiled(_excess_of)


class _Axes(NamedTuple):
    """Whitened corrections to a layer: `W + rows @ Z * columns`, and likewise `V`."""

    centre: Smaller
    rows: Float[Array, "2 n n"]
    columns: Float[Array, "2 r"]

    @classmethod
    def around(cls, centre: Smaller, gramians: Gramians, error: float) -> "_Axes":
        """`error` is relative. Weak states move further, to have as much effect."""
        both, maps = np.stack(gramians[:2]), np.stack(centre[1:])
        units = ratio(1.0, root(both.diagonal(0, 1, 2)))[..., None]
        rows = units * symmetric_power(both * units * units.mT, -0.5, _UNSEEN)
        sizes = root((maps * (both @ maps)).sum(axis=1))
        evened = sizes * root(ratio(sizes.prod(axis=0).mean(), sizes.prod(axis=0)))
        return cls(centre, rows, _REACH * error * evened / len(rows[0]) ** 0.5)

    def origin(self) -> PyTree:
        """The last is a correction to the rates that all channels share."""
        rates, W, _ = self.centre
        shapes = rates.shape, (2, *W.shape), rates.shape[1:]
        return tuple(map(jnp.zeros, shapes))

    def moved(self, corrections: PyTree) -> Smaller:
        (rates, W, V), (own, maps, shared) = self.centre, corrections
        into, out = self.rows @ maps * self.columns[:, None]
        return Smaller(rates * jnp.exp(own + shared), W + into, V + out)


@compiled
def _update(
    optimiser: Any, at: Position, axes: _Axes, batch: Channels, unit: Scalar
) -> tuple[Position, Smaller]:
    def cost(corrections: PyTree) -> Scalar:
        return _excess_of(batch, axes.moved(corrections)) / unit

    value, gradient = jax.value_and_grad(cost)(at.parameters)
    new = descend(optimiser, cost, at._replace(value=value, gradient=gradient))
    # The next update has another batch, so this one's cost is not needed again.
    at = at._replace(parameters=new.parameters, memory=new.memory)
    return at, axes.moved(at.parameters)


def _movable(rates: Array, full: Channels) -> Array:
    """A rate is corrected by a factor, which would never move one that is zero."""
    spans = full.delta.sum(axis=1).max(axis=0)[:, None]
    return np.where(rates < 0, rates, -ratio(_SLOWEST, spans))


class _State(NamedTuple):
    small: Smaller
    record: Record
    rounds: int


class Rounds(Iteration):
    """Each step is a whole run of the optimiser, in axes that suit the error it finds.

    By default that is Adam, whose rate falls to zero so that the noise dies down.
    """

    updates: int = eqx.field(static=True)
    optimiser: Any = eqx.field(static=True)

    def init(self, problem: Problem, start: Smaller) -> _State:
        return _State(start, Record(np.asarray(problem.squared_error(start)), {}), 0)

    def step(self, problem: Problem, state: _State) -> _State:
        if (cost := state.record.cost) <= problem.goal:
            return state
        optimiser = self.optimiser or annealed_adam(self.updates)
        small, error = state.small, float(cost / problem.energy) ** 0.5
        small = small._replace(rates=_movable(small.rates, problem.full))
        axes = _Axes.around(small, problem.gramians, error)
        at = unevaluated(optimiser, axes.origin(), 0.0)
        unit = np.asarray(cost * problem.batch_size / len(problem.full.delta))
        progress.begin(f"Order {small.W.shape[1]}", self.updates)
        for batch in itertools.islice(problem.batches(state.rounds), self.updates):
            at, small = _update(optimiser, at, axes, batch, unit)
            progress.advance(f"from a relative error of {error:.3g}")
        return self.init(problem, small)._replace(rounds=state.rounds + 1)

    def finish(self, problem: Problem, state: _State) -> Smaller:
        return state.small
