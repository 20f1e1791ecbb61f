"""Derivatives of systems that are too large to be made dense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv
from benchmarks.hard_models import tuned_rod

STATES = 3000
POINT = np.array([1.0, 0.5, 1.0, 1.0])
DIRECTION = np.array([0.3, -1.0, 0.6, 0.4])


def slope(function, step=1e-3):
    ahead, behind = (function(POINT + s * DIRECTION) for s in (step, -step))
    return float(ahead - behind) / (2 * step)


def test_norm_has_the_gradient_of_its_differences():
    def norm(p):
        return ltv.h2_norm(tuned_rod(p, STATES))

    assert float(jax.grad(norm)(POINT) @ DIRECTION) == pytest.approx(
        slope(norm), rel=1e-3
    )


def test_error_has_the_gradient_of_its_differences():
    def error(p):
        return ltv.reduce(tuned_rod(p, STATES), 1).error

    assert float(jax.grad(error)(POINT) @ DIRECTION) == pytest.approx(
        slope(error), rel=1e-3
    )


def test_the_large_system_may_come_second():
    lag = ltv.LTVSystem(-2.0, 0.3, 0.3, t0=0, t1=1)

    def error(p):
        return ltv.h2_error(lag, tuned_rod(p, STATES))

    assert float(jax.grad(error)(POINT) @ DIRECTION) == pytest.approx(
        slope(error), rel=1e-3
    )


def test_under_jit_the_dense_size_is_refused():
    n = 200_000
    A, B = -scipy.sparse.eye_array(n), np.ones((n, 1))

    def norm(gain):
        return ltv.h2_norm(ltv.LTVSystem(A, gain * B, B.T, t0=0, t1=1))

    with pytest.raises(MemoryError, match="GiB"):
        jax.jit(norm)(jnp.ones(()))
