import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import trapezoid

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx, matrices, random_system, wavy

SYSTEM = random_system(0, D=np.ones((3, 2)))
A, B, C = matrices(3)
DECAY = -np.diag(np.arange(1.0, 7))
FIRST_FOUR, OUTER_FOUR = np.array([1, 1, 1, 1, 0, 0]), np.array([1, 1, 0, 0, 1, 1])


@pytest.fixture(scope="module")
def result():
    return ltv.reduce(SYSTEM, 3)


@pytest.mark.parametrize(
    "system",
    [
        SYSTEM,
        random_system(1, shift=-1.5),
        wavy(np.eye(6, k=1), np.eye(6)[:, 4:], np.eye(6)[:3]),
        wavy(
            np.kron(np.eye(2), A[:3, :3]),
            np.kron(np.eye(2), B[:3, :1]),
            np.eye(6)[[0, 3, 3]] * [[1], [0.6], [0.8]],
        ),
        wavy(A, B, C, on=(0.5, 3.0)),
        wavy(A, B, C, on=(1.2, 9), off=(1.8, 2.2)),
    ],
    ids=[
        "feedthrough",
        "unstable",
        "integrators",
        "repeated",
        "zero at ends",
        "zero stretches",
    ],
)
def test_the_error_is_true_and_near_its_bound(system):
    result = ltv.reduce(system, 3)
    assert result.error == approx(reference.h2_error(system, result.rom), rel=2e-3)
    assert result.lower_bound < result.error <= result.history.error[0]
    assert result.error < 8 * result.lower_bound


@pytest.mark.parametrize("seed", range(3))
def test_an_order_that_splits_twin_subsystems_shares_out_the_states(seed):
    random = np.random.default_rng(seed)
    T, U, Y = (np.linalg.qr(random.standard_normal((k, k)))[0] for k in (6, 2, 3))

    def twins(gains):
        return wavy(
            T @ np.kron(np.eye(2), A[:3, :3]) @ T.T,
            T @ np.kron(np.diag(gains), B[:3, :1]) @ U,
            Y[:, :2] @ T.T[[0, 3]],
        )

    alone = [ltv.reduce(twins([1, 0]), order).error for order in (1, 2)]
    assert ltv.reduce(twins([1, 1]), 3).error == approx(np.hypot(*alone), rel=1e-3)


def test_an_order_above_the_minimal_one_is_exact():
    system = wavy(DECAY, B * FIRST_FOUR[:, None], C * OUTER_FOUR)
    result = ltv.reduce(system, 4)
    assert result.rom.order == 4
    assert reference.h2_error(system, result.rom) < 1e-6 * result.norm


def test_a_system_with_no_response():
    result = ltv.reduce(wavy(A, 0 * B, C), 3)
    assert (result.error, result.relative_error) == (0, 0)


def test_the_model_is_usable(result):
    ts = np.linspace(0.5, 3, 201)
    noise = ltv.Sampled(ts[::10], np.random.default_rng(0).standard_normal((21, 2)))
    for u in (ltv.Sampled(noise.ts, np.ones((21, 2))), noise):
        ys, signal = ltv.simulate(result.rom, u, ts), reference.as_numpy(u)
        np.testing.assert_allclose(
            ys, reference.simulate(result.rom, signal, ts), atol=1e-6
        )
        gap = trapezoid(
            np.sum((reference.simulate(SYSTEM, signal, ts) - ys) ** 2, 1), ts
        )
        assert 0 < gap <= result.error**2 * trapezoid(np.sum(u(ts) ** 2, 1), ts)


def test_theorem_two_holds_at_the_result(result):
    ts = np.array([1.2, 1.7, 2.3])
    X, Y = reference.cross_gramians(SYSTEM, result.rom, ts)
    Pr, Qr = reference.cross_gramians(result.rom, result.rom, ts)
    for t, V, W in zip(ts, X @ np.linalg.inv(Pr), Y @ np.linalg.inv(Qr), strict=True):
        np.testing.assert_allclose(W.T @ V, np.eye(3), atol=0.02)
        np.testing.assert_allclose(W.T @ SYSTEM.B(t), result.rom.B(t), atol=0.02)
        np.testing.assert_allclose(SYSTEM.C(t) @ V, result.rom.C(t), atol=0.02)
        V, W, change = (
            result.V(t),
            result.W(t),
            (result.V(t + 1e-6) - result.V(t - 1e-6)) / 2e-6,
        )
        np.testing.assert_allclose(W.T @ V, np.eye(3), atol=1e-10)
        np.testing.assert_allclose(
            W.T @ (SYSTEM.A(t) @ V - change), result.rom.A(t), atol=1e-3
        )


def test_rtol_finds_the_least_order(result):
    error = float(result.relative_error)
    assert ltv.reduce(SYSTEM, rtol=1.02 * error).rom.order == 3
    assert ltv.reduce(SYSTEM, rtol=0.98 * error).rom.order == 4


def test_undeclared_corners_and_a_mass_matrix():
    E = np.eye(6) + 0.2 * np.tri(6)
    system = ltv.LTVSystem(
        lambda t: jnp.where(t < 1, A, A.T),
        ltv.Sampled([0, 1.5, 2, 3], [B, 0 * B, -B, B], "hold"),
        lambda t: C * jnp.maximum(2.6 - t, 0),
        E=E,
        t0=0,
        t1=3,
    )
    result = ltv.reduce(system, 3)
    assert result.rom.breakpoints == approx([1, 1.5, 2, 2.6], rel=1e-14)
    assert result.error == approx(reference.h2_error(system, result.rom), rel=2e-3)
    assert result.error < 4 * result.lower_bound
    np.testing.assert_allclose(
        result.W(0.4).T @ E @ result.V(0.4), np.eye(3), atol=1e-9
    )


def test_a_coarse_grid_is_reported():
    with pytest.warns(ltv.AccuracyWarning, match="not reached"):
        rough = ltv.reduce(SYSTEM, 4, ts=np.r_[np.linspace(0.5, 0.6, 127), 1.8, 3.0])
    assert rough.result == ltv.RESULTS.inaccurate
    assert rough.error == approx(reference.h2_error(SYSTEM, rough.rom), rel=1e-2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(order=0), "between 1 and 6"),
        (dict(order=7), "between 1 and 6"),
        (dict(order=2.5), "integer"),
        ({}, "give an order"),
        (dict(order=2, rtol=0.1), "without order"),
        (dict(rtol=-1), "positive"),
        (dict(rtol=1e-15), "can't be met"),
        (dict(order=2, method=ltv.TSIA), "method must be an object"),
        (dict(order=2, method=ltv.TimeLimitedBT()), "time-varying"),
        (dict(order=2, ts=np.linspace(1, 3, 9)), "must span"),
        (
            dict(order=2, initial=random_system(0, n=3, D=np.ones((3, 2)))),
            "initial has order",
        ),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ltv.reduce(SYSTEM, **options)


def test_bad_methods():
    with pytest.raises(ValueError, match="update must be"):
        ltv.TSIA("fast")
    with pytest.raises(TypeError, match="optax optimiser"):
        ltv.GradientDescent(optax.adam)


def test_modes_faster_than_any_cell_are_fitted():
    rates = np.logspace(0, 6, 6)
    system = wavy(-np.diag(rates), rates[:, None] ** 0.25, rates[None] ** 0.25)
    result = ltv.reduce(system, 3)
    constant = ltv.LTVSystem(
        *(f(1.0) for f in (system.A, system.B, system.C)), t0=0.5, t1=3
    )
    assert result.error == approx(ltv.h2_error(constant, result.rom), rel=2e-3)
    assert result.error < 0.95 * result.history.error[0]
