import jax
import numpy as np
import pytest
from pymor.reductors.bt import BTReductor

import ltvjax as ltv
from benchmarks import models, reference
from tests.helpers import approx, constant_system, matrices, needs_data

MIRRORED = ltv.LTVSystem(
    np.diag([1.0, -1, 0, -2, 2, -5]), *matrices(0)[1:], t0=0.5, t1=3
)


def size(residuals):
    return np.sqrt(sum(np.sum(np.square(each)) for each in residuals))


@pytest.mark.parametrize(
    "system", [constant_system(0), constant_system(1, shift=0), MIRRORED]
)
def test_each_method_improves_on_the_last(system):
    methods = (
        ltv.TimeLimitedBT(),
        ltv.TimeLimitedTSIA(),
        ltv.GradientDescent(constant=True),
    )
    results = [ltv.reduce(system, 3, method=method) for method in methods]
    errors = [ltv.lti_h2_error(system, each.rom) for each in results]
    assert errors[0] >= errors[1] >= errors[2] * (1 - 1e-9)
    for result, error in zip(results, errors, strict=True):
        assert result.error == approx(reference.h2_error(system, result.rom), rel=1e-5)
        assert result.history.lti_error.min() == approx(error, rel=1e-6)
        assert result.lower_bound < result.error
    first, last = (
        size(ltv.optimality_residuals(system, results[k].rom)) for k in (0, 2)
    )
    assert last < 1e-3 * first


def test_descent_recovers_from_a_pole_that_has_run_off():
    system = constant_system(0)
    B, C = np.array(matrices(5, n=3)[1]), np.array(matrices(5, n=3)[2])
    B[2], C[:, 2] = 1e-6 * B[2], 1e-6 * C[:, 2]
    start = ltv.LTVSystem(np.diag([-1.0, -3, 11]), B, C, t0=0.5, t1=3)
    method = ltv.GradientDescent(constant=True)
    rom = ltv.reduce(system, method=method, initial=start).rom
    truncated = ltv.reduce(system, 3, method=ltv.TimeLimitedBT()).rom
    assert np.linalg.eigvals(rom.A(1.0)).real.max() < 8
    assert size(ltv.optimality_residuals(system, rom)) < 1e-3 * size(
        ltv.optimality_residuals(system, truncated)
    )


@needs_data
@pytest.mark.parametrize("length", [2, 1.99999, 2.0001])
def test_descent_with_a_state_to_spare_ends_at_a_stationary_point(length):
    system = models.slicot("building", length)
    first, last = (
        size(ltv.optimality_residuals(system, ltv.reduce(system, 12, method=each).rom))
        for each in (ltv.TimeLimitedBT(), ltv.GradientDescent(constant=True))
    )
    assert last < 1e-3 * first


@pytest.mark.parametrize(
    ("system", "Ar"),
    [(constant_system(0), matrices(5, n=3)[0]), (MIRRORED, np.diag([-1.0, 0, 2]))],
    ids=["regular", "singular Sylvester equation"],
)
def test_residuals_are_half_the_gradient(system, Ar):
    parts = Ar, *matrices(5, n=3)[1:]

    def rom(parts):
        return ltv.LTVSystem(*parts, t0=0.5, t1=3)

    expected = jax.grad(lambda parts: ltv.lti_h2_error(system, rom(parts)) ** 2 / 2)(
        parts
    )
    for found, wanted in zip(
        ltv.optimality_residuals(system, rom(parts)), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_rtol_chooses_a_constant_model():
    system, method = constant_system(0), ltv.TimeLimitedBT()
    error = float(ltv.reduce(system, 3, method=method).relative_error)
    assert ltv.reduce(system, rtol=1.01 * error, method=method).rom.order == 3


@needs_data
def test_a_long_horizon_is_pymors_infinite_one():
    system = models.slicot("building", 1e4)
    model = ltv.to_pymor(system)
    assert ltv.h2_norm(system) / 100 == approx(model.h2_norm(), rel=1e-3)
    error = ltv.reduce(system, 10, method=ltv.TimeLimitedBT()).error
    assert error / 100 == approx(
        (model - BTReductor(model).reduce(10)).h2_norm(), rel=0.01
    )


def test_a_constant_model_that_is_worse_than_none_does_not_succeed():
    modes = [(0.07, 0.2), (0.06, 0.26), (0.04, 0.32)]
    A = sum(
        np.kron(np.diag(e), [[g, w], [-w, g]])
        for e, (g, w) in zip(np.eye(3), modes, strict=True)
    )
    system = ltv.LTVSystem(A, [1.0, 0] * 3, [1.0, 0, 2, 0, 1, 0], t0=0, t1=100)
    result = ltv.reduce(system, 2, method=ltv.TimeLimitedTSIA(), throw=False)
    assert ltv.lti_h2_error(system, result.rom) > ltv.lti_h2_norm(system)
    assert result.result != ltv.RESULTS.successful
