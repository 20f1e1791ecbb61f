"""Wide dense models, in which a disturbance reaches only some of the states."""

import jax
import jax.numpy as jnp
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


def among_idle_states(A, B, C, **more):
    """The four states of this system alone, and then with 126 that do nothing."""

    def of_size(n):
        wide = lambda t: jnp.pad(A(t) + np.eye(4), (0, n - 4)) - np.eye(n)  # noqa: E731
        ports = (np.pad(x, (0, n - 4)) for x in (B, C))
        return ltv.LTVSystem(wide, *ports, t0=0, t1=1, **more)

    return of_size(4), of_size(130)


def test_large_states_that_cancel_do_not_make_the_others_idle():
    A, B, C = -np.diag([1.0, 1, 2, 9]), [2e6, 2e6, 1, 1], [2e6, -2e6, 1, 1]
    narrow, wide = among_idle_states(lambda t: A, B, C)
    assert ltv.reduce(wide, 1).error == approx(ltv.reduce(narrow, 1).error, 1e-2)


def test_a_brief_burst_of_damping_counts_as_stiffness():
    def A(t):
        burst = 2e3 * (abs(t - 0.53) < 0.002)
        return -jnp.diag(jnp.array([1.0 + burst, 2, 4, 9]))

    systems = among_idle_states(A, np.ones(4), np.ones(4), breakpoints=[0.528, 0.532])
    true = reference.h2_error(systems[0])
    for system in systems:
        assert ltv.reduce(system, 1).norm == approx(true, 1e-3)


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
