"""The linear equations that are integrated adaptively."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._base.engine import rounding, xp
from .._base.linalg import (
    beside,
    block_diagonal,
    compress,
    ratio,
    squares,
    stacked,
    widened,
)
from .._base.loops import turns_are_dear
from .._base.modules import LightModule
from .._base.precision import Array, Scalar
from .._base.spline import locate
from .._cells.cells import STAGE_TIMES, cross, runge_kutta, short_steps, work_of
from .._cells.grid import FEWEST_STEPS, required_nodes
from .._cells.interior import cross_together, energies_inside, signs_of
from .._cells.rules import Rule, depth_for
from .._sampling.dynamics import Dynamics
from .._sequences.error import between
from .._sequences.sequence import Steps, split_rows, square

# Up to this stiffness, explicit steps cost less than doubling, however few would do.
_EXPLICIT_LIMIT = 1e4
# Up to this size, a batch of transition matrices costs the host less than its loop.
_FEW_STATES = 40
# The numbers that the steps of a window may take, and those that a cache holds.
_ROOM, _CACHE = 2**24, 3 * 2**19


class Run(NamedTuple):
    """What an integration read at each time, and how it ended."""

    saved: PyTree
    status: Int[Array, ""]


class Equation(LightModule):
    """Steps whose costly part does not depend on the state, and so can be batched.

    Several systems can move together, as the `parts` of one state.
    """

    parts: tuple[Dynamics, ...]
    rule: Rule = eqx.field(static=True)

    # How many steps a derivative takes at once.
    batch: ClassVar[int] = 32
    fewest_steps: ClassVar[int] = FEWEST_STEPS
    most_steps: ClassVar[int] = 2**16

    @abc.abstractmethod
    def cross(self, starts: Array, ends: Array, rough: Array) -> Any:
        """The pieces for some intervals. `rough` ones serve only to estimate errors."""

    @abc.abstractmethod
    def advance(self, y: Any, piece: Any) -> Any:
        """The state after a piece. Both may have a batch axis."""

    def residual(self, rough: Any, fine: Any) -> Float[Array, "*batch"]:
        """How far two results of a step differ, as a share of the tolerance."""
        raise NotImplementedError

    def read(self, y: Any) -> Any:
        return y

    def smooth(self, y: Any) -> tuple["Equation", Any]:
        """An equation and state that `read` the same, and differentiate better."""
        return self, y

    def longest_step(self, t: Scalar) -> Scalar:
        """A state at rest shows no error however long the step; its slopes would."""
        stable = 2.0 ** (self.depth + 1) / self.rate
        return xp.fmin(self.parts[0].length / self.fewest_steps, stable)

    def first_nodes(self) -> Float[np.ndarray, " nodes"]:
        """The steps that the host tries first."""
        return required_nodes(self.parts)

    @property
    def stops(self) -> Float[Array, " stops"]:
        """The times that no step may straddle. Unused entries are infinite."""
        return xp.concatenate([part.stops for part in self.parts])

    @property
    def depth(self) -> Any:
        """How often a step is halved to give the explicit ones."""
        return self.rule.depth

    @property
    def rate(self) -> Scalar:
        return xp.stack([part.scales.rate for part in self.parts]).max()

    @property
    def work(self) -> int:
        return sum(work_of(part, self.rule) for part in self.parts)

    @property
    def window(self) -> int:
        """The most steps that the host has room to try together."""
        return _ROOM // self.work


class States(Equation):
    """`X' = A X + B`, for a block of states. `B` has one column."""

    def cross(self, starts: Array, ends: Array, rough: Array) -> tuple[Array, ...]:
        (part,) = self.parts
        crossing = cross(part, starts, ends, self.rule)
        length = ends - starts + rounding() ** 2 * part.length
        return crossing.F, crossing.G_whole * xp.sqrt(length)[:, None, None]

    def advance(self, y: Array, piece: tuple[Array, ...]) -> Array:
        return piece[0] @ y + piece[1]

    def residual(self, rough: Array, fine: Array) -> Array:
        scales, length = self.parts[0].scales, self.parts[0].length
        gap, size = (
            xp.abs(scales.weights[:, None] * x).max(axis=(-2, -1))
            for x in (rough - fine, fine)
        )
        # A state that is still small is judged against a typical one.
        size = size + 1e-2 * scales.typical_state(length)
        tolerance = max(1e-8 if self.rule.depth else 1e-9, 100 * rounding())
        return ratio(gap, tolerance * size)


class ExplicitStates(States):
    """The same with no n×n product, for a system that is not stiff."""

    batch: ClassVar[int] = 128
    fewest_steps: ClassVar[int] = 64
    most_steps: ClassVar[int] = 2**20

    @property
    def window(self) -> int:
        """Its pieces are `A` itself at every stage, which must stay in the cache."""
        return _CACHE // (3 * len(STAGE_TIMES) * self.parts[0].order ** 2)

    def cross(self, starts: Array, ends: Array, rough: Array) -> tuple[Array, ...]:
        (part,) = self.parts
        width, read = short_steps(part, starts, ends, self.rule, STAGE_TIMES)
        return width, *(xp.moveaxis(read(x)[:, 0], 0, 1) for x in (part.A, part.B))

    def advance(self, y: Array, piece: tuple[Array, ...]) -> Array:
        width, A, B = piece

        def slope(stage: tuple[Array, Array], change: Array) -> tuple[Array, None]:
            return stage[0] @ (y + change) + stage[1], None

        stages = tuple(xp.moveaxis(x, -3, 0) for x in (A, B))
        return y + runge_kutta(slope, stages, y.shape, width)[0]


class Transitions(States):
    """`[Φ, ∫ Φ B]` since the last of the `restarts`: the response to a held input."""

    restarts: Float[Array, " times"]

    def cross(self, starts: Array, ends: Array, rough: Array) -> tuple[Array, ...]:
        F, G = super().cross(starts, ends, rough)
        fresh = (self.restarts[locate(self.restarts, starts)] == starts) & (
            ends > starts
        )
        return F, beside(0 * F, G), fresh[:, None, None]

    def advance(self, y: Array, piece: tuple[Array, ...]) -> Array:
        return super().advance(xp.where(piece[2], np.eye(*y.shape[-2:]), y), piece)  # pyright: ignore[reportArgumentType, reportCallIssue]

    def residual(self, rough: Array, fine: Array) -> Array:
        weights = self.parts[0].scales.weights
        gap, size = (
            xp.abs(weights[:, None] * x).max(axis=-2) for x in (rough - fine, fine)
        )
        size = size + widened(weights, fine.shape[-1])
        return ratio(gap, max(1e-9, 100 * rounding()) * size).max(axis=-1)


def stiff_rule(stiffness: float | None, steps: int = 64) -> Rule:
    return Rule.of(depth_for(stiffness, steps), samples=5, moments=1)


def states_equation(
    dynamics: Dynamics, stiffness: float | None, stops: int = 0
) -> States:
    """Whichever of the two forms is quicker, for a state that makes so many `stops`.

    A step by doubling costs about `n / 4` explicit ones, of which stability needs one
    for each two time constants.
    """
    n = dynamics.order
    limit = np.clip(n * stops / 2, _EXPLICIT_LIMIT, ExplicitStates.most_steps / 4)
    if (n <= _FEW_STATES and turns_are_dear()) or (stiffness or 0) > limit:
        return States((dynamics,), stiff_rule(stiffness))
    return ExplicitStates((dynamics,), Rule(0, 1, 1))


class Factor(NamedTuple):
    """A factor `L` of the joint reachability Gramian, and what it has output so far.

    `energies` holds the squared norm of the first part and then the squared error of
    each other one. `peaks` holds the largest Gramian seen in each part.
    """

    L: Float[Array, "n n"]
    energies: Float[Array, " parts"]
    peaks: Float[Array, " parts"]


class _Joint(Equation):
    def cross(
        self, starts: Array, ends: Array, rough: Array
    ) -> tuple[list[Steps], Array]:
        steps, interiors = cross_together(self.parts, starts, ends, self.rule, rough)
        return steps, energies_inside(interiors, self.rule)

    @property
    def sizes(self) -> list[int]:
        return [part.order for part in self.parts]


class Factors(_Joint):
    """The Gramian equation in factor form, which `read`s the factor.

    `floors` are sizes below which the energies need no relative accuracy.
    """

    rtol: Float[Array, " parts"]
    floors: Float[Array, " parts"]

    @classmethod
    def start(
        cls, parts: tuple[Dynamics, ...], rule: Rule, rtol: Any, expected: Any = 0.0
    ) -> tuple["Factors", Factor]:
        """An equation and its first state. `expected` guesses the final energies."""
        length, scales = parts[0].length, [part.scales for part in parts]
        # Nothing is known at t0, so these start from a small share of a rough size.
        peaks = xp.stack(
            [1e-3 * s.input_gain * s.typical_state(length) for s in scales]
        )
        least = 1e-4 * peaks[0] * scales[0].output_gain ** 2 * length
        floors = xp.maximum(least * (np.arange(len(parts)) == 0), expected)
        rtol = xp.maximum(xp.asarray(rtol), 100 * rounding())
        L = square(stacked(*(part.start for part in parts)))
        return cls(parts, rule, rtol, floors), Factor(L, xp.zeros_like(peaks), peaks)

    def _weighted(self, L: Array) -> list[Array]:
        rows = zip(self.parts, split_rows(L, self.sizes), strict=True)
        return [part.scales.weights[:, None] * own for part, own in rows]

    def advance(self, y: Factor, piece: tuple[list[Steps], Array]) -> Factor:
        (steps, inside), rows = piece, split_rows(y.L, self.sizes)
        gained = inside + between([step.H for step in steps], rows, (-2, -1))
        wide = [beside(s.F @ own, s.G) for s, own in zip(steps, rows, strict=True)]
        L = compress(stacked(*wide))
        return Factor(L, y.energies + gained, self.peaks(y, L))

    def peaks(self, before: Factor, L: Array) -> Array:
        sizes = [squares(x, -1).max(axis=-1) for x in self._weighted(L)]
        return xp.maximum(before.peaks, xp.stack(sizes, axis=-1))

    def residual(self, rough: Factor, fine: Factor) -> Array:
        sizes = xp.maximum(fine.energies, self.floors)
        # Rounding blurs an error at a fixed share of the norm, however small it is.
        blur = xp.maximum((1e2 * rounding() / self.rtol) ** 2, 1e-14)
        sizes = xp.maximum(sizes, blur * sizes[..., :1])
        residuals = ratio(xp.abs(rough.energies - fine.energies), self.rtol * sizes)
        pairs = zip(self._weighted(rough.L), self._weighted(fine.L), strict=True)
        gaps = [xp.abs(a @ a.mT - b @ b.mT).max(axis=(-2, -1)) for a, b in pairs]
        drift = ratio(xp.stack(gaps, axis=-1), fine.peaks).max(axis=-1)
        # A drift in the state counts against an error in proportion to the norm.
        shares = xp.sqrt(ratio(sizes, sizes[..., :1]))
        allowed = 10 * xp.min(self.rtol * xp.where(shares > 0, shares, 1.0), axis=-1)
        allowed = xp.maximum(allowed, max(1e-10, 100 * rounding()))
        return xp.maximum(residuals.max(axis=-1), drift / allowed)

    def read(self, y: Factor) -> Array:
        return y.L


class Energies(Factors):
    """The same, which `read`s the energies with the final outputs included."""

    def read(self, y: Factor) -> Array:
        ends = [part.end for part in self.parts]
        return y.energies + between(ends, split_rows(y.L, self.sizes), (-2, -1))

    def smooth(self, y: Factor) -> tuple[Equation, tuple[Array, Array]]:
        return _Traces(self.parts, self.rule), (_first_gramian(self), 0 * self.floors)


class Gramians(Factors):
    """The same, which `read`s the Gramian itself."""

    def read(self, y: Factor) -> Array:
        return y.L @ y.L.mT

    def smooth(self, y: Factor) -> tuple[Equation, Array]:
        return _Lyapunov(self.parts, self.rule), _first_gramian(self)


def _first_gramian(equation: Equation) -> Float[Array, "n n"]:
    start = stacked(*(part.start for part in equation.parts))
    return start @ start.T


def _next_gramian(P: Array, steps: list[Steps]) -> Array:
    """`P₊ = F P Fᵀ + G Gᵀ`, for the parts together."""
    F, G, _ = zip(*steps, strict=True)
    F, G = block_diagonal(*F), stacked(*G)
    return F @ P @ F.mT + G @ G.mT


class _Lyapunov(_Joint):
    def advance(self, y: Array, piece: tuple[list[Steps], Array]) -> Array:
        return _next_gramian(y, piece[0])


class _Traces(_Joint):
    def _seen(self, P: Array, H: list[Array]) -> Float[Array, " parts"]:
        signs, joint = signs_of(self.sizes), stacked(*H)
        return ((signs @ (P * (joint @ joint.T))) * signs).sum(axis=-1)

    def advance(
        self, y: tuple, piece: tuple[list[Steps], Array]
    ) -> tuple[Array, Array]:
        (P, energies), (steps, inside) = y, piece
        gained = inside + self._seen(P, [step.H for step in steps])
        return _next_gramian(P, steps), energies + gained

    def read(self, y: tuple[Array, Array]) -> Array:
        return y[1] + self._seen(y[0], [part.end for part in self.parts])
