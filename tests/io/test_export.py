import sys
from pathlib import Path

import control
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, make_interp_spline

import ltvjax as ltv
from tests.helpers import constant_system, matrices, stacks, stepped

KNOTS, TS = np.linspace(0, 2, 9), np.linspace(0, 2, 21)
MODEL = ltv.LTVSystem(
    ltv.Sampled(KNOTS, -1 - np.sin(3 * KNOTS)), 2.0, 1.0, 0.5, t0=0, t1=2
)


def every_kind():
    """The system in format_1.npz, which every later release must read."""
    terms = [scipy.sparse.eye_array(2), np.array([[0, 0.1], [0, 0]])]
    return ltv.LTVSystem(
        ltv.Affine(
            terms, ltv.Sampled([0, 1, 2], [[-1, 0], [-2, 1], [-1, 3]], "linear")
        ),
        ltv.Sampled([0, 1, 1, 2], np.arange(8).reshape(4, 2) / 7),
        [1, 1 / 3],
        0.25,
        E=scipy.sparse.diags_array([2.0, 3.0]),
        t0=0.25,
        t1=2,
        breakpoints=[1.5],
    )


def test_archives_are_exact_and_stay_readable(tmp_path):
    ltv.save(tmp_path / "m.npz", every_kind())
    for path in (
        tmp_path / "m.npz",
        Path(__file__).with_name("released") / "format_1.npz",
    ):
        assert eqx.tree_equal(ltv.load(path), every_kind())


def test_callables_are_tabulated(tmp_path):
    system = ltv.LTVSystem(lambda t: jnp.sin(9 * t) + (t > 1), 1.0, 1.0, t0=0, t1=2)
    ltv.save(tmp_path / "m.npz", system)
    ts = np.linspace(0.01, 1.99, 50)
    found = ltv.load(tmp_path / "m.npz").A(ts).ravel()
    np.testing.assert_allclose(found, np.sin(9 * ts) + (ts > 1), atol=1e-8)


def step_response(A):
    solution = solve_ivp(
        lambda t, x: A(t) * x + 2, (0, 2), [0], t_eval=TS, rtol=1e-9, atol=1e-11
    )
    return solution.y.T + 0.5


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_scipy_alone_simulates_an_export(tmp_path, suffix):
    ltv.save(path := tmp_path / f"m{suffix}", MODEL)
    if suffix == ".npz":
        A = CubicSpline(np.load(path)["A_t"], np.load(path)["A"].ravel())
    elif suffix == ".mat":
        A = make_interp_spline(*(scipy.io.loadmat(path)[k].ravel() for k in "tA"), k=1)
    else:
        A = make_interp_spline(*np.loadtxt(path, delimiter=",", skiprows=1).T[:2], k=1)
    np.testing.assert_allclose(
        step_response(A), ltv.simulate(MODEL, [1.0], TS), atol=5e-6
    )
    np.testing.assert_allclose(ltv.load(path).A(TS), MODEL.A(TS), atol=1e-5)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, *arguments, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "m.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        ltv.save(path, MODEL)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("out", "back"),
    [(ltv.to_control, ltv.from_control), (ltv.to_pymor, ltv.from_pymor)],
)
def test_constant_systems_go_both_ways(out, back):
    systems = constant_system(0), constant_system(1)
    assert eqx.tree_equal(back(out(systems[0]), t0=0.5, t1=3), systems[0])
    blended = back([out(each) for each in systems], ts=[0, 2])
    np.testing.assert_allclose(blended.A(1.0), (matrices(0)[0] + matrices(1)[0]) / 2)


def test_python_control_closes_a_loop_round_a_varying_model():
    loop = control.feedback(ltv.to_control(MODEL), control.ss(-1, 1, 1, 0))
    options = dict(solve_ivp_kwargs=dict(rtol=1e-9, atol=1e-11))
    found = control.input_output_response(loop, TS, 1, **options).outputs

    def field(t, x):
        return [MODEL.A(t).item() * x[0] + 2 * (1 - x[1]), x[0] + 0.5 - 1.5 * x[1]]

    x = solve_ivp(field, (0, 2), [0, 0], t_eval=TS, rtol=1e-9, atol=1e-11).y
    np.testing.assert_allclose(found, x[0] + 0.5 * (1 - x[1]), atol=1e-6)


@pytest.mark.parametrize(
    ("out", "back"),
    [(ltv.to_control, ltv.from_control), (ltv.to_pymor, ltv.from_pymor)],
)
def test_discrete_systems_stay_discrete(out, back):
    systems = [ltv.DiscreteSystem(*matrices(seed), steps=4, dt=0.5) for seed in (0, 1)]
    assert eqx.tree_equal(back(out(systems[0]), steps=4), systems[0])
    assert eqx.tree_equal(back(out(systems[0]), t0=1, t1=3), systems[0])
    varying = back([out(each) for each in systems])
    assert (varying.steps, varying.dt) == (2, 0.5)
    np.testing.assert_array_equal(varying.A(1), matrices(1)[0])


def test_python_control_steps_a_varying_discrete_model():
    system, u = stepped(*stacks(0)[:3], dt=0.1), np.arange(14.0).reshape(7, 2)
    found = control.input_output_response(
        ltv.to_control(system), 0.1 * np.arange(7), u.T
    )
    np.testing.assert_allclose(found.outputs.T, ltv.simulate(system, u), atol=1e-12)


def test_the_users_default_sample_time_is_not_ours(monkeypatch):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", 0.1)
    assert ltv.to_control(constant_system(0)).isctime(strict=True)


def test_a_transfer_matrix():
    model = control.tf(
        [[[1], [2, 1]], [[0], [3]]], [[[1, 1], [1, 4]], [[1], [1, 2, 5]]]
    )
    system = ltv.from_control(model, t0=0, t1=1)
    np.testing.assert_allclose(ltv.to_control(system)(0.7j), model(0.7j), atol=1e-12)


def test_a_parametric_pymor_model_takes_its_parameters():
    A, B, C = map(NumpyMatrixOperator, matrices(0))
    model = LTIModel(A * ProjectionParameterFunctional("speed"), B, C)
    with pytest.raises(ValueError, match=r"parametric.*\(speed\)"):
        ltv.from_pymor([model] * 2, ts=[0, 1])
    system = ltv.from_pymor(model, t0=0, t1=1, mu={"speed": 2})
    np.testing.assert_allclose(system.A(0.0), 2 * matrices(0)[0])


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        ltv.to_control(MODEL)
