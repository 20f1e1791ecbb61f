"""What we assume of pyMOR, python-control, optax, tqdm and Matplotlib."""

import contextlib
import io
import subprocess
import sys

import control
import jax
import numpy as np
import openpyxl
import optax
import pytest
import scipy.io
from matplotlib import rc_context
from matplotlib.figure import Figure
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional

import ltvjax as ltv
from ltvjax._cli import main
from tests.helpers import approx, constant_system, stacks, stepped


def scalar_model(rate, parameters, **more):
    one = NumpyMatrixOperator(np.ones((1, 1)))
    A = LincombOperator([one], [ExpressionParameterFunctional(rate, parameters)])
    return LTIModel(A, one, one, **more)


def test_a_discrete_pymor_model_reads_the_number_of_the_step():
    model = scalar_model("0.1 * t[0]", {"t": 1}, sampling_time=0.5)
    for system in (
        ltv.from_pymor(model, t0=2.5, t1=4),
        ltv.from_pymor([model] * 3, ts=[2.5, 3, 3.5]),
        ltv.from_pymor([model] * 8, t0=2.5),
    ):
        assert system.A.values.ravel() == approx([0.5, 0.6, 0.7])
    for horizon in dict(t0=0, t1=8, steps=3), dict(t0=0.2, steps=3):
        with pytest.raises(ValueError, match="steps"):
            ltv.from_pymor(model, **horizon)


def test_parsed_values_may_vary_in_time():
    model = scalar_model("-a[0] * b[0]", {"a": 1, "b": 1})
    mu = model.parameters.parse({"a": "1 + t[0]", "b": 2})
    assert ltv.from_pymor(model, t0=0, t1=1, mu=mu).A(0.5).item() == approx(-3)


def test_an_unspecified_sample_time_fits_any_discrete_one():
    def models(*times):
        return [control.ss(0.5, 1, 1, 0, dt) for dt in times]

    assert ltv.from_control(models(True, 0.1, None)).dt == 0.1
    assert ltv.from_control(models(True, None)).dt == 1
    with pytest.raises(ValueError, match="one sample time"):
        ltv.from_control(models(True, 0))


def test_an_optimiser_gets_no_empty_array_and_lookahead_is_refused():
    system = stepped(*stacks(0)[:3])
    result = ltv.reduce(
        system, 1, method=ltv.GradientDescent(optax.sm3(0.03), max_steps=5)
    )
    assert result.error < result.history.error[0]
    wrapped = ltv.GradientDescent(optax.lookahead(optax.adam(0.03), 3, 0.5))
    with pytest.raises(TypeError, match="lookahead"):
        ltv.reduce(system, 1, method=wrapped)


@pytest.mark.parametrize("adam", [optax.adam, optax.inject_hyperparams(optax.adam)])
def test_a_schedule_goes_on_through_a_constant_descent(adam):
    counts = []

    def schedule(count):
        jax.debug.callback(lambda k: counts.append(int(k)), count)
        return 0.03

    method = ltv.GradientDescent(adam(schedule), constant=True, max_steps=2)
    ltv.reduce(constant_system(0), 1, method=method)
    assert sorted(set(counts)) == list(range(20))


def test_a_progress_bar_leaves_the_start_method_open():
    code = (
        "import multiprocessing; from ltvjax._base.progress import showing\n"
        "with showing('Work', True): pass\n"
        "multiprocessing.set_start_method('spawn')"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_names_stay_text_in_a_figure():
    system, page = ltv.LTVSystem(-np.eye(2), np.eye(2), np.eye(2), t0=0, t1=1), Figure()
    names = dict(inputs=["fuel ($)", "tax ($)"], outputs=["_temp", "$x^$"])
    axes = ltv.plot.responses(system, system, ts=[0, 1], ax=page.subplots(3), **names)
    with rc_context({"svg.fonttype": "none"}):
        page.savefig(picture := io.StringIO(), format="svg")
    for text in "from fuel ($), tax ($)<", ">_temp<", ">$x^$<":
        assert text in picture.getvalue()
    assert len(axes[-1].get_legend().get_texts()) == 2


def test_the_command_prints_any_name_in_a_windows_code_page(tmp_path):
    ltv.save(path := tmp_path / "α.npz", constant_system(0))
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as stream:
        assert main(["info", str(path)]) == 0
    assert b"u03b1.npz" in stream.buffer.getvalue()


def test_an_input_column_with_more_words_is_named(tmp_path, capsys):
    (path := tmp_path / "u.csv").write_text("t,u1,u2 wind\n0,1,1\n10,1,1\n")
    assert main(["simulate", "example:chain", "--input", str(path)]) == 1
    assert "'u2 wind' may or may not be 'u2'" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_workbook_as_typed_by_hand(tmp_path):
    book = openpyxl.Workbook()
    for row in ["t\n(s)", "A", "B", "C"], [0, "−1.5", 1, 1], [1, "−2.5", 1, 1]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    assert ltv.load(tmp_path / "m.xlsx").A(1.0) == -2.5


def test_feedthrough_terms_in_small_letters(tmp_path):
    plant = dict(
        A_terms=-np.ones((1, 1, 2)), B=1, C=1, d_terms=np.ones((1, 1, 2)), t0=0, t1=2
    )
    scipy.io.savemat(tmp_path / "plant.mat", plant)
    assert ltv.load(tmp_path / "plant.mat").along([1.0]).D(0.0) == 2
