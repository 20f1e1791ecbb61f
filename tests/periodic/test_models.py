"""Reduced periodic models, whose reported errors are found again by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import i0

import ltvjax as ltv
from benchmarks import lasting
from tests.helpers import approx, matrices
from tests.periodic.cases import TAU, classical_norm, norm_by_scipy, periodic, rod

close = np.testing.assert_allclose


def error_by_scipy(system, rom):
    """The splines are read once, since SciPy asks for thousands of times."""
    ts = np.linspace(rom.t0, rom.t1, 2049)

    def table(name, join):
        values = (np.asarray(jax.vmap(getattr(x, name))(ts)) for x in (system, rom))
        return CubicSpline(ts, list(map(join, *values)))

    A = table("A", scipy.linalg.block_diag)
    B, C = table("B", lambda *x: np.vstack(x)), table("C", lambda x, y: np.c_[x, -y])
    return norm_by_scipy(A, B, C, ts[[0, -1]])


@pytest.mark.parametrize("cycles, depth", [(96, 20.0), (192, 60.0)])
def test_a_fast_ripple_is_no_worse_than_dropping_its_state(cycles, depth):
    def A(t):
        return jnp.diag(jnp.array([-1, depth * jnp.cos(TAU * cycles * t) - 3]))

    dropped = 0.01 * i0(depth / (np.pi * cycles)) / 6**0.5
    assert ltv.reduce(periodic(A, [1, 0.1], [1, 0.1]), 1).error < 1.02 * dropped


def test_the_error_is_right_beside_a_slow_mode():
    A, B, C = matrices(5, 4, 1, 1, shift=3)
    A[0], B[0] = np.array([-1e-3, 1e-2, 0, 0]), 0.02
    A[1:, 0], swing = 0, np.diag([0.0, 1, 1, 0])[::-1]
    system = periodic(lambda t: A + jnp.sin(TAU * t) * swing, B, C)
    result = ltv.reduce(system, 2)
    assert result.error == approx(error_by_scipy(system, result.rom), 2e-3)


def test_a_given_grid_is_kept():
    system, ts = lasting.kinked(0.3), np.linspace(0, np.pi, 65)
    result = ltv.reduce(system, 1, ts=ts)
    assert result.error == approx(error_by_scipy(system, result.rom), 2e-3)
    assert result.error == approx(ltv.reduce(system, 1).error, 0.02)


def test_a_stiff_rod_with_a_heater_that_swings():
    A, B, C = rod(24)
    system = periodic(A.toarray(), lambda t: B + jnp.sin(TAU * t) * B[::-1], C)
    result = ltv.reduce(system, 3)
    first = ltv.reduce(system, 3, method=ltv.BalancedTruncation(), throw=False)
    assert result.lower_bound < result.error < first.error
    assert result.error == approx(ltv.h2_error(system, result.rom), 2e-3)


def test_a_period_far_longer_than_any_mode_is_polished():
    def A(t):
        phase = TAU * t / 300
        return jnp.array(
            [[-1, 1 + jnp.sin(phase), 0], [-1, -2, 1], [0, jnp.cos(phase), -9]]
        )

    result = ltv.reduce(system := periodic(A, np.ones(3), np.ones(3), 300), 2)
    assert result.error == approx(ltv.h2_error(system, result.rom), 1e-3)
    assert result.error < 0.0504


def test_float32_gives_no_false_warning():
    with jax.enable_x64(False):
        result = ltv.reduce(periodic(-np.diag([1.0, 9]), [1, 1], [1, 1]), 1)
    rom = [
        np.asarray(x(0.0), float) for x in (result.rom.A, result.rom.B, result.rom.C)
    ]
    A = scipy.linalg.block_diag(-1, -9, rom[0])
    right = classical_norm(A, np.r_[[[1], [1]], rom[1]], np.c_[1, 1, -rom[2]])
    assert result.error == approx(right, 1e-3)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_constant_plant_gets_a_constant_model_in_closed_loop(discrete):
    A, B, C = matrices(3, 5, 1, 1, shift=0)
    if discrete:
        system, times = ltv.DiscreteSystem(A, B, C, steps=3, periodic=True), (0, 1)
    else:
        system, times = periodic(A, B, C), (0.0, 0.4)
    rom = ltv.reduce(system, 4, closed_loop=True).rom
    for coefficient in rom.A, rom.B, rom.C:
        close(*map(coefficient, times), 1e-12)


def test_a_plant_of_450_states():
    """Its schedules are held, so SciPy's Lyapunov solver gives their errors."""
    A, B, C = rod(450)
    cooling = -scipy.sparse.eye_array(450, format="csr")
    plant = ltv.LPVSystem([A, cooling], [B], [C], t0=0, t1=0.05, periodic=True)
    held = dict(schedules=[[0.0], [2.0]], validation=[[1.0]])
    result = ltv.reduce(plant, 4, method=ltv.BalancedTruncation(), **held)

    def error(p):
        rom = result.rom.along([p])
        joint = scipy.linalg.block_diag((A + p * cooling).toarray(), rom.A(0.0))
        return classical_norm(joint, np.r_[B, rom.B(0.0)], np.c_[C, -rom.C(0.0)])

    assert result.error == approx(np.hypot(error(0.0), error(2.0)), 2e-3)
    norm = classical_norm((A + cooling).toarray(), B, C)
    assert result.validation_errors[0] == approx(error(1.0) / norm, 2e-3)
    assert result.relative_error < 0.02


def test_a_plant_of_450_states_on_a_schedule_that_swings():
    """A cooling `p(t)` that is the same everywhere multiplies the response by
    `exp(−∫ p)`. Its mean square over a period is a Bessel function of the lag."""
    A, B, C = rod(450)
    cooling = -scipy.sparse.eye_array(450, format="csr")
    plant = ltv.LPVSystem([A, cooling], [B], [C], t0=0, t1=1, periodic=True)
    rates, modes = scipy.linalg.eigh(A.toarray())
    shares = (C @ modes)[0] * (modes.T @ B)[:, 0]

    def density(lag):
        swing = i0(2 * 3 * np.sin(np.pi * lag) / np.pi)
        return swing * (shares @ np.exp(rates * lag)) ** 2

    def schedule(t):
        return 3 * jnp.sin(TAU * t)[None]

    right = quad(density, 0, 20, points=[1e-3, 1e-2, 0.1, *range(1, 20)], limit=500)[0]
    result = ltv.reduce(plant, 4, schedules=[schedule])
    assert result.error / result.relative_error == approx(right**0.5, 1e-4)
    assert result.relative_error < 0.02
