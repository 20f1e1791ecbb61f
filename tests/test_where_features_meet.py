"""Inputs on which two features meet, each against a closed form or a quadrature."""

from fractions import Fraction

import control
import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
import scipy.integrate
import scipy.io
from scipy.integrate import quad
from scipy.interpolate import interp1d

import ltvjax as ltv
from tests.helpers import approx


def lag(B=1.0, D=None, t1=1.0, **more):
    return ltv.LTVSystem(-1.0, B, 1.0, D, t0=0, t1=t1, **more)


def norm_of_lag(B, t1=1.0, corners=None):
    def power(s):
        return B(s) ** 2 * -np.expm1(2 * (s - t1)) / 2

    return quad(power, 0, t1, points=corners, limit=1000)[0] ** 0.5


def pulse(low, high, kind="hold", width=1e-4):
    ts = [0, 0.5031, 0.5031 + width, 0.5031 + 2 * width, 1]
    return ltv.Sampled(ts, [low, low, high, low, low], kind)


@pytest.mark.parametrize(
    "B",
    [
        lambda k: 2**-k,
        lambda k: 1 / 10**k,
        lambda k: 3**k / 4**k,
        lambda k: (k > 2) + (k > 40),
    ],
)
def test_a_function_of_the_step_means_what_it_does_in_python(B):
    found = ltv.DiscreteSystem(0.0, B, 1.0, steps=70).B.values.ravel()
    assert found == approx([float(B(k)) for k in range(70)], rel=1e-14)


def staircase(t):
    return (t > 1) + (t > 2)


@pytest.mark.parametrize(
    "B",
    [
        staircase,
        lambda t: staircase(t) * np.cos(0 * t),
        ltv.Affine([[[1.0]]], staircase),
    ],
    ids=["traceable", "numpy", "weights"],
)
def test_truth_values_add_up(B):
    assert ltv.h2_norm(lag(B, t1=4)) == approx(norm_of_lag(staircase, 4, [1, 2]))


def test_a_tilde_stays_a_not():
    gate = lag(lambda t: jnp.where(~(t > 0.5) & (t > 0.1), 1.0, 0.0))
    assert ltv.h2_norm(gate) == approx(
        norm_of_lag(lambda t: 0.1 < t < 0.5, 1, [0.1, 0.5])
    )


@pytest.mark.parametrize(
    "build", [lag, lambda B: ltv.DiscreteSystem(0.5, B, 1.0, steps=5)]
)
@pytest.mark.parametrize("cosine", [np.cos, jnp.cos])
def test_a_random_draw_is_refused(build, cosine):
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match="random draw"):
        build(lambda t: cosine(t) + random.normal())


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x[0],
        lambda x: ltv.Sampled(np.linspace(0, 1, 4), x),
        lambda x: ltv.Affine(x[:1], np.ones(1)),
        lambda x: lambda t: x[0] + 0 * jnp.sin(t),
        lambda x: lambda t: x[0] + 0 * np.sin(t),
    ],
    ids=["constant", "table", "affine", "jax", "numpy"],
)
def test_a_system_keeps_its_values(form):
    # JAX shares the memory only of arrays that happen to be aligned.
    arrays = [np.ones((4, 1, 1)) for _ in range(20)]
    systems = [lag(form(x)) for x in arrays]
    for x in arrays:
        x *= 5
    assert all(system.B(0.3).item() == approx(1) for system in systems)


@pytest.mark.parametrize("kind", ["hold", "linear"])
def test_a_pulse_in_the_feedthrough_sets_the_gain(kind):
    assert ltv.l2_gain(lag(D=pulse(0.0, 100.0, kind))).gain == approx(100, rel=1e-3)
    with pytest.raises(ValueError, match="feedthrough"):
        ltv.h2_error(lag(D=pulse(0.0, 100.0, kind)), lag())


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
def test_one_odd_sample_in_a_long_table_is_read_everywhere(kind):
    ts = np.linspace(0, 1, 1501 if kind != "hold" else 41)
    table = ltv.Sampled(ts, 0.01 + 50 * (np.arange(len(ts)) == len(ts) // 3), kind)
    fine = (np.arange(60_000) + 0.5) / 60_000
    values = interp1d(ts, table.values, kind.replace("hold", "previous"))(fine)
    norm = np.mean(values**2 * -np.expm1(2 * (fine - 1)) / 2) ** 0.5
    assert ltv.h2_norm(lag(table)) == approx(norm, rel=1e-4)
    assert ltv.reduce(lag(table), 1, throw=False).norm == approx(norm, rel=1e-3)
    response = np.mean(values * np.exp(fine - 1))
    assert ltv.simulate(lag(), table, [1.0]).item() == approx(response, rel=1e-4)


def test_a_pulse_in_a_weight_is_felt():
    """For `x' = u` the pulse leaves `X = q tanh(q w)`, and `1 / X` grows evenly."""
    free, weight = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1), pulse(0.0, 1e4, width=1e-3)
    after = 1 / (100 * np.tanh(0.1))
    assert ltv.lqr(free, weight, 1.0)(0.1).item() == approx(
        1 / (after + 0.4041), rel=1e-4
    )
    assert ltv.kalman(free, weight, 1.0)(0.9).item() == approx(
        1 / (after + 0.3949), rel=1e-4
    )


@pytest.mark.parametrize(
    ("B", "corners"),
    [
        (lambda t: 1 + np.sin(256 * np.pi * t), np.arange(1, 64) / 64),
        (lambda t: float(0.51 < t < 0.54), [0.51, 0.54]),
    ],
    ids=["sinusoid", "pulse"],
)
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_what_is_saved_is_what_was_there(tmp_path, B, corners, suffix):
    ltv.save(path := tmp_path / f"model{suffix}", lag(B), rtol=1e-2)
    wanted = norm_of_lag(B, 1, corners)
    assert ltv.h2_norm(ltv.load(path)) == approx(
        wanted, rel=1e-6 if suffix == ".npz" else 1e-2
    )


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
def test_a_discrete_system_reads_tables_at_its_times(kind):
    ts = np.linspace(0, 1.9, 20)
    table, values = ltv.Sampled(ts, np.sin(3 * ts), kind), np.sin(3 * ts)
    system = ltv.DiscreteSystem(0.5, table, 1.0, steps=20, dt=0.1)
    np.testing.assert_allclose(system.B.values.ravel(), values, atol=1e-12)
    np.testing.assert_allclose(
        ltv.simulate(system, table), ltv.simulate(system, values), atol=1e-12
    )
    with pytest.raises(ValueError, match="reaches outside the table"):
        ltv.simulate(ltv.DiscreteSystem(0.5, 1.0, 1.0, steps=21, dt=0.1), table)


def test_a_list_of_discrete_models_uses_or_refuses_each_argument():
    models = [control.ss(pole, 1, 1, 0, 0.1) for pole in (0.2, 0.4, 0.6)]
    assert ltv.from_control(models, t0=0.1).A.values.ravel() == approx([0.4, 0.6])
    assert ltv.from_control(models, steps=2).steps == 2
    for wrong in (
        dict(steps=10),
        dict(ts=[0, 5, 10]),
        dict(interpolation="linear"),
        dict(steps=1, t1=0.2),
    ):
        with pytest.raises(ValueError, match="step"):
            ltv.from_control(models, **wrong)


def test_a_vague_prior_costs_no_digits_in_discrete_time():
    A, one, C = np.array([[1, 1], [0, 1]]), np.eye(2, dtype=int), np.array([[1, 0]])
    P, noise, gains = one * Fraction(10**12), Fraction(1, 10**6), []
    for _ in range(5):
        gains.append(A @ P @ C.T / (P[0, 0] + noise))
        P = (A - gains[-1] @ C) @ P @ A.T + noise * one
    gains, weights = np.array(gains, float), (1e-6, 1e-6, 1e12)
    L = ltv.kalman(ltv.DiscreteSystem(A, one, C, steps=5), *weights)
    K = ltv.lqr(ltv.DiscreteSystem(A.T, C.T, one, steps=5), *weights)
    np.testing.assert_allclose(L.values, gains, atol=1e-9)
    np.testing.assert_allclose(K.values[::-1].mT, gains, atol=1e-9)


def test_a_vague_prior_costs_no_digits_in_continuous_time():
    """With no noise and no prior the filter fits a line: `L = [4/t, 6/t²]`."""
    A, one, C = np.eye(2, k=1), np.eye(2), np.eye(1, 2)
    L = ltv.kalman(ltv.LTVSystem(A, one, C, t0=0, t1=1), 0.0, 1e-6, 1e12)
    K = ltv.lqr(ltv.LTVSystem(A.T, C.T, one, t0=0, t1=1), 0.0, 1e-6, 1e12)
    for t in 0.01, 0.3, 1.0:
        assert L(t).ravel() == approx([4 / t, 6 / t**2], rel=1e-5)
        assert K(1 - t).ravel() == approx([4 / t, 6 / t**2], rel=1e-5)


def test_a_stiffness_that_is_too_low_is_corrected():
    A = lambda t: jnp.diag(jnp.array([-1e5 * (1 + t), -1.0]))  # noqa: E731
    system = ltv.LTVSystem(A, [300, 1], [300, 1], t0=0, t1=1)
    assert ltv.h2_norm(system, stiffness=10.0) == ltv.h2_norm(system)


def test_arguments_that_would_be_dropped_are_refused(tmp_path):
    with pytest.raises(ValueError, match="takes no ts"):
        ltv.reduce(lag(), 1, method=ltv.TimeLimitedBT(), ts=np.linspace(0, 1, 9))
    with pytest.raises(ValueError, match="feedthrough"):
        ltv.h2_error(*(lag([[1.0, 1]], [[1e6, d]]) for d in (0, 50)))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "system",
    [
        lag(t1=2, initial_states=1.0),
        ltv.DiscreteSystem(0.5, 1.0, 1.0, steps=2, initial_states=1.0),
    ],
)
def test_a_horizon_does_not_move_initial_states(tmp_path, system, suffix):
    ltv.save(path := tmp_path / f"model{suffix}", system)
    assert ltv.load(path, horizon=(0, 1)).t1 == 1
    with pytest.raises(ValueError, match="would move them"):
        ltv.load(path, horizon=(1, 2))


def test_a_start_that_is_kept_comes_with_its_own_bases():
    full = ltv.LTVSystem(np.diag([-1.0, -2]), [1, 0], [1, 1], t0=0, t1=1)
    exact = ltv.LTVSystem(
        lambda t: -1 + jnp.cos(9 * t),
        lambda t: 5 * jnp.exp(jnp.sin(9 * t) / 9),
        lambda t: jnp.exp(-jnp.sin(9 * t) / 9) / 5,
        t0=0,
        t1=1,
    )
    result = ltv.reduce(full, initial=exact, throw=False)
    for t in 0.3, 0.7:
        assert (full.C(t) @ result.V(t)).item() == approx(
            result.rom.C(t).item(), rel=1e-4
        )
        assert (result.W(t).T @ full.B(t)).item() == approx(
            result.rom.B(t).item(), rel=1e-4
        )


@pytest.mark.parametrize(
    "label", ["B_1_2 wind", "D_1_1 m/s", "B_1_2_wind", "gust B(1;2)", "Ts s"]
)
def test_a_column_with_more_words_is_not_skipped(tmp_path, label):
    (path := tmp_path / "model.csv").write_text(
        f"t,A_1_1,B_1_1,{label},C_1_1\n0,-1,1,2,1\n1,-1,1,2,1\n"
    )
    with pytest.raises(ValueError, match="may or may not be"):
        ltv.load(path)


def test_a_note_on_an_entry_that_is_there_is_left(tmp_path):
    (path := tmp_path / "model.csv").write_text(
        "t,A_1_1,A_1_1 error,B_1_1,C_1_1\n0,-1,9,1,1\n1,-1,9,1,1\n"
    )
    assert ltv.h2_norm(ltv.load(path)) == approx(norm_of_lag(lambda t: 1))


@pytest.mark.parametrize("place", [0, 2])
def test_formulas_with_no_value_are_not_skipped(tmp_path, place):
    rows, book = [[0, -1, 1, 1], [1, -1, 1, 1]], openpyxl.Workbook()
    rows.insert(place, ["=1+1"] * 4)
    for row in [["t", "A_1_1", "B_1_1", "C_1_1"], *rows]:
        book.active.append(row)
    book.save(path := tmp_path / "model.xlsx")
    with pytest.raises(ValueError, match="formula with no stored value"):
        ltv.load(path)


def test_the_last_sample_of_a_held_weight_plays_no_part():
    gains = [
        ltv.kalman(lag(), 1.0, ltv.Sampled([0, 0.5, 1], [0.1, 0.2, x], "hold"))
        for x in (5, 0.2)
    ]
    assert gains[0](0.8).item() == approx(gains[1](0.8).item())


def test_a_static_gain_connects_and_is_named_elsewhere(tmp_path):
    gain = ltv.from_control(control.tf(3, 1), t0=0, t1=1)
    assert ltv.h2_norm(ltv.series(lag(), gain)) == approx(3 * norm_of_lag(lambda t: 1))
    assert (lag() + gain).D(0.0).item() == 3 and ltv.feedback(lag(), gain).A(
        0.0
    ).item() == -4
    with pytest.raises(TypeError, match="gain has no states"):
        ltv.reduce(gain, 1)
    scipy.io.savemat(path := tmp_path / "gain.mat", dict(A=[], B=[], C=[], D=3.0))
    with pytest.raises(ValueError, match="static gain"):
        ltv.load(path, horizon=(0, 1))


@pytest.mark.parametrize("tabulated", [False, True])
def test_a_turning_weight_of_rank_one_is_semidefinite(tabulated):
    def weight(t):
        row = np.array([np.cos(3 * t), np.sin(3 * t)])
        return np.outer(row, row)

    def slope(t, X):
        X = X.reshape(2, 2)
        return (2 * X + X @ X - weight(t)).ravel()

    ts = np.linspace(0, 1, 65)
    Q = ltv.Sampled(ts, np.array([weight(t) for t in ts])) if tabulated else weight
    lags = ltv.LTVSystem(-np.eye(2), np.eye(2), np.eye(2), t0=0, t1=1)
    exact = scipy.integrate.solve_ivp(slope, (1, 0), np.zeros(4), rtol=1e-9, atol=1e-12)
    found = ltv.lqr(lags, Q, 1.0)(0.0)
    np.testing.assert_allclose(found, exact.y[:, -1].reshape(2, 2), atol=1e-4)
