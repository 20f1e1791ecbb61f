import diffrax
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
