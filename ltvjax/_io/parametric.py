"""A parametric pyMOR model as a plant, or as a system that varies in time."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base.results import Note, warn
from .._systems.arrays import dense
from .._systems.base import System
from .._systems.coefficients import Affine
from .._systems.discrete import DiscreteSystem
from .._systems.lpv import LPVSystem
from .._systems.system import LTVSystem

# A value is affine in the parameters if it misses the plane by no more than rounding.
_AFFINE = 1e-11
# Parameters come in any units, so they are tried at so many sizes over these decades.
_TRIALS, _DECADES = 96, 24
# A step so long that no constant term rounds its effect away. It divides exactly.
_FAR = 2.0**200


class _Term(NamedTuple):
    """The product of `factors`, numbers or functionals, and of an operator."""

    factors: tuple[Any, ...]
    operator: Any

    def weight(self, mu: Any) -> Any:
        return np.prod(
            [x.evaluate(mu) if hasattr(x, "evaluate") else x for x in self.factors]
        )

    def matrix(self, mu: Any = None) -> Any:
        matrix = _pymor("algorithms.to_matrix").to_matrix(self.operator, mu=mu)
        return (
            scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
        )


def _pymor(module: str) -> Any:
    return importlib.import_module(f"pymor.{module}")


def _terms_of(operator: Any, factors: tuple = ()) -> list[_Term]:
    if not isinstance(operator, _pymor("operators.constructions").LincombOperator):
        return [_Term(factors, operator)]
    pairs = zip(operator.operators, operator.coefficients, strict=True)
    return [term for x, factor in pairs for term in _terms_of(x, (*factors, factor))]


def _operators(model: Any) -> dict[str, Any]:
    kinds = _pymor("operators.constructions")
    usual = {"D": kinds.ZeroOperator, "E": kinds.IdentityOperator}
    found = {name: getattr(model, name) for name in "ABCDE"}
    return {k: x for k, x in found.items() if not isinstance(x, usual.get(k, ()))}


def as_given(mu: Any) -> Any:
    """Parsed values as a dict, since pyMOR's own hide those that vary in time."""
    varying = getattr(mu, "time_dependent_values", None)
    return mu if varying is None else {**dict(mu.items()), **varying}


def _is_plain_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "dim_domain")


def _is_fixed_time(model: Any, mu: Any) -> bool:
    """Whether `mu` gives `t` a value too."""
    if mu is None or isinstance(mu, str) or callable(mu):
        return False
    return "t" in mu if isinstance(mu, Mapping) else np.size(mu) == model.parameters.dim


def values_of(model: Any, mu: Any) -> Callable[[float], Any]:
    """All of the model's parameter values, as a function of time."""
    if "t" in model.parameters and _is_fixed_time(model, mu):
        return lambda t: model.parameters.parse(mu)
    others = type(model.parameters)(
        {k: x for k, x in model.parameters.items() if k != "t"}
    )
    if _has_plain_functions(mu):

        def at(t: float) -> Any:
            if not isinstance(mu, Mapping):
                return others.parse(np.asarray(mu(t), float)).at_time(t)
            now = {
                k: np.asarray(x(t), float) if _is_plain_function(x) else x
                for k, x in mu.items()
            }
            return others.parse(now).at_time(t)

        return at
    parsed = others.parse({} if mu is None else mu)
    return (lambda t: parsed) if "t" in parsed else parsed.at_time


def _has_plain_functions(mu: Any) -> bool:
    return any(
        map(_is_plain_function, mu.values() if isinstance(mu, Mapping) else [mu])
    )


def is_timed(model: Any, mu: Any) -> bool:
    if mu is None:
        return set(model.parameters) == {"t"}
    if "t" in model.parameters:
        return not _is_fixed_time(model, mu)
    return (
        _has_plain_functions(mu) or model.parameters.parse(mu).has_time_dependent_values
    )


def initial_data(model: Any, mu: Any) -> np.ndarray | None:
    if model.initial_data is None:
        return None
    state = model.initial_data.as_range_array(mu).to_numpy().reshape(-1, 1)
    return state if state.any() else None


def timed(model: Any, mu: Any, horizon: dict[str, Any], first: int) -> System:
    """In discrete time, pyMOR's `t` counts the steps, from the `first`."""
    if None in horizon.values():
        raise ValueError(
            "The model varies in time, and needs a horizon: pass t0 and t1."
        )
    values = values_of(model, mu)
    parts = {
        k: _in_time(_terms_of(x), values) if x.parametric else _Term((), x).matrix()
        for k, x in _operators(model).items()
    }
    start = initial_data(model, values(horizon.get("t0", first)))
    if "steps" not in horizon:
        return LTVSystem(**parts, **horizon, initial_states=start)
    steps = first + np.arange(float(horizon["steps"]))
    parts = {
        k: np.array([dense(x(t)) for t in steps]) if callable(x) else dense(x)
        for k, x in parts.items()
    }
    if (E := parts.pop("E", None)) is not None:
        parts |= {k: np.linalg.solve(E, parts[k]) for k in "AB"}
    return DiscreteSystem(**parts, **horizon, initial_states=start)


def _in_time(terms: list[_Term], values: Callable[[float], Any]) -> Any:
    def weights(t: float) -> np.ndarray:
        mu = values(float(t))
        return np.array([term.weight(mu) for term in terms])

    def matrix(t: float) -> Any:
        mu = values(float(t))
        return sum(term.weight(mu) * term.matrix(mu) for term in terms)

    if any(term.operator.parametric for term in terms):
        return matrix
    return Affine([term.matrix() for term in terms], weights)


def plant(model: Any, horizon: dict[str, Any]) -> LPVSystem:
    others = ", ".join(name for name in model.parameters if name != "t")
    advice = f"Pass the values of its parameters ({others}) as mu=."
    if "t" in model.parameters:
        raise ValueError(f"The model is parametric, and varies in time too. {advice}")
    terms = {}
    for name, operator in _operators(model).items():
        if not operator.parametric:
            terms[name] = [_Term((), operator).matrix()]
            continue
        if name == "E":
            raise ValueError(
                f"The model is parametric in E, which a plant can't be. {advice}"
            )
        parts = [_affine_parts(term, model.parameters) for term in _terms_of(operator)]
        if None in parts:
            raise ValueError(
                f"The model is parametric, and {name} is not affine. {advice}"
            )
        terms[name] = [sum(each) for each in zip(*parts, strict=True)]
    data = model.initial_data
    if data is not None and (data.parametric or initial_data(model, None) is not None):
        warn(f"A plant has no initial data, so the model's stay behind. {advice}", Note)
    return LPVSystem(E=terms.pop("E", [None])[0], **terms, **horizon)


def _affine_parts(term: _Term, parameters: Any) -> list[Any] | None:
    """Its fixed matrix, and one for each parameter."""
    if term.operator.parametric:
        return _plane(lambda mu: term.weight(mu) * term.matrix(mu), parameters)
    weights, matrix = _plane(term.weight, parameters), term.matrix()
    return weights and [weight * matrix for weight in weights]


def _plane(function: Callable[[Any], Any], parameters: Any) -> list[Any] | None:
    """`f(0)` and the slopes, if they give `f` for parameters of every size and sign."""

    def at(values: np.ndarray) -> Any:
        return function(parameters.parse(values))

    random, shape = np.random.default_rng(0), (_TRIALS, parameters.dim)
    sizes = np.linspace(-_DECADES, _DECADES, _TRIALS)[:, None] + random.random(shape)
    try:
        with np.errstate(all="ignore"):
            fixed = at(np.zeros(parameters.dim))
            parts = [
                fixed,
                *((at(x) - fixed) / _FAR for x in _FAR * np.eye(parameters.dim)),
            ]
            for p in np.concatenate(
                [10**sizes, random.choice([-1, 1], shape) * 10**sizes]
            ):
                shares = [x * part for x, part in zip([1, *p], parts, strict=True)]
                excess = abs(sum(shares) - at(p)) - _AFFINE * sum(map(abs, shares))
                if not np.max(excess) <= 0:
                    return None
    except (ArithmeticError, ValueError):
        # What is affine has a value everywhere.
        return None
    return parts
