"""Brief features of functions and tables, against quadratures of a lag's response."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse

import ltvjax as ltv
from ltvjax._sampling import pulses
from tests.helpers import approx

S, GRID = 0.4013, np.linspace(0, 1, 33)
SHAPES = {
    "two comparisons": lambda x: jnp.where((x > 0) & (x < 1), 1.0, 0.0),
    "abs": lambda x: jnp.where(jnp.abs(x) < 1, 1.0, 0.0),
    "square": lambda x: jnp.where(x**2 < 1, 1.0, 0.0),
    "remainder": lambda x: jnp.where(x % 2e6 < 1, 1.0, 0.0),
    "triangle": lambda x: jnp.maximum(0, 1 - jnp.abs(x)),
    "bell": lambda x: jnp.exp(-(x**2)),
}


def lag(B, **more):
    return ltv.LTVSystem(-1.0, B, 1.0, t0=0, t1=1, **more)


def pulse(shape, width, s=S, height=1.0):
    """It holds about as much energy as all the rest."""
    return lambda t: 1 + height * width**-0.5 * SHAPES[shape]((t - s) / width)


def lags_norm(B, width, s=S):
    """`∫ B(τ)² (1 − exp(2τ − 2)) / 2 dτ`, by Gauss's rule between the corners."""
    edges = np.unique(np.r_[GRID, s + width * np.arange(-16, 17) / 2])
    (points, weights), halves = np.polynomial.legendre.leggauss(16), np.diff(edges) / 2
    t = edges[:-1, None] + np.outer(halves, 1 + points)
    return (
        halves @ (np.asarray(B(t)) ** 2 * (1 - np.exp(2 * t - 2)) / 2) @ weights
    ) ** 0.5


def lags_slope(shape, width):
    early, late = (
        lags_norm(pulse(shape, width, s), width, s) for s in (S - 1e-4, S + 1e-4)
    )
    return (late - early) / 2e-4


@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_of_a_traced_function_is_found_however_short(shape):
    B = pulse(shape, width := 1e-5 if shape in ("bell", "triangle") else 1e-6)
    assert ltv.h2_norm(lag(B)) == approx(lags_norm(B, width), 2e-6)


def test_a_pulse_in_an_entry_with_small_units_is_found():
    B = pulse("bell", 1e-4)
    system = ltv.LTVSystem(
        -np.eye(2), lambda t: jnp.array([1e7, B(t)]), [0, 1], t0=0, t1=1
    )
    assert ltv.h2_norm(system) == approx(lags_norm(B, 1e-4), 1e-5)


@pytest.mark.parametrize("s", np.random.default_rng(0).uniform(0.01, 0.99, 4))
def test_python_code_is_probed_for_one_part_in_4000(s):
    def B(t):
        return 1 + 60 * float(s < t < s + 1 / 4000)

    assert ltv.h2_norm(lag(B)) == approx(lags_norm(np.vectorize(B), 1 / 4000, s))


def test_python_code_that_is_too_slow_to_probe_warns(monkeypatch):
    monkeypatch.setattr(pulses.time, "perf_counter", itertools.count(step=10).__next__)
    with pytest.warns(ltv.AccuracyWarning, match=r"B\(t\) is so slow"):
        ltv.h2_norm(lag(lambda t: float(t)))


@pytest.mark.parametrize("shape, width", [("abs", 1e-6), ("bell", 5e-3)])
def test_the_slope_in_a_pulses_time(shape, width):
    slope = jax.grad(lambda s: ltv.h2_norm(lag(pulse(shape, width, s))))
    assert slope(S) == approx(lags_slope(shape, width))


def test_fixed_moving_and_smooth_pulses_are_found_under_jit():
    def B(t, s, height):
        fixed, moving = pulse("square", 1e-6, 0.2, height), pulse("abs", 1e-6, s)
        return jnp.array([[fixed(t), moving(t), pulse("bell", 1e-4, 0.7, height)(t)]])

    found = jax.jit(lambda *x: ltv.h2_norm(lag(lambda t: B(t, *x))))(S, 1.0)
    each = ("square", 1e-6, 0.2), ("abs", 1e-6, S), ("bell", 1e-4, 0.7)
    assert found == approx(
        np.linalg.norm([lags_norm(pulse(*x), *x[1:]) for x in each]), 1e-4
    )


def test_a_tables_pulse_is_found_under_jit():
    ts = np.linspace(0, 1, 10_001)
    values = 1 + 100.0 * (np.arange(len(ts)) == 4013)
    found = jax.jit(lambda x: ltv.h2_norm(lag(ltv.Sampled(ts, x))))(values)
    assert found == approx(
        lags_norm(scipy.interpolate.CubicSpline(ts, values), 2e-4), 1e-5
    )


def test_a_given_grid_that_steps_over_a_pulse_warns():
    norm = jax.jit(lambda x: ltv.h2_norm(lag(pulse("abs", 1e-5, S, x)), ts=GRID))
    with pytest.warns(ltv.AccuracyWarning, match="finer"):
        jax.block_until_ready(norm(1.0))


def test_grids_of_our_own_resolve_a_smooth_pulse():
    B = pulse("bell", 1e-4)
    found, marked = lag(B), lag(B, breakpoints=S + 1e-4 * np.arange(-6, 7))
    assert ltv.reduce(found, 1).norm == approx(lags_norm(B, 1e-4), 1e-3)
    assert ltv.kalman(found, 1.0, 1.0)(0.9).item() == approx(
        ltv.kalman(marked, 1.0, 1.0)(0.9).item(), 1e-5
    )
    assert ltv.l2_gain(found).gain == approx(ltv.l2_gain(marked).gain, 1e-3)


@pytest.mark.parametrize("name", "AB")
def test_a_subspace_holds_what_only_a_pulse_reaches(name):
    def model(n):
        rates, (first, last) = np.geomspace(1, 20, n), np.eye(n)[[0, -1]]
        A, link = (
            scipy.sparse.diags_array(-rates),
            scipy.sparse.coo_array(np.outer(last, first)),
        )

        def gate(t):
            return 3000 * SHAPES["abs"]((t - S) / 1e-4)

        A = ltv.Affine([A, link], lambda t: jnp.array([1, gate(t) * (name == "A")]))
        return ltv.LTVSystem(
            A,
            lambda t: first + gate(t) * (name == "B") * last,
            first + last,
            t0=0,
            t1=1,
        )

    assert ltv.h2_norm(model(500)) == approx(ltv.h2_norm(model(2)))


def test_a_train_of_pulses_under_jit_is_measured_or_warned_of():
    centres = (np.arange(160) + 0.4) / 160

    def train(heights):
        return lambda t: (
            1 + jnp.exp(-(((t[..., None] - centres) / 1e-4) ** 2)) @ heights
        )

    norm, some = jax.jit(lambda x: ltv.h2_norm(lag(train(x)))), 20.0 * (centres < 0.6)
    t = (np.arange(50_000) + 0.5) / 50_000
    assert norm(some) ** 2 == approx(
        np.mean(train(some)(t) ** 2 * (1 - np.exp(2 * t - 2)) / 2), 2e-4
    )
    with pytest.warns(ltv.AccuracyWarning):
        jax.block_until_ready(norm(some + 20))


def test_an_early_pulse_is_read_in_float32():
    with jax.enable_x64(False):
        found = float(ltv.h2_norm(lag(pulse("bell", 1e-3, 0.01))))
    assert found == approx(lags_norm(pulse("bell", 1e-3, 0.01), 1e-3, 0.01), 1e-4)
