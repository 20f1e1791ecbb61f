"""A plant's matrices on demand, its ports, and periods on every builder."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import expm

import ltvjax as ltv
from tests.helpers import approx, matrices
from tests.io.test_borders import parametric

(A0, B0, C0), (A1, B1, C1) = matrices(0, 4, 2, 3), matrices(1, 4, 2, 3)
D, MASS = np.arange(6.0).reshape(3, 2), np.eye(4) + np.tri(4) / 3
close = np.testing.assert_allclose


def plant(form=np.asarray, **more):
    return ltv.LPVSystem(
        [form(A0), form(A1)], [B0, B1], [C0], [D, -D], E=form(MASS), **more
    )


def by_scipy(p, dt=None):
    top = np.linalg.solve(MASS, np.c_[A0 + p * A1, B0 + p * B1])
    top = top if dt is None else expm(np.r_[top, np.zeros((2, 6))] * dt)[:4]
    return top[:, :4], top[:, 4:], C0, (1 - p) * D


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("dt", [None, 1e-3, 0.1, 300.0])
def test_the_matrices_at_a_point(form, dt):
    own = plant(form)
    for found in own.at([0.3], dt), jax.jit(lambda p: own.at(p, dt))(0.3):
        for matrix, right in zip(found, by_scipy(0.3, dt), strict=True):
            close(matrix, right, 1e-9, 1e-14)


def test_it_traces_in_the_plant_the_signals_and_the_step():
    def total(own, p, dt):
        return sum(x.sum() for x in own.at(p, dt))

    def right(p, dt):
        return sum(x.sum() for x in by_scipy(p, dt))

    points, h = np.array([[0.3, 0.1], [0.9, 4.0]]), 1e-6
    slopes = jax.jit(jax.vmap(jax.grad(total, (1, 2)), (None, 0, 0)))(
        plant(), *points.T
    )
    for found, step in zip(slopes, h * np.eye(2), strict=True):
        close(
            found,
            [(right(*x + step) - right(*x - step)) / (2 * h) for x in points],
            1e-6,
        )


def test_a_stiff_mode_spoils_no_slow_one():
    stiff = ltv.LPVSystem([np.diag([-1e12, -1.0])], [[1.0, 1]], [[1.0, 1]])
    A, B, _, _ = stiff.at([], 0.1)
    close([A[1, 1], B[0, 0], B[1, 0]], [np.exp(-0.1), 1e-12, -np.expm1(-0.1)], 1e-12)


def test_what_at_refuses_or_warns_of():
    stepped = plant(steps=3, dt=0.5)
    close(stepped.at([0.3], 0.5)[0], by_scipy(0.3)[0])
    for call, words in [
        (lambda: stepped.at([0.3], 0.1), "discrete already"),
        (lambda: plant().at([0.3, 1]), "has 1 signal"),
        (lambda: plant().at([np.nan]), "NaN"),
        (lambda: plant().at([0.3], 0.0), "dt must be positive"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.warns(ltv.AccuracyWarning, match="outside the range"):
        plant(signal_range=[[0], [1]]).at([2.0])


def test_some_ports_of_a_plant():
    some = plant(t0=0, t1=1, signal_range=[[0], [1]])[[2, 0], 1]
    A, B, C, D = by_scipy(0.3)
    for found, right in zip(
        some.at(0.3), (A, B[:, 1:], C[[2, 0]], D[[2, 0], 1:]), strict=True
    ):
        close(found, right)
    assert (some.num_outputs, some.num_inputs, some.signal_range) == (
        2,
        1,
        ((0,), (1,)),
    )
    with pytest.raises(TypeError, match="not iterable"):
        list(some)


def test_periodic_builders():
    period = dict(t0=0, t1=2 * np.pi, periodic=True)
    spring = ltv.second_order(2.0, 0.5, 3.0, 1.0, 1.0, **period)
    assert ltv.h2_norm(spring) ** 2 == approx(1 / (2 * 0.5 * 3))
    lag = control.ss(-2, 1, 1, 0)
    for system in (
        ltv.from_control(lag, **period),
        ltv.from_control([lag] * 3, ts=[0, 1, 2], periodic=True),
        ltv.from_pymor(ltv.to_pymor(ltv.from_control(lag, t0=0, t1=1)), **period),
    ):
        assert ltv.h2_norm(system) == approx(0.5)
    stepped = ltv.from_control(
        [control.ss(a, 1, 1, 0, 0.1) for a in (2, 0.1)], periodic=True
    )
    close(ltv.floquet_multipliers(stepped), [0.2])
    orbit = ltv.linearize(
        lambda t, x, u: u - x**2 / 2,
        lambda t, x, u: x,
        lambda t: 1 + jnp.sin(t),
        0.0,
        **period,
    )
    close(ltv.floquet_multipliers(orbit), [np.exp(-2 * np.pi)], 1e-6)
    model = parametric("a[0]")
    assert ltv.from_pymor(model, **period).periodic
    assert ltv.from_pymor(model, mu="sin(t[0])", **period).periodic
    with pytest.raises(ValueError, match="period"):
        ltv.from_control([lag, control.ss(-3, 1, 1, 0)], ts=[0, 1], periodic=True)


def test_large_units_and_an_overflow():
    A, B, _, _ = ltv.LPVSystem([-1.0], [1e19], [1.0]).at([], 0.1)
    close([A.item(), B.item()], [np.exp(-0.1), -1e19 * np.expm1(-0.1)], 1e-12)
    with pytest.raises(ValueError, match="overflows"):
        ltv.LPVSystem([1.0], [1.0], [1.0]).at([], 1000.0)


def test_an_orbit_without_its_closing_row():
    ts, period = np.arange(8) * np.pi / 4, dict(t0=0, t1=2 * np.pi, periodic=True)
    orbit = ltv.Sampled(ts, 1 + np.sin(ts))
    found = ltv.linearize(
        lambda t, x, u: u - x**2 / 2, lambda t, x, u: x, orbit, 0.0, **period
    )
    table = ltv.LTVSystem(ltv.Sampled(ts, -orbit.values), 1.0, 1.0, **period)
    close([found.A(t) for t in (0.1, 6.0, 7.0)], [table.A(t) for t in (0.1, 6.0, 7.0)])
    with pytest.raises(ValueError, match="Give t1"):
        ltv.from_control(
            [control.ss(-k, 1, 1, 0) for k in (1, 2)], ts=[0, 1], t0=0, periodic=True
        )


def test_the_overview_and_print_of_a_plant(monkeypatch):
    own = ltv.LPVSystem([A0, A1], [B0], [C0], t0=0, t1=1)
    options = dict(schedules=[[0.1], [0.6]], validation=[[0.3]])
    result = ltv.reduce(own, 2, method=ltv.BalancedTruncation(), **options)
    drawn = np.concatenate(
        [x.get_ydata() for x in ltv.plot.overview(own, result)[1, 0].lines[:2]]
    )
    right = [
        abs(np.linalg.eigvals(expm(result.rom.at(p)[0]))).max() for p in (0.1, 0.6, 0.3)
    ]
    close(drawn, right)
    assert f"{result.lower_bound:.4g}" in repr(result)
    monkeypatch.setattr("ltvjax._reduction.result._QUICK_STATES", 7)
    worst = int(result.schedule_errors.argmax())
    pair = (x.along(options["schedules"][worst]) for x in (own, result.rom))
    figure = repr(result).split("worst channel")[1].split(",")[0]
    assert f"schedules[{worst}], the worst" in repr(result)
    assert np.isclose(ltv.channel_errors(*pair), float(figure), 1e-2).any()
