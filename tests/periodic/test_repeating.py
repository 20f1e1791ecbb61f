"""One period stands for all: in simulations, beside other horizons, and in files."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline

import ltvjax as ltv
from ltvjax._sampling import tabulation
from tests.helpers import approx, stacks
from tests.periodic.cases import TAU, periodic, pulse

close = np.testing.assert_allclose


def pulsed(rate, width=0.1):
    return periodic(-rate, pulse(0.2, 0.2 + width), 1.0)


def after_pulses(rate, periods, width=0.1):
    """The response of `pulsed` to a unit step: a geometric sum."""
    each = jnp.exp(-0.8 * rate) * jnp.expm1(width * rate) / rate
    return each * jnp.expm1(-rate * periods) / jnp.expm1(-rate)


@pytest.mark.parametrize("periods, width", [(30, 0.1), (400, 0.02), (10**6, 0.1)])
def test_every_pulse_counts(periods, width):
    found = ltv.simulate(pulsed(0.01, width), [1.0], [float(periods)])
    assert found.item() == approx(after_pulses(0.01, periods, width))


def test_every_pulse_counts_under_an_input_that_varies():
    found = ltv.simulate(pulsed(0.01), lambda t: jnp.exp(-0.01 * t), [60.0])
    assert found.item() == approx(60 * 0.1 * np.exp(-0.6))


def test_every_pulse_counts_in_a_compiled_slope():
    def response(rate):
        return ltv.simulate(pulsed(rate), [1.0], [30.0]).sum()

    right = jax.value_and_grad(after_pulses)(0.01, 30)
    assert jax.jit(jax.value_and_grad(response))(0.01) == approx(right, 1e-5)


@pytest.mark.parametrize("periods", [2, 50])
def test_pulses_last_beside_a_longer_period(periods):
    system, nothing = pulsed(1.0, 0.05), periodic(-1.0, 0.0, 1.0, periods)
    assert ltv.h2_error(system, nothing) == approx(0.025**0.5)
    assert ltv.h2_norm(ltv.parallel(nothing, system)) == approx(0.025**0.5)


def test_a_pulse_too_short_for_late_times_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="can't tell apart"):
        B = ltv.Sampled([0, 0.4, 0.401, 1], [0.0, 1, 0, 0], "hold")
        ltv.simulate(periodic(-1.0, B, 1.0), lambda t: 1 + 0 * t, [2000.0])


def test_a_state_that_would_overflow_may_stay_at_rest():
    system = periodic(np.diag([1.0, -1]), [0, 1], [1, 1])
    assert ltv.simulate(system, [1.0], [2000.0]).item() == approx(1)


def test_a_repeated_cubic_table_is_saved_whole(tmp_path):
    ts = np.linspace(0.3, 2.3, 25)
    A = periodic(ltv.Sampled(ts, np.sin(np.pi * ts)), 1.0, 1.0, 2.0, 0.3).A
    ltv.save(tmp_path / "long.npz", periodic(A, 1.0, 1.0, 6.0, 0.3))
    ts = np.linspace(0.3, 6.3, 301)
    close(jax.vmap(ltv.load(tmp_path / "long.npz").A)(ts), jax.vmap(A)(ts), atol=1e-9)


def test_a_table_longer_than_the_period_keeps_its_values():
    ts = np.linspace(-0.7, 1.6, 15)
    values = np.cos(5 * ts) + ts
    spline, inner = CubicSpline(ts, values), ts[(ts > 0) & (ts < 1)]
    one = quad(lambda t: spline(t) * np.exp(t - 1), 0, 1, points=inner)[0]
    found = ltv.simulate(periodic(-1.0, ltv.Sampled(ts, values), 1.0), [1.0], [1.0, 2])
    close(found[:, 0], [one, one * (1 + np.exp(-1))], 1e-6)


def test_a_periodic_coefficient_repeats_in_an_ordinary_system():
    saw = periodic(-1.0, lambda t: 1 + t, 1.0, 2.0).B
    right = quad(lambda t: (1 + t % 2) * np.exp(t - 5), 0, 5, points=[2, 4])[0]
    found = ltv.simulate(ltv.LTVSystem(-1.0, saw, 1.0, t0=0, t1=5), [1.0], [5.0])
    assert found.item() == approx(right)


def test_a_loop_of_tables_is_not_probed_like_a_function(monkeypatch):
    ts = np.linspace(0, 1, 41)
    values = 2 + np.sin(TAU * ts)
    loop = ltv.feedback(periodic(-1.0, ltv.Sampled(ts, values), 1.0), 3.0)
    b = CubicSpline(ts, np.append(values[:-1], 2), bc_type="periodic")
    right = solve_ivp(
        lambda t, x: b(t) * (1 - 3 * x) - x, (0, 2.9), [0], rtol=1e-9, atol=1e-12
    )
    monkeypatch.setattr(tabulation, "interpolation", None)
    assert ltv.simulate(loop, [1.0], [2.9]).item() == approx(right.y[0, -1])


def test_a_discrete_simulation_equals_its_periods_written_out():
    A, B, C = stacks(3, 3, steps=4)[:3]
    u = np.random.default_rng(0).standard_normal((203, 2))
    x, right = np.zeros(3), []
    for k, each in enumerate(u):
        right.append(C[k % 4] @ x)
        x = A[k % 4] @ x + B[k % 4] @ each
    found = ltv.simulate(ltv.DiscreteSystem(A, B, C, periodic=True), u)
    close(found, right, atol=1e-12)


def peak_of(job):
    job()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_a_diagonal_never_becomes_a_matrix_at_each_step():
    a, ones = np.linspace(0.1, 0.9, 120), np.ones(120)
    layer = ltv.DiscreteSystem(ltv.Diagonal(a), ones, ones, steps=200, periodic=True)
    assert ltv.h2_norm(layer) == approx((1 / (1 - np.outer(a, a))).sum() ** 0.5)
    assert peak_of(lambda: ltv.h2_norm(layer)) < 200 * 120**2 * 8 / 4


def test_a_traced_table_is_joined_without_a_square_matrix():
    ts = np.linspace(0, 1, 3000)

    def build(values):
        return periodic(-1.0, ltv.Sampled(ts, values), 1.0)

    peak = peak_of(lambda: jax.eval_shape(lambda x: build(x), np.sin(TAU * ts)))
    assert peak < 3000**2


@pytest.fixture
def azimuths(tmp_path):
    """Twelve rows from 0° to 330°, with a mean rate of one."""
    ts = np.arange(12) / 12
    A = (0.5 * np.sin(TAU * ts) - 1)[None, None]
    scipy.io.savemat(tmp_path / "rotor.mat", dict(t=ts, A=A, B=1.0, C=1.0))
    return tmp_path / "rotor.mat"


def test_a_table_with_no_closing_row_asks_for_its_period(azimuths):
    with pytest.raises(ValueError, match=r"closing row.*\[0, 1\]"):
        ltv.load(azimuths, periodic=True)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_table_with_no_closing_row_takes_its_period(azimuths, suffix):
    system = ltv.load(azimuths, periodic=True, horizon=(0, 1))
    ltv.save(copy := azimuths.with_name("copy" + suffix), system)
    for each in system, ltv.load(copy):
        assert abs(ltv.floquet_multipliers(each)).item() == approx(np.exp(-1))
        assert each.A(1.96).item() == approx(0.5 * np.sin(TAU * 0.96) - 1, 1e-3)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_table_of_a_shorter_period_is_saved_whole(tmp_path, suffix):
    table = ltv.Sampled([0, 0.3, 1], [1.0, 3, 1], "linear")
    system = ltv.parallel(periodic(-1.0, table, 1.0), periodic(-2.0, 1.0, 1.0, 3.0))
    ltv.save(path := tmp_path / f"sum{suffix}", system)
    close(ltv.load(path).B(2.3), [[3], [1]])
    assert ltv.h2_norm(ltv.load(path)) == approx(ltv.h2_norm(system))


def test_another_horizon_gives_an_ordinary_system():
    terms, ramp = ([-0.1, -1.0], [1.0], [1.0]), ltv.Sampled([0, 10], [0.0, 1], "linear")
    plant = ltv.LPVSystem(*terms, t0=0, t1=2, periodic=True)
    system = plant.along(ramp, t0=0, t1=10)
    same = ltv.LTVSystem(lambda t: -0.1 - t / 10, 1.0, 1.0, t0=0, t1=10)
    assert not system.periodic and ltv.h2_norm(system) == approx(ltv.h2_norm(same))
    held = plant.along([0.9], t0=0, t1=10, periodic=True)
    assert ltv.h2_norm(held) == approx(0.5**0.5)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_a_table_holds_its_end_values(kind):
    table = ltv.Sampled([0, 1, 2, 3], [5.0, 1, 2, 4], kind)
    close([table(-2.0), table(7.0)], [5, 4])
