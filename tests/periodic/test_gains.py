"""Steady gains, against SciPy's algebraic Riccati solvers and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are
from scipy.signal import buttap

import ltvjax as ltv
from tests.helpers import matrices
from tests.periodic.cases import TAU, periodic

close = np.testing.assert_allclose


def stretch(t, depth):
    return jnp.exp(depth * jnp.sin(TAU * t))


def breathing(A, B, C, depth):
    """A constant system in states that are multiplied by `stretch`."""
    if not depth:
        return periodic(A, B, C)
    return periodic(
        lambda t: A + depth * TAU * jnp.cos(TAU * t) * np.eye(len(A)),
        lambda t: stretch(t, depth) * B,
        lambda t: C / stretch(t, depth),
    )


@pytest.mark.parametrize("depth", [0, 0.5])
def test_each_state_of_a_filter_settles_in_its_own_units(depth):
    rates, noises, units = np.array([[100, 0.01], [1, 0.01], [1e3, 1e-3]])
    system = breathing(
        -np.diag(rates), np.diag(noises * units), np.diag(1 / units), depth
    )
    right = (np.hypot(rates, noises) - rates) * units * stretch(0.3, depth)
    close(ltv.kalman(system, 1.0, 1.0)(0.3).diagonal(), right, 1e-5)


@pytest.mark.parametrize("depth", [0, 0.5])
def test_with_no_weight_on_the_states_unstable_poles_are_mirrored(depth):
    A, B, C = matrices(2, 3, shift=-0.3)
    right = B.T @ solve_continuous_are(A, B, 0 * A, np.eye(2)) / stretch(0.3, depth)
    assert abs(right).max() > 0.1
    close(ltv.lqr(breathing(A, B, C, depth), 0.0, 1.0)(0.3), right, 1e-5)


def test_with_no_weight_on_the_states_in_discrete_time():
    A, B, C = matrices(2, 3, shift=-0.8)
    P = solve_discrete_are(A, B, 0 * A, np.eye(2))
    right = np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
    assert abs(right).max() > 0.1
    # The states are doubled at odd steps.
    system = ltv.DiscreteSystem([2 * A, A / 2], [2 * B, B], C, periodic=True)
    gain = ltv.lqr(system, 0.0, 1.0)
    close([gain(4), 2 * gain(5)], [right, right], 1e-6)


def test_a_chain_of_integrators_gets_butterworth_poles():
    n = 21
    system = periodic(np.eye(n, k=1), np.eye(n)[-1], np.eye(n)[0])
    gain = ltv.lqr(system, np.diag(np.eye(n)[0]), 1.0)
    close(gain(0.0)[0], np.poly(buttap(n)[1]).real[:0:-1], 1e-5)


@pytest.mark.parametrize("depth", [0, 0.5])
@pytest.mark.parametrize("growth", [0, 0.7])
def test_a_mode_out_of_reach_is_named_as_the_cause(growth, depth):
    A, B = np.array([[0, 1, 0], [0, 0, 0], [0, 0, growth]]), np.eye(3)[:, 1:2]
    with pytest.raises(ValueError, match="can't be stabilised"):
        ltv.lqr(breathing(A, B, np.eye(3), depth), 1.0, 1.0)
    with pytest.raises(ValueError, match="can't be stabilised"):
        ltv.kalman(breathing(A.T, np.eye(3), B.T, depth), 1.0, 1.0)


@pytest.mark.parametrize("depth", [0, 0.5])
def test_a_dead_state_that_costs_nothing_gets_no_gain(depth):
    system = breathing(np.diag([1.0, 0]), np.eye(2)[:, :1], np.eye(2), depth)
    gain = ltv.lqr(system, lambda t: np.diag([3, 0]) / stretch(t, depth) ** 2, 1.0)
    close(gain(0.0), [[3, 0]], 1e-5, 1e-9)


@pytest.mark.parametrize("growth", [0, 0.7])
@pytest.mark.parametrize("seed", [1, 2, 3, 5, 17, 18, 20])
def test_a_mode_out_of_reach_is_found_in_any_coordinates(seed, growth):
    A, B, C = matrices(seed, 4, shift=0)
    A[-1], B[-1] = [0, 0, 0, growth], 0
    T = matrices(seed + 9, 4)[0] * 10.0 ** (seed % 2 * np.c_[[-3, 0, 3, 1]])
    A, B = T @ A @ np.linalg.inv(T), T @ B
    stepped = ltv.DiscreteSystem([2 * expm(A), expm(A) / 2], B, C, periodic=True)
    system = periodic(A, B, C), breathing(A, B, C, 0.5), stepped
    with pytest.raises(ValueError, match="can't be stabilised"):
        ltv.lqr(system[seed % 3], 1.0, 1.0)


def test_twins_with_one_input_cannot_be_stabilised():
    twins = np.eye(2), np.ones(2), np.ones(2)
    stepped = ltv.DiscreteSystem(2 * twins[0], *twins[1:], steps=3, periodic=True)
    for system in periodic(*twins), stepped:
        with pytest.raises(ValueError, match="can't be stabilised"):
            ltv.lqr(system, 1.0, 1.0)


def test_a_mode_that_barely_grows_is_mirrored_too():
    system = ltv.DiscreteSystem(1 + 1e-8, 1.0, 1.0, steps=3, periodic=True)
    close(ltv.lqr(system, 0.0, 1.0)(0), 2e-8, 1e-6)


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_varying_regulator_does_not_depend_on_the_units_of_its_states(weight):
    (A, B, C), units = matrices(0, 2, shift=-0.5), np.array([[1e-7], [1e6]])
    right = B.T @ solve_continuous_are(A, B, weight * np.eye(2), np.eye(2)) / units.T
    system = breathing(units * A / units.T, units * B, C, 0.5)
    Q = weight * np.eye(2) / units**2
    gain = ltv.lqr(system, lambda t: Q / stretch(t, 0.5) ** 2, 1.0)
    close(gain(0.3), right / stretch(0.3, 0.5), 1e-5)
