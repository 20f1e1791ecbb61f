"""Systems that ring for thousands of radians."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

import ltvjax as ltv
from benchmarks import frozen, lasting
from ltvjax._base.engine import working_on
from ltvjax._h2 import ringing
from ltvjax._h2.sizes import measure
from ltvjax._projection.paths import projections_of
from tests.helpers import approx, needs_data


def structure(modes, drift=0.05, mass=None):
    """Modes up to 20,000 rad/s with 1 % of damping, whose rates drift apart."""
    random, rates = np.random.default_rng(0), np.geomspace(1e3, 2e4, modes)
    A = np.kron(np.diag(rates), [[-0.01, 1], [-1, -0.01]])
    change = np.repeat(drift * random.uniform(-1, 1, modes), 2)[:, None] * A
    B = random.standard_normal((2 * modes, 1)) / np.arange(1, 2 * modes + 1)[:, None]
    C, E = random.standard_normal((1, 2 * modes)), np.eye(2 * modes)
    E = E if mass is None else mass
    table = ltv.Sampled([0, 0.3], np.array([E @ A, E @ (A + change)]), "linear")
    return ltv.LTVSystem(table if drift else E @ A, E @ B, C, E=mass, t0=0, t1=0.3)


def test_a_mode_that_rings_for_thousands_of_radians():
    """Its rate drifts, and so leaves the energy of the state alone."""
    system = ltv.LTVSystem(
        lambda t: jnp.array([[-1, 3e4 + 1e3 * t], [-3e4 - 1e3 * t, -1]]),
        [1, 0],
        np.eye(2),
        t0=0,
        t1=1,
    )
    assert ltv.h2_norm(system) ** 2 == approx(0.25 + np.exp(-2) / 4)


@needs_data
def test_the_compressors_run_up():
    assert ltv.h2_norm(lasting.run_up()) == approx(1.077723e-7)


@needs_data
def test_the_compressor_at_order_12():
    assert ltv.reduce(lasting.run_up(), 12).relative_error < 0.21455


def test_where_cells_are_dear_a_norm_keeps_four_digits(monkeypatch):
    system = structure(4, drift=0.5)
    monkeypatch.setattr(ringing, "_DEAR", 1)
    assert ltv.h2_norm(system) == approx(frozen.h2_error(system, cells=600), 1e-4)


@pytest.mark.parametrize("drift", [0.0, 0.05])
def test_a_large_structure_is_reduced_through_a_projection(drift):
    """A mass matrix that is not symmetric tells the left basis from the right."""
    mass = np.eye(70) + 0.3 * np.eye(70, k=1)
    result = ltv.reduce(structure(35, drift, mass), 2)
    plain = structure(35, drift)
    assert result.V.own(0.1).shape[0] < 50
    assert result.error == approx(frozen.h2_error(plain, result.rom, cells=400), 5e-3)
    assert result.W(0.1).T @ mass @ result.V(0.1) == pytest.approx(np.eye(2), abs=1e-8)
    truncated = ltv.reduce(structure(35, 0.0), 2, method=ltv.TimeLimitedBT()).rom
    assert result.error < ltv.h2_error(structure(35, 0.0), truncated) * (1 + drift)


@pytest.mark.parametrize("modes", [4, 35])
def test_the_channels_of_a_structure(modes):
    """The last output sees nothing."""
    one, random = structure(modes), np.random.default_rng(1)
    B = one.B(0.0) * random.standard_normal((2 * modes, 2))
    C = one.C(0.0) * random.standard_normal((3, 2 * modes)) * np.c_[[1, 1e-4, 0]]
    system = ltv.LTVSystem(one.A, B, C, t0=0, t1=0.3)
    rom = ltv.LTVSystem(one.A(0.15)[:4, :4], B[:4], C[:, :4], t0=0, t1=0.3)
    errors = ltv.channel_errors(system, rom)
    assert not errors[2].any()
    for i, j in (0, 1), (1, 0):
        pair = system[i, j], rom[i, j]
        norm, error = (frozen.h2_error(*pair[:k], cells=200) for k in (1, 2))
        assert errors[i, j] == approx(error / norm, 3e-3)


def test_a_projection_holds_a_mode_that_is_reached_only_briefly():
    """For a hundredth of the horizon, the first mode drives a last one that is loud."""
    one = structure(35, 0.0)
    A, B, C = (np.array(x(0.0)) for x in (one.A, one.B, one.C))
    B[-2:], C[:, -2:], coupled = 0, 300, A.copy()
    coupled[-1, 0] = 2e3
    table = ltv.Sampled([0, 0.21, 0.213, 0.3], np.array([A, coupled, A, A]), "hold")
    system = ltv.LTVSystem(table, B, C, t0=0, t1=0.3)
    with working_on():
        first = next(projections_of(system, 1e-4, 4, for_bases=True)).dense
        norm = np.sqrt(measure([first]).energies[0])
    assert first.dynamics.order < 50
    assert norm == approx(frozen.h2_error(system, cells=100), 1e-3)
    assert norm > 1.1 * ltv.h2_norm(ltv.LTVSystem(A, B, C, t0=0, t1=0.3))


def test_the_singular_values_of_a_mode_that_rings_are_drawn_to_two_digits():
    """Both Gramians are multiples of the identity, however the mode turns."""
    system = ltv.LTVSystem(
        lambda t: jnp.array([[-1, 3e5 * (1 + t)], [-3e5 * (1 + t), -1]]),
        lambda t: jnp.exp(t) * jnp.eye(2),
        np.eye(2),
        t0=0,
        t1=1,
    )
    ts, drawn = ltv.plot.hankel_singular_values(system).lines[1].get_data()
    right = np.sqrt(np.sinh(2 * ts) * (1 - np.exp(2 * ts - 2)) / 4)
    np.testing.assert_allclose(drawn[1:-1], right[1:-1], atol=1e-2 * right.max())
    assert (drawn[1:-1] <= right[1:-1]).all()


@pytest.mark.parametrize(
    "values",
    [
        1 + 0.3 * np.cos(2 * np.pi * np.arange(301) / 3),
        1 + 0.5 * (-1.0) ** np.arange(257),
        np.r_[0, np.ones(200)],
    ],
    ids=["ripple", "zigzag", "from rest"],
)
def test_a_cell_is_read_between_its_middle_and_its_ends(values):
    """The state turns and keeps its length, which decays at the rate of two."""
    ts, A = np.linspace(0, 1, len(values)), np.array([[-2, 2e4], [-2e4, -2]])
    B = ltv.Sampled(ts, np.outer(values, [0, 1]))
    t, spline = np.linspace(0, 1, 100_001), CubicSpline(ts, values)
    right = simpson(spline(t) ** 2 * -np.expm1(4 * (t - 1)) / 4, x=t)
    assert ltv.h2_norm(ltv.LTVSystem(A, B, np.eye(2), t0=0, t1=1)) ** 2 == approx(
        right, 1e-5
    )
