"""The command line and the figures, all on the paper's small example."""

import json
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import reference
from benchmarks.reference import matrix_of
from ltvjax._cli import main
from tests.helpers import approx, stacks, stepped

EXAMPLE = "example:example1"


@pytest.fixture
def run(capsys):
    def figures(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return figures


def test_reduce_save_compare_and_plot(run, tmp_path):
    rom, page = tmp_path / "rom.npz", tmp_path / "page.png"
    found = run("reduce", EXAMPLE, "--order", 1, "--output", rom, "--plot", page)
    figures = "order norm error relative_error lower_bound channel_errors"
    assert list(found) == figures.split()
    assert found["relative_error"] == approx(2.1109e-3, rel=1e-3)
    assert run("compare", EXAMPLE, rom)["error"] == approx(found["error"], rel=1e-4)
    assert plt.imread(page).std() > 0.05


def test_info(run):
    found = run("info", EXAMPLE)
    assert found["norm"] == approx(15.720996)
    assert found["lower_bounds"] == approx([1.308e-3 * 15.720996, 0], rel=2e-3)


def test_info_says_what_it_read_and_left(run, tmp_path):
    np.savez(path := tmp_path / "m.npz", Ac=-1.0, B=1.0, C=1.0, d=0.5, notes=[1, 2])
    found = run("info", path, "--horizon", 0, 1, "--name", "A=Ac", "--name", "D=")
    assert (found["read"], found["ignored"]) == (
        dict(B="B", C="C", A="Ac"),
        ["d", "notes"],
    )


def test_every_command_takes_a_discrete_model(run, tmp_path):
    system, model, rom = (
        stepped(*stacks(0)[:3], dt=0.5),
        tmp_path / "m.mat",
        tmp_path / "rom.csv",
    )
    ltv.save(model, system)
    found = run(
        "reduce", model, "--order", 2, "--output", rom, "--plot", tmp_path / "p.png"
    )
    compared, gap = (
        run("compare", model, rom),
        matrix_of(system) - matrix_of(ltv.load(rom)),
    )
    assert [compared["error"], found["error"]] == approx([np.linalg.norm(gap)] * 2)
    assert compared["worst_case_error"] == approx(np.linalg.norm(gap, 2))
    assert run("info", model)["lower_bounds"][1] <= found["lower_bound"] * (1 + 1e-4)
    np.testing.assert_allclose(
        np.ravel(run("simulate", model)["y"]), matrix_of(system).sum(axis=1), atol=1e-12
    )


def test_an_input_file_with_a_column_missing(tmp_path, capsys):
    (tmp_path / "u.csv").write_text("t,u1,u3\n0,0,0\n10,1,1\n")
    assert main(["simulate", "example:chain", "--input", str(tmp_path / "u.csv")]) == 1
    assert "none for u2" in capsys.readouterr().err


def test_simulate_with_an_input_file(run, tmp_path):
    (tmp_path / "u.csv").write_text("time;u1\n0;0\n2;0,5\n")
    found = run("simulate", EXAMPLE, "--input", tmp_path / "u.csv", "--points", 401)
    expected = reference.simulate(
        ltv.examples.example1(), lambda t: [t / 4], found["t"]
    )
    np.testing.assert_allclose(found["y"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["info", "nothing.mat"], "no file"),
        (["info", "example:nothing"], "Choose from"),
        (["reduce", EXAMPLE, "--order", "3"], "between 1 and 2"),
        (
            ["reduce", EXAMPLE, "--order", "1", "--method", "TimeLimitedBT"],
            "time-varying",
        ),
        (["reduce", EXAMPLE, "--order", "1", "--output", "rom.txt"], "extension"),
        (
            ["reduce", "nothing.mat", "--order", "1", "--output", "/proc/rom.npz"],
            "Can't write",
        ),
        (["info", EXAMPLE, "--interpolation", "hold"], "don't apply"),
        (["info", EXAMPLE, "--horizon", "0", "-1e-3"], "horizon is empty"),
    ],
)
def test_errors_are_one_line(arguments, cause, capsys):
    assert main(arguments) == 1
    out, err = capsys.readouterr()
    assert not out and cause in err and err.count("\n") == 1


def test_bad_usage_exits_with_two():
    with pytest.raises(SystemExit, match="2"):
        main(["reduce", EXAMPLE])


def test_float32_runs_and_warns_once():
    command = [
        sys.executable,
        "-m",
        "ltvjax",
        "reduce",
        EXAMPLE,
        "--order",
        "2",
        "--json",
    ]
    single = os.environ | {"JAX_ENABLE_X64": "0"}
    done = subprocess.run(
        command, env=single, capture_output=True, text=True, check=True
    )
    assert done.stderr.count("warning") == done.stderr.count("float32") == 1
    found = json.loads(done.stdout)
    assert found["norm"] == approx(15.720996, rel=1e-4)
    assert found["relative_error"] < 1e-4


def test_figures_draw_the_right_numbers():
    system = ltv.examples.example1()
    result = ltv.reduce(system, 1)
    axes = ltv.plot.overview(system, result)
    assert axes[0, 1].lines[0].get_ydata() == [result.relative_error]
    ts, ys = axes[1, 0].lines[0].get_data()
    assert np.trapezoid(ys**2, ts) ** 0.5 == approx(16.49215, rel=1e-4)
    errors = axes[2, 1].collections[0].get_array()
    assert (errors**2).sum() ** 0.5 * 2 / 96 == approx(result.error, rel=0.1)
    given = plt.subplots(3)[1]
    assert ltv.plot.functional_derivatives(system, result.rom, ax=given) is given
    assert np.abs(given[1].lines[0].get_ydata()).max() < 1e-3
    ts, u = ltv.plot.worst_input(system - result.rom)[0].lines[0].get_data()
    assert np.trapezoid(u**2, ts) == approx(1, rel=1e-2)
    plt.close("all")
