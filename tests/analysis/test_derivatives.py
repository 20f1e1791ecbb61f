import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from scipy.linalg import expm_frechet

import ltvjax as ltv
from ltvjax._analysis import derivatives
from tests.helpers import approx, matrices, random_system, wavy


@pytest.mark.parametrize("seed", [0, 1])
def test_theorem_one_agrees_with_autodiff_and_differences(seed):
    check = ltv.check_gradients(random_system(seed), random_system(seed + 7, n=2))
    assert check.max_relative_error < 1e-6
    np.testing.assert_allclose(check.finite_differences, check.theorem, rtol=1e-4)
    assert "max relative error" in str(check)


@pytest.mark.parametrize(
    "slip",
    [
        lambda A, B, C: (A.mT, B, C),
        lambda A, B, C: (-A, B, C),
        lambda A, B, C: (A, B.mT, C),
        lambda A, B, C: (A, B, -C),
    ],
)
def test_the_check_catches_a_wrong_theorem(slip, monkeypatch):
    right = derivatives.theorem_one
    monkeypatch.setattr(derivatives, "theorem_one", lambda *x: slip(*right(*x)))
    assert (
        ltv.check_gradients(random_system(0), random_system(7, n=2)).max_relative_error
        > 0.01
    )


def test_lemma_one():
    """The change of the transition matrix, in the form that the paper iterates."""
    (A, B, C), change = matrices(0, n=2), matrices(1, n=2, shift=0)[0]
    system, moved = wavy(A, B, C, swing=A.T / 4), wavy(A + change, B, C, swing=A.T / 4)
    points, weights = leggauss(20)
    integral = sum(
        1.25
        * weight
        * ltv.transition(system, 3.0, s)
        @ change
        @ ltv.transition(moved, s, 0.5)
        for s, weight in zip(1.75 + 1.25 * points, weights, strict=True)
    )
    difference = ltv.transition(moved, 3.0, 0.5) - ltv.transition(system, 3.0, 0.5)
    np.testing.assert_allclose(difference, integral, atol=1e-9)


def test_lemma_one_is_the_frechet_derivative_for_constant_systems():
    (A, B, C), change = matrices(0, n=2), matrices(1, n=2)[0]

    def entry(size):
        system = ltv.LTVSystem(A + size * change, B, C, t0=0, t1=2)
        return ltv.transition(system, 2.0, 0.5)[0, 1]

    expected = expm_frechet(1.5 * A, 1.5 * change)[1][0, 1]
    assert jax.grad(entry)(jnp.zeros(())) == approx(expected, rel=1e-7)
