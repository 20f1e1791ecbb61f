"""An `LPVSystem` as a file's variables: in our .npz format, and in a .mat file."""

from typing import Any

import numpy as np

from .._systems.arrays import dense, on_host
from .._systems.lpv import LPVSystem, named_terms
from .model import steps_in
from .variables import Refusal, Variables

_SETTINGS = "t0", "t1", "steps", "dt", "signal_range"
# In a .mat file, these cell arrays hold the terms.
_CELLS = {name: f"{name}_terms" for name in "ABCD"}


def settings_of(plant: LPVSystem) -> dict[str, Any]:
    found = {name: getattr(plant, name) for name in _SETTINGS}
    found["dt"] = plant.steps and plant.dt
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
    (E,) = terms.pop("E", [None])
    return LPVSystem(**terms, E=E, **settings)


def rebuilt_plant(
    plant: LPVSystem, horizon: tuple[float, float] | None = None
) -> LPVSystem:
    """The plant checked again, and on another horizon if one is given."""
    terms = {name: list(each) for name, each in named_terms(plant).items()}
    return plant_from(terms, _on_horizon(settings_of(plant), horizon))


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
    return variables


def holds_plant(variables: Variables) -> bool:
    return _CELLS["A"] in variables and "A" not in variables


def from_variables(
    variables: Variables, horizon: tuple[float, float] | None
) -> tuple[LPVSystem, list[str]]:
    """The plant, and the names of the variables that it came from."""
    present = {name: each for name, each in variables.items() if not each.is_empty}
    for name in (
        _CELLS[k] for k in "BC" if _CELLS[k] not in present and k not in present
    ):
        raise Refusal(f"It has {_CELLS['A']}, so it is an LPV plant, but no {name}.")
    for name in (k for k in "BCD" if _CELLS[k] in present and k in present):
        raise Refusal(f"It has both {name} and {_CELLS[name]}; keep one.")
    sources = {k: x for k in "ABCDE" for x in (k, _CELLS.get(k)) if x in present}
    terms = {role: _listed(present[name].load()) for role, name in sources.items()}
    if "D" in terms and len(terms["D"]) == 1 and not dense(terms["D"][0]).any():
        del terms["D"]
    names = {"dt" if k == "Ts" else k: k for k in (*_SETTINGS, "Ts") if k in present}
    stored = {role: dense(present[name].load()) for role, name in names.items()}
    if "dt" in stored and not np.any(stored["dt"]):
        del stored["dt"]
    return plant_from(terms, _on_horizon(stored, horizon)), [
        *sources.values(),
        *names.values(),
    ]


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
