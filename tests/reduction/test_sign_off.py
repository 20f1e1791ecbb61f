"""Channels, weights, coprime factors, and what a colleague gets in a file."""

import io
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ltvjax as ltv
from ltvjax._base import progress
from ltvjax._cli.entry import main
from tests.helpers import approx, matrices, random_system, stacks, stepped

close = np.testing.assert_allclose
KINDS = {
    "continuous": lambda: random_system(0),
    "discrete": lambda: stepped(*stacks(0)[:3]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_channel_errors_are_those_of_single_channels(kind):
    result = ltv.reduce(system := KINDS[kind](), 2)
    true = [
        [
            ltv.h2_error(system[i, j], result.rom[i, j]) / ltv.h2_norm(system[i, j])
            for j in (0, 1)
        ]
        for i in range(3)
    ]
    close(ltv.channel_errors(system, result.rom), true, 1e-3)
    close(result.channel_errors, true, 1e-3)
    assert f"worst channel   {np.max(true):.3g}" in repr(result)


@pytest.mark.parametrize("kind", KINDS)
def test_equal_weights_undo_any_units(kind):
    system, equal = KINDS[kind](), dict(input_weights="equal", output_weights="equal")
    other = ltv.series(ltv.series(np.diag([1e-4, 30]), system), np.diag([1e6, 1, 1e-3]))
    first, second = (ltv.reduce(x, 2, **equal) for x in (system, other))
    close(second.channel_errors, first.channel_errors, 1e-2)
    assert "swamps" in repr(ltv.reduce(other, 2)) and "swamps" not in repr(second)


def test_given_weights_weigh_the_error_and_the_loss():
    system, weights = (
        random_system(0),
        dict(input_weights=[2, 1], output_weights=[1, 9, 3]),
    )
    result = ltv.reduce(system, 2, **weights)
    gap = ltv.series(
        ltv.series(np.diag([2, 1]), system - result.rom), np.diag([1, 9, 3])
    )
    assert result.error == approx(ltv.h2_norm(gap), 1e-3)
    assert ltv.H2Loss(system, result.rom, **weights)(result.rom) == approx(
        result.error, 1e-3
    )
    with pytest.raises(ValueError, match="3 positive numbers"):
        ltv.reduce(system, 2, output_weights=[1, 0, 1])


def test_a_plant_takes_weights():
    A, B, C = matrices(0)
    options = dict(schedules=[[0.0], jnp.sin], method=ltv.BalancedTruncation())
    plants = (
        ltv.LPVSystem([A, A.T / 5], [B], [C * k], t0=0, t1=2)
        for k in (1, np.c_[[1e5, 1, 1]])
    )
    first, second = (
        ltv.reduce(x, 2, output_weights="equal", **options) for x in plants
    )
    close(second.channel_errors, first.channel_errors, 1e-3)


def test_gains_and_ports_as_in_python_control():
    A, B, C = matrices(0)
    system = ltv.LTVSystem(A, B, C, np.ones((3, 2)), t0=0, t1=1)
    close((np.float64(2) * -system).D(0.0), -2)
    close(system[[2, 0], 1:].C(0.0), C[[2, 0]])
    assert jax.grad(lambda k: ltv.h2_norm(k * system))(3.0) == approx(
        ltv.h2_norm(system)
    )
    with pytest.raises(IndexError, match="3 outputs"):
        system[3, 0]


def test_the_factors_of_a_constant_plant_are_scipys():
    """The squared norm of normalised factors is `tr(Bᵀ P B R⁻¹)`."""
    A, B, C = matrices(0, 3, 1, 2, shift=-0.5)
    D = np.array([[0.5], [2.0]])
    R = 1 + D.T @ D
    P = scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D)
    system = ltv.LTVSystem(A, B, C, D, t0=0, t1=1, periodic=True)
    result = ltv.reduce(system, 2, closed_loop=True, throw=False)
    assert result.norm**2 == approx((B.T @ P @ B / R).item(), 1e-3)
    close(result.rom.D(0.3), D)


@pytest.mark.parametrize("kind", KINDS)
def test_opening_the_loop_of_whole_factors_gives_the_plant_back(kind):
    (A, B, C, *_), D = stacks(0, 2), np.arange(6.0).reshape(3, 2) / 3
    system = stepped(4 * A, B, C, D=D)
    if kind == "continuous":
        system = ltv.LTVSystem(
            lambda t: A[0] + t * A[1] + np.eye(2), B[0], C[0], D, t0=0, t1=1
        )
    rom = ltv.reduce(system, 2, closed_loop=True).rom
    assert ltv.h2_error(system, rom) < 1e-5 * ltv.h2_norm(system)


def test_growth_that_is_all_of_the_norm_is_named():
    A = np.diag([1.6, 0.5, 0.2])
    with pytest.warns(ltv.AccuracyWarning, match="closed_loop=True"):
        ltv.reduce(ltv.DiscreteSystem(A, np.ones(3), np.ones(3), steps=64), 1)
    unseen = ltv.reduce(
        ltv.DiscreteSystem(A, np.ones(3), [0, 1, 1], steps=64), 1, throw=False
    )
    assert unseen.result != ltv.RESULTS.dominated_by_growth


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_plant_keeps_its_features_and_speaks_of_its_parameters(tmp_path, suffix):
    speeds, (A, B, C) = np.linspace(1, 3, 9), matrices(0)
    grid = A + speeds[:, None, None] ** 2 * A.T / 20
    plant, features = ltv.lpv_from_grid(
        [speeds], grid, B, C, names=["speed"], t0=0, t1=1
    )
    fitted = [features(1.0), features(2.0)]
    result = ltv.reduce(plant, 2, schedules=fitted, method=ltv.BalancedTruncation())
    ltv.save(tmp_path / f"rom{suffix}", result)
    rom = ltv.load(tmp_path / f"rom{suffix}")
    close(rom.features(1.37), features(1.37))
    with pytest.warns(ltv.AccuracyWarning, match=r"speed = 2\.9"):
        rom.along(rom.features(2.9))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("kind, when", [("continuous", 1.234), ("discrete", 3)])
def test_a_gain_is_saved(tmp_path, suffix, kind, when):
    ltv.save(tmp_path / f"K{suffix}", gain := ltv.lqr(KINDS[kind](), 1.0, 1.0))
    close(ltv.load(tmp_path / f"K{suffix}")(when), gain(when), atol=1e-4)


def test_the_command_takes_weights_and_names_the_channels(capsys):
    words = [
        "reduce",
        "example:chain",
        "--order=2",
        "--output-weights",
        "equal",
        "--json",
    ]
    assert main(words) == 0
    assert np.shape(json.loads(capsys.readouterr().out)["channel_errors"]) == (2, 2)


def test_each_output_gets_its_own_axes():
    result = ltv.reduce(system := random_system(0), 2)
    axes = ltv.plot.responses(system, result.rom, outputs=["a", "b", "c"])
    assert [each.get_ylabel() for each in axes[:3]] == ["a", "b", "c"]
    assert len(ltv.plot.channel_errors(result).texts) == 6


@pytest.mark.parametrize(
    "terminal, asked, shows",
    [(True, None, True), (False, None, False), (True, False, False)],
)
def test_long_work_shows_itself_only_in_a_terminal(monkeypatch, terminal, asked, shows):
    def rate(t):
        return -1.0 - float(t)

    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    ltv.h2_norm(ltv.LTVSystem(rate, 1.0, 1.0, t0=0, t1=1), progress=asked)
    assert ("Measuring the norm" in screen.getvalue()) == shows


@pytest.mark.parametrize("asked", [None, False])
def test_a_figure_has_one_bar_for_all_that_it_computes(monkeypatch, asked):
    screen, system = io.StringIO(), random_system(0)
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    ltv.plot.responses(system, system, progress=asked)
    assert ("Drawing the responses" in screen.getvalue()) == (asked is None)
    assert "Simulating" not in screen.getvalue()


@pytest.mark.parametrize("asked", [None, True])
def test_a_closed_standard_error_stops_nothing(monkeypatch, asked):
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    stream.close()
    lag = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1)
    assert ltv.h2_norm(lag, progress=asked) == approx(0.5**0.5)
