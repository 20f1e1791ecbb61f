import diffrax
import jax
import numpy as np
import pytest
import scipy.io
from scipy.integrate import simpson

import ltvjax as ltv
from benchmarks import models, reference
from tests.helpers import approx, constant_system, needs_data, random_system

TS = np.linspace(0.5, 3, 81)
SYSTEM, ROM = random_system(0), random_system(1, n=2)


@pytest.mark.parametrize(
    ("system", "options"),
    [(SYSTEM, {}), (SYSTEM, dict(solver=diffrax.Tsit5())), (constant_system(0), {})],
)
def test_gramians_solve_their_equations(system, options):
    expected = reference.cross_gramians(system, system, TS)
    np.testing.assert_allclose(ltv.gramians(system, TS, **options), expected, atol=1e-7)


def test_hankel_singular_values():
    P, Q = reference.cross_gramians(SYSTEM, SYSTEM, TS)
    expected = -np.sort(-np.sqrt(np.abs(np.linalg.eigvals(P @ Q))))
    np.testing.assert_allclose(
        ltv.hankel_singular_values(SYSTEM, TS), expected, atol=1e-6
    )


def test_both_trace_formulas_give_the_error():
    X, Y = ltv.cross_gramians(SYSTEM, ROM, TS)
    np.testing.assert_allclose(
        (X, Y), reference.cross_gramians(SYSTEM, ROM, TS), atol=1e-7
    )
    (P, Q), (Pr, Qr) = (reference.cross_gramians(s, s, TS) for s in (SYSTEM, ROM))
    B, C, Br, Cr = (f(1.0) for f in (SYSTEM.B, SYSTEM.C, ROM.B, ROM.C))
    outputs = C @ P @ C.T - 2 * C @ X @ Cr.T + Cr @ Pr @ Cr.T
    inputs = B.T @ Q @ B - 2 * B.T @ Y @ Br + Br.T @ Qr @ Br
    J = reference.h2_error(SYSTEM, ROM) ** 2
    for integrand in (outputs, inputs):
        assert simpson(np.trace(integrand, 0, 1, 2), x=TS) == approx(J, rel=1e-5)


def test_times_outside_the_horizon():
    with pytest.raises(ValueError, match="outside the horizon"):
        ltv.gramians(SYSTEM, [0.0, 1.0])


@needs_data
@pytest.mark.parametrize("name", ["building", "CDplayer", "iss", "beam"])
def test_a_long_horizon_gives_the_published_hankel_singular_values(name):
    stored = scipy.io.loadmat(models.DATA / "slicot" / f"{name}.mat")["hsv"].ravel()
    found = ltv.hankel_singular_values(models.slicot(name, 2e4), [1e4])[0]
    np.testing.assert_allclose(found[:10], np.sort(stored)[::-1][:10], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        dict(adjoint=diffrax.DirectAdjoint()),
        dict(adjoint=diffrax.BacksolveAdjoint()),
        dict(stepsize_controller=diffrax.PIDController(1e-9, 1e-12)),
    ],
    ids=["direct", "backsolve", "controller"],
)
def test_options_of_diffrax_keep_the_value_and_the_gradient(options):
    def reached(a):
        lag = ltv.LTVSystem(lambda t: -a + 0 * t, 1.0, 1.0, t0=0, t1=1)
        return ltv.gramians(lag, [1.0], **options)[0][0, 0, 0]

    exact = jax.value_and_grad(lambda a: -jax.numpy.expm1(-2 * a) / (2 * a))(1.5)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(reached))(1.5), exact, 1e-6)


def test_a_loose_controller_is_the_one_in_use():
    lag = ltv.LTVSystem(-9.0, 1.0, 1.0, t0=0, t1=1)
    loose = diffrax.PIDController(1e-1, 1e-1)
    found = ltv.gramians(lag, [1.0], stepsize_controller=loose)[0].item()
    assert 1e-7 < abs(18 * found + np.expm1(-18)) < 1


@pytest.mark.parametrize("name", ["solver", "stepsize_controller", "adjoint"])
def test_nonsense_for_diffrax_is_refused(name):
    with pytest.raises(TypeError, match=f"{name} must be a diffrax"):
        ltv.gramians(ltv.examples.example1(), [1.0], **{name: "nonsense"})
