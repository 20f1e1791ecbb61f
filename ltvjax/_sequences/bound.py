"""A lower bound on the error that adds up the cuts at all nodes.

The Hankel operator at one node holds the pairs of an earlier input and a later output,
and a model of order `r` misses at least its singular values beyond the `r`th. Damping
every step keeps the order, and weights a pair by its lag. So any sum of damped cuts
that counts no pair more than once is a bound; a linear programme finds the best.
Where one cut holds most of the error, it is better to add to it the best cuts of the
steps before it and of those after it, which share no pair with it or each other.
"""

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog

from .._base.linalg import trapezoid_weights
from .._base.trees import at
from .balancing import leading_directions, singular_values, tail_norms
from .gramians import both_factors
from .periodic import exponents_of, steady
from .sequence import Sequence, Steps
from .spans import marginal_rate

# Successive rates of damping differ by about this factor, and are at most this many.
_SPACING, _MOST_RATES = 2.0, 12
# The singular values beyond the order that are counted. More would only add to it.
_COUNTED = 6
# With more nodes than this they must be evenly spaced, so that one row shows all lags.
_MOST_UNEVEN = 2048
# How often the steps are split at their best cut. Shorter stretches add little.
_NESTING = 2


def summed_bound(
    sequence: Sequence, nodes: Float[np.ndarray, " nodes"], order: int
) -> float:
    """`nodes` are the times of the sequence's nodes. This runs on the host."""
    nested = np.sqrt(_nested_cuts(sequence, order, _NESTING))
    return float(np.maximum(nested, _damped_cuts(sequence, nodes, order)))


def _cuts(sequence: Sequence, order: int) -> Float[np.ndarray, " nodes"]:
    sigma = leading_directions(*both_factors(sequence), order + _COUNTED).sigma
    return np.asarray(tail_norms(sigma)[:, order]) ** 2


def _nested_cuts(sequence: Sequence, order: int, depth: int) -> float:
    if not len(sequence.F):
        return 0.0
    cuts, (start, end) = _cuts(sequence, order), sequence[3:]
    node = int(np.argmax(cuts))
    before = at(sequence.steps, slice(node)).between(start, end[:, :0])
    after = at(sequence.steps, slice(node, None)).between(start[:, :0], end)
    sides = (before, after) if depth else ()
    return cuts[node] + sum(_nested_cuts(side, order, depth - 1) for side in sides)


def _damped_cuts(
    sequence: Sequence, nodes: Float[np.ndarray, " nodes"], order: int
) -> float:
    widths, length = np.diff(nodes), nodes[-1] - nodes[0]
    weights = trapezoid_weights(widths)
    if np.ptp(widths) <= 1e-9 * widths[0]:
        weights[:] = widths[0]
    fastest = 1.5 * len(widths) / length
    count = min(int(np.log(fastest * length) / np.log(_SPACING)) + 2, _MOST_RATES)
    rates = np.append(0, np.geomspace(1 / length, fastest, count))

    def cuts(rate: float) -> float:
        damped = sequence._replace(
            F=sequence.F * np.exp(-rate * widths / 2)[:, None, None]
        )
        return float(weights @ _cuts(damped, order))

    totals = np.array([cuts(rate) for rate in rates])
    if not totals.max() > 0:
        return float(totals.max())
    rows = np.arange(len(nodes) if len(nodes) <= _MOST_UNEVEN else 1)
    first, last = np.nonzero(rows[:, None] <= np.arange(len(nodes)))
    cumulative = np.append(0, np.cumsum(weights))
    counted, lags = cumulative[last + 1] - cumulative[first], nodes[last] - nodes[first]
    shares = counted[:, None] * np.exp(-lags[:, None] * rates)
    scales = shares.max(axis=0)
    # The programme sees a sample of the pairs, and its answer is scaled to fit all.
    sample = np.argsort(lags)[
        np.unique(np.geomspace(1, len(lags), 600).astype(int)) - 1
    ]
    values = totals / scales
    plan = linprog(
        -values / values.max(), shares[sample] / scales, np.ones(len(sample))
    )
    amounts = plan.x / scales
    return float(np.sqrt(amounts @ totals / (shares @ amounts).max()))


def damped_bounds(sequence: Sequence, widths: np.ndarray) -> Float[np.ndarray, " n+1"]:
    """For a periodic sequence and each order, an error that no model beats.

    A pair of impulse and response with the lag `ℓ` straddles cuts for a time `ℓ`.
    Damped at the rate `α` it counts `ℓ exp(−2αℓ) ≤ 1 / 2αe` times, and so
    `J ≥ 2αe · mean(Σ σᵢ²)`.
    The ports of a cell are damped across all of it, which only lowers the bound.
    """
    best, period = np.zeros(sequence.order + 1), widths.sum()
    shares = (widths + np.roll(widths, 1)) / (2 * period)
    decaying = np.asarray(steady((sequence,)).monodromy)
    slowest = -exponents_of(decaying - np.eye(sequence.order))[-1] / period
    for rate in damping_rates(np.fmin(0.03 / period, slowest), 0.3 / widths.max()):
        decay = np.exp(-rate * widths)[:, None, None]
        steps = Steps(*(x * decay for x in sequence.steps))
        (damped,) = steady((steps.between(*sequence[3:]),)).parts
        tails = tail_norms(singular_values(*both_factors(damped)))[:-1]
        best = np.fmax(best, np.sqrt(2 * np.e * rate * (shares @ tails**2)))
    return best


def damping_rates(slowest: float, fastest: float) -> Float[np.ndarray, " rates"]:
    """Each bounds the error of the modes that decay about that quickly."""
    slowest = max(slowest, marginal_rate() * fastest)
    count = np.clip(np.log(fastest / slowest) / np.log(_SPACING**3), 5, _MOST_RATES)
    return np.geomspace(slowest, fastest, int(count))
