import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.fft import dst

import ltvjax as ltv
from benchmarks import models, reference
from tests.helpers import approx, needs_data

N = 2000


def modal_heat(modes=60):
    """The rod in its eigenvectors, which are sines; the rest are never excited."""
    rod, ts = ltv.examples.heat(N), np.linspace(0, 1, 401)
    rates = (
        4 * (N + 1) ** 2 * np.sin(np.pi * np.arange(1, modes + 1) / (2 * N + 2)) ** 2
    )
    B, C = (
        ltv.Sampled(ts, dst(np.squeeze(jax.vmap(f)(ts)), 1, norm="ortho")[:, :modes])
        for f in (rod.B, rod.C)
    )
    return ltv.LTVSystem(lambda t: -rod.A.weights(t) * np.diag(rates), B, C, t0=0, t1=1)


def test_sparse_heat_has_a_true_error():
    rod = ltv.examples.heat(N)
    result = ltv.reduce(rod, 4)
    assert result.error == approx(
        reference.h2_error(modal_heat(), result.rom), rel=0.01
    )
    assert result.relative_error == approx(4.5e-4, rel=0.05)
    np.testing.assert_allclose(result.W(0.5).T @ result.V(0.5), np.eye(4), atol=1e-7)
    np.testing.assert_allclose(rod.C(0.5) @ result.V(0.5), result.rom.C(0.5), atol=1e-6)


def test_sparse_simulation_with_a_mass_matrix_and_an_initial_state():
    rates, ts = np.linspace(1, 5000, N), np.linspace(0, 1, 11)
    E = scipy.sparse.diags_array(np.linspace(1, 3, N))
    A = E @ scipy.sparse.diags_array(-rates)
    system = ltv.LTVSystem(A, E @ np.ones(N), np.ones(N), E=E, t0=0, t1=1)
    decay, x0 = np.exp(-np.outer(ts, rates)), np.cos(rates) / rates
    expected = (decay * x0 + (1 - decay) / rates).sum(axis=1)
    np.testing.assert_allclose(
        ltv.simulate(system, [1.0], ts, x0)[:, 0], expected, rtol=1e-5
    )


@needs_data
def test_the_sprayed_rail():
    result = ltv.reduce(models.sprayed_rail(109), 10)
    assert result.norm == approx(0.7194040, rel=1e-5)
    assert result.relative_error == approx(0.03088, rel=0.03)


def test_what_would_not_fit_is_refused():
    rod = ltv.examples.heat(200_000)
    with pytest.raises(MemoryError, match=r"GiB.*sparse path"):
        jax.jit(ltv.h2_norm)(rod)
    huge = ltv.LTVSystem(lambda t: t * jnp.eye(rod.order), rod.B, rod.C, t0=0, t1=1)
    with pytest.raises(MemoryError, match=r"GiB.*sparse path"):
        ltv.reduce(huge, 4)
