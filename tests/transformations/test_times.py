"""Derivatives with respect to times, for `x' = -x + u`, `y = x` on [0, 1]."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from tests.helpers import approx

LAG = ltv.LTVSystem(lambda t: -1 + 0 * t, 1.0, 1.0, t0=0, t1=1)


def test_output_times_even_at_the_ends():
    ts = jnp.array([0.0, 0.3, 0.3, 1.0])
    found = jax.jit(jax.jacfwd(lambda ts: ltv.simulate(LAG, np.ones(1), ts)[:, 0]))(ts)
    np.testing.assert_allclose(found, np.diag(np.exp(-ts)), atol=1e-8)


SWITCHED_OFF = {
    "held knots": lambda s: ltv.Sampled(jnp.array([0, s, 1]), [1.0, 0, 0], "hold"),
    "repeated knot": lambda s: ltv.Sampled(jnp.array([0, s, s, 1]), [1.0, 1, 0, 0]),
    "where": lambda s: lambda t: jnp.where(t < s, 1.0, 0.0),
    "floor": lambda s: lambda t: 1 - jnp.floor(t / s),
}


@pytest.mark.parametrize("kind", SWITCHED_OFF)
def test_the_time_at_which_an_input_switches(kind):
    def final(s):
        return ltv.simulate(LAG, SWITCHED_OFF[kind](s), [0.6, 1.0])[1, 0]

    assert jax.jit(jax.grad(final))(0.6) == approx(np.exp(-0.4), rel=1e-7)


def gated(s, **options):
    return ltv.LTVSystem(-1.0, SWITCHED_OFF["where"](s), 1.0, t0=0, t1=1, **options)


def on_grid(s, **options):
    grid = np.linspace(0, 1, 17)
    return ltv.reduce(gated(s, **options), 1, ts=grid, stiffness=9.0).norm ** 2


def test_the_time_at_which_a_coefficient_switches():
    slope = -np.expm1(-0.8) / 2
    assert jax.grad(lambda s: ltv.h2_norm(gated(s)) ** 2)(0.6) == approx(slope)
    assert jax.jit(jax.grad(lambda s: on_grid(s, breakpoints=[0.6])))(0.6) == approx(
        slope, rel=1e-5
    )


def test_a_moving_switch_off_the_grid_is_refused():
    with pytest.raises(RuntimeError, match="List its present value in `breakpoints`"):
        jax.jit(jax.grad(on_grid))(0.6).block_until_ready()


@pytest.mark.parametrize(
    "options", [{}, dict(solver=diffrax.Tsit5())], ids=["ours", "stock"]
)
def test_the_times_of_gramians(options):
    slopes = jax.grad(lambda t: ltv.gramians(LAG, t[None], **options)[0].sum())
    assert jax.jit(slopes)(0.3) == approx(np.exp(-0.6))


def test_both_times_of_a_transition_in_either_direction():
    slopes = jax.jit(jax.grad(lambda ts: ltv.transition(LAG, *ts)[0, 0]))
    for t, tau in (0.9, 0.2), (0.2, 0.9):
        assert slopes(jnp.array([t, tau])) == approx(
            np.exp(tau - t) * np.array([-1, 1])
        )


def test_a_batch_of_inputs_of_very_different_speeds():
    speeds = jnp.array([0.5, 3.0, 40.0])

    def final(a, w):
        system = ltv.LTVSystem(lambda t: -a + 0 * t, 1.0, 1.0, t0=0, t1=1)
        return ltv.simulate(system, lambda t: jnp.sin(w * t), [1.0])[0, 0]

    def exact(a, w):
        return (a * jnp.sin(w) - w * jnp.cos(w) + w * jnp.exp(-a)) / (a**2 + w**2)

    found, wanted = (
        jax.grad(lambda a, f=f: jnp.sum(jax.vmap(f, (None, 0))(a, speeds) ** 2))(1.0)
        for f in (final, exact)
    )
    assert found == approx(wanted)
