"""From a file's variables to a system."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base.precision import Array
from .._systems.arrays import dense, require_real
from .._systems.base import named_ends
from .._systems.checks import revalidated
from .._systems.coefficients import Affine, replace
from .._systems.discrete import DiscreteSystem
from .._systems.factorisation import require_nonsingular
from .._systems.lpv import LPVSystem
from .._systems.period import Period
from .._systems.repeating import ends_agree, repeating
from .._systems.sampled import Sampled
from .._systems.second_order import second_order
from .._systems.system import LTVSystem, rebuilt
from .layout import Layout, Reading, settle, step_counts
from .names import ENDS, MATRICES, SECOND_ORDER, Casting, Names, advice, cast
from .variables import MAX_SPARSE_AXIS, Refusal, Variables, require_within_limit

_NO_HORIZON = "Pass horizon=(t0, t1), or --horizon T0 T1 on the command line."


class Options(NamedTuple):
    horizon: tuple[float, float] | None = None
    interpolation: str | None = None
    time_axis: str | None = None
    names: Names = {}
    periodic: bool | None = None


class Loaded(NamedTuple):
    """A system, the variable that each part of it came from, and those left over."""

    system: Any
    sources: dict[str, str]
    ignored: list[str]


def system_from(variables: Variables, options: Options) -> Loaded:
    casting = cast(variables, options.names)
    values = {role: variables[name].load() for role, name in casting.roles.items()}
    roles = [role for role in (*MATRICES, *SECOND_ORDER) if role in values]
    matrices = {role: _matrices(values[role], casting.roles[role]) for role in roles}
    # MATLAB users write D = 0 whatever the numbers of inputs and outputs.
    if _is_lone_zero(matrices.get("D")):
        del matrices["D"]
    ts = None if "t" not in values else times_in(values["t"])
    dt = sample_time(values, casting, ts)
    counts = [len(ts)] if ts is not None else step_counts(matrices) if dt else [None]
    time_axis = options.time_axis or _word(values, "time_axis", ("first", "last"))
    layout = settle(matrices, counts, time_axis)  # pyright: ignore[reportArgumentType]
    if taken := doubts_resolved(variables, casting, layout):
        matrices |= {
            role: _matrices(variables[name].load(), name)
            for role, name in taken.items()
        }
        layout = settle(matrices, [layout.length], time_axis)
    if np.prod(layout.wanted()["D"]) > MAX_SPARSE_AXIS and "M" not in matrices:
        raise Refusal("Its inputs times its outputs are past the size limit.")
    ends = {
        role: dense(_numeric(values[role], role)) for role in ENDS if role in values
    }
    if dt:
        system = _discrete(matrices, layout, dt, ends, values, options)
        system = with_periodicity(system, is_periodic(values, options))
    else:
        horizon = options.horizon or horizon_in(values, ts, variables)
        if ts is not None or {"t0", "t1"} <= values.keys():
            require_ends_in_place(ends, horizon_in(values, ts, variables), horizon)
        system = _continuous(matrices, layout, ts, horizon, ends, values, options)
    sources = casting.roles | taken
    ignored = [
        x.origin or name
        for name, x in variables.items()
        if name not in sources.values()
    ]
    return Loaded(
        system, {k: variables[x].origin or x for k, x in sources.items()}, ignored
    )


def is_periodic(values: dict[str, Any], options: Options) -> bool:
    """What the user says, or else what the file does."""
    if options.periodic is not None:
        return options.periodic
    return "periodic" in values and bool(scalar_in(values, "periodic"))


def with_periodicity(system: Any, periodic: bool | None) -> Any:
    if periodic is None or periodic == system.periodic:
        return system
    changed = replace(system, periodic=periodic)
    return changed if isinstance(system, LPVSystem) else revalidated(changed)


def _numeric(value: Any, name: str) -> Array:
    if isinstance(value, list | str) or value.dtype.kind not in "biufc":
        raise Refusal(f"{name} does not hold numbers.")
    return value.astype(np.result_type(value.dtype, float), copy=False)


def _matrices(value: object, name: str) -> Any:
    """An array, a sparse matrix, or a list of two or more of them."""
    if not isinstance(value, list):
        return _numeric(value, name)
    samples = [_numeric(each, name) for each in value]
    if len(shapes := {each.shape for each in samples}) > 1:
        raise Refusal(f"The samples of {name} differ in shape: {sorted(shapes)}.")
    return samples[0] if len(samples) == 1 else samples


def _is_lone_zero(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and not value.any()


def _dense(value: Any, name: str) -> np.ndarray:
    require_within_limit(name, value.shape)
    return dense(value)


def _reals(value: object, name: str) -> np.ndarray:
    parts = value if isinstance(value, list) else [value]
    require_real(
        found := np.concatenate(
            [_dense(_numeric(x, name), name).ravel() for x in parts]
        ),
        name,
    )
    return found


def scalar_in(values: dict[str, Any], role: str) -> float:
    if (value := _reals(values[role], role)).size != 1 or not np.isfinite(value).all():
        raise Refusal(f"{role} must be one finite number.")
    return float(value.item())


def _word(values: dict[str, Any], role: str, allowed: tuple[str, ...]) -> str | None:
    if role not in values:
        return None
    if (word := str(np.ravel(values[role])[0]).strip()) not in allowed:
        raise Refusal(f"{role} must be one of {', '.join(allowed)}, not {word!r}.")
    return word


def times_in(value: object) -> np.ndarray:
    ts = _reals(value, "The time vector")
    gaps, single = np.diff(ts), ts.astype(np.float32)
    finest = 2 * np.spacing(np.abs(single).max())
    was_single = np.allclose(single, ts, rtol=1e-8, atol=0)
    if (
        was_single
        and (gaps == 0).any()
        and gaps[gaps > 0].min(initial=np.inf if gaps.any() else 0) <= finest
    ):
        raise Refusal(
            "Its times have collapsed in single precision, which near "
            f"{ts[-1]:g} tells "
            f"apart only steps of {finest / 2:g}. Save them in double precision, or "
            "count them from the start."
        )
    return ts


def sample_time(
    values: dict[str, Any], casting: Casting, ts: np.ndarray | None
) -> float:
    """Zero for a continuous model. MATLAB writes -1 for an unknown one."""
    if "dt" not in values or (dt := scalar_in(values, "dt")) == 0:
        return 0.0
    name, even = (
        casting.roles["dt"],
        ts is None or np.allclose(np.diff(ts), abs(dt), 1e-4, 0),
    )
    plain = ts is None or (even and name.rpartition(".")[2].lower() != "dt")
    if not plain and "dt" not in casting.settled:
        raise Refusal(
            f"It has both a time vector and {name!r}, which may be the sample "
            "time of a "
            f"discrete model. {advice('dt', name)}"
        )
    return 1.0 if dt == -1 else dt


def doubts_resolved(
    variables: Variables, casting: Casting, layout: Layout
) -> dict[str, str]:
    """What can't be in a role by its shape is left. A matrix named for it is taken."""
    taken = {}
    for role, name in (
        (role, x) for role, names in casting.doubtful.items() for x in names
    ):
        variable, named = variables[name], name.rpartition(".")[2].upper() == role
        if variable.shape is None:
            fits = named and variable.kind == "a function handle"
        else:
            placeholder = np.broadcast_to(0, variable.shape)
            fits = variable.kind == "samples" or layout.would_fit(role, placeholder)
        if (
            not fits
            or role in taken
            or (variable.is_scalar and _is_lone_zero(variable.load()))
        ):
            continue
        if variable.is_scalar or not named or variable.kind != "numbers":
            raise Refusal(
                f"{name!r} may or may not be the model's {role}. {advice(role, name)}"
            )
        taken[role] = name
    return taken


def horizon_in(
    values: dict[str, Any], ts: Any, variables: Variables
) -> tuple[float, float]:
    ends = [
        scalar_in(values, role) if role in values else None for role in ("t0", "t1")
    ]
    if ts is not None:
        t0, t1 = (ts[-k] if end is None else end for k, end in enumerate(ends))
        return t0, t1
    if ends[0] is not None and ends[1] is not None:
        return ends[0], ends[1]
    known = "".join(f", but only {role}" for role in ("t0", "t1") if role in values)
    if "T0" in variables and "T1" in variables:
        known = ", unless T0 and T1 do: say so with names={'t0': 'T0', 't1': 'T1'}"
    raise Refusal(
        f"Its matrices are constant and it gives no horizon{known}. {_NO_HORIZON}"
    )


def _stack(value: Any, reading: Reading) -> Any:
    """The matrix, or the matrices with time first."""
    shape, axis = reading
    if axis is None:
        return value.reshape(shape)
    if axis == "list":
        require_within_limit("A table", [len(value), *shape])
        value = np.stack([dense(each) for each in value])
    value = _dense(value, "A table")
    return (np.moveaxis(value, -1, 0) if axis == "last" else value).reshape(-1, *shape)


def _continuous(
    matrices: dict[str, Any],
    layout: Layout,
    ts: Any,
    horizon: Any,
    ends: Any,
    values: dict[str, Any],
    options: Options,
) -> LTVSystem:
    kinds = "cubic", "linear", "hold"
    interpolation: Any = (
        options.interpolation or _word(values, "interpolation", kinds) or "cubic"
    )
    if ts is not None:
        # An end that the times miss only by single precision's rounding is met.
        ts = ts.copy()
        for end, time in zip((ts[0], ts[-1]), horizon, strict=True):
            if end == np.float32(time):
                ts[ts == end] = time
    parts: dict[str, Any] = dict.fromkeys("BCD")
    sampled: dict[str, np.ndarray] = {}
    for role, (shape, axis) in layout.readings.items():
        value = matrices[role]
        require_real(value[0] if isinstance(value, list) else value, role)
        if axis is None:
            parts[role] = _stack(value, (shape, axis))
            continue
        assert ts is not None
        square = shape[0] == shape[1]
        if axis == "list" and square and all(map(scipy.sparse.issparse, value)):
            # Interpolating the weights keeps the samples sparse.
            parts[role] = Affine(value, Sampled(ts, np.eye(len(ts)), interpolation))
            used = (abs(value[0]) + abs(value[-1])).nonzero()
            both = (scipy.sparse.csr_array(value[k])[used] for k in (0, -1))
            sampled[role] = np.array(list(both))
        else:
            parts[role] = Sampled(ts, _stack(value, (shape, axis)), interpolation)
            sampled[role] = np.asarray(parts[role].values)
    jumps = (
        _reals(values["breakpoints"], "breakpoints") if "breakpoints" in values else ()
    )
    if periodic := is_periodic(values, options):
        if options.horizon is None and "t1" not in values:
            _require_closing_row(list(sampled.values()), ts)
        period = Period(*map(float, horizon))
        parts = {
            k: repeating(x, period) if callable(x) else x for k, x in parts.items()
        }
    build = LTVSystem if "A" in parts else second_order
    system = build(**parts, t0=horizon[0], t1=horizon[1], breakpoints=jumps, **ends)
    return rebuilt(system, periodic=True) if periodic else system


def _require_closing_row(tables: list[np.ndarray], ts: Any) -> None:
    """The times alone give the period only if the last row repeats the first."""
    if not all(map(ends_agree, tables)):
        raise Refusal(
            "Its first and last rows differ, so its times don't show the period. If "
            f"only the closing row is missing, the period is [{ts[0]:.10g}, "
            f"{2 * ts[-1] - ts[-2]:.10g}]. {_NO_HORIZON}"
        )


def _discrete(
    matrices: dict[str, Any],
    layout: Layout,
    dt: float,
    ends: Any,
    values: dict[str, Any],
    options: Options,
) -> DiscreteSystem:
    if "A" not in matrices or options.interpolation:
        raise Refusal(
            "It is a discrete model, so it has no M and K, and no interpolation."
        )
    parts = {
        role: _stack(matrices[role], reading)
        for role, reading in layout.readings.items()
    }
    if (E := parts.pop("E", None)) is not None:
        E = _dense(E, "E")
        for matrix in E.reshape(-1, *E.shape[-2:]):
            require_nonsingular(matrix)
        parts |= {
            k: np.linalg.solve(E, _dense(parts[k], k)) for k in "AB" if k in parts
        }
    steps, horizon = layout.length, options.horizon
    if steps is None and "steps" in values:
        steps = round(scalar_in(values, "steps"))
    elif horizon is None and steps is None and "t1" in values:
        horizon = (
            scalar_in(values, "t0") if "t0" in values else 0.0,
            scalar_in(values, "t1"),
        )
    if horizon is None and steps is None:
        raise Refusal(
            "It is a constant discrete-time model, with no number of steps. "
            f"{_NO_HORIZON}"
        )
    if horizon is not None and not layout.tables() and not (steps and ends):
        steps, horizon = steps_in(horizon, dt), None
    system = DiscreteSystem(**dict.fromkeys("BC") | parts, steps=steps, dt=dt, **ends)
    start = _reals(values["t"], "t")[0] if "t" in values else 0.0
    return (
        system
        if horizon is None
        else steps_between(system, (horizon[0] - start, horizon[1] - start))
    )


def require_ends_in_place(
    ends: Any, own: tuple[float, float], horizon: tuple[float, float]
) -> None:
    """Initial states and final outputs belong to their own times."""
    for name, old, new in zip(ENDS, own, horizon, strict=True):
        if name in ends and abs(old - new) > 1e-6 * (own[1] - own[0]):
            raise Refusal(
                f"Its {name} are those at t={old:g}, and the horizon would move them "
                f"to t={new:g}. Keep that end, or build a system without them."
            )


def steps_in(horizon: tuple[float, float], dt: float) -> int:
    steps = (horizon[1] - horizon[0]) / dt
    if not np.isfinite(steps) or abs(steps - round(steps)) > 1e-6 * max(abs(steps), 1):
        raise Refusal(
            f"The model is discrete, and the horizon [{horizon[0]:g}, "
            f"{horizon[1]:g}] is "
            f"not a whole number of its steps of {dt:g}."
        )
    return round(steps)


def steps_between(
    system: DiscreteSystem, horizon: tuple[float, float]
) -> DiscreteSystem:
    """The steps on a horizon. Constant coefficients go on for as long as is asked."""
    require_ends_in_place(named_ends(system), (0.0, system.t1), horizon)
    first, steps = steps_in((0.0, horizon[0]), system.dt), steps_in(horizon, system.dt)
    parts: dict[str, Any] = {name: getattr(system, name) for name in "ABCD"}
    for name, part in parts.items():
        if np.ndim(getattr(part, "values", 0)) > 1:
            if not 0 <= first <= first + steps <= system.steps:
                raise Refusal(
                    f"The horizon reaches outside its steps, [0, {system.t1:g}]."
                )
            parts[name] = type(part)(part.values[first : first + steps])
    return DiscreteSystem(
        **parts,
        steps=steps,
        dt=system.dt,
        periodic=system.periodic,
        **named_ends(system),
    )
