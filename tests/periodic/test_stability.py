"""Whether a periodic system has a norm, what it is, and its multipliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ltvjax as ltv
from tests.helpers import approx, matrices
from tests.periodic.cases import (
    TAU,
    classical_norm,
    in_turning_axes,
    norm_by_scipy,
    periodic,
    pulse,
    rod,
    rotation,
)

close = np.testing.assert_allclose


@pytest.mark.parametrize(
    "period, sensor, swings", [(1e-5, 0.3, 0), (0.1, 0.4, 0), (0.01, 0.6, 1)]
)
def test_a_large_rod_has_one_norm_whatever_its_period(period, sensor, swings):
    A, B, C = rod(500, sensor)
    heater = (lambda t: jnp.sin(TAU * t / period) * B) if swings else B
    right = classical_norm(A.toarray(), B, C) / (1 + swings) ** 0.5
    assert ltv.h2_norm(periodic(A, heater, C, period)) == approx(right, 1e-5)


@pytest.mark.parametrize("rate", [0.5, 1e-6, 0.0])
@pytest.mark.parametrize("unit", [1e-4, 1e-12])
def test_a_channel_in_small_units_can_be_unstable(unit, rate):
    ports = np.diag([1, unit])
    for B in ports, lambda t: (2 + jnp.sin(TAU * t)) * ports:
        with pytest.raises(ValueError, match="unstable"):
            ltv.h2_norm(periodic(np.diag([-1, rate]), B, ports))


@pytest.mark.parametrize("period", [1e-9, 1e-3, 1e5])
def test_a_slow_lag_is_stable_whatever_its_period(period):
    def B(t):
        return 2**0.5 * jnp.cos(TAU * t / period)

    for each in 1.0, B:
        assert ltv.h2_norm(periodic(-1e-4, each, 1.0, period)) == approx(2e-4**-0.5)


def test_an_unseen_integrator_does_no_harm_under_jit():
    @jax.jit
    def norm(rate, seen):
        A, C = jnp.diag(jnp.array([-1.0, rate])), jnp.array([1, seen])
        return ltv.h2_norm(periodic(A, [1, 1], C), throw=False)

    assert [norm(0.0, 0.0), norm(2.0, 0.0)] == approx([0.5**0.5] * 2)
    assert norm(0.0, 1e-3) == np.inf


def test_a_rigid_body_in_mixed_coordinates_may_be_unseen():
    """Two masses and a spring, of which only the stretch is measured."""
    link = np.array([[1.0, -1], [-1, 1]])
    A = np.block([[0 * link, np.eye(2)], [-4 * link, -0.3 * link]])
    stretch = np.array([[0, 1], [-8, -0.6]]), np.eye(2)[:, 1:], np.eye(2)[:1]
    for B in np.eye(4)[2], lambda t: 2**0.5 * jnp.sin(TAU * t) * np.eye(4)[2]:
        found = ltv.h2_norm(periodic(A, B, [1, -1, 0, 0]))
        assert found == approx(classical_norm(*stretch))
        with pytest.raises(ValueError, match="unstable"):
            ltv.h2_norm(periodic(A, B, [1, -0.999, 0, 0]))


@pytest.mark.parametrize("slow, turns", [(1e-4, 8), (1e-3, 30)])
def test_a_lightly_damped_rotor(slow, turns):
    system = in_turning_axes(np.diag([-slow, -5]), turns)
    assert ltv.h2_norm(system) == approx((0.5 / slow + 0.1) ** 0.5)


def test_a_rotor_that_barely_grows_is_refused():
    with pytest.raises(ValueError, match=r"multiplier of size 1\.0006"):
        ltv.h2_norm(in_turning_axes(np.diag([1e-4, -5]), 8))


@pytest.mark.parametrize("link, rate", [(1e-8, 1), (1, 1e9)])
def test_a_mode_that_is_weakly_linked_is_still_unstable(link, rate):
    with pytest.raises(ValueError, match="unstable"):
        ltv.h2_norm(periodic(np.array([[1, link], [link, -rate]]), [0, 1], [0, 1]))


@pytest.mark.parametrize("growth", [0.01, 0.1])
def test_an_unreached_mode_may_grow_in_turning_axes(growth):
    A = in_turning_axes(np.diag([growth, -1]), 1).A
    system = periodic(A, lambda t: rotation(t)[1] * np.array([-1, 1]), np.eye(2), TAU)
    assert ltv.h2_norm(system) == approx(0.5**0.5)


def test_every_multiplier_of_a_rod_keeps_its_digits():
    A = 12 * rod(8)[0].toarray()
    found = ltv.floquet_multipliers(periodic(A, np.ones(8), np.ones(8)))
    close(found, np.exp(np.linalg.eigvalsh(A))[::-1], 1e-9)


def test_small_multipliers_of_a_product_keep_their_digits():
    A = matrices(4, 4, shift=0)[0]
    system = ltv.DiscreteSystem(np.tile(A, (40, 1, 1)), [1] * 4, [1] * 4, periodic=True)
    right = np.sort(abs(np.linalg.eigvals(A)))[::-1] ** 40
    assert right[-1] < 1e-18 * right[0]
    for find in ltv.floquet_multipliers, jax.jit(ltv.floquet_multipliers):
        close(abs(find(system)), right, 1e-9)


@pytest.mark.parametrize("rates", [(-1e-4, -5), (8, 3.27), (0.2, -30)])
def test_multipliers_far_apart_keep_their_digits(rates):
    found = ltv.floquet_multipliers(in_turning_axes(np.diag(rates), 3))
    close(found, np.exp(TAU * np.array(rates)), 1e-5)


def test_a_pulse_is_found_in_an_entry_far_below_the_others():
    def B(t):
        return jnp.diag(
            jnp.array([1e6 * jnp.cos(TAU * t), 1e-6 * pulse(0.31, 0.33)(t)])
        )

    system = periodic(-np.eye(2), B, np.diag([1e-6, 1e6]))
    assert ltv.h2_norm(system) == approx((0.25 + 0.01) ** 0.5)


def channel(random):
    """Two states with one input and output, in a period of one, and their norm.

    The period may be short beside their time scale. One mode may be slow, and the
    input may come in pulses.
    """
    pace, slow = 10.0 ** random.choice([0, -2, -4]), 10.0 ** random.choice([0, -3])
    link, b, c = random.standard_normal(), *random.standard_normal((2, 2))
    swing, start = random.uniform(0, 2), random.uniform(0.1, 0.8)
    stop = start + random.choice([0.03, 0.15])
    rest = random.choice([0.0, 1.0])

    def A(t, xp=np):
        wave = 1 + swing * xp.sin(TAU * t)
        return pace * xp.array([[-slow * wave, link * wave], [0 * t, -3 + wave]])

    def B(t, xp=np):
        return xp.where((t > start) & (t < stop), 2.0, rest) * b[:, None]

    return A, B, c[None], norm_by_scipy(A, B, lambda t: c[None], [0, start, stop, 1])


@pytest.mark.parametrize("seed", range(12))
def test_no_unit_changes_the_norm_or_the_verdict(seed):
    """Two separate channels, and a fifth state that lasts and is driven, but unseen."""
    random = np.random.default_rng(seed)
    (A1, B1, C1, norm1), (A2, B2, C2, norm2) = channel(random), channel(random)
    second = 10.0 ** random.uniform(-6, 6)
    # A function's entries are read down to the rounding of its largest.
    states, inputs, outputs = (10.0 ** random.uniform(-3, 3, k) for k in (5, 2, 2))
    periods, growth = random.choice([1, 2, 5]), random.choice([0, 0.5])

    def build(seen):
        def A(t):
            t = t / second % 1
            A = jax.scipy.linalg.block_diag(A1(t, jnp), A2(t, jnp), growth)
            return states[:, None] * A.at[4, 0].set(1.0) / states / second

        def B(t):
            t = t / second % 1
            B = jax.scipy.linalg.block_diag(B1(t, jnp), B2(t, jnp))
            return states[:, None] * jnp.vstack([B, np.ones(2)]) * inputs / second

        C = np.c_[scipy.linalg.block_diag(C1, C2), [0, seen]]
        return periodic(A, B, outputs[:, None] * C / states, periods * second)

    right = np.array([norm1, norm2]) * inputs * outputs / second**0.5
    assert ltv.h2_norm(build(0.0)) == approx(np.hypot(*right), 2e-6)
    weak = int(right.argmin())
    assert ltv.h2_norm(build(0.0)[weak, weak]) == approx(right[weak], 2e-6)
    with pytest.raises(ValueError, match="unstable"):
        ltv.h2_norm(build(0.1))


@pytest.mark.parametrize("seed", range(8))
def test_no_unit_changes_a_discrete_norm_or_its_verdict(seed):
    random = np.random.default_rng(seed)
    a = 1 - 10.0 ** random.uniform(-6, 0, (3, 2))
    b = random.standard_normal((3, 2)) * [[1], [0], [1]]
    states, inputs, outputs = (10.0 ** random.uniform(-8, 8, k) for k in (3, 2, 2))
    periods = random.choice([1, 2, 7])

    def build(seen):
        A = np.c_[a, np.ones(3)][..., None] * np.eye(3) + np.eye(3, k=-2)
        B = np.r_["1", b[..., None] * np.eye(2), np.ones((3, 1, 2))]
        A, B = states[:, None] * A / states, states[:, None] * B * inputs
        C = outputs[:, None] * np.c_[np.eye(2), [0, seen]] / states
        A, B = (np.tile(x, (periods, 1, 1)) for x in (A, B))
        return ltv.DiscreteSystem(A, B, C, periodic=True)

    # Three cyclic equations `P[k+1] = a[k]² P[k] + b[k]²` for each channel.
    shift = np.roll(np.eye(3), 1, axis=1)
    P = [np.linalg.solve(shift - np.diag(a[:, k] ** 2), b[:, k] ** 2) for k in (0, 1)]
    right = np.sum(np.mean(P, axis=1) * (inputs * outputs) ** 2) ** 0.5
    assert ltv.h2_norm(build(0.0)) == approx(right, 1e-8)
    with pytest.raises(ValueError, match="unstable"):
        ltv.h2_norm(build(0.1))
