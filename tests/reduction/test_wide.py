"""Wide dense models, in which a disturbance reaches only some of the states."""

import jax
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx


def tip_of_chain(masses, t1=10.0, **more):
    """Only the free end is pushed and watched."""
    chain = ltv.examples.chain(masses)
    B, C = lambda t: chain.B(t)[:, :1], chain.C(0.0)[:1]
    return ltv.LTVSystem(chain.A, B, C, t0=0, t1=t1, **more)


@pytest.mark.parametrize("mass", [None, 2.0])
def test_idle_states_are_left_out_and_the_error_stays_true(mass):
    E = None if mass is None else mass * np.eye(140) + 0.1 * np.eye(140, k=1)
    system = tip_of_chain(70, t1=3.0, E=E)
    result = ltv.reduce(system, 3)
    V, W = result.V(1.5), result.W(1.5)
    assert 10 < np.count_nonzero(V.any(axis=1)) < 60
    np.testing.assert_allclose(W.T @ (V if E is None else E @ V), np.eye(3), atol=1e-9)
    assert result.error == approx(reference.h2_error(system, result.rom), 2e-3)


def test_a_slope_feels_a_state_that_is_reached_but_not_seen():
    """`y = (1 + s) x₀` in effect, though state 1 is idle at `s = 0`."""
    rates, unit = np.r_[1.0, 1.0, 9.0, np.linspace(2, 3, 127)], np.eye(130)

    def norm(s):
        B, C = unit[:3].sum(axis=0), unit[0] + s * unit[1] + unit[2]
        return ltv.reduce(ltv.LTVSystem(-np.diag(rates), B, C, t0=0, t1=1), 1).norm

    assert jax.grad(norm)(0.0) == approx((norm(1e-3) - norm(-1e-3)) / 2e-3, 1e-3)


def test_coordinates_stay_bounded_behind_a_wave_front():
    """Transport alone stretches them by twelve decades, and the model overflows."""
    system = tip_of_chain(38)
    result = ltv.reduce(system, 10)
    assert result.relative_error < 1.35e-5
    assert max(abs(result.V(t)).max() for t in np.linspace(0, 10, 11)) < 1e6
