"""Tables for linear lookup: few knots, none too close, and the error that was asked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import models
from tests.helpers import approx, needs_data


def reloaded(folder, model, **options):
    ltv.save(folder / "table.mat", model, **options)
    return ltv.load(folder / "table.mat")


def is_told_apart_by_float32(ts):
    return (np.diff(np.asarray(ts, np.float32)) > 0).all()


def lag(D):
    return ltv.LTVSystem(-1.0, 1.0, 1.0, D, t0=0, t1=3)


@needs_data
def test_the_turbines_model_keeps_its_error_on_few_knots(tmp_path):
    turbine = models.turbine()
    table = reloaded(tmp_path, result := ltv.reduce(turbine, 12))
    assert len(table.A.ts) <= 1000 and is_told_apart_by_float32(table.A.ts)
    assert ltv.h2_error(turbine, table) == approx(result.error, 2e-3)


def test_knots_go_where_a_table_bends(tmp_path):
    ts = np.linspace(0, 1, 5001)
    B = ltv.Sampled(ts, 1 + np.exp(-(((ts - 0.3) / 0.01) ** 2)))
    system = ltv.LTVSystem(-1.0, B, 1.0, t0=0, t1=1)
    table = reloaded(tmp_path, system, rtol=1e-4)
    assert ltv.h2_error(system, table) <= 1e-4 * ltv.h2_norm(system)
    assert len(table.B.ts) < 200 and np.quantile(abs(table.B.ts - 0.3), 0.8) < 0.03


def test_a_jump_is_a_ramp_that_float32_can_read(tmp_path):
    system = ltv.LTVSystem(lambda t: -1.0 - (t > 1.3) - t * t, 1.0, 1.0, t0=0, t1=3)
    table = reloaded(tmp_path, system, rtol=1e-3)
    assert is_told_apart_by_float32(table.A.ts)
    assert ltv.h2_error(system, table) <= 1e-3 * ltv.h2_norm(system)


def test_a_gain_with_a_thin_layer_can_be_read_in_float32(tmp_path):
    """`K = 10⁸ tanh(10⁸ (1 − t))` falls to zero within the last step of float32."""
    gain = ltv.lqr(ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1), 1e16, 1.0)
    table = reloaded(tmp_path, gain)
    assert is_told_apart_by_float32(table.ts) and not is_told_apart_by_float32(gain.ts)
    assert jax.vmap(table)(np.linspace(0, 1 - 1e-5, 50)).ravel() == approx(
        np.full(50, 1e8), 1e-4
    )


def test_a_linear_feedthrough_must_be_true_on_its_knots_and_close_between():
    system = lag(lambda t: jnp.sin(t))

    def table(knots, gain=1.0):
        ts = np.linspace(0, 3, knots)
        return lag(ltv.Sampled(ts, gain * np.sin(ts), "linear"))

    assert ltv.h2_error(system, table(40)) < 1e-12
    for wrong in table(10), table(400, 1.0005):
        with pytest.raises(ValueError, match="feedthrough"):
            ltv.h2_error(system, wrong)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_a_feedthrough_that_jumps_matches_its_own_table(tmp_path, rtol):
    system = lag(lambda t: jnp.sin(t) + (t > 1.3))
    assert ltv.h2_error(system, reloaded(tmp_path, system, rtol=rtol)) < 1e-12


def test_a_weighted_model_keeps_its_weighted_error(tmp_path):
    def A(t):
        rate = 30 + 9 * jnp.sin(t)
        return (
            jnp.diag(jnp.array([-1, -0.1, -0.1, -50]))
            .at[[1, 2], [2, 1]]
            .set([rate, -rate])
        )

    system = ltv.LTVSystem(
        A, [1, 0, 1, 0.3], [[1e4, 0, 0, 1e3], [0, 1e-2, 0, 0]], t0=0, t1=3
    )
    ltv.save(
        tmp_path / "m.mat", result := ltv.reduce(system, 3, output_weights="equal")
    )
    weights = np.diag(result.output_weights)
    both = (ltv.series(x, weights) for x in (system, ltv.load(tmp_path / "m.mat")))
    assert ltv.h2_error(*both) == approx(result.error, 2e-2)


@pytest.mark.parametrize(
    "mean, closed_loop", [(1.0, False), (1.0, True), (-1e-4, False)]
)
def test_a_periodic_model_keeps_its_rate(tmp_path, mean, closed_loop):
    def A(t):
        return jnp.array([[mean + jnp.sin(t) ** 2 - 0.5, 1], [0, -9]])

    system = ltv.LTVSystem(A, [1, 1], [1, 1], t0=0, t1=np.pi, periodic=True)
    model = ltv.reduce(system, 1, closed_loop=True) if closed_loop else system
    ltv.save(tmp_path / "m.mat", model, rtol=1e-4)
    found, own = (
        abs(ltv.floquet_multipliers(x)[0])
        for x in (ltv.load(tmp_path / "m.mat"), getattr(model, "rom", model))
    )
    assert np.log(found) == approx(np.log(own) if closed_loop else np.pi * mean, 1e-3)


def test_a_slow_periodic_mode_keeps_its_rate_under_a_varying_mass(tmp_path):
    def E(t):
        return 2 + jnp.cos(2 * np.pi * t)

    def A(t):
        return (jnp.sin(np.pi * t) ** 2 - 0.5 - 1e-4) * E(t)

    system = ltv.LTVSystem(A, 1.0, 1.0, E=E, t0=0, t1=1, periodic=True)
    ltv.save(tmp_path / "m.mat", system, rtol=1e-4)
    rate = np.log(abs(ltv.floquet_multipliers(ltv.load(tmp_path / "m.mat"))[0]))
    np.testing.assert_allclose(rate, -1e-4, 1e-3)
