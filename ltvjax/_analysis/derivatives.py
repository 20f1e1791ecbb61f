"""Theorem 1, and its check against autodiff and finite differences."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from numpy.polynomial import legendre

from .._propagation.dense import checked, stiffest, to_dense
from .._propagation.dynamics import Dynamics
from .._propagation.panel_solver import stepping_depth
from .._systems.checks import check_rival, check_system, times_within
from .._systems.coefficients import Coefficient, replace, tables_in
from .._systems.system import LTVSystem
from .._tracing import as_float, compiled, epsilon, is_traced
from .gramians import joint_gramians
from .norms import by_stepping

Derivatives = tuple[
    Float[Array, "times r r"], Float[Array, "times r m"], Float[Array, "times p r"]
]
_NAMES = ("Ar", "Br", "Cr")
_DEGREES = 3


def theorem_one(
    full: Dynamics,
    reduced: Dynamics,
    ts: Array,
    X: Array,
    Y: Array,
    Pr: Array,
    Qr: Array,
) -> Derivatives:
    B, C, Br, Cr = (jax.vmap(f)(ts) for f in (full.B, full.C, reduced.B, reduced.C))
    return 2 * (Qr @ Pr - Y.mT @ X), 2 * (Qr @ Br - Y.mT @ B), 2 * (Cr @ Pr - C @ X)


def functional_derivatives(system: LTVSystem, rom: LTVSystem, ts: Any) -> Derivatives:
    """Theorem 1: `(∂J/∂Ar, ∂J/∂Br, ∂J/∂Cr)` at `ts`, time first.

    `J` is the square of `h2_error(system, rom)`. A small change `ΔAr(t)` changes it
    by `∫ tr(∂J/∂Ar(t)ᵀ ΔAr(t)) dt`, and likewise for the others. If `rom` has a mass
    matrix, `Ar` and `Br` stand for `E⁻¹A` and `E⁻¹B`.
    """
    check_system(system)
    check_rival(system, rom)
    ts, n = times_within(system, ts), system.order
    P, Q = joint_gramians((system, rom), ts)
    blocks = P[:, :n, n:], Q[:, :n, n:], P[:, n:, n:], Q[:, n:, n:]
    return theorem_one(to_dense(system).dynamics, to_dense(rom).dynamics, ts, *blocks)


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


def check_gradients(
    system: LTVSystem, rom: LTVSystem, *, seed: int = 0
) -> GradientCheck:
    """Set Theorem 1 beside autodiff through the diffrax solve and finite differences.

    The three share no derivative rule. Check at a model that is far from optimal:
    at an optimum all derivatives vanish, and their relative gaps mean nothing.

    Args:
        system: The full system.
        rom: The reduced model at which to differentiate.
        seed: Chooses the directions.
    """
    check_system(system)
    check_rival(system, rom)
    if is_traced((system, rom)):
        raise TypeError(
            "check_gradients prints a report: call it outside jit and grad."
        )
    dense = to_dense(system), to_dense(rom)
    full, reduced = (each.dynamics for each in dense)
    depth = stepping_depth(2 * (stiffest(*dense) or 0.0))
    ts, weights = _quadrature(system, rom, stiffest(*dense) or 0.0)

    random, length = np.random.default_rng(seed), system.t1 - system.t0
    samples = [np.asarray(jax.vmap(f)(ts)) for f in (reduced.A, reduced.B, reduced.C)]
    sizes = [np.sqrt(np.mean(values**2)) or 1.0 for values in samples]
    sizes[0] = np.clip(np.median(np.abs(samples[0])), 1 / length, 10 / length)
    directions = tuple(
        as_float(size * random.standard_normal(values.shape[1:]))
        for size, values in zip(sizes, samples, strict=True)
    )
    shapes = np.asarray(jax.vmap(lambda t: _shapes(t, full))(ts))
    theorem = [
        np.einsum("t,tk,tij,ij->k", weights, shapes, derivative, direction)
        for derivative, direction in zip(
            functional_derivatives(system, rom, ts), directions, strict=True
        )
    ]

    zero = np.zeros((len(_NAMES), _DEGREES))
    arguments = full, reduced, directions, depth
    autodiff = _cost_gradient(as_float(zero), *arguments)
    step = epsilon() ** 0.3

    def cost(amounts: np.ndarray) -> float:
        return float(checked(*_cost(as_float(amounts), *arguments), system, rom))

    units = step * np.eye(zero.size).reshape(-1, *zero.shape)
    differences = [(cost(unit) - cost(-unit)) / (2 * step) for unit in units]
    return GradientCheck(
        np.array(theorem), np.asarray(autodiff), np.reshape(differences, zero.shape)
    )


def _quadrature(
    system: LTVSystem, rom: LTVSystem, stiffness: float
) -> tuple[Array, np.ndarray]:
    """Gauss nodes between all knots, graded into the layers at the ends and jumps."""
    length = system.t1 - system.t0
    corners = np.array([system.t0, *system.breakpoints, *rom.breakpoints, system.t1])
    layer = length / 2.0 ** np.arange(5, np.log2(stiffness + 1))
    edges = [
        np.linspace(system.t0, system.t1, int(np.clip(stiffness / 4, 24, 48)) + 1),
        (corners[:, None] + np.concatenate([layer, [0], -layer])).ravel(),
        *(np.asarray(table.ts) for table in tables_in((system, rom))),
    ]
    edges = np.unique(np.clip(np.concatenate(edges), system.t0, system.t1))
    points, weights = legendre.leggauss(6 if len(edges) < 200 else 3)
    halves = np.diff(edges)[:, None] / 2
    ts = edges[:-1, None] + halves * (points + 1)
    return as_float(ts.ravel()), (halves * weights).ravel()


def _shapes(t: Scalar, horizon: Dynamics) -> Float[Array, " degrees"]:
    phase = jnp.pi * (t - horizon.t0) / (horizon.t1 - horizon.t0)
    return jnp.cos(phase * jnp.arange(_DEGREES))


class _Perturbed(eqx.Module):
    base: Coefficient
    direction: Array
    amounts: Float[Array, " degrees"]
    horizon: Dynamics

    def __call__(self, t: Scalar) -> Array:
        return self.base(t) + self.amounts @ _shapes(t, self.horizon) * self.direction


@compiled
def _cost(
    amounts: Array, full: Dynamics, reduced: Dynamics, directions: tuple, depth: int
) -> tuple[Scalar, Any, Scalar]:
    moved = {
        name: _Perturbed(getattr(reduced, name), directions[k], amounts[k], reduced)
        for k, name in enumerate("ABC")
    }
    rivals = (replace(reduced, **moved),)
    sizes, result, reached = by_stepping(full, rivals, depth, as_float([1e-6, 3e-8]))
    return sizes[1] ** 2, result, reached


@compiled
def _cost_gradient(amounts: Array, *arguments: Any) -> Array:
    return jax.grad(lambda amounts: _cost(amounts, *arguments)[0])(amounts)
