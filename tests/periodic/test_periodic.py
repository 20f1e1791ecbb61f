"""Periodic systems, against SciPy's Lyapunov and Riccati solvers and closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import ltvjax as ltv
from benchmarks import lasting, models
from ltvjax._cli.entry import main
from tests.helpers import approx, matrices, needs_data, stacks

close = np.testing.assert_allclose
A, B, C = matrices(0, 4)


def constant(A=A, B=B, C=C, t1=0.7):
    return ltv.LTVSystem(A, B, C, t0=0, t1=t1, periodic=True)


def classical_norm(A=A, B=B, C=C):
    return (
        np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T) ** 0.5
    )


def stepped(seed=0, n=5, **options):
    return ltv.DiscreteSystem(*stacks(seed, n, **options)[:3], periodic=True)


@pytest.mark.parametrize("depth, norm", [(0, 0.7322909), (0.5, 0.5610768)])
def test_the_norm_and_multipliers_of_the_kinked_example(depth, norm):
    assert ltv.h2_norm(lasting.kinked(depth)) == approx(norm)
    close(
        abs(ltv.floquet_multipliers(lasting.kinked(depth))),
        np.exp([-np.pi, -2 * np.pi]),
        1e-6,
    )


def test_a_constant_system_has_its_classical_norm_and_gramians():
    assert ltv.h2_norm(constant()) == approx(classical_norm())
    P, Q = ltv.gramians(constant(), [0.3])
    close(P[0], scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), atol=1e-10)
    values = np.sort(np.linalg.eigvals(P[0] @ Q[0]))[::-1] ** 0.5
    close(ltv.hankel_singular_values(constant(), [0.1])[0], values, 1e-7)


def test_a_sparse_rod_is_measured_and_reduced():
    n = 500
    rod = (
        scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
        * n**2
        / 10
    )
    ports = np.ones((n, 1)), np.linspace(0, 1, n)[None] / n
    system = constant(rod, *ports)
    assert ltv.h2_norm(system) == approx(classical_norm(rod.toarray(), *ports), 1e-5)
    assert ltv.reduce(system, rtol=1e-3).relative_error < 1e-3


@pytest.mark.parametrize("complex_", [False, True])
def test_a_discrete_norm_is_the_limit_of_long_horizons(complex_):
    def energy(periods):
        tiled = (np.tile(x, (periods, 1, 1)) for x in stacks(0, complex_=complex_)[:3])
        return ltv.h2_norm(ltv.DiscreteSystem(*tiled)) ** 2

    assert ltv.h2_norm(stepped(complex_=complex_)) ** 2 == approx(
        (energy(13) - energy(12)) / 7
    )


def test_dead_states_do_no_harm_and_live_ones_are_refused():
    turn = np.linalg.qr(matrices(1, 6)[0])[0]
    wide = turn @ scipy.linalg.block_diag(A, 0.0, 1.0) @ turn.T
    driven, seen = np.r_[B, [[0, 0], [1, 1]]], np.c_[C, np.ones(3), np.zeros(3)]
    assert ltv.h2_norm(constant(wide, turn @ driven, seen @ turn.T)) == approx(
        classical_norm()
    )
    with pytest.raises(ValueError, match=r"multiplier of size 2\.0137"):
        ltv.h2_norm(constant(1.0, 1.0, 1.0))
    assert ltv.h2_norm(constant(1.0, 1.0, 1.0), throw=False) == np.inf


def test_coefficients_repeat_and_a_table_joins_smoothly():
    ts, values = np.linspace(0, 2, 6), np.array([-1, -2, -4, -1.5, -3, -1])
    system = ltv.LTVSystem(
        ltv.Sampled(ts, values), lambda t: t, 1.0, t0=0, t1=2, periodic=True
    )
    spline = CubicSpline(ts, values, bc_type="periodic")
    for t in 0.1, 1.9, 4.3, -0.7:
        close(system.A(t), spline(t), 1e-9)
        close(system.B(t), t % 2)
    close(stepped().A(9), stepped().A(2))


def test_slopes_of_the_error_and_the_loss():
    full = lasting.kinked(0.3)

    def rom(rate):
        return ltv.LTVSystem(
            lambda t: rate + jnp.sin(2 * t), 1.0, 0.7, t0=0, t1=np.pi, periodic=True
        )

    def error(rate):
        return ltv.h2_error(full, rom(rate))

    true, loss = (error(-0.499) - error(-0.501)) / 0.002, ltv.H2Loss(full, rom(-0.5))
    assert jax.grad(error)(-0.5) == approx(true, 1e-4)
    step = jax.jit(jax.value_and_grad(lambda rate: loss(rom(rate))))
    assert step(-0.5) == approx([error(-0.5), true], 3e-4)
    assert step(0.1)[0] == np.inf


def test_a_slope_under_jit():
    def norm(shift):
        return ltv.h2_norm(constant(A + shift * np.eye(4)))

    true = (
        classical_norm(A + 1e-5 * np.eye(4)) - classical_norm(A - 1e-5 * np.eye(4))
    ) / 2e-5
    assert jax.jit(jax.value_and_grad(norm))(0.0) == approx([classical_norm(), true])


def test_a_model_that_repeats_after_two_periods(tmp_path):
    system = lasting.half_turn()
    result = ltv.reduce(system, 1)
    assert result.relative_error == approx(21**-0.5, 1e-3)
    assert result.periods == 2 and "two of the system's" in repr(result)
    assert result.lower_bound < result.error
    close(result.rom.B(0.4 + np.pi), -result.rom.B(0.4), atol=1e-6)
    assert ltv.h2_norm(system - result.rom) == approx(result.error, 1e-3)
    ltv.save(tmp_path / "rom.npz", result)
    assert ltv.h2_error(system, ltv.load(tmp_path / "rom.npz")) == approx(
        result.error, 1e-3
    )


@pytest.mark.parametrize(
    "system", [stepped(), constant()], ids=["discrete", "constant"]
)
def test_iterating_beats_truncation_and_is_stable(system):
    first, result = (
        ltv.reduce(system, 2, method=ltv.BalancedTruncation()),
        ltv.reduce(system, 2),
    )
    assert result.lower_bound < result.error < first.error
    assert result.rom.periodic and abs(ltv.floquet_multipliers(result.rom)[0]) < 1
    assert ltv.H2Loss(system, result.rom)(result.rom) == approx(result.error, 1e-3)


def test_a_simulation_takes_any_times():
    system = lasting.kinked()

    def slope(t, x):
        return np.asarray(system.A(t) @ x + system.B(t)[:, 0] * np.sin(t))

    true = solve_ivp(slope, (0, 8), [0, 0], rtol=1e-7, atol=1e-9).y[:, -1].sum()
    close(ltv.simulate(system, jnp.sin, [8.0]), true, 1e-4)
    u, tiled = np.ones((10, 2)), (np.tile(x, (2, 1, 1))[:10] for x in stacks(0)[:3])
    close(ltv.simulate(stepped(), u), ltv.simulate(ltv.DiscreteSystem(*tiled), u))


def test_the_gains_are_the_steady_ones():
    unstable = A + 3 * np.eye(4)
    P = scipy.linalg.solve_continuous_are(unstable, B, np.eye(4), np.eye(2))
    close(ltv.lqr(constant(unstable), 1.0, 1.0)(5.3), B.T @ P, 1e-5)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, B @ B.T, np.eye(3))
    gain = ltv.kalman(ltv.DiscreteSystem(A, B, C, steps=3, periodic=True), 1.0, 1.0)
    close(gain(7), A @ P @ C.T @ np.linalg.inv(np.eye(3) + C @ P @ C.T), 1e-6)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_and_the_command_carry_it(tmp_path, capsys, suffix):
    plant = ltv.LPVSystem([A, A.T / 9], [B], [C], t0=0, t1=1, periodic=True)
    for k, system in enumerate((plant, stepped(), constant())):
        ltv.save(path := tmp_path / f"{k}{suffix}", system)
        assert ltv.load(path).periodic and not ltv.load(path, periodic=False).periodic
    assert main(["info", str(path)]) == 0
    assert f"norm {classical_norm():.7g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: ltv.l2_gain(constant()), "finite horizon"),
        (
            lambda: ltv.h2_error(constant(), ltv.LTVSystem(A, B, C, t0=0, t1=0.7)),
            "or neither",
        ),
        (lambda: ltv.reduce(stepped(), 1, method=ltv.GradientDescent()), "H2Loss"),
        (lambda: jax.jit(lambda x: ltv.reduce(x, 1))(stepped()), "outside jit"),
        (
            lambda: ltv.LTVSystem(A, B, C, t0=0, t1=1, periodic=True, initial_states=B),
            "always run",
        ),
        (
            lambda: jax.grad(lambda k: ltv.gramians(k * stepped())[1].sum())(1.0),
            "only the norm",
        ),
    ],
)
def test_what_does_not_work_refuses(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_periodic_plant_names_the_schedule_that_its_model_fails_on():
    plant = ltv.LPVSystem([A / 5, np.eye(4)], [B], [C], steps=4, periodic=True)
    with pytest.warns(ltv.AccuracyWarning) as caught:
        result = ltv.reduce(
            plant, 2, schedules=[[0.0], [0.2]], validation=[[0.1], [3.0]]
        )
    assert "validation[1]" in str(caught[0].message)
    assert result.validation_errors[0] < 1 < result.validation_errors[1]
    errors = [ltv.h2_error(plant.along(p), result.rom.along(p)) for p in ([0.0], [0.2])]
    assert result.error == approx(np.hypot(*errors))


def test_a_periodic_plant_keeps_a_slow_mode_that_one_period_hides():
    rates = np.append(1e-4, np.geomspace(1, 100, 69))
    ports = np.append(0.2, np.ones(69))
    terms = [-np.diag(rates), -np.diag(rates) / 9], [ports[:, None]], [ports[None]]
    plant = ltv.LPVSystem(*terms, t0=0, t1=1, periodic=True)
    result = ltv.reduce(plant, 3, schedules=[[0.0]], method=ltv.BalancedTruncation())
    assert np.linalg.eigvals(result.rom.A[0]).real.max() == approx(-1e-4, 1e-2)


def test_format_4_opens():
    folder = Path(__file__).parents[1] / "io" / "released"
    plant = ltv.load(folder / "format_4_periodic_plant.npz")
    assert plant.periodic and plant.t1 == 2
    close(plant.along(plant.features(1.5)).A(7.0), [[-1.5]])


def test_an_ordinary_plant_warns_of_a_model_that_grows():
    """A slow oscillation looks like growth on a horizon that is short beside it."""
    slow = np.array([[-0.01, 0.3], [-0.3, -0.01]])
    plant = ltv.LPVSystem(
        [slow, -np.eye(2) / 100], [[0, 1.0]], [[1.0, 0]], steps=None, t0=0, t1=2
    )
    with pytest.warns(ltv.AccuracyWarning, match="periodic=True"):
        ltv.reduce(plant, 1, schedules=[[0.0]])


def test_along_takes_another_horizon():
    plant, long = (
        ltv.LPVSystem([A, A.T / 9], [B], [C], t0=0, t1=1),
        ltv.Sampled([0, 600], [0.0, 1]),
    )
    assert plant.along(long, t1=600).t1 == 600
    with pytest.warns(UserWarning, match="runs to t=600"):
        plant.along(long)
    assert ltv.LPVSystem([A, A], [B], [C], steps=2).along([1.0], steps=9).steps == 9


@needs_data
def test_one_revolution_of_the_turbine():
    result = ltv.reduce(system := lasting.one_revolution(models.turbine()), 8)
    assert ltv.h2_norm(system) == approx(2.619484)
    assert result.relative_error < 1.02 * 0.1889
    assert abs(ltv.floquet_multipliers(result.rom)[0]) < 1
