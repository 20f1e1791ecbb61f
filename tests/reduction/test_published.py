"""Errors against the best known ones, which were extrapolated from fine grids."""

import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import models, reference
from tests.helpers import approx, needs_data

SYSTEMS = {
    "turbine": models.turbine,
}


@pytest.mark.parametrize(
    ("name", "order", "truncation", "best", "bound"),
    [
        ("example1", 1, 2.1109e-3, 2.1109e-3, 1.308e-3),
        ("heat", 1, 0.15007, 0.14959, 0.0711),
        ("heat", 2, 0.019779, 0.019534, 0.00703),
        ("heat", 4, 4.457e-4, 4.228e-4, 1.12e-4),
        ("chain", 2, 0.42292, 0.38632, 0.237),
        ("chain", 4, 0.22937, 0.22262, 0.132),
        ("handover", 1, 0.4403, 0.4251, 0.104),
        pytest.param("turbine", 12, 0.014959, 0.010003, 0.00535, marks=needs_data),
    ],
)
def test_near_the_best_known(name, order, truncation, best, bound):
    system = (SYSTEMS.get(name) or getattr(ltv.examples, name))()
    result = ltv.reduce(system, order)
    assert result.result == ltv.RESULTS.successful
    assert result.lower_bound < result.error < 1.02 * best * result.norm
    assert result.history.error[0] / result.norm == approx(truncation, rel=0.02)
    assert result.lower_bound / result.norm > 0.98 * bound
    if order in (4, 12) or name == "handover":
        assert result.error == approx(reference.h2_error(system, result.rom), rel=2e-3)


def test_coordinates_and_units_do_not_matter():
    chain, random = ltv.examples.chain(), np.random.default_rng(0)
    scale = random.permutation(np.logspace(-4, 4, 20))[:, None]
    spin = 0.2 * random.standard_normal((20, 20))
    spin -= spin.T
    rates, modes = np.linalg.eigh(1j * spin)
    tick, gain = 1e-3, 1e7

    def turn(t):
        return ((modes * np.e ** (-1j * rates * t / tick)) @ modes.conj().T).real

    system = ltv.LTVSystem(
        lambda t: (
            scale * (turn(t) @ chain.A(t / tick) @ turn(t).T + spin) / scale.T / tick
        ),
        lambda t: scale * (turn(t) @ chain.B(t / tick)) * gain,
        lambda t: chain.C(t / tick) @ turn(t).T / scale.T * 1e-12,
        t0=0,
        t1=10 * tick,
    )
    result = ltv.reduce(system, 4)
    assert result.relative_error == approx(0.22262, rel=0.01)
    assert result.norm == approx(1.8099166 * tick * gain * 1e-12, rel=1e-5)
