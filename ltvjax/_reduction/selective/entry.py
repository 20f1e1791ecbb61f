"""`reduce`, for a selective layer and its sequences."""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from ..._base import progress
from ..._base.engine import working_on
from ..._base.linalg import ratio
from ..._base.precision import as_array, is_traced
from ..._base.reporting import checked
from ..._base.results import Status, all_finite, as_result, worst
from ..._h2.layers import channel_norms, layer_energies, unit_of
from ..._systems.arrays import whole_number
from ..._systems.coefficients import Constant
from ..._systems.layer import Channels, SelectiveLayer, channels_of
from ..._systems.ports import checked_weights
from ..arguments import checked_order
from ..assembly import Basis
from ..iteration import iterate
from ..methods.balanced_truncation import BalancedTruncation
from ..methods.gradient_descent import GradientDescent
from ..methods.tsia import TSIA
from ..pooled import Errors
from ..progress import SILENT
from ..reducer import against_no_model, error_floor
from ..result import History, Reduction
from ..solving import Call
from .descent import Problem, Rounds
from .starts import Smaller, mixture, pooled_gramians, subset

# By default a minibatch has at least so many steps of channels, or all there are.
_BATCH = 2**13
# The updates of a round, of which a start that is near needs half, and the most rounds.
# The steps suit the error that a round starts from, so another follows if the squared
# error falls by this share.
_UPDATES, _ROUNDS, _GAIN = 1600, 4, 0.96
# A subset has exact rates, and descent takes it further. So a mixture is the start only
# if its squared error is below this share of the subset's.
_CLEARLY = 2 / 3


class _Fit(NamedTuple):
    """A smaller layer, and the squared error after each round that led to it."""

    small: Smaller
    costs: np.ndarray


def reduce_layer(
    call: Call,
    layer: SelectiveLayer,
    schedules: Any,
    validation: Any,
    weights: dict[str, Any],
    batch_size: int | None,
) -> Reduction:
    if is_traced((layer, schedules, validation, weights)):
        raise TypeError(
            "A layer is reduced outside jit, vmap and grad. To train a smaller one, "
            "differentiate h2_error(layer, smaller, schedules=...)."
        )
    with working_on():
        full = channels_of(layer, schedules, "schedules")
        unseen = (
            None if validation is None else channels_of(layer, validation, "validation")
        )
        if unseen is not None and unseen.order != full.order:
            raise ValueError("B and C must be as wide in validation as in schedules.")
        order = checked_order(full, call.order, call.rtol, None, False)
        factors = _weights(full, weights)
        full = full._replace(weights=math.prod(factors.values()))
        unit = float(unit_of(full))
        full = full._replace(weights=full.weights / unit)
        problem = _problem(full, batch_size)
        order = order or _least_order(problem, call.method, call.rtol)
        fit = _fitted(problem, order, call.method)
        found = _measured(full, fit.small)
        (norm, error), status = found.pooled, found.status
        status = worst(status, against_no_model(error, norm))
        if call.rtol and error > call.rtol * norm:
            status = worst(status, Status.tolerance_not_met)
        more: dict[str, Any] = {"schedule_errors": found.relative}
        if any(x is not None for x in weights.values()):
            more |= {name: as_array(x) for name, x in factors.items()}
        if unseen is not None:
            found = _measured(unseen._replace(weights=full.weights), fit.small)
            figures, verdict = found.as_validation()
            more, status = more | figures, worst(status, verdict)
        errors = np.sqrt(np.maximum(fit.costs + error**2 - fit.costs.min(), 0))
    result = Reduction(
        rom=_as_layer(fit.small, layer),
        ts=as_array([]),
        error=as_array(unit * error),
        relative_error=as_array(error / (norm or 1.0)),
        norm=as_array(unit * norm),
        lower_bound=as_array(0.0),
        history=History(as_array(unit * errors)),
        result=as_result(status),
        V=Basis(Constant(as_array(fit.small.V))),
        W=Basis(Constant(as_array(fit.small.W))),
        **more,
    )
    return checked(result, status) if call.throw else result


def _rounds(method: Any, is_near: bool = False) -> Rounds:
    """TSIA's bases move with time, so here the default is descent."""
    if isinstance(method, BalancedTruncation):
        return Rounds(0, 1, _GAIN, 0, None)
    if method == TSIA():
        return Rounds(_ROUNDS, 1, _GAIN, _UPDATES // (2 if is_near else 1), None)
    if not isinstance(method, GradientDescent) or method.constant:
        raise ValueError(
            "A layer has fixed weights, so its method is the default, "
            "GradientDescent() or BalancedTruncation()."
        )
    return Rounds(
        min(method.max_steps, 1), 1, _GAIN, method.max_steps, method.optimiser
    )


def _weights(full: Channels, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """A channel has one input and one output, so only their product counts."""
    equal = [name for name, x in given.items() if isinstance(x, str) and x == "equal"]
    found = {
        name: checked_weights(None if name in equal else x, len(full.rates), name)
        for name, x in given.items()
    }
    for name in equal[:1]:
        norms = channel_norms(full) * math.prod(found.values())
        found[name] = np.where(norms > 0, ratio(1.0, norms), 1.0)
    return found


def _problem(full: Channels, batch_size: int | None) -> Problem:
    count = len(full.delta)
    if batch_size is None:
        batch_size = math.ceil(_BATCH / full.delta[0].size)
    if whole_number(batch_size, "batch_size") < 1:
        raise ValueError(f"batch_size must be positive, but is {batch_size}.")
    progress.begin("Finding the Gramians")
    gramians = pooled_gramians(full)
    checked(None, Status.overflow.unless(all_finite(gramians)))
    return Problem(
        full, gramians, float(gramians.overlaps.sum()), min(batch_size, count)
    )


def _fitted(problem: Problem, order: int, method: Any, rtol: float = 0.0) -> _Fit:
    """The rounds stop early once they meet `rtol`."""
    given = np.asarray(problem.full.rates), problem.gramians, order
    starts = subset(*given), mixture(*given)
    pruned, mixed = map(problem.squared_error, starts)
    share = _CLEARLY if _rounds(method).updates else 1.0
    is_near = order < problem.full.order and bool(mixed < share * pruned)
    rounds, start = _rounds(method, is_near), starts[is_near]
    problem = problem._replace(goal=max(rtol, error_floor()) ** 2 * problem.energy)
    small, records = iterate(rounds, problem, start, SILENT)
    return _Fit(small, np.asarray(records.cost))


def _least_order(problem: Problem, method: Any, rtol: Any) -> int:
    """By bisection, since no useful bound on a layer's error is known."""

    def is_enough(order: int) -> bool:
        small = _fitted(problem, order, method, rtol).small
        norm, error = _measured(problem.full, small).pooled
        return error <= rtol * norm

    return 1 + bisect.bisect(range(1, problem.full.order), False, key=is_enough)


def _measured(full: Channels, small: Smaller) -> Errors:
    progress.begin("Measuring the error")
    each = (full.under([k]) for k in range(len(full.delta)))
    squared = np.array([layer_energies(x, small.beside(x)) for x in each])
    norms, errors = np.sqrt(squared.T)
    return Errors(norms, errors, Status.overflow.unless(all_finite(squared)))


def _as_layer(small: Smaller, layer: SelectiveLayer) -> SelectiveLayer:
    """Its maps take what the full layer is given, so they include that one's."""
    pairs = (layer.input_map, small.W), (layer.output_map, small.V)
    maps = (own if first is None else np.asarray(first) @ own for first, own in pairs)
    rates = small.rates[:, 0] if layer.rates.ndim == 1 else small.rates
    return SelectiveLayer(rates, *maps)
