import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx, constant_system, matrices, random_system, wavy


@pytest.mark.parametrize(
    ("name", "norm"),
    [
        ("example1", 15.720996),
        ("heat", 0.2995672),
        ("chain", 1.8099166),
        ("handover", 0.6094415),
    ],
)
def test_published_norms(name, norm):
    assert ltv.h2_norm(getattr(ltv.examples, name)()) == approx(norm, rel=2e-7)


@pytest.mark.parametrize("varying", [False, True])
def test_rates_over_six_decades_match_the_closed_form(varying):
    rates = np.logspace(0, 6, 6)
    parts = -np.diag(rates), rates[:, None] ** 0.5, np.ones((1, 6))
    system = wavy(*parts) if varying else ltv.LTVSystem(*parts, t0=0.5, t1=3.0)
    sums = rates + rates[:, None]
    weights = np.sqrt(rates * rates[:, None]) * (
        2.5 / sums + np.expm1(-2.5 * sums) / sums**2
    )
    assert ltv.h2_norm(system) == approx(weights.sum() ** 0.5, rel=1e-6)


@pytest.mark.parametrize("size", [1.0, 1e-5, 1e-8])
def test_small_errors_do_not_cancel(size):
    A, B, C = matrices(0)
    change = matrices(1)[2]
    error = ltv.h2_error(wavy(A, B, C), wavy(A, B, C + size * change))
    assert error == approx(size * reference.h2_error(wavy(A, B, change)), rel=1e-5)


def test_jumps_and_a_varying_mass_matrix():
    A, B, C = matrices(2)
    system = ltv.LTVSystem(
        lambda t: jnp.where(t <= 0.7, A, A.T),
        ltv.Sampled([0, 1.2, 2], [B, 0 * B, B], "hold"),
        C,
        E=lambda t: np.eye(6) + 0.1 * t * np.tri(6),
        t0=0,
        t1=2,
        breakpoints=[0.7],
    )
    assert system.breakpoints == (0.7, 1.2)
    assert ltv.h2_norm(system) == approx(reference.h2_error(system), rel=1e-6)


def test_both_norms_of_constant_systems_are_their_integrals():
    system, rom = constant_system(0, shift=0), constant_system(1, n=2)

    def gap(s):
        full, reduced = (x.C(0) @ expm(s * x.A(0)) @ x.B(0) for x in (system, rom))
        return np.sum((full - reduced) ** 2)

    assert ltv.lti_h2_error(system, rom) ** 2 == approx(quad(gap, 0, 2.5)[0])
    weighted = quad(lambda s: (2.5 - s) * gap(s), 0, 2.5)[0]
    assert ltv.h2_error(system, rom) ** 2 == approx(weighted)


class Network(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, t):
        return self.mlp(t[None]).reshape(2, 2) - jnp.eye(2)


def test_gradient_with_respect_to_a_network_and_a_table():
    network = Network(eqx.nn.MLP(1, 4, 5, 1, jnp.tanh, key=jax.random.key(0)))
    system = ltv.LTVSystem(network, np.ones(2), np.ones(2), t0=0, t1=1)
    table = ltv.Sampled(np.linspace(0, 1, 5), -np.arange(5.0))
    pair = system, ltv.LTVSystem(table, 1.0, 1.0, t0=0, t1=1)
    gradient = eqx.filter_grad(lambda pair: ltv.h2_error(*pair))(pair)
    for where in (lambda p: p[0].A.mlp.layers[0].weight, lambda p: p[1].A.values):
        moved = [eqx.tree_at(where, pair, where(pair) + step) for step in (1e-5, -1e-5)]
        slope = (ltv.h2_error(*moved[0]) - ltv.h2_error(*moved[1])) / 2e-5
        assert where(gradient).sum() == approx(slope, rel=1e-5)


def test_bad_pairs():
    system = random_system(0)
    with pytest.raises(ValueError, match="feedthrough D"):
        ltv.h2_error(system, random_system(0, D=np.ones((3, 2))))
    with pytest.raises(ValueError, match="horizons differ"):
        ltv.h2_error(system, random_system(0, t1=4))
    with pytest.raises(ValueError, match="2 inputs"):
        ltv.h2_error(system, random_system(0, m=1))
    with pytest.raises(ValueError, match="time-varying"):
        ltv.lti_h2_norm(system)


@pytest.mark.parametrize("build", [random_system, constant_system])
def test_overflow_is_named(build):
    with pytest.raises(ValueError, match="overflow"):
        ltv.h2_norm(build(0, shift=-400))
