"""From the arrays in a file to a system: which axis is time, and what was squeezed."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from .._systems.coefficients import Affine
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem
from .limits import require_within_limit
from .names import MATRICES, TIME_NAMES

# A way to read an array: the shape of its matrix, and its time axis if it has one.
Reading = tuple[tuple[int, int], str | None]


_MANY_TIMES = 8


def system_from(
    variables: dict[str, Any],
    horizon: tuple[float, float] | None,
    interpolation: str | None,
    time_axis: str | None,
) -> LTVSystem:
    matrices = _matrices(variables)
    ts = _times(variables, matrices)
    time_axis = time_axis or _text(variables, "time_axis")
    interpolation = interpolation or _text(variables, "interpolation") or "cubic"
    readings = _settle(matrices, ts, time_axis)
    coefficients = {
        name: _coefficient(matrices[name], reading, ts, interpolation)
        for name, reading in readings.items()
    }
    if horizon is None and "t0" in variables and "t1" in variables:
        horizon = _scalar(variables, "t0"), _scalar(variables, "t1")
    if horizon is None and ts is not None:
        horizon = ts[0], ts[-1]
    if horizon is None:
        raise ValueError(
            "Its matrices are constant and it gives no horizon. Pass horizon=(t0, t1), "
            "or --horizon T0 T1 on the command line."
        )
    jumps = np.ravel(variables.get("breakpoints", ()))
    return LTVSystem(**coefficients, t0=horizon[0], t1=horizon[1], breakpoints=jumps)


def _text(variables: dict[str, Any], name: str) -> str | None:
    return (
        str(np.ravel(variables[name])[0]).strip()
        if np.size(variables.get(name, ()))
        else None
    )


def _scalar(variables: dict[str, Any], name: str) -> float:
    if (value := _numeric(variables[name], name)).size != 1:
        raise ValueError(f"{name} must be one number.")
    return float(value.item())


def _numeric(value: Any, name: str) -> Any:
    if value.dtype.kind == "c":
        raise ValueError(f"{name} has complex entries; only real systems are handled.")
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{name} does not hold numbers.")
    if scipy.sparse.issparse(value):
        value = scipy.sparse.csc_array(value)
        value.check_format(full_check=True)
    return value.astype(float)


def _dense(value: Any, name: str) -> np.ndarray:
    if not scipy.sparse.issparse(value):
        return value
    require_within_limit(name, value.shape)
    return value.toarray()


def _matrices(variables: dict[str, Any]) -> dict[str, Any]:
    """Arrays, sparse matrices, and lists of them, as floats. Empty ones are absent."""
    found = {}
    for name in filter(variables.__contains__, MATRICES):
        if isinstance(value := variables[name], list):
            if len(shapes := {each.shape for each in value}) > 1:
                raise ValueError(
                    f"The samples of {name} differ in shape: {sorted(shapes)}."
                )
            value = [_numeric(each, name) for each in value]
            value = value[0] if len(value) == 1 else value
        else:
            value = _numeric(value, name)
        if len(value) if isinstance(value, list) else 0 not in value.shape:
            found[name] = value
    if missing := [name for name in "ABC" if name not in found]:
        present = ", ".join(found) or "none of them"
        raise ValueError(
            f"The matrix {missing[0]} is missing. Of A to E, it has {present}."
        )
    # MATLAB users write D = 0 whatever the numbers of inputs and outputs.
    if isinstance(D := found.get("D"), np.ndarray) and D.size == 1 and not D.any():
        del found["D"]
    return found


def _times(variables: dict[str, Any], matrices: dict[str, Any]) -> np.ndarray | None:
    ts, sample_time = variables.get("t"), variables.get("Ts")
    if sample_time is not None and np.size(sample_time) > 1:
        ts = sample_time if ts is None else ts
    elif sample_time is not None and ts is None and _numeric(sample_time, "Ts").any():
        raise ValueError(
            "It has a sample time Ts, and discrete-time models are not handled. "
            "Convert it with d2c, or remove Ts if the model is continuous."
        )
    if isinstance(ts, list):
        ts = np.concatenate([np.ravel(each) for each in ts])
    if ts is not None and sum(size > 1 for size in ts.shape) == 1:
        return _dense(_numeric(ts, "The time vector"), "t").ravel()
    for name, value in matrices.items():
        if isinstance(value, list) or sum(size > 1 for size in value.shape) > 2:
            raise ValueError(
                f"{name} is a table over time, but there is no time vector "
                f"({', '.join(TIME_NAMES[:4])})."
            )
    return None


def _readings(value: Any, count: int | None) -> list[Reading]:
    def shapes(dims: tuple[int, ...]) -> set[tuple[int, int]]:
        if len(dims) > 2:
            return set()
        if len(dims) == 2 and 1 not in dims:
            return {(dims[0], dims[1])}
        size = int(np.prod(dims))
        return {(size, 1), (1, size)}

    if isinstance(value, list):
        return [
            (shape, "list") for shape in shapes(value[0].shape) if len(value) == count
        ]
    dims = value.shape
    found: list[Reading] = [(shape, None) for shape in shapes(dims)]
    if len(dims) == 3 and dims[-1] == 1 and dims[0] != count:
        found += [(shape, None) for shape in shapes(dims[:2])]
    if dims and dims[0] == count:
        found += [(shape, "first") for shape in shapes(dims[1:])]
    if len(dims) > 1 and dims[-1] == count:
        found += [(shape, "last") for shape in shapes(dims[:-1])]
    return found


def _settle(
    matrices: dict[str, Any], ts: np.ndarray | None, time_axis: str | None
) -> dict[str, Reading]:
    """The one way to read all the arrays in which their shapes fit together."""
    if time_axis not in (None, "first", "last"):
        raise ValueError(f"time_axis must be 'first' or 'last', not {time_axis!r}.")
    count = None if ts is None else len(ts)
    options = [_readings(value, count) for value in matrices.values()]
    fitting = []
    for choice in itertools.product(*options):
        readings = dict(zip(matrices, choice, strict=True))
        shapes = {name: shape for name, (shape, _) in readings.items()}
        n, m, p = shapes["A"][0], shapes["B"][1], shapes["C"][0]
        wanted = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "E": (n, n)}
        # A vector of times has no first or last axis to speak of.
        axes = {
            axis
            for shape, axis in choice
            if axis in ("first", "last") and shape != (1, 1)
        }
        if all(shapes[k] == wanted[k] for k in shapes) and axes <= {
            time_axis or "first",
            time_axis or "last",
        }:
            fitting.append((len(axes) > 1, readings))
    # Files keep time on one side, so a mixed reading is the last resort.
    fitting = [r for mixed, r in fitting if mixed == min(m for m, _ in fitting)]
    # An axis as long as a long time vector is time, not that many inputs or outputs.
    if time_axis or (count or 0) >= _MANY_TIMES:
        tables = [sum(axis is not None for _, axis in r.values()) for r in fitting]
        fitting = [r for r, k in zip(fitting, tables, strict=True) if k == max(tables)]
    if len(fitting) == 1:
        return fitting[0]
    found = ", ".join(
        f"{name} {(len(v), *v[0].shape) if isinstance(v, list) else v.shape}"
        for name, v in matrices.items()
    )
    found += f", and {count} times" if count else ", and no time vector"
    if not fitting:
        raise ValueError(f"The shapes don't fit together: {found}.")
    if len({axis for r in fitting for _, axis in r.values()} & {"first", "last"}) == 2:
        raise ValueError(
            f"The shapes ({found}) leave it ambiguous which axis is time. Pass "
            "time_axis='first' or 'last', or --time-axis on the command line."
        )
    raise ValueError(
        f"The shapes ({found}) leave it ambiguous which arrays vary in time. Pass "
        "time_axis='first' or 'last' (--time-axis) if all that could do, or save a D."
    )


def _coefficient(value: Any, reading: Reading, ts: Any, interpolation: Any) -> Any:
    shape, axis = reading
    if axis is None:
        return value.reshape(shape)
    if axis == "list":
        if all(map(scipy.sparse.issparse, value)) and shape[0] == shape[1]:
            # Interpolating the weights keeps the samples sparse.
            return Affine(value, Sampled(ts, np.eye(len(ts)), interpolation))
        value = np.stack([_dense(each, "A sample") for each in value])
    value = _dense(value, "A table")
    table = np.moveaxis(value, -1, 0) if axis == "last" else value
    return Sampled(ts, table.reshape(len(ts), *shape), interpolation)
