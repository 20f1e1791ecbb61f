"""Theorem 1 against autodiff and finite differences."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._base.calls import public
from .._base.compiling import compiled
from .._base.engine import values_are_known, working_on, xp
from .._base.precision import Array, Scalar, epsilon, is_traced
from .._base.reporting import checked
from .._cells.grid import required_nodes, subdivide
from .._cells.rules import Rule
from .._h2.measuring import accurate_rule, by_steps, without_grid
from .._sampling.dynamics import Dynamics, stiffest, with_shared_shapes
from .._sampling.steps import to_sequence
from .._sampling.tables import Table
from .._sequences.error import energies
from .._sequences.sequence import Sequence, full
from .._systems.base import System
from .._systems.checks import check_comparable, require_finite_horizon
from .._systems.coefficients import replace
from .._systems.discrete import DiscreteSystem
from .derivatives import functional_derivatives
from .gramians import dense_parts

_NAMES = ("Ar", "Br", "Cr")
_DEGREES = 3


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """Derivatives of `J` along smooth random directions, found in three ways.

    Each array has a row for each of Ar, Br and Cr, and a column for each direction.
    Printing the check gives a table.
    """

    theorem: np.ndarray
    autodiff: np.ndarray
    finite_differences: np.ndarray

    def _gaps(self, other: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.abs(self.theorem), np.abs(other)).max(axis=1)
        return np.abs(self.theorem - other).max(axis=1) / np.where(sizes > 0, sizes, 1)

    @property
    def max_relative_error(self) -> float:
        """The largest relative gap between the theorem and autodiff."""
        return float(self._gaps(self.autodiff).max())

    def __str__(self) -> str:
        header = "theorem", "autodiff", "finite diff."
        lines = [
            "    " + "".join(f"{name:>18}" for name in header) + "   gaps to theorem"
        ]
        gaps = self._gaps(self.autodiff), self._gaps(self.finite_differences)
        for k, name in enumerate(_NAMES):
            routes = self.theorem, self.autodiff, self.finite_differences
            values = "".join(f"{route[k, 0]:18.9e}" for route in routes)
            lines.append(f"{name:4}{values}   {gaps[0][k]:.1e} {gaps[1][k]:.1e}")
        lines.append(f"max relative error: {self.max_relative_error:.1e}")
        return "\n".join(lines)


class _Trial(NamedTuple):
    """`cost(amounts, directions, *arguments)` is `J` of a model moved along directions.

    The theorem is summed at `times` with `weights`. `phases` place them in [0, 1].
    """

    cost: Callable[..., tuple[Scalar, Any]]
    arguments: tuple
    samples: tuple[np.ndarray, ...]
    rates: tuple[float, float]
    times: np.ndarray
    phases: np.ndarray
    weights: np.ndarray


@public("Checking the gradients")
def check_gradients(
    system: System,
    rom: System,
    *,
    seed: int = 0,
    progress: bool | None = None,
) -> GradientCheck:
    """Set Theorem 1 beside autodiff through the solve, and finite differences.

    The three share no derivative rule. Check at a model that is far from optimal:
    at an optimum all derivatives vanish, and their relative gaps mean nothing.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> fast = ltv.LTVSystem(-2.0, 1.0, 1.0, t0=0, t1=1)
        >>> print(ltv.check_gradients(lag, fast))  # doctest: +SKIP

    Args:
        system: The full system.
        rom: The reduced model at which to differentiate.
        seed: Chooses the directions.
        progress: As for `reduce`.
    """
    check_comparable(system, rom)
    require_finite_horizon(system, "check_gradients")
    if is_traced((system, rom)):
        raise TypeError(
            "check_gradients prints a report: call it outside jit and grad."
        )
    with working_on():
        trial = (_stepped if isinstance(system, DiscreteSystem) else _timed)(
            system, rom
        )
        directions = _directions(trial, np.random.default_rng(seed), rom)
        shapes = trial.weights[:, None] * _shapes(trial.phases)
        derivatives = functional_derivatives(system, rom, trial.times)
        theorem = [
            np.einsum(
                "tk,tij,ij->k",
                shapes,
                np.conj(found),
                way[tuple(map(slice, found.shape[1:]))],
            ).real
            for found, way in zip(derivatives, directions, strict=True)
        ]
        zero, step = np.zeros((len(_NAMES), _DEGREES)), epsilon() ** 0.3
        autodiff = _gradient(trial.cost, zero, directions, *trial.arguments)

        def cost(amounts: np.ndarray) -> float:
            return float(checked(*trial.cost(amounts, directions, *trial.arguments)))

        units = step * np.eye(zero.size).reshape(-1, *zero.shape)
        differences = [(cost(unit) - cost(-unit)) / (2 * step) for unit in units]
    return GradientCheck(
        np.array(theorem), np.asarray(autodiff), np.reshape(differences, zero.shape)
    )


def _directions(trial: _Trial, random: Any, rom: System) -> tuple[np.ndarray, ...]:
    sizes = [np.sqrt(np.mean(np.abs(values) ** 2)) or 1.0 for values in trial.samples]
    sizes[0] = np.clip(np.median(np.abs(trial.samples[0])), *trial.rates)
    # A port that is not there must not be moved.
    sizes = np.multiply(sizes, [1, rom.num_inputs > 0, rom.num_outputs > 0])
    units = [1, 1j][: 1 + np.iscomplexobj(trial.samples[0])]
    return tuple(
        size * random.standard_normal((*values.shape[1:], len(units))) @ units
        for size, values in zip(sizes, trial.samples, strict=True)
    )


def _shapes(phases: Any) -> Float[Array, "*times degrees"]:
    return xp.cos(np.pi * phases[..., None] * np.arange(_DEGREES))


@compiled
def _gradient(cost: Callable, amounts: Array, *arguments: Any) -> Array:
    return jax.grad(lambda amounts: cost(amounts, *arguments)[0])(amounts)


def _stepped(system: Any, rom: Any) -> _Trial:
    whole, reduced = to_sequence(system), to_sequence(rom)
    reduced = reduced._replace(F=full(reduced.F)).promoted(whole)
    steps, count = np.arange(system.steps), system.steps
    samples: Any = reduced.F, reduced.G, reduced.H.mT
    phases = (steps + 0.3) / count
    arguments = whole, reduced, phases
    return _Trial(
        _stepped_cost, arguments, samples, (0.01, 0.3), steps, phases, np.ones(count)
    )


def _stepped_cost(
    amounts: Array, directions: tuple, whole: Sequence, reduced: Sequence, phases: Array
) -> tuple[Scalar, int]:
    A, B, C = (
        (_shapes(phases) @ amount)[:, None, None] * direction
        for amount, direction in zip(amounts, directions, strict=True)
    )
    moved = reduced._replace(
        F=reduced.F + A, G=reduced.G + B, H=reduced.H + C.conj().mT
    )
    return energies((whole, moved))[1], 0


def _timed(system: Any, rom: Any) -> _Trial:
    dense = dense_parts((system, rom), 0)
    parts, length = tuple(each.dynamics for each in dense), system.t1 - system.t0
    stiffness = stiffest(*dense) or 0.0
    times, weights = _quadrature(
        parts, np.union1d(*(x.edges for x in dense)), stiffness
    )
    arguments = *map(with_shared_shapes, parts), accurate_rule(2 * stiffness + 30)
    samples: Any = parts[1].at(times)
    rates, phases = (1 / length, 10 / length), (times - system.t0) / length
    return _Trial(_timed_cost, arguments, samples, rates, times, phases, weights)


def _quadrature(
    parts: tuple[Dynamics, ...], corners: np.ndarray, stiffness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes between all knots, graded into the layers at the ends and jumps."""
    t0, t1 = corners[[0, -1]]
    layer = (t1 - t0) / 2.0 ** np.arange(5, np.log2(stiffness + 1))
    edges = [
        np.linspace(t0, t1, int(np.clip(stiffness / 4, 24, 48)) + 1),
        (corners[:, None] + np.concatenate([layer, [0], -layer])).ravel(),
        subdivide(required_nodes(parts), 4 if len(required_nodes(parts)) > 24 else 1),
    ]
    edges = np.unique(np.clip(np.concatenate(edges), t0, t1))
    points, weights = legendre.leggauss(6)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (points + 1)).ravel(), (
        halves * weights
    ).ravel()


class _Perturbed(eqx.Module):
    base: Table
    direction: Array
    amounts: Float[Array, " degrees"]
    t0: Scalar
    length: Scalar

    def __call__(self, times: Array) -> Array:
        amount = _shapes((times - self.t0) / self.length) @ self.amounts
        return self.base(times) + amount[..., None, None] * self.direction


def _timed_cost(
    amounts: Array, directions: tuple, whole: Dynamics, reduced: Dynamics, rule: Rule
) -> tuple[Scalar, Any]:
    moved = {
        name: _Perturbed(
            getattr(reduced, name), directions[k], amounts[k], whole.t0, whole.length
        )
        for k, name in enumerate("ABC")
    }
    parts, rtol = (whole, replace(reduced, **moved)), np.array([1e-6, 3e-8])
    if values_are_known():
        found = without_grid(parts, rule, rtol)
    else:
        found = by_steps(parts, rule, rtol / 10)
    return found.energies[1], found.status
