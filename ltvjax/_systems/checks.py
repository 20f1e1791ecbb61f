"""Checks on the arguments that many public functions share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.engine import HOST, running_on
from .._base.memory import (
    STEP_MATRICES,
    SUBSPACE_MATRICES,
    fits,
    require_fit,
    require_room,
)
from .._base.precision import Times, as_array, has_tracer
from .arrays import finite_matrix
from .base import System, named_coefficients, named_ends
from .coefficients import Affine, Constant, Stepwise, replace
from .discrete import DiscreteSystem, steps_of
from .period import rounding_slack
from .sampled import Sampled, checked_times, has_fixed_knots
from .system import LTVSystem, is_constant, is_sparse, rebuilt


def check_system(system: Any, name: str = "system") -> None:
    if not isinstance(system, System):
        hint = " Pass its `.rom`." if hasattr(system, "rom") else ""
        if hasattr(system, "along"):
            hint = " Choose a schedule first, with its `.along(p)`."
        if isinstance(system, Constant | Sampled | Stepwise):
            hint = " A gain has no states: connect it to a system, as with `series`."
        raise TypeError(
            f"{name} must be an LTVSystem or a DiscreteSystem, not "
            f"{type(system).__name__}.{hint}"
        )
    dense = isinstance(system, LTVSystem) and not is_sparse(system)
    with running_on(HOST):
        if dense and not fits(SUBSPACE_MATRICES * system.order**2):
            require_fit(system.order, STEP_MATRICES)


def require_unused(subject: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{subject} takes no {name}.")


def revalidated(system: Any) -> System:
    """The system built again from its arrays, which training may have spoilt."""

    def again(part: object) -> Any:
        match part:
            case Constant():
                return Constant(finite_matrix(part.value, "A coefficient"))
            case Sampled():
                fixed = has_fixed_knots(part)
                table = Sampled(
                    part.ts, part.values, part.interpolation, fixed_knots=fixed
                )
                return replace(table, _period=part._period)
            case Affine():
                return Affine(part.terms, again(part.weights))
            case Stepwise():
                finite_matrix(part.values, "A coefficient")  # pyright: ignore[reportAttributeAccessIssue]
        return part

    parts = {name: again(part) for name, part in named_coefficients(system).items()}
    if isinstance(system, LTVSystem):
        return rebuilt(system, **parts)
    return DiscreteSystem(
        **parts,
        steps=system.steps,
        dt=system.dt,
        periodic=system.periodic,
        **named_ends(system),
    )


def continuous(system: System, user: str) -> LTVSystem:
    check_system(system)
    if not isinstance(system, LTVSystem):
        raise TypeError(f"{user} is for continuous time, but this system is discrete.")
    return system


def require_finite_horizon(system: System, user: str) -> None:
    if system.periodic:
        raise ValueError(
            f"{user} is for a finite horizon, but this system is periodic. Build it "
            "with periodic=False, on the horizon that you want."
        )


def require_constant(system: System, user: str) -> None:
    if not is_constant(continuous(system, user)):
        raise ValueError(
            f"{user} needs a constant system, but this one is time-varying: A, B, C "
            "and E must be matrices, not callables or tables. For a time-varying "
            "system use TSIA, BalancedTruncation, h2_norm or h2_error."
        )


class Outline(NamedTuple):
    """What a model must share with the system that it stands in for."""

    t0: float
    t1: float
    steps: int
    ports: tuple[int, int]
    ends: tuple[int, int]
    periodic: bool

    @classmethod
    def of(cls, system: System) -> "Outline":
        ports = system.num_inputs, system.num_outputs
        return cls(
            system.t0,
            system.t1,
            steps_of(system),
            ports,
            end_counts(system),
            system.periodic,
        )

    @property
    def horizon(self) -> str:
        if self.steps:
            return f"{self.steps} steps of {self.t1 / self.steps:g}"
        return f"[{self.t0:g}, {self.t1:g}]"

    def require_horizon(self, other: Any, name: str) -> None:
        check_system(other, name)
        theirs = Outline.of(other)
        if bool(self.steps) != bool(theirs.steps):
            raise TypeError(
                "One system is continuous and the other discrete, and the two can't be "
                "mixed. Pass the continuous one through ltvjax.discretize first."
            )
        if self.periodic != theirs.periodic:
            raise ValueError(
                "One system is periodic and the other is not. Build both with "
                "periodic=True, or neither."
            )
        slack = 1e-6 * self.t1 if self.steps else rounding_slack(self.t0, self.t1)
        gap = max(abs(self.t0 - theirs.t0), abs(self.t1 - theirs.t1))
        if self.steps != theirs.steps or gap > slack:
            raise ValueError(
                f"The horizons differ: the system's is {self.horizon}, but that of "
                f"{name} is {theirs.horizon}."
            )

    def require_fit(self, rom: Any, name: str) -> None:
        self.require_horizon(rom, name)
        other = Outline.of(rom)
        for ours, theirs, words in (
            (self.ports, other.ports, ("inputs", "outputs")),
            (self.ends, other.ends, ("initial states", "final outputs")),
        ):
            if ours != theirs:
                raise ValueError(
                    f"The shapes don't fit: the system has {ours[0]} {words[0]} and "
                    f"{ours[1]} {words[1]}, but {name} has {theirs[0]} and {theirs[1]}."
                )


def require_same_horizon(first: System, second: Any, name: str) -> None:
    Outline.of(first).require_horizon(second, name)


def end_counts(system: System) -> tuple[int, int]:
    """The numbers of initial states and of final outputs."""
    X0, F = system.initial_states, system.final_outputs
    return 0 if X0 is None else X0.shape[1], 0 if F is None else F.shape[0]


def check_comparable(system: System, rom: System, name: str = "rom") -> None:
    """Check that `rom` can stand in for `system`."""
    check_system(system)
    Outline.of(system).require_fit(rom, name)


def times_within(system: System, ts: Any, name: str = "ts") -> Float[Array, " times"]:
    """Sorted times on the horizon, with rounding at its ends removed."""
    if ts is None:
        raise TypeError(f"A continuous system needs the times {name}.")
    times, t0, t1 = checked_times(ts, name), system.t0, system.t1
    if has_tracer(times):
        # Clipping would halve the derivative of a time that lies on an end.
        return jnp.where(times < t0, t0, jnp.where(times > t1, t1, times))
    known, slack = np.asarray(times), rounding_slack(t0, t1)
    if known[0] < t0 - slack or known[-1] > t1 + slack:
        raise ValueError(
            f"{name} runs from {known[0]:g} to {known[-1]:g}, outside the horizon "
            f"[{t0:g}, {t1:g}]."
        )
    return as_array(np.clip(known, t0, t1))


def grid_within(system: System, ts: Times) -> Float[Array, " times"]:
    """Nodes that span the horizon."""
    ts, t0, t1 = times_within(system, ts), system.t0, system.t1
    if len(ts) < 4:
        raise ValueError(f"The grid ts needs at least 4 nodes, but has {len(ts)}.")
    if not has_tracer(ts):
        first, last = np.asarray(ts)[[0, -1]]
        if max(first - t0, t1 - last) > rounding_slack(t0, t1):
            raise ValueError(
                f"The grid ts runs from {first:g} to {last:g}, but must span the "
                f"horizon [{t0:g}, {t1:g}]."
            )
    return ts


def optional_grid(system: System, ts: Times | None) -> Float[Array, " times"] | None:
    if ts is not None and isinstance(system, DiscreteSystem):
        raise ValueError("A discrete system is its own grid, so it takes no ts.")
    return None if ts is None else grid_within(system, ts)


def known_grid(system: System, ts: Times) -> Float[np.ndarray, " times"]:
    if has_tracer(ts):
        raise TypeError(
            "Here the grid ts must come from NumPy, not from a traced array."
        )
    return np.asarray(grid_within(system, ts), float)


def steps_within(ks: Any, last: int, name: str = "ts") -> Int[Array, " steps"]:
    """Step numbers from 0 to `last`, and by default all of them."""
    if has_tracer(ks):
        return jnp.asarray(ks)
    require_room(last * (ks is None), f"A result at {last:,} steps", f"Pass {name}.")
    steps: Any = np.arange(last + 1) if ks is None else np.asarray(ks)
    is_vector = steps.ndim == 1 and steps.dtype.kind in "biuf"
    if not (is_vector and (steps == np.clip(steps // 1, 0, last)).all()):
        raise ValueError(
            f"For a discrete system, {name} must hold step numbers from 0 to {last}."
        )
    return steps.astype(int)
