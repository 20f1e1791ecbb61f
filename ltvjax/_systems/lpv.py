"""A plant whose matrices depend on signals that are not known in advance."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.engine import JAX, our_settings, running_on
from .._base.memory import require_room
from .._base.precision import has_tracer, namespace_of
from .._base.results import Note, warn
from .arrays import (
    Matrix,
    dense,
    finite_matrix,
    on_host,
    plain_number,
    require_real,
    reshaped,
    whole_number,
)
from .base import Selection, System, in_words, means_zero, with_ports
from .coefficients import Affine, Coefficient, matrix_shape, replace
from .discrete import DiscreteSystem
from .factorisation import require_nonsingular
from .features import Features, HeldFeatures
from .frozen import frozen_matrices
from .period import Period
from .repeating import ends_agree, repeating
from .sampled import Sampled
from .schedule import (
    checked_point,
    checked_step,
    each_checked,
    stepped_signals,
    timed_signals,
    values_seen,
    with_one,
)
from .system import LTVSystem

# A signal may pass the range that was fitted by this share of it, and nothing is said.
_MARGIN = 0.1


class LPVSystem(eqx.Module):
    """A linear parameter-varying plant, with each matrix `M(p) = M[0] + Σ p[i] M[i+1]`.

    Pick it over an `LTVSystem` when one reduced model must serve for many schedules
    `p(t)`. Its terms are the leaves of an equinox module, so they can be trained.
    `plant[outputs, inputs]` keeps some of the ports.

    Example:
        >>> plant = ltv.LPVSystem([-1.0, -0.5], [1.0], [1.0], t0=0, t1=2)
        >>> plant.along(lambda t: jnp.sin(t)).order
        1

    Args:
        A: The n×n terms, dense or sparse: the fixed one, and one for each signal. A
            list of one term does not depend on `p`.
        B: Likewise, n×m.
        C: Likewise, p×n.
        D: Likewise, p×m, and zero by default.
        E: A constant nonsingular mass matrix.
        t0: The start of the horizon. Without one, a `Sampled` schedule brings its own.
        t1: Its end.
        steps: The number of steps, which makes the plant discrete.
        dt: The sample time of a discrete plant.
        signal_range: The least and the largest value of each signal for which the plant
            holds. `along` warns well outside them. `reduce` sets this for its model.
        periodic: Each schedule repeats for ever, so a model that is fitted on it must
            be stable there.

    Attributes:
        order: The number of states, n.
        num_inputs: m.
        num_outputs: p.
        num_signals: The length of `p`.
    """

    A: tuple[Matrix, ...]
    B: tuple[Matrix, ...]
    C: tuple[Matrix, ...]
    D: tuple[Matrix, ...]
    E: Matrix | None
    t0: float | None = eqx.field(static=True)
    t1: float | None = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    signal_range: tuple[tuple[float, ...], tuple[float, ...]] | None = eqx.field(
        static=True
    )
    order: int = eqx.field(static=True)
    num_inputs: int = eqx.field(static=True)
    num_outputs: int = eqx.field(static=True)
    num_signals: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    _features: HeldFeatures | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        E: Any = None,
        t0: float | None = None,
        t1: float | None = None,
        steps: int | None = None,
        dt: float = 1.0,
        signal_range: Any = None,
        periodic: bool = False,
    ):
        self.periodic, self._features = bool(periodic), None
        self.A, self.B, self.C = (
            _terms(x, k) for x, k in zip((A, B, C), "ABC", strict=True)
        )
        n, m, p = self.A[0].shape[0], self.B[0].shape[1], self.C[0].shape[0]
        self.order, self.num_inputs, self.num_outputs = n, m, p
        self.D = _terms([np.zeros((p, m))] if means_zero(D) else D, "D")
        if len(np.shape(E) if isinstance(E, Sequence) else getattr(E, "shape", ())) > 2:
            raise ValueError("E must be one matrix: it can't depend on the signals.")
        self.E = None if E is None else _terms([E], "E")[0]
        self.num_signals = max(len(getattr(self, name)) for name in "ABCD") - 1
        self.t0, self.t1, self.steps, self.dt = _horizon(t0, t1, steps, dt)
        self.signal_range = _checked_range(signal_range, self.num_signals)
        self._check_shapes()

    @property
    def features(self) -> Features | None:
        """What `lpv_from_grid` returned beside the plant, or beside its full model."""
        return self._features and self._features.features

    def _check_shapes(self) -> None:
        n, m, p = self.order, self.num_inputs, self.num_outputs
        if not (n and m and p):
            raise ValueError("A plant needs at least one state, input and output.")
        wanted = dict(A=(n, n), B=(n, m), C=(p, n), D=(p, m), E=(n, n))
        for name, terms in named_terms(self).items():
            if terms[0].shape != wanted[name]:
                raise ValueError(
                    f"The terms of {name} have shape {terms[0].shape}, but must be "
                    f"{wanted[name]} to fit the others."
                )
            if len(terms) not in (1, self.num_signals + 1):
                raise ValueError(
                    f"{name} has {len(terms)} terms, but needs one, or "
                    f"{self.num_signals + 1} as the longest list has."
                )
        if self.E is not None and not has_tracer(self.E):
            require_nonsingular(on_host(self.E))

    def along(
        self,
        p: Any,
        *,
        t0: float | None = None,
        t1: float | None = None,
        steps: int | None = None,
        periodic: bool | None = None,
    ) -> System:
        """The `LTVSystem` or `DiscreteSystem` under one schedule.

        Gradients flow to the terms and to `p`, and a sparse plant stays sparse.

        Args:
            p: A function of time, a `Sampled`, or a vector of constants. For a discrete
                plant it may also be an array with a row for each step.
            t0: The start of another horizon than the plant's own.
            t1: Its end.
            steps: Another number of steps, for a discrete plant.
            periodic: Whether the horizon is one period. By default it is only if the
                plant is periodic and keeps its own horizon.
        """
        plant = _on_horizon(self, t0, t1, steps)
        if periodic is None:
            horizons = [(x.t0, x.t1, x.steps) for x in (self, plant)]
            periodic = self.periodic and horizons[0] == horizons[1]
        plant = replace(plant, periodic=bool(periodic))
        signals = signals_of(plant, p)
        if t1 is None and steps is None:
            _note_if_cut(plant, p)
        if self.signal_range is not None and not has_tracer(signals):
            _warn_outside(plant, seen_by(plant, signals))
        return scheduled(plant, signals)

    def at(self, p: Any, dt: Any = None) -> tuple[Float[Array, "_ _"], ...]:
        """The dense `A, B, C, D` for one value of the signals, with `E` divided out.

        It can be traced, in `p` and `dt` too, so it suits a controller's own loop.

        Args:
            p: The signals. For a plant from a grid they are `plant.features(...)`.
            dt: For a continuous plant, a sample time. `A` and `B` are then those of
                one step, in which the input and the signals are held.
        """
        signals = checked_point(p, self.num_signals)
        if self.signal_range is not None and not has_tracer(signals):
            _warn_outside(self, seen_by(self, signals))
        dt = None if dt is None else checked_step(dt)
        if self.steps is not None and dt is not None:
            if has_tracer(dt) or not np.isclose(dt, self.dt, 1e-6, 0):
                raise ValueError(f"The plant is discrete already, with dt={self.dt:g}.")
            dt = None
        terms = [getattr(self, name) for name in "ABCD"]
        return frozen_matrices(terms, self.E, signals, dt)

    def __getitem__(self, ports: Any) -> "LPVSystem":
        return with_ports(Selection(ports), self)

    # Indexing must not make it a sequence.
    __iter__ = None

    def __repr__(self) -> str:
        return f"LPVSystem({summary(self)})"


def with_features(plant: LPVSystem, features: Features | None) -> LPVSystem:
    if features is not None and features.values.shape[-1] != plant.num_signals:
        raise ValueError(
            f"There are {features.values.shape[-1]} features, but the plant has "
            f"{plant.num_signals} signals."
        )
    return replace(plant, _features=features and HeldFeatures(features))


def summary(plant: LPVSystem) -> str:
    counts = dict(
        state=plant.order,
        input=plant.num_inputs,
        output=plant.num_outputs,
        signal=plant.num_signals,
    )
    words = [in_words(counts)]
    if plant.steps is not None:
        words.append(f"discrete, {plant.steps} steps of {plant.dt:g}")
    elif plant.t0 is not None:
        words.append(f"on [{plant.t0:g}, {plant.t1:g}]")
    return ", ".join(words + ["periodic"] * plant.periodic)


def _on_horizon(plant: LPVSystem, t0: Any, t1: Any, steps: Any) -> LPVSystem:
    if t0 is None and t1 is None and steps is None:
        return plant
    if (steps is None) != (plant.steps is None):
        raise ValueError(
            "A continuous plant takes t0 and t1, and a discrete one steps."
        )
    t0, t1 = plant.t0 if t0 is None else t0, plant.t1 if t1 is None else t1
    t0, t1, steps, _ = _horizon(t0, t1, steps, plant.dt)
    return replace(plant, t0=t0, t1=t1, steps=steps)


def _note_if_cut(plant: LPVSystem, p: Any) -> None:
    if isinstance(p, Sampled) and p._period is None and not has_tracer(p.ts):
        t0, t1 = (0, plant.steps * plant.dt) if plant.steps else horizon_under(plant, p)
        if (last := float(np.asarray(p.ts)[-1])) > t1 + (t1 - t0):
            warn(
                f"The schedule runs to t={last:g}, but the plant's horizon ends at "
                f"t={t1:g}. Pass t1 or steps to `along` to say which is meant.",
                Note,
            )


def named_terms(plant: LPVSystem) -> dict[str, tuple[Matrix, ...]]:
    terms = {name: getattr(plant, name) for name in "ABCD"}
    return terms if plant.E is None else terms | {"E": (plant.E,)}


def signals_of(plant: LPVSystem, p: Any) -> Any:
    """The schedule, checked: an array if it is constant or discrete, else callable."""
    if plant.steps is not None:
        return stepped_signals(p, plant.num_signals, plant.steps, plant.dt)
    t0, t1 = horizon_under(plant, p)
    if plant.periodic and isinstance(p, Sampled) and p._period is None:
        if plant.t0 is None and not has_tracer(p) and not ends_agree(p.values):
            raise ValueError(
                "The two ends of the schedule differ, so its times don't show the "
                "period. Give the plant t0 and t1, or end the table on its first row."
            )
        p = repeating(p, Period(t0, t1))
    return timed_signals(p, plant.num_signals, t0, t1)


def checked_schedules(plant: LPVSystem, schedules: Any, name: str) -> list[Any]:
    listed = isinstance(schedules, Sequence) or len(getattr(schedules, "shape", ())) > 0
    if not listed or not len(schedules):
        raise ValueError(
            f"{name} must be a list of one or more schedules, as in {name}=[p]."
        )
    return each_checked(lambda p: signals_of(plant, p), schedules, name)


def horizon_under(plant: LPVSystem, p: Any) -> tuple[float, float]:
    if plant.t0 is not None and plant.t1 is not None:
        return plant.t0, plant.t1
    if not isinstance(p, Sampled) or has_tracer(p.ts):
        raise ValueError(
            "The plant has no horizon. Give it t0 and t1, or give the schedule as a "
            "Sampled, whose times then span it."
        )
    return p._period or (float(p.ts[0]), float(p.ts[-1]))


def seen_by(plant: LPVSystem, signals: Any) -> Float[np.ndarray, "times signals"]:
    if not callable(signals):
        return np.atleast_2d(np.asarray(signals, float))
    return values_seen(signals, *horizon_under(plant, signals))


def scheduled(plant: LPVSystem, signals: Any) -> System:
    """`along`, for signals that have been checked."""
    weights = with_one(signals)
    with running_on(JAX), our_settings():
        parts = {name: _weighted(getattr(plant, name), weights) for name in "ABCD"}
        if plant.steps is None:
            t0, t1 = horizon_under(plant, signals)
            return LTVSystem(**parts, E=plant.E, t0=t0, t1=t1, periodic=plant.periodic)
        if plant.E is not None:
            solve = namespace_of((plant, signals)).linalg.solve
            parts |= {k: solve(dense(plant.E), dense(parts[k])) for k in "AB"}
        return DiscreteSystem(
            **parts, steps=plant.steps, dt=plant.dt, periodic=plant.periodic
        )


def _weighted(terms: tuple[Matrix, ...], weights: Coefficient | Array) -> Any:
    if len(terms) == 1:
        return terms[0]
    if callable(weights):
        return Affine(terms, weights)
    if has_tracer((terms, weights)):
        if weights.ndim == 1:
            return Affine(terms, weights)(0.0)
        return jnp.tensordot(weights, jnp.stack([dense(x) for x in terms]), 1)
    known, matrices = np.asarray(weights), [on_host(x) for x in terms]
    if known.ndim == 1:
        return sum(
            (w * x for w, x in zip(known[1:], matrices[1:], strict=True)),
            start=matrices[0],
        )
    require_room(
        len(known) * math.prod(terms[0].shape),
        "A matrix at every step",
        "Use fewer steps.",
    )
    return np.tensordot(known, np.stack([dense(x) for x in matrices]), 1)


def _terms(given: Any, name: str) -> tuple[Matrix, ...]:
    """One matrix stands for a list of one, and a stack for the list of its rows."""
    if not isinstance(given, Sequence) and len(getattr(given, "shape", ())) < 3:
        given = [given]
    terms = []
    for k, term in enumerate(given):
        require_real(matrix := finite_matrix(term, f"Term {k} of {name}"), name)
        shape = matrix_shape(matrix.shape, name)
        terms.append(matrix if matrix.shape == shape else reshaped(matrix, shape))
    shapes = sorted({term.shape for term in terms})
    if len(shapes) != 1 or len(shapes[0]) != 2:
        raise ValueError(
            f"{name} must be a list of matrices of one shape, not of {shapes}."
        )
    return tuple(terms)


def _horizon(t0: Any, t1: Any, steps: Any, dt: Any) -> tuple[Any, Any, Any, float]:
    dt = plain_number(dt, "dt")
    if steps is not None:
        if t0 is not None or t1 is not None:
            raise ValueError("Give steps for a discrete plant or t0 and t1, not both.")
        if (steps := whole_number(steps, "steps")) < 1 or dt <= 0:
            raise ValueError(f"steps and dt must be positive, not {steps} and {dt:g}.")
        return None, None, steps, dt
    if dt != 1:
        raise ValueError(
            "dt is the sample time of a discrete plant, so give steps too."
        )
    if t0 is None and t1 is None:
        return None, None, None, dt
    if t0 is None or t1 is None or plain_number(t1, "t1") <= plain_number(t0, "t0"):
        raise ValueError(
            f"The horizon needs both ends, with t0 < t1, not {t0} and {t1}."
        )
    return float(t0), float(t1), None, dt


def _checked_range(given: Any, signals: int) -> Any:
    if given is None:
        return None
    both = np.asarray(given, float)
    if both.shape != (2, signals) or not (both[0] <= both[1]).all():
        raise ValueError(
            f"signal_range must hold the least values of the {signals} signals, and "
            "then the largest."
        )
    return tuple(map(tuple, both.tolist()))


def _warn_outside(plant: LPVSystem, seen: Float[np.ndarray, "times signals"]) -> None:
    low, high = np.array(plant.signal_range)
    margin = _MARGIN * (high - low) + 1e-6 * np.maximum(abs(low), abs(high))
    beyond = np.maximum(low - seen, seen - high) - margin
    for k in np.flatnonzero((beyond > 0).any(axis=0))[:1]:
        worst = seen[beyond[:, k].argmax()]
        span = f"[{low[k]:g}, {high[k]:g}]"
        where = f"Signal p[{k}] reaches {worst[k]:g}, outside the range {span}"
        if plant.features is not None:
            furthest = seen[
                (beyond / np.maximum(high - low, margin + 1e-300)).max(axis=1).argmax()
            ]
            point = plant.features.in_words(furthest)
            where = f"The schedule reaches about {point}, outside the range"
        warn(
            f"{where} that the model was fitted on. Measure its error there with "
            "h2_error, or fit on wider schedules."
        )
