"""Our exact .npz format. Each model is written in the oldest version that holds it."""

from typing import Any

import numpy as np
import scipy.sparse

from .._systems.arrays import dense, finite_matrix, on_host
from .._systems.base import System, named_coefficients, named_ends
from .._systems.coefficients import Affine, Coefficient, Constant, replace
from .._systems.discrete import Diagonal, DiscreteSystem, Stack, over_steps
from .._systems.layer import SelectiveLayer
from .._systems.lpv import LPVSystem, named_terms
from .._systems.period import Period
from .._systems.sampled import Sampled, has_fixed_knots
from .._systems.system import LTVSystem
from .names import ENDS, MATRICES
from .plants import feature_variables, has_semicolons, plant_from, settings_of
from .tabulation import as_stored
from .variables import Refusal, require_sparse_shape, require_within_limit

MARK, NEWEST = "ltvjax_format", 5
_LAYER = "rates", "input_map", "output_map"


def encode(system: System) -> dict[str, np.ndarray]:
    arrays = (
        _encode_plant(system)
        if isinstance(system, LPVSystem)
        else _encode_system(system)
    )
    if system.periodic:
        arrays |= {MARK: max(arrays[MARK], 4), "periodic": True}
    for name, array in arrays.items():
        require_within_limit(name, np.shape(array))
    return {name: np.asarray(array) for name, array in arrays.items()}


def _encode_plant(plant: LPVSystem) -> dict[str, Any]:
    arrays = {MARK: 3, "signals": plant.num_signals, **settings_of(plant)}
    if plant.features is not None:
        arrays |= {MARK: 5 if has_semicolons(plant) else 4, **feature_variables(plant)}
    for name, terms in named_terms(plant).items():
        arrays |= _encode_terms(name, terms)
    return arrays


def _encode_terms(name: str, terms: tuple[Any, ...]) -> dict[str, Any]:
    arrays: dict[str, Any] = {f"{name}_terms": len(terms)}
    for k, term in enumerate(terms):
        arrays |= _encode_matrix(f"{name}_term{k}", term)
    return arrays


def _encode_system(system: Any) -> dict[str, Any]:
    discrete, ends = isinstance(system, DiscreteSystem), named_ends(system)
    arrays: dict[str, Any] = {MARK: 2 if discrete or ends else 1, **ends}
    if discrete:
        arrays |= {"dt": system.dt, "steps": system.steps}
    else:
        arrays |= {
            "t0": system.t0,
            "t1": system.t1,
            "breakpoints": np.array(system.breakpoints, float),
        }
    for name, part in named_coefficients(system).items():
        stored = (
            over_steps(part, name, system.steps)
            if discrete
            else as_stored(part, name, system)
        )
        arrays |= _encode(name, stored)
    # A convenience for readers in other programs; ours uses A_t and its siblings.
    for knots in [arrays[f"{name}_t"] for name in MATRICES if f"{name}_t" in arrays][
        :1
    ]:
        arrays["t"] = knots
    return arrays


def _encode(name: str, part: Coefficient) -> dict[str, Any]:
    match part:
        case Constant():
            return _encode_matrix(name, part.value)
        case Stack():
            return {name: part.values}
        case Diagonal():
            return {f"{name}_diagonal": part.values}
        case Affine():
            return _encode(f"{name}_weights", part.weights) | _encode_terms(
                name, part.terms
            )
    assert isinstance(part, Sampled)
    arrays = {
        name: part.values,
        f"{name}_t": part.ts,
        f"{name}_interpolation": part.interpolation,
    }
    return arrays | ({f"{name}_fixed_knots": True} if has_fixed_knots(part) else {})


def _encode_matrix(name: str, matrix: Any) -> dict[str, Any]:
    if not scipy.sparse.issparse(host := on_host(matrix)):
        return {name: matrix}
    entries = host.tocoo()
    return {
        f"{name}_data": entries.data,
        f"{name}_indices": np.stack(entries.coords, axis=1),
        f"{name}_shape": np.array(entries.shape),
    }


def decode(arrays: dict[str, np.ndarray], interpolation: Any = None) -> Any:
    """With `interpolation`, every table is read that way instead of its own."""
    if (version := arrays[MARK].tolist()) not in range(1, NEWEST + 1):
        raise Refusal(
            f"It has format version {version}, and this ltvjax reads up to {NEWEST}. "
            "Upgrade ltvjax."
        )
    present = {name.split("_")[0] for name in arrays} | set("ABCD")
    try:
        if version > 4 and "rates" in arrays:
            return SelectiveLayer(**{x: arrays[x] for x in _LAYER if x in arrays})
        if version > 3 and "gain" in arrays:
            return decode_gain(arrays)
        if version > 2 and "signals" in arrays:
            terms = {x: _decode_terms(x, arrays) for x in MATRICES if x in present}
            return plant_from(terms, arrays)
        parts = {x: _decode(x, arrays, interpolation) for x in MATRICES if x in present}
        parts |= {name: arrays[name] for name in ENDS if name in arrays}
        parts["periodic"] = version > 3 and "periodic" in arrays
        if version > 1 and "dt" in arrays:
            return DiscreteSystem(
                **parts, steps=arrays["steps"].item(), dt=arrays["dt"].item()
            )
        horizon = {name: arrays[name].tolist() for name in ("t0", "t1", "breakpoints")}
    except KeyError as error:
        raise Refusal(f"It is damaged: the entry {error} is missing.") from error
    return LTVSystem(**parts, **horizon)


def encode_layer(layer: SelectiveLayer) -> dict[str, np.ndarray]:
    found = {name: getattr(layer, name) for name in _LAYER}
    arrays = {name: np.asarray(x) for name, x in found.items() if x is not None}
    for name, array in arrays.items():
        require_within_limit(name, array.shape)
    return {MARK: np.asarray(5), **arrays}


def encode_gain(gain: Sampled | Stack) -> dict[str, np.ndarray]:
    arrays = {MARK: 4, **_encode("gain", gain)}
    if isinstance(gain, Sampled) and gain._period is not None:
        arrays["period"] = gain._period
    if isinstance(gain, Stack) and gain._repeats:
        arrays["periodic"] = True
    return {name: np.asarray(array) for name, array in arrays.items()}


def decode_gain(arrays: dict[str, np.ndarray]) -> Sampled | Stack:
    gain = _decode("gain", arrays, None)
    if not isinstance(gain, Sampled):
        return Stack(  # pyright: ignore[reportCallIssue]
            values=dense(finite_matrix(gain, "The gain")), _repeats="periodic" in arrays
        )
    return (
        replace(gain, _period=Period(*np.ravel(arrays["period"]).tolist()))
        if "period" in arrays
        else gain
    )


def _decode_terms(name: str, arrays: dict[str, np.ndarray]) -> list[Any]:
    count = arrays[f"{name}_terms"].item()
    return [_decode(f"{name}_term{k}", arrays, None) for k in range(count)]


def _decode(name: str, arrays: dict[str, np.ndarray], interpolation: Any) -> Any:
    if f"{name}_terms" in arrays:
        terms = _decode_terms(name, arrays)
        return Affine(terms, _decode(f"{name}_weights", arrays, interpolation))
    if f"{name}_t" in arrays:
        kind = interpolation or arrays[f"{name}_interpolation"].item()
        fixed = f"{name}_fixed_knots" in arrays
        return Sampled(arrays[f"{name}_t"], arrays[name], kind, fixed_knots=fixed)
    if f"{name}_shape" in arrays:
        require_sparse_shape(name, shape := tuple(arrays[f"{name}_shape"].tolist()))
        rows, columns = arrays[f"{name}_indices"].T
        return scipy.sparse.coo_array((arrays[f"{name}_data"], (rows, columns)), shape)
    if f"{name}_diagonal" in arrays:
        return Diagonal(arrays[f"{name}_diagonal"])
    return arrays[name]
