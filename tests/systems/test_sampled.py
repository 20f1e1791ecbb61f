import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ltvjax as ltv
from tests.helpers import approx


@pytest.mark.parametrize("count", [2, 3, 4, 11])
def test_cubic_is_scipys_not_a_knot_spline(count):
    random = np.random.default_rng(count)
    ts, values = np.sort(random.random(count)), random.standard_normal((count, 2, 3))
    at = np.linspace(ts[0], ts[-1], 17)
    found = ltv.Sampled(ts, values)(at)
    np.testing.assert_allclose(found, CubicSpline(ts, values)(at), atol=1e-10)


def test_a_repeated_time_splits_the_spline():
    ts = np.array([0, 0.3, 0.5, 0.8, 1, 1, 1.4, 2, 2, 3])
    values = np.random.default_rng(0).standard_normal(10)
    table = ltv.Sampled(ts, values)
    for piece, t in [(slice(0, 5), 0.9), (slice(5, 8), 1.0), (slice(8, 10), 3.0)]:
        assert table(t) == approx(CubicSpline(ts[piece], values[piece])(t))


def test_linear_and_hold():
    ts, values, at = [0, 1, 1, 3], [0, 2, 5, 1], np.array([0, 0.5, 1, 2, 3])
    assert ltv.Sampled(ts, values, "linear")(at).tolist() == [0, 1, 5, 3, 1]
    assert ltv.Sampled(ts, values, "hold")(at).tolist() == [0, 0, 5, 5, 1]


def test_gradients_reach_the_values():
    ts = np.linspace(0, 1, 6)
    gradient = jax.grad(lambda table: table(0.3))(ltv.Sampled(ts, np.ones(6)))
    np.testing.assert_allclose(
        gradient.values, CubicSpline(ts, np.eye(6))(0.3), atol=1e-12
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 2, 1], [1, 2, 3]), "sorted.*t=1"),
        (([0, 1, 2], [1, np.nan, 3]), "NaN.*t=1"),
        (([0, 1], np.ones((3, 2))), "first axis"),
        (([0], [1]), "two times"),
        (([0, 1], [1, 1j]), "complex"),
        (([0, 1], [1, 2], "quintic"), "interpolation"),
    ],
)
def test_bad_tables(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ltv.Sampled(*arguments)
