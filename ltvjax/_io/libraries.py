"""Models of python-control and pyMOR, in and out."""

import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from .._engine import HOST, running_on, working_on
from .._sampling.dynamics import to_dense
from .._sampling.reading import reader
from .._systems.arrays import on_host
from .._systems.base import named_coefficients
from .._systems.checks import check_system, require_constant
from .._systems.coefficients import Constant
from .._systems.sampled import Interpolation
from .._systems.system import LTVSystem, is_constant
from .layout import system_from

_DISCRETE = "The model is discrete-time, and only continuous-time ones are handled."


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
    ts: Any = None,
    interpolation: Interpolation = "cubic",
) -> LTVSystem:
    """A system from a python-control model, or from a list of them on a time grid.

    Args:
        model: A `StateSpace` or `TransferFunction`, or a list of `StateSpace` models
            that share their state coordinates.
        t0: The start of the horizon; for a list, the first of `ts` by default.
        t1: Its end.
        ts: For a list, the time of each model.
        interpolation: How a list is read between those times.
    """
    control = _optional("control", "control")

    def matrices(one: Any) -> dict[str, Any]:
        if not isinstance(one, control.StateSpace | control.TransferFunction):
            raise TypeError(
                f"Expected a python-control model, not {type(one).__name__}."
            )
        if one.isdtime(strict=True):
            raise ValueError(_DISCRETE)
        one = control.ss(one)
        return {name: getattr(one, name) for name in "ABCD"}

    return _gathered(model, matrices, t0, t1, ts, interpolation)


def from_pymor(
    model: Any,
    *,
    t0: float | None = None,
    t1: float | None = None,
    ts: Any = None,
    interpolation: Interpolation = "cubic",
) -> LTVSystem:
    """A system from a pyMOR `LTIModel`, or a list of them. See `from_control`."""
    LTIModel = _optional("pymor.models.iosys", "pymor").LTIModel

    def matrices(one: Any) -> dict[str, Any]:
        if not isinstance(one, LTIModel):
            raise TypeError(f"Expected a pyMOR LTIModel, not {type(one).__name__}.")
        if one.sampling_time:
            raise ValueError(_DISCRETE)
        found = zip("ABCDE", one.to_abcde_matrices(), strict=True)
        return {name: matrix for name, matrix in found if matrix is not None}

    return _gathered(model, matrices, t0, t1, ts, interpolation)


def _gathered(
    model: Any,
    matrices: Callable[[Any], dict[str, Any]],
    t0: float | None,
    t1: float | None,
    ts: Any,
    interpolation: str,
) -> LTVSystem:
    if not isinstance(model, Sequence):
        variables = matrices(model)
        if t0 is None or t1 is None:
            raise ValueError("A constant model needs a horizon: pass t0 and t1.")
        return system_from(variables, (t0, t1), None, None)
    if ts is None or len(ts) != len(model) or len(model) < 2:
        raise ValueError(
            "A list needs two or more models, and in ts one time for each."
        )
    samples = [matrices(one) for one in model]
    if len({tuple(sample) for sample in samples}) > 1:
        raise ValueError("Either all the models have a D, or an E, or none does.")
    variables = {name: [sample[name] for sample in samples] for name in samples[0]}
    horizon = ts[0] if t0 is None else t0, ts[-1] if t1 is None else t1
    return system_from(variables | {"t": np.asarray(ts)}, horizon, interpolation, None)


def to_control(system: LTVSystem, **keywords: Any) -> Any:
    """A python-control model that it can simulate and interconnect.

    A constant system becomes a `StateSpace`, and a time-varying one a
    `NonlinearIOSystem` that holds its coefficients outside the horizon.

    Args:
        system: The system. A mass matrix is solved away.
        **keywords: For python-control, such as `name`, `inputs` and `outputs`.
    """
    control = _optional("control", "control")
    check_system(system)
    with working_on((), 0):
        dynamics, D = to_dense(system).dynamics, reader(system.D)

    def at(t: float) -> list[np.ndarray]:
        times: Any = np.clip([t], system.t0, system.t1)
        with running_on(HOST):
            return [np.array(x[0]) for x in (*dynamics.at(times), D(times))]

    if is_constant(system) and isinstance(system.D, Constant):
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
    return control.NonlinearIOSystem(update, output, dt=0, **sizes | keywords)


def to_pymor(system: LTVSystem) -> Any:
    """A pyMOR `LTIModel` of a constant system. Sparse matrices stay sparse."""
    LTIModel = _optional("pymor.models.iosys", "pymor").LTIModel
    check_system(system)
    require_constant(system, "to_pymor")
    if not isinstance(system.D, Constant):
        raise ValueError("to_pymor needs a constant system, but D is time-varying.")
    parts = {k: on_host(v(system.t0)) for k, v in named_coefficients(system).items()}
    for name, matrix in parts.items():
        if scipy.sparse.issparse(matrix):
            parts[name] = scipy.sparse.csc_matrix(matrix)
    if abs(parts["D"]).max() == 0:
        del parts["D"]
    return LTIModel.from_matrices(**parts)
