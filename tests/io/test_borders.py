"""What comes from pyMOR, python-control and files keeps its meaning, or is refused."""

import json

import control
import numpy as np
import pytest
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator as Matrix
from pymor.parameters.functionals import ExpressionParameterFunctional
from scipy.io import savemat

import ltvjax as ltv
from ltvjax._cli.entry import main
from tests.helpers import matrices

A, B, C = matrices(0, 4, 1, 1)
COOLING = -np.diag([0.0, 1, 2, 3])
close = np.testing.assert_allclose


def parametric(weight, names="a", scale=1.0, **more):
    functional = ExpressionParameterFunctional(weight, dict.fromkeys(names, 1))
    operator = LincombOperator([Matrix(A), Matrix(scale * COOLING)], [1.0, functional])
    return LTIModel(operator, Matrix(B), Matrix(C), **more)


@pytest.mark.parametrize(
    "weight", ["1e4 * exp(-3000 / a[0])", "a[0] + 1e-14 * a[0]**2", "abs(a[0])"]
)
def test_a_weight_that_is_affine_only_near_one_is_refused(weight):
    with pytest.raises(ValueError, match="not affine"):
        ltv.from_pymor(parametric(weight), t0=0, t1=2)


def test_small_units_and_sums_of_models_keep_their_terms():
    model = parametric("a[0]", scale=1e15)
    close(ltv.from_pymor(model, t0=0, t1=2).along([2e-15]).A(0.0), A + 2 * COOLING)
    both = ltv.from_pymor(model + model, t0=0, t1=2).along([2e-15])
    close(both.A(0.0) @ np.eye(8), np.kron(np.eye(2), A + 2 * COOLING), atol=1e-14)


@pytest.mark.parametrize(
    "weight, names, mu",
    [
        ("a[0]", "a", "1 + t[0]"),
        ("a[0]", "a", lambda t: 1 + t),
        ("a[0]", "a", {"a": lambda t: 1 + t}),
        ("1 + t[0]", "t", None),
        ("a[0] + t[0]", "at", {"a": 1.0}),
    ],
)
def test_time_and_parameters_that_vary_in_it(weight, names, mu):
    system = ltv.from_pymor(parametric(weight, names), t0=0, t1=2, mu=mu)
    close(system.A(0.5), A + 1.5 * COOLING)
    own = ltv.LTVSystem(lambda t: A + (1 + t) * COOLING, B, C, t0=0, t1=2)
    close(ltv.h2_norm(system), ltv.h2_norm(own))


def test_a_discrete_models_time_counts_its_steps():
    system = ltv.from_pymor(parametric("t[0]", "t", sampling_time=0.1), steps=4)
    close(system.A(3), A + 3 * COOLING)


def test_initial_data_go_both_ways():
    stepping = dict(T=2.0, time_stepper=ImplicitEulerTimeStepper(9))
    model = LTIModel.from_matrices(A, B, C, initial_data=np.arange(4.0), **stepping)
    system = ltv.from_pymor(model, t0=0, t1=2)
    close(system.initial_states[:, 0], np.arange(4))
    outputs = ltv.to_pymor(system).output(input=[0.0])
    close(outputs.ravel()[-1], ltv.simulate(system, None, [2.0], np.arange(4.0)), 1e-4)


def test_a_sample_time_of_none_fits_either_kind_of_time():
    either, stepped = control.ss(0.5, 1, 1, 0, None), control.ss(0.2, 1, 1, 0, 0.1)
    assert ltv.from_control(either, steps=3).steps == 3
    assert ltv.from_control(either, t0=0, t1=1).E is None
    assert ltv.from_control([either, stepped]).dt == 0.1


def plant_file(folder, **more):
    variables = dict(A_terms=np.dstack([A, COOLING]), B=B, C=C, t0=0, t1=2) | more
    savemat(folder / "plant.mat", {k: x for k, x in variables.items() if x is not None})
    return folder / "plant.mat"


def test_a_plants_file_follows_the_rules_for_names(tmp_path):
    mass, terms = 2 * np.eye(4), np.dstack([A, COOLING])
    close(ltv.load(plant_file(tmp_path, E_terms=np.dstack([mass, 0 * A]))).E, mass)
    close(ltv.load(plant_file(tmp_path, M=mass), names={"E": "M"}).E, mass)
    small = dict(A_terms=None, B=None, C=None, a_terms=terms, b=B, c=C, e=mass)
    close(ltv.load(plant_file(tmp_path, **small)).E, mass)
    assert ltv.load(plant_file(tmp_path, t0=None, t1=None, t=[1, 2, 5])).t1 == 5
    stepped = ltv.load(plant_file(tmp_path, t0=None, t1=None, Ts=-1, steps=7))
    assert (stepped.steps, stepped.dt) == (7, 1)


@pytest.mark.parametrize(
    "more, words",
    [
        (dict(E_terms=np.dstack([np.eye(4)] * 2)), "mass matrix is constant"),
        (dict(E=np.dstack([np.eye(4)] * 2)), "mass matrix is constant"),
        (dict(M=np.eye(4)), "may or may not be the model's E"),
        (dict(B=np.dstack([B, 2 * B]), t=[0, 2]), "table over time"),
    ],
)
def test_what_a_plant_cannot_hold_is_refused(tmp_path, more, words):
    with pytest.raises(ValueError, match=words):
        ltv.load(plant_file(tmp_path, **more))


@pytest.mark.parametrize("head", ["t (ms),A,B,C", "t,A,B,C\nms,1/ms,-,-"])
def test_a_unit_of_time_gets_a_note(tmp_path, head):
    (path := tmp_path / "model.csv").write_text(f"{head}\n0,-1,1,1\n5,-2,1,1\n")
    with pytest.warns(UserWarning, match="'ms', and are not rescaled"):
        assert ltv.load(path).t1 == 5


def test_the_command_names_a_bad_schedule_and_prints_only_json(tmp_path, capsys):
    tables = dict(wide="t,p1,p2\n0,1,1\n2,1,1", fine="t,p1\n0,1\n2,1")
    for name, text in (tables | dict(wild="t,p1\n0,-500\n2,-500")).items():
        (tmp_path / f"{name}.csv").write_text(text)
    wide, fine, wild = (str(tmp_path / f"{x}.csv") for x in ("wide", "fine", "wild"))
    words = ["reduce", str(plant_file(tmp_path)), "--order=2", "--method=bt", "--json"]
    assert main([*words, "--schedules", wide]) == 1
    assert "wide.csv has columns for 2 signals" in capsys.readouterr().err
    assert main([*words, "--schedules", fine, "--validation", wild]) == 0
    printed = capsys.readouterr()
    assert (
        json.loads(printed.out, parse_constant=pytest.fail)["validation_error"] is None
    )
    assert "worse than none" in printed.err


def test_a_reduced_model_holds_its_ends_after_a_round_trip(tmp_path):
    rom = ltv.reduce(ltv.examples.chain(3), 2).rom
    ltv.save(tmp_path / "rom.npz", rom)
    for model in rom, ltv.load(tmp_path / "rom.npz"):
        close(model.A(11.0), rom.A(10.0))
        close(model.B(-1.0), rom.B(0.0))
