"""Models of python-control and pyMOR, in and out."""

import importlib
import itertools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.engine import HOST, running_on, working_on
from .._base.precision import Times
from .._base.results import Note, warn
from .._sampling.dynamics import to_dense
from .._sampling.reading import reader
from .._sampling.steps import stack_of
from .._sequences.sequence import full
from .._systems.arrays import finite_matrix, on_host
from .._systems.base import System, named_coefficients
from .._systems.checks import check_system
from .._systems.coefficients import Constant
from .._systems.discrete import Diagonal, DiscreteSystem, as_steps, is_time_invariant
from .._systems.period import Period
from .._systems.repeating import ends_agree
from .._systems.sampled import Interpolation, Sampled
from . import parametric
from .model import Options, steps_in, system_from
from .variables import Variable

# Those that a model with an initial state takes in pyMOR's own `solve`.
_PYMOR_STEPS = 1000


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the optional package {extra}. Install it with "
            f"`pip install {extra}`, or install ltvjax with the extra [{extra}]."
        ) from error


def from_control(
    model: Any,
    *,
    t0: float | None = None,
    t1: float | None = None,
    ts: Times | None = None,
    interpolation: Interpolation = "cubic",
    steps: int | None = None,
    periodic: bool = False,
) -> System:
    """A system from a python-control model, or from a list of them on a time grid.

    A discrete model gives a `DiscreteSystem`, and a list of them one step each. A
    model with no states gives a gain, for `series`, `parallel` and `feedback`.

    Example:
        >>> import control
        >>> ltv.from_control(control.tf(1, [1, 2, 1]), t0=0, t1=5).order
        2

    Args:
        model: A `StateSpace` or `TransferFunction`, or a list of `StateSpace` models
            that share their state coordinates.
        t0: The start of the horizon; for a list, the first of `ts` by default.
        t1: Its end.
        ts: For a list of continuous models, the time of each.
        interpolation: How such a list is read between those times.
        steps: For one discrete model, the horizon, in place of `t0` and `t1`.
        periodic: The horizon is one period, as for `LTVSystem`. Unless a list ends on
            its first model, give `t1`.
    """
    control = _optional("control", "control")

    def matrices(one: Any) -> dict[str, Any]:
        if not isinstance(one, control.StateSpace | control.TransferFunction):
            raise TypeError(
                f"Expected a python-control model, not {type(one).__name__}."
            )
        dt = one.dt if one.dt is None or one.dt is True else float(one.dt)
        if isinstance(one, control.TransferFunction) and not one.issiso():
            return _entry_by_entry(one, control) | {"dt": dt}
        return {name: getattr(control.ss(one), name) for name in "ABCD"} | {"dt": dt}

    return _gathered(model, matrices, (t0, t1), ts, interpolation, steps, periodic)


def _entry_by_entry(model: Any, control: ModuleType) -> dict[str, np.ndarray]:
    """A realisation that needs no Slycot. A reduction makes it minimal."""
    p, m = model.noutputs, model.ninputs
    places = list(np.ndindex(p, m))
    entries = [control.ss(model[i, j]) for i, j in places]
    pairs = list(zip(entries, places, strict=True))
    return {
        "A": scipy.linalg.block_diag(*(entry.A for entry in entries)),  # pyright: ignore[reportReturnType]
        "B": np.vstack([entry.B * np.eye(m)[j] for entry, (_, j) in pairs]),
        "C": np.hstack([entry.C * np.eye(p)[:, [i]] for entry, (i, _) in pairs]),
        "D": np.reshape([entry.D for entry in entries], (p, m)),
    }


def from_pymor(
    model: Any,
    *,
    t0: float | None = None,
    t1: float | None = None,
    ts: Times | None = None,
    interpolation: Interpolation = "cubic",
    steps: int | None = None,
    mu: Any = None,
    periodic: bool = False,
) -> Any:
    """A system from a pyMOR `LTIModel`, or a list of them. See `from_control`.

    With parameter values `mu`, in any form that pyMOR takes or as a function of time, a
    parametric model gives the system there. The parameter `t` is time, or for a
    discrete model the number of the step. Without `mu`, a model that is affine in its
    parameters gives an `LPVSystem`, whose signals are their entries, with the names in
    alphabetical order. Initial data become `initial_states`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.from_pymor(ltv.to_pymor(lag), t0=0, t1=5).t1
        5.0
    """
    LTIModel = _optional("pymor.models.iosys", "pymor").LTIModel
    mu = parametric.as_given(mu)
    if isinstance(model, LTIModel) and model.parametric and ts is None:
        timed, dt = parametric.is_timed(model, mu), float(model.sampling_time)
        if timed or mu is None:
            horizon = _horizon_of(dt, t0, t1, steps) | {"periodic": bool(periodic)}
            if not timed:
                return parametric.plant(model, horizon)
            return parametric.timed(model, mu, horizon, _step_at(t0, dt) if dt else 0)

    def matrices(one: Any) -> dict[str, Any]:
        if not isinstance(one, LTIModel):
            raise TypeError(f"Expected a pyMOR LTIModel, not {type(one).__name__}.")
        if mu is None and set(one.parameters) - {"t"}:
            raise ValueError(
                f"The model is parametric: pass the values of its parameters "
                f"({', '.join(one.parameters)}) as mu=."
            )
        k, dt, values = next(places), float(one.sampling_time), None
        if one.parametric:
            t = times[min(k, len(times) - 1)]
            t = _step_at(times[0], dt) + k if dt and parametric.is_timed(one, mu) else t
            values = parametric.values_of(one, mu)(t)
        found = dict(zip("ABCDE", one.to_abcde_matrices(mu=values), strict=True))
        found["initial_states"] = parametric.initial_data(one, values)
        return {k: x for k, x in found.items() if x is not None} | {
            "dt": float(one.sampling_time)
        }

    places, times = itertools.count(), np.append([] if ts is None else ts, 0.0)
    return _gathered(model, matrices, (t0, t1), ts, interpolation, steps, periodic)


def _step_at(t: Any, dt: float) -> int:
    """The number of the step that starts at this time, as pyMOR counts them."""
    if not np.isclose(k := (t or 0) / dt, round(k), 1e-12, 1e-6):
        raise ValueError(
            f"The first time, {t:g}, is no whole number of steps of {dt:g}."
        )
    return round(k)


def _horizon_of(dt: float, t0: Any, t1: Any, steps: int | None) -> dict[str, Any]:
    if not dt and steps is not None:
        raise ValueError("The model is continuous, so it takes t0 and t1, not steps.")
    if dt:
        steps = steps_in(_stepped_horizon(None, dt, (t0, t1), None, "", steps), dt)
    return dict(steps=steps, dt=dt) if dt else dict(t0=t0, t1=t1)


def _gathered(
    model: Any,
    matrices: Callable[[Any], dict[str, Any]],
    ends: tuple[float | None, float | None],
    ts: Any,
    interpolation: str,
    steps: int | None,
    periodic: bool,
) -> System:
    is_list = isinstance(model, Sequence)
    samples: list[dict[str, Any]] = [
        matrices(one) for one in (model if is_list else [model])
    ]
    # A sample time of None fits either kind of time, and one of True any discrete one.
    given = [sample["dt"] for sample in samples if sample["dt"] is not None]
    stated = [dt for dt in given if dt is not True]
    usual = stated[0] if stated else float(bool(given) or steps is not None)
    for sample in samples:
        if sample["dt"] is None or sample["dt"] is True:
            sample["dt"] = usual or float(sample["dt"] is True)
    if len({(*sample, sample["dt"]) for sample in samples}) != 1:
        raise ValueError(
            "The models must all have one sample time, and a D or an E or none."
        )
    dt, (t0, t1) = samples[0].pop("dt"), ends
    values: dict[str, Any] = {
        name: [each[name] for each in samples] for name in samples[0]
    }
    values = values if is_list else samples[0]
    values |= {k: x for k, x in samples[0].items() if k == "initial_states"}
    count = len(samples) if is_list else None
    if not samples[0]["A"].shape[0]:
        return _static_gain(values["D"], dt, ts, interpolation)
    if ts is not None and not is_list:
        raise ValueError(
            "ts holds a time for each model of a list, but this is one model."
        )
    if dt:
        horizon = _stepped_horizon(count, dt, ends, ts, interpolation, steps)
        values["Ts"], options = np.array(dt), Options(horizon)
    elif steps is not None:
        raise ValueError("The model is continuous, so it takes t0 and t1, not steps.")
    elif is_list:
        if ts is None or len(ts) != len(samples) or len(samples) < 2:
            raise ValueError(
                "A list needs two or more models, and in ts one time for each."
            )
        horizon = ts[0] if t0 is None else t0, ts[-1] if t1 is None else t1
        if (
            periodic
            and t1 is None
            and not all(
                ends_agree(np.array(x)) for k, x in values.items() if k in "ABCDE"
            )
        ):
            raise ValueError(
                "The last model differs from the first, so ts does not show the "
                "period. Give t1, or end the list on its first model."
            )
        values["t"], options = np.asarray(ts), Options(horizon, interpolation)
    elif t0 is None or t1 is None:
        raise ValueError("A constant model needs a horizon: pass t0 and t1.")
    else:
        options = Options((t0, t1))
    options = options._replace(periodic=bool(periodic))
    return system_from({k: Variable.of(x) for k, x in values.items()}, options).system


def _stepped_horizon(
    count: int | None,
    dt: float,
    ends: tuple,
    ts: Any,
    interpolation: str,
    steps: int | None,
) -> tuple[float, float]:
    """For `count` discrete models, which are one step each, or for a constant one."""
    if interpolation == "linear":
        raise ValueError("Discrete models are one step each, and are not interpolated.")
    if ts is not None and (
        np.shape(ts) != (count,) or not np.allclose(np.diff(ts), dt, 1e-6, 0)
    ):
        raise ValueError(
            f"Discrete models are one step each, so ts must be {count} times {dt:g} "
            "apart, or be left out."
        )
    origin = 0.0 if ts is None else ts[0]
    t0, t1 = (None if t is None else t - origin for t in ends)
    t0 = t0 or 0.0
    if steps is not None:
        if t1 is not None and steps_in((t0, t1), dt) != steps:
            raise ValueError(f"steps={steps} of {dt:g} do not lead from t0 to t1.")
        return t0, t0 + steps * dt
    if t1 is None and count is None:
        raise ValueError("A constant discrete-time model needs steps, or t0 and t1.")
    return t0, (count or 0) * dt if t1 is None else t1


def _static_gain(D: Any, dt: float, ts: Times | None, interpolation: Any) -> Any:
    """A model with no states, as the coefficient that connections take for a gain."""
    if not isinstance(D, list):
        return Constant(finite_matrix(D, "The gain"))
    if dt:
        return as_steps(np.array(D), "The gain", len(D), dt)
    if ts is None:
        raise ValueError("A list of gains needs, in ts, one time for each.")
    return Sampled(ts, D, interpolation)


def _matrices_at(system: Any) -> Callable[[float], list[np.ndarray]]:
    """The matrices at a time, with `E` solved away, and held outside the horizon."""
    m, p = system.num_inputs, system.num_outputs
    with working_on():
        if isinstance(system, DiscreteSystem):
            A, B, C, D = (stack_of(system, name) for name in "ABCD")
            if any(map(np.iscomplexobj, (A, B, C, D))):
                raise ValueError(
                    "python-control takes real models, and this one is complex."
                )

            def at_step(t: float) -> list[np.ndarray]:
                k = round(t / system.dt)
                k = (
                    k % system.steps
                    if system.periodic
                    else min(max(k, 0), system.steps - 1)
                )
                return [np.array(x) for x in (full(A[k]), B[k], C[k], D[k])]

            return at_step
        dynamics, direct = to_dense(system).dynamics, reader(system.D)

    horizon = Period(system.t0, system.t1)

    def at_time(t: float) -> list[np.ndarray]:
        times: Any = horizon.wrapped([t]) if system.periodic else np.clip([t], *horizon)
        with running_on(HOST):
            A, B, C, D = (np.array(x[0]) for x in (*dynamics.at(times), direct(times)))
        return [A, B[:, :m], C[:p], D]

    return at_time


def to_control(system: System, **keywords: Any) -> Any:
    """A python-control model that it can simulate and interconnect.

    A constant system becomes a `StateSpace`, and a time-varying one a
    `NonlinearIOSystem` that holds its coefficients outside the horizon. A discrete
    one keeps its sample time. Initial states and final outputs stay behind.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> float(ltv.to_control(lag).dcgain())
        1.0

    Args:
        system: The system. A mass matrix is solved away.
        **keywords: For python-control, such as `name`, `inputs` and `outputs`.
    """
    control = _optional("control", "control")
    check_system(system)
    at, keywords = _matrices_at(system), {"dt": getattr(system, "dt", 0)} | keywords
    if is_time_invariant(system):
        return control.ss(*at(system.t0), **keywords)

    def update(t: float, x: np.ndarray, u: np.ndarray, parameters: Any) -> np.ndarray:
        A, B, _, _ = at(t)
        return A @ x + B @ u

    def output(t: float, x: np.ndarray, u: np.ndarray, parameters: Any) -> np.ndarray:
        _, _, C, D = at(t)
        return C @ x + D @ u

    sizes = dict(
        inputs=system.num_inputs, outputs=system.num_outputs, states=system.order
    )
    return control.NonlinearIOSystem(update, output, **sizes | keywords)


def to_pymor(system: System) -> Any:
    """A pyMOR `LTIModel` of a constant system. Sparse matrices stay sparse.

    One initial state becomes its initial data.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.to_pymor(lag).order
        1
    """
    LTIModel = _optional("pymor.models.iosys", "pymor").LTIModel
    check_system(system)
    if not is_time_invariant(system):
        raise ValueError(
            "to_pymor needs a constant system, but this one is time-varying."
        )
    parts: dict[str, Any] = {
        name: scipy.sparse.diags_array(on_host(x.values))
        if isinstance(x, Diagonal)
        else on_host(x(0))
        for name, x in named_coefficients(system).items()
    }
    for name, matrix in parts.items():
        if scipy.sparse.issparse(matrix):
            parts[name] = scipy.sparse.csc_matrix(matrix)
    if not abs(parts["D"]).sum():
        del parts["D"]
    parts |= _as_initial_data(system)
    return LTIModel.from_matrices(**parts, sampling_time=getattr(system, "dt", 0))


def _as_initial_data(system: System) -> dict[str, Any]:
    """pyMOR keeps one initial state, and only with a horizon and a way to cross it."""
    X0 = system.initial_states
    if system.final_outputs is not None or (X0 is not None and X0.shape[1] > 1):
        warn(
            "pyMOR has no final outputs, and one initial state at most. The rest "
            "stay behind.",
            Note,
        )
    if X0 is None or X0.shape[1] > 1:
        return {}
    found = {"initial_data": np.array(X0)[:, 0]}
    if isinstance(system, DiscreteSystem):
        return found | {"T": system.steps}
    steppers = _optional("pymor.algorithms.timestepping", "pymor")
    stepper = steppers.ImplicitMidpointTimeStepper(_PYMOR_STEPS)
    return found | {"T": system.t1 - system.t0, "time_stepper": stepper}
