import numpy as np
import optax
import pytest

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx

EXAMPLE = ltv.examples.example1()
POOR = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=2)


def test_algorithm_one_converges_once_normalised():
    result = ltv.reduce(EXAMPLE, method=ltv.TSIA("paper"), initial=POOR)
    history = result.history
    assert history.error[0] == approx(reference.h2_error(EXAMPLE, POOR), rel=1e-3)
    assert result.relative_error == approx(2.1109e-3, rel=1e-3)
    for peaks in (history.DerAr, history.DerBr, history.DerCr):
        assert peaks[0] == 1 and peaks[-1] < 1e-3


def test_algorithm_one_diverges_as_printed_but_returns_its_best():
    result = ltv.reduce(EXAMPLE, 1, method=ltv.TSIA("printed", max_steps=10))
    assert result.history.DerAr[-1] > 100
    assert result.history.error[-1] > 2 * result.history.error[0]
    assert result.error <= result.history.error[0]


def test_sweeps_recover_from_a_poor_start():
    result = ltv.reduce(EXAMPLE, initial=POOR)
    assert result.relative_error == approx(2.1109e-3, rel=1e-3)
    assert (np.diff(result.history.error) <= 1e-9).all()


@pytest.mark.parametrize(
    ("method", "slack"),
    [
        (ltv.GradientDescent(), 0.02),
        (ltv.GradientDescent(optax.adam(0.03), "autodiff", max_steps=60), 0.04),
    ],
)
def test_descent_nears_the_best_known_error(method, slack):
    result = ltv.reduce(ltv.examples.chain(), 2, method=method)
    assert result.relative_error == approx(0.38632, rel=slack)
    assert result.error == approx(result.history.error.min())
