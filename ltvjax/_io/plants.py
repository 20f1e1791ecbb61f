"""An `LPVSystem` as a file's variables: in our .npz format, and in a .mat file."""

import re
from typing import Any

import numpy as np

from .._systems.arrays import dense, on_host
from .._systems.coefficients import matrix_shape
from .._systems.features import Features
from .._systems.lpv import LPVSystem, named_terms, with_features
from .layout import Layout
from .model import (
    Loaded,
    Options,
    doubts_resolved,
    is_periodic,
    sample_time,
    scalar_in,
    steps_in,
    times_in,
)
from .names import ENDS, MATRICES, SECOND_ORDER, cast
from .variables import Refusal, Variables

_SETTINGS = "t0", "t1", "steps", "dt", "signal_range", "periodic"
# In a .mat file, these cell arrays hold the terms.
_CELLS = {name: f"{name}_terms" for name in "ABCD"}


def settings_of(plant: LPVSystem) -> dict[str, Any]:
    found = {name: getattr(plant, name) for name in _SETTINGS}
    found["dt"], found["periodic"] = plant.steps and plant.dt, plant.periodic or None
    return {name: value for name, value in found.items() if value is not None}


def plant_from(terms: dict[str, list[Any]], stored: dict[str, Any]) -> LPVSystem:
    """`stored` holds those settings that the file has, as arrays."""
    settings: dict[str, Any] = {
        name: np.asarray(stored[name], float) for name in _SETTINGS if name in stored
    }
    for name in settings.keys() - {"signal_range"}:
        if settings[name].size != 1 or (name == "steps" and settings[name] % 1):
            raise Refusal(f"{name} must be one {'whole ' * (name == 'steps')}number.")
        settings[name] = (int if name == "steps" else float)(settings[name].item())
    E, *varying = terms.pop("E", [None])
    if any(abs(term).max() for term in varying):
        raise Refusal(
            "E depends on the signals, but a plant's mass matrix is constant."
        )
    return with_features(LPVSystem(**terms, E=E, **settings), _features_in(stored))


def feature_variables(plant: LPVSystem) -> dict[str, Any]:
    """Plain arrays, which either format holds. A period of zero stands for none."""
    if (features := plant.features) is None:
        return {}
    return {
        "features": np.asarray(features.values),
        **{f"axis_{k}": np.array(x) for k, x in enumerate(features.axes, 1)},
        "axis_periods": np.array([x[1] if x else 0.0 for x in features.periods]),
        "axis_names": list(features.names)
        if has_semicolons(plant)
        else ";".join(features.names),
    }


def has_semicolons(plant: LPVSystem) -> bool:
    """Whether the names of its parameters can't be written as one string."""
    return plant.features is not None and ";" in "".join(plant.features.names)


def _features_in(stored: dict[str, Any]) -> Features | None:
    if "features" not in stored:
        return None
    try:
        periods = [float(x) or None for x in np.ravel(stored["axis_periods"])]
        axes = [np.ravel(stored[f"axis_{k + 1}"]) for k in range(len(periods))]
    except KeyError as error:
        raise Refusal(f"It has features, but their {error} is missing.") from None
    names = _names_in(stored["axis_names"]) if "axis_names" in stored else None
    # MATLAB drops a last axis of length one.
    values = np.asarray(stored["features"], float)
    values = values[..., None] if values.ndim == len(axes) else values
    return Features.of(axes, values, periods, names)


def _names_in(stored: Any) -> list[str]:
    """A list of names, or one string in which semicolons part them."""

    def text(value: Any) -> str:
        # MATLAB saves an empty string as an empty matrix.
        return "".join(map(str, np.ravel(value)))

    is_list = isinstance(stored, list) or np.ndim(stored) == 1
    return list(map(text, stored)) if is_list else text(stored).split(";")


def rebuilt_plant(
    plant: LPVSystem, horizon: tuple[float, float] | None = None
) -> LPVSystem:
    """The plant checked again, and on another horizon if one is given."""
    terms = {name: list(each) for name, each in named_terms(plant).items()}
    return plant_from(
        terms, _on_horizon(settings_of(plant) | feature_variables(plant), horizon)
    )


def matlab_variables(plant: LPVSystem) -> dict[str, Any]:
    variables = {
        "Ts" if k == "dt" else k: np.asarray(x, float)
        for k, x in settings_of(plant).items()
    }
    for name, terms in named_terms(plant).items():
        cells = np.empty((1, len(terms)), object)
        for k, term in enumerate(terms):
            cells[0, k] = on_host(term)
        variables[_CELLS.get(name, name)] = cells if name in _CELLS else cells[0, 0]
    variables |= feature_variables(plant)
    if has_semicolons(plant):
        variables["axis_names"] = np.array(variables["axis_names"], object)
    return variables


def holds_plant(variables: Variables) -> bool:
    """Whether a list of terms is that of an `A`, or stands beside one."""
    lists = _as_matrices(variables)
    return any(k[:-1] + A in {*lists, *variables} for k in lists for A in "Aa")


def _as_matrices(variables: Variables) -> dict[str, str]:
    """For each list of terms, such as `A_terms`, the name of its matrix."""
    matches = (re.fullmatch(r"(?i)((?:.*\.)?[A-E])_terms", name) for name in variables)
    return {x[1]: x[0] for x in matches if x and not variables[x[0]].is_empty}


def plant_in(variables: Variables, options: Options) -> Loaded:
    """Lists of terms stand in for their matrices, so that names mean the same here."""
    if options.interpolation or options.time_axis:
        raise Refusal("It holds an LPV plant, which has no tables over time.")
    given = _as_matrices(variables)
    # A lone `d` may be anything, but `d_terms` can only be the feedthrough.
    lists: dict[str, str] = {}
    for matrix, name in given.items():
        matrix = re.sub("[de]$", lambda x: x[0].upper(), matrix)
        if lists.setdefault(matrix, name) != name:
            raise Refusal(f"It has both {lists[matrix]} and {name}; keep one.")
    for name, other in (given | lists).items():
        if name in variables and not variables[name].is_empty:
            raise Refusal(f"It has both {name} and {other}; keep one.")
    renamed = {k: x for k, x in variables.items() if k not in lists.values()}
    renamed |= {k: variables[x]._replace(origin=x) for k, x in lists.items()}
    casting = cast(renamed, options.names)
    values = {role: renamed[name].load() for role, name in casting.roles.items()}
    for role in (x for x in (*ENDS, *SECOND_ORDER) if x in values):
        raise Refusal(f"It holds an LPV plant, which can't have {role}.")
    terms = {role: _listed(values[role]) for role in MATRICES if role in values}
    shapes: Any = {k: (matrix_shape(np.shape(x[0]), k), None) for k, x in terms.items()}
    layout = Layout(shapes, None)
    taken = doubts_resolved(renamed, casting, layout)
    terms |= {role: _listed(renamed[name].load()) for role, name in taken.items()}
    sources, ts = (
        casting.roles | taken,
        times_in(values["t"]) if "t" in values else None,
    )
    for role in (
        x
        for x in terms
        if ts is not None and sources[x] not in lists and len(terms[x]) > 1
    ):
        raise Refusal(
            f"{sources[role]} is a table over time, which a plant can't have. If it "
            f"holds terms, name it {role}_terms."
        )
    if "D" in terms and len(terms["D"]) == 1 and not dense(terms["D"][0]).any():
        del terms["D"]
    stored = _horizon_in(values, sample_time(values, casting, ts), ts)
    stored["periodic"] = is_periodic(values, options)
    for name in (x for x in renamed if x.rpartition(".")[2].lower() == "signal_range"):
        if not renamed[name].is_empty:
            stored["signal_range"], sources["signal_range"] = (
                dense(renamed[name].load()),
                name,
            )
    for name in renamed if "features" in renamed and "axis_periods" in renamed else ():
        if re.fullmatch(r"features|axis_(\d+|periods|names)", name):
            stored[name], sources[name] = renamed[name].load(), name
    sources = {role: renamed[name].origin or name for role, name in sources.items()}
    ignored = [name for name in variables if name not in sources.values()]
    return Loaded(
        plant_from(terms, _on_horizon(stored, options.horizon)), sources, ignored
    )


def _horizon_in(values: dict[str, Any], dt: float, ts: Any) -> dict[str, Any]:
    stored = {k: scalar_in(values, k) for k in ("t0", "t1", "steps") if k in values}
    if ts is not None and "steps" not in stored:
        stored = dict(steps=len(ts)) if dt else dict(t0=ts[0], t1=ts[-1]) | stored
    if dt and "t1" in stored and "steps" not in stored:
        stored = dict(steps=steps_in((stored.get("t0", 0.0), stored["t1"]), dt))
    return stored | ({"dt": dt} if dt else {})


def _on_horizon(
    stored: dict[str, Any], horizon: tuple[float, float] | None
) -> dict[str, Any]:
    if horizon is None:
        return stored
    if "dt" not in stored and "steps" not in stored:
        return stored | dict(t0=horizon[0], t1=horizon[1])
    return stored | dict(
        steps=steps_in(horizon, float(np.ravel(stored.get("dt", 1))[0]))
    )


def _listed(value: Any) -> list[Any]:
    """A cell array, or a stack whose last axis counts the terms, as MATLAB has them."""
    if isinstance(value, list):
        return value
    if isinstance(value, str):
        raise Refusal("The terms must be numbers, not text.")
    return list(np.moveaxis(value, -1, 0)) if value.ndim == 3 else [value]
