import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx, matrices, random_system, wavy

TS = np.linspace(0.5, 3, 26)


def u(t):
    return jnp.array([jnp.sin(3 * t), 1.0])


@pytest.mark.parametrize("speed", [1, 1e5])
def test_against_scipy_at_any_stiffness(speed):
    A, B, C = matrices(0)
    A[0], B[0] = speed * A[0], speed * B[0]
    system, x0 = wavy(A, B, C, np.ones((3, 2)), swing=A / 4), np.arange(6.0)
    expected = reference.simulate(system, u, TS, x0, method="LSODA")
    np.testing.assert_allclose(ltv.simulate(system, u, TS, x0), expected, atol=1e-6)


def test_tiny_inputs_keep_their_relative_accuracy():
    system = random_system(0)
    ys = [ltv.simulate(system, size * np.ones(2), TS) / size for size in (1, 1e-14)]
    np.testing.assert_allclose(*ys, atol=1e-8)


def test_a_held_input_into_an_integrator_and_its_gradient():
    system = ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=3)

    def final(levels):
        return ltv.simulate(system, ltv.Sampled([0, 1, 3], levels, "hold"), [3.0])[0, 0]

    value, gradient = jax.jit(jax.value_and_grad(final))(jnp.array([2.0, -3.0, 9.0]))
    np.testing.assert_allclose([value, *gradient], [-4, 1, 2, 0], atol=1e-9)


def test_transition_and_impulse_response_in_closed_form():
    system = ltv.LTVSystem(lambda t: -t, lambda t: t, lambda t: 2 + t, t0=0, t1=2)
    for t, tau in [(1.5, 0.5), (0.5, 1.5), (1.0, 1.0)]:
        phi = np.exp((tau**2 - t**2) / 2)
        assert ltv.transition(system, t, tau).item() == approx(phi, rel=1e-8)
        response = (2 + t) * phi * tau * (t >= tau)
        assert ltv.impulse_response(system, t, tau).item() == approx(response)


def test_bad_input():
    system = random_system(0)
    with pytest.raises(ValueError, match="2 inputs"):
        ltv.simulate(system, np.ones(3), TS)
    with pytest.raises(ValueError, match="x0 has shape"):
        ltv.simulate(system, u, TS, np.ones(2))
    with pytest.raises(ValueError, match="outside the table of u"):
        ltv.simulate(system, ltv.Sampled([0, 1], np.ones((2, 2))), TS)
    with pytest.raises(ValueError, match="overflow"):
        ltv.simulate(random_system(0, shift=-400), np.ones(2), TS)


def test_a_long_horizon_alone_brings_no_projection(monkeypatch):
    monkeypatch.delattr("ltvjax._projection.paths.Subspaces.projection")
    rates, ts = np.linspace(0.1, 8, 70), np.linspace(0, 400, 201)
    system = ltv.LTVSystem(
        lambda t: -np.diag(rates) + 0 * t, np.ones(70), np.ones(70), t0=0, t1=400
    )
    right = (-np.expm1(-np.outer(ts, rates)) / rates).sum(axis=1)
    np.testing.assert_allclose(ltv.simulate(system, [1.0], ts)[:, 0], right, 1e-7)
