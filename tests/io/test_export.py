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
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, make_interp_spline

import ltvjax as ltv
from tests.helpers import constant_system, matrices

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
    for path in (tmp_path / "m.npz", Path(__file__).with_name("format_1.npz")):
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


def test_discrete_time_is_refused():
    with pytest.raises(ValueError, match="discrete-time"):
        ltv.from_control(control.ss(0.5, 1, 1, 0, 0.1), t0=0, t1=1)
    with pytest.raises(ValueError, match="discrete-time"):
        ltv.from_pymor(
            LTIModel.from_matrices(*matrices(0), sampling_time=1), t0=0, t1=1
        )


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match="pip install control"):
        ltv.to_control(MODEL)
