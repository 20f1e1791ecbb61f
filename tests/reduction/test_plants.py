"""Parameter-varying plants, and one model for all of their schedules."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv
from benchmarks import hard_models, models, reference, scheduled
from ltvjax._cli import main
from tests.helpers import approx, matrices

(A0, B0, C0), (A1, B1, _) = matrices(0, 4, 2, 1), matrices(1, 4, 2, 1, shift=0)
TERMS = dict(A=[A0, 0.5 * A1], B=[B0, 0.3 * B1], C=[C0])
PLANT = ltv.LPVSystem(**TERMS, t0=0, t1=2)
WAVES = [lambda t, k=k: jnp.sin(2 * t + k) for k in range(5)]


def by_hand(p, **more):
    A, B = (lambda t: A0 + 0.5 * p(t) * A1), (lambda t: B0 + 0.3 * p(t) * B1)
    return ltv.LTVSystem(A, B, C0, t0=0, t1=2, **more)


@pytest.mark.parametrize(
    ("schedule", "function"),
    [
        (jnp.sin, jnp.sin),
        (lambda t: np.sin([t]), np.sin),
        (ltv.Sampled([0, 2], [[1.0], [3.0]], "linear"), lambda t: 1 + t),
        ([0.7], lambda t: 0.7),
    ],
    ids=["jax", "numpy", "table", "constant"],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_along_is_the_system_written_by_hand(schedule, function, form):
    E = np.diag([1.0, 2, 3, 4])
    plant = ltv.LPVSystem(
        **TERMS | dict(A=list(map(form, TERMS["A"]))), E=form(E), t0=0, t1=2
    )
    system = plant.along(schedule)
    assert ltv.h2_error(system, by_hand(function, E=E)) < 1e-8
    assert isinstance(system.A(0.3), jax.Array) == (form is np.asarray)


def test_along_in_discrete_time():
    p, E = np.cos(np.arange(6.0)), np.diag([1.0, 2, 3, 4])
    plant = ltv.LPVSystem(**TERMS, E=E, steps=6, dt=0.5)
    for schedule in (
        p,
        p[:, None],
        lambda k: np.cos(k),
        ltv.Sampled(np.arange(6) / 2, p),
    ):
        system = plant.along(schedule)
        np.testing.assert_allclose(E @ system.A(4), A0 + 0.5 * p[4] * A1)
        assert (system.steps, system.dt) == (6, 0.5)


def test_gradients_reach_the_terms_and_the_signals():
    def norm(x):
        plant = eqx.tree_at(lambda plant: plant.A[1], PLANT, x[0] * A1)
        return ltv.h2_norm(plant.along(lambda t: jnp.sin(x[1] * t)))

    point, way = np.array([0.5, 2.0]), 1e-4 * np.array([1, -0.6])
    assert jax.grad(norm)(point) @ way == approx(
        (norm(point + way) - norm(point - way)) / 2, rel=1e-5
    )


@pytest.fixture(scope="module")
def result():
    return ltv.reduce(PLANT, 2, schedules=WAVES[:3], validation=WAVES[3:])


def test_the_figures_are_pooled_and_true(result):
    errors = [reference.h2_error(by_hand(p), result.rom.along(p)) for p in WAVES]
    norms = [reference.h2_error(by_hand(p)) for p in WAVES]
    size = np.linalg.norm
    assert [result.error, result.norm] == approx(
        [size(errors[:3]), size(norms[:3])], rel=2e-3
    )
    assert result.validation_error == approx(
        size(errors[3:]) / size(norms[3:]), rel=2e-3
    )
    each = np.append(result.schedule_errors, result.validation_errors)
    assert each == approx(np.divide(errors, norms), rel=2e-3)
    start = ltv.reduce(PLANT, 2, schedules=WAVES[:3], method=ltv.BalancedTruncation())
    assert 0 < result.lower_bound < result.error < 0.9 * start.error
    assert len(ltv.plot.schedule_errors(result).patches) == 5


def test_a_doubtful_figure_on_an_unseen_schedule_is_flagged():
    """The signal blends a plain realisation into a delay in companion form."""
    delay = hard_models.delay(27)
    plain = -np.diag(np.arange(1.0, 28)), np.ones((27, 1)), np.ones((1, 27))
    pairs = zip(plain, (delay.A, delay.B, delay.C), strict=True)
    plant = ltv.LPVSystem(*([x, y(0.0) - x] for x, y in pairs), t0=0, t1=delay.t1)
    options = dict(schedules=[[0.0]], method=ltv.BalancedTruncation())
    assert ltv.reduce(plant, 1, **options).result == ltv.RESULTS.successful
    with pytest.warns(ltv.AccuracyWarning, match="ill-conditioned"):
        ltv.reduce(plant, 1, validation=[[1.0]], **options)


def test_the_springs_beat_their_target():
    plant = models.springs()
    fitted, unseen = (
        [models.wandering(k + j, plant, 0.3, 1.7) for j in range(8)] for k in (0, 100)
    )
    found = ltv.reduce(plant, 4, schedules=fitted, validation=unseen)
    assert found.validation_error < 0.252
    assert scheduled.pooled_errors(plant, [found.rom], unseen) == approx(
        [found.validation_error], rel=1e-2
    )


def test_a_tolerance_in_discrete_time():
    plant = ltv.LPVSystem([A0 / 5, A1 / 9], TERMS["B"], [C0], steps=12)
    schedules = np.random.default_rng(0).uniform(-1, 1, (4, 12, 1))
    found = ltv.reduce(plant, rtol=0.1, schedules=schedules)
    assert scheduled.pooled_errors(plant, [found.rom], schedules) == approx(
        [found.relative_error]
    )
    assert found.relative_error <= 0.1 and found.rom.order < 4


def test_a_large_sparse_plant_with_constant_parameters():
    n, x = 600, np.linspace(0, 1, 600)
    second = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    A = [0.05 * n**2 * second, scipy.sparse.diags_array(-5 * x)]
    plant = ltv.LPVSystem(A, [np.sin(3 * x) ** 8], [x**2 * (1 - x) / n], t0=0, t1=1)
    found = ltv.reduce(plant, 3, schedules=[[0.0], [1.0], [2.0]], validation=[[1.5]])
    assert found.validation_error < 0.01
    assert scheduled.pooled_errors(plant, [found.rom], [[1.5]]) == approx(
        [found.validation_error], rel=1e-2
    )


def test_a_model_says_when_it_is_outside_its_range(result):
    result.rom.along([1.1])
    with pytest.warns(
        ltv.AccuracyWarning, match=r"p\[0\] reaches 3, outside the range"
    ):
        result.rom.along(lambda t: jnp.minimum(2 * t, 3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(), "list of one or more"),
        (dict(schedules=[]), "list of one or more"),
        (dict(schedules=jnp.sin), "list of one or more"),
        (
            dict(schedules=[[1.0]], validation=[[1.0, 2.0]]),
            r"validation\[0\].*has 1 signal",
        ),
        (dict(schedules=[[np.nan]]), "NaN"),
        (
            dict(schedules=[lambda t: jnp.sqrt(1 - t)]),
            "schedule is NaN or infinite at t=1",
        ),
        (dict(schedules=[ltv.Sampled([0, 1], [0, 1])]), "reaches outside"),
        (dict(schedules=WAVES, ts=np.linspace(0, 2, 9)), "takes no ts"),
        (dict(schedules=WAVES, method=ltv.TimeLimitedBT()), "its method is"),
    ],
)
def test_bad_schedules_get_a_sentence(options, cause):
    with pytest.raises(ValueError, match=cause):
        ltv.reduce(PLANT, 2, **options)


def test_bad_plants_get_a_sentence():
    with pytest.raises(ValueError, match="B has 2 terms"):
        ltv.LPVSystem([A0] * 3, [B0] * 2, [C0], t0=0, t1=1)
    with pytest.raises(TypeError, match="along"):
        ltv.h2_norm(PLANT)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_files_hold_a_plant_exactly(result, suffix, tmp_path):
    sparse = list(map(scipy.sparse.csc_array, TERMS["A"]))
    stepped = ltv.LPVSystem(
        sparse, [B0], [C0], [[[1.0, 2]]] * 2, E=2 * np.eye(4), steps=3, dt=0.1
    )
    for plant in result.rom, stepped, ltv.LPVSystem([-1.0, 1.0], [1.0], [1.0]):
        ltv.save(path := tmp_path / f"plant{suffix}", plant)
        assert eqx.tree_equal(ltv.load(path), plant)
    assert ltv.load(path, horizon=(1, 3)).t1 == 3


def test_a_released_file_opens():
    plant = ltv.load(
        Path(__file__).parents[1] / "io" / "released" / "format_3_plant.npz"
    )
    assert plant.along([2.0]).A(0.0).todense().tolist() == [[-1, 2], [0, -2]]
    assert (plant.t1, plant.signal_range, plant.E[1, 1]) == (4, ((0,), (3,)), 2)


def test_the_command_reduces_a_plant(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ltv.save("plant.mat", PLANT)
    for name, last in ("up", 1), ("down", -1), ("flat", 0):
        Path(f"{name}.csv").write_text(f"t,p1\n0,0\n2,{last}\n")
    words = (
        "reduce plant.mat --order 2 --schedules up.csv down.csv --validation flat.csv"
    )
    assert (
        main([*words.split(), "--output", "rom.npz", "--plot", "rom.png", "--json"])
        == 0
    )
    true = scheduled.pooled_errors(PLANT, [ltv.load("rom.npz")], [[0.0]])
    assert true == approx(
        [json.loads(capsys.readouterr().out)["validation_error"]], rel=2e-3
    )
    assert main(["info", "plant.mat"]) == main(words.split()[:4]) == 1


def test_an_affine_model_of_pymor():
    from pymor.models.iosys import LTIModel
    from pymor.operators.numpy import NumpyMatrixOperator as Matrix
    from pymor.parameters.functionals import ProjectionParameterFunctional

    p = ProjectionParameterFunctional("p")
    model = LTIModel(Matrix(A0) + p * Matrix(A1), Matrix(B0), Matrix(C0))
    there = ltv.from_pymor(model, t0=0, t1=2, mu=0.3)
    assert ltv.h2_error(ltv.from_pymor(model, t0=0, t1=2).along([0.3]), there) < 1e-12
    with pytest.raises(ValueError, match="A is not affine"):
        ltv.from_pymor(model.with_(A=Matrix(A0) + p * p * Matrix(A1)), t0=0, t1=2)


def test_features_from_a_grid_whose_entries_span_many_decades():
    def matrices_at(speed, angle):
        A = np.array([[-(speed**2), 1e6], [-1e-6 * (2 + np.cos(angle)), -1]])
        return A, np.array([[1e9], [1e-2 * speed**3]])

    axes = np.linspace(1, 2, 6), np.arange(16) * np.pi / 8
    A, B = (
        np.array([[matrices_at(v, a)[k] for a in axes[1]] for v in axes[0]])
        for k in (0, 1)
    )
    plant, features = ltv.lpv_from_grid(
        axes, A, B, np.eye(2), periods=[None, 2 * np.pi], rtol=1e-9, t0=0, t1=1
    )
    system, wanted = (
        plant.along(lambda t: features(1 + t, 20 * t)),
        matrices_at(1.37, 7.4),
    )
    assert plant.num_signals == 3
    np.testing.assert_allclose(system.A(0.37), wanted[0], 1e-4)
    np.testing.assert_allclose(system.B(0.37), wanted[1], 1e-4)


def test_a_variation_that_is_small_beside_the_entries_is_kept():
    rod = 61**2 * (np.eye(60, k=1) - 2 * np.eye(60) + np.eye(60, k=-1))
    speeds, ones = np.linspace(1, 9, 9), np.ones((60, 1))
    A = rod - speeds[:, None, None] * np.eye(60)
    for horizon in dict(t0=0, t1=2), {}:
        plant, features = ltv.lpv_from_grid([speeds], A, ones, ones.T, **horizon)
        np.testing.assert_allclose(plant.A[0] + features(9.0) * plant.A[1], A[-1])


def test_features_broadcast_their_parameters():
    u = np.linspace(0, 1, 5)
    A = -np.exp(u[:, None] * (1 + u))[..., None, None]
    features = ltv.lpv_from_grid([u, u], A, [[1.0]], [[1.0]], signals=1)[1]
    np.testing.assert_allclose(features(u, 0.4)[3], features(u[3], 0.4))


@pytest.mark.parametrize("in_A", [False, True])
def test_a_large_plant_sees_a_valve_that_opens_briefly(monkeypatch, in_A):
    n = 40
    rod = 0.1 * (n + 1) ** 2 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))
    A, (first, second) = np.kron(np.diag([1, 0.1]), rod), np.repeat(np.eye(2), n, 1)
    terms = [[A], [first, second], [first / n, second / n]]
    if in_A:
        terms = [[A, np.eye(2 * n, k=-n)], [first], [second / n]]
    plant = ltv.LPVSystem(*terms, t0=0, t1=2)
    valve = ltv.Sampled([0, 0.51, 0.6, 2], [0, 10, 0, 0], "hold")
    options = dict(schedules=[valve], method=ltv.BalancedTruncation())
    projected = ltv.reduce(plant, 4, **options).error
    monkeypatch.setattr("ltvjax._reduction.scheduled.terms.SMALL", 100)
    assert projected == approx(ltv.reduce(plant, 4, **options).error, 0.02)


def test_too_many_long_schedules_are_refused_beforehand():
    plant = ltv.LPVSystem(
        [np.eye(200) / 2] * 2, [np.ones(200)], [np.ones(200)], steps=10**5
    )
    with pytest.raises(MemoryError, match="fewer or shorter schedules"):
        ltv.reduce(plant, 2, schedules=[[0.1]] * 100)
