"""Norms and errors of systems of many states whose tables have many knots."""

import numpy as np
import pytest
from scipy.integrate import quad

import ltvjax as ltv
from tests.helpers import approx

N, TS = 40, np.linspace(0, 2, 401)
RATES = np.geomspace(1, 60, N)
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N))).Q
GAINS = 1 + 0.5 * np.random.default_rng(1).standard_normal(len(TS))


def lags(count, interpolation, gain=1.0):
    """The slowest lags side by side, in turned coordinates, behind one rough gain."""
    turn = TURN if count == N else np.eye(count)
    return ltv.LTVSystem(
        -(turn * RATES[:count]) @ turn.T,
        ltv.Sampled(TS, gain * GAINS[:, None] * turn.sum(axis=1), interpolation),
        turn.sum(axis=1),
        initial_states=gain * turn[:, :1],
        final_outputs=turn.sum(axis=1)[None],
        t0=0,
        t1=2,
    )


def energy(rates, interpolation):
    """Of these lags alone, with no initial state."""
    sums = np.add.outer(rates, rates)

    def squared(t):
        gain = np.interp(t, TS, GAINS) if interpolation == "linear" else GAINS[k]
        left = np.exp(-sums * (2 - t))
        return gain**2 * ((1 - left) / sums + left).sum()

    total = 0.0
    for k in range(len(TS) - 1):
        total += quad(squared, TS[k], TS[k + 1], epsrel=1e-12)[0]
    return total


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_the_norm_and_the_error_are_those_of_the_closed_form(interpolation):
    system, released = lags(N, interpolation), (1 + np.exp(-4)) / 2
    assert ltv.h2_norm(system) ** 2 == approx(energy(RATES, interpolation) + released)
    error = ltv.h2_error(system, lags(3, interpolation))
    assert error**2 == approx(energy(RATES[3:], interpolation))


def test_a_small_difference_does_not_drown_in_cancellation():
    system, close = lags(N, "linear"), lags(N, "linear", gain=1 + 1e-7)
    expected = 1e-7 * ltv.h2_norm(system)
    assert ltv.h2_error(system, close) == approx(expected, 1e-5)
    assert ltv.h2_norm(system - close) == approx(expected, 1e-5)
