"""A plume that travels, for which the sparse path moves its basis."""

import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import hard_models


def test_a_moving_basis_keeps_the_norm_and_the_error_of_a_river():
    system = hard_models.river()
    result = ltv.reduce(system, 1)
    assert result.norm == pytest.approx(0.2795115, rel=1e-4)
    assert result.lower_bound < result.error < 0.3 * result.norm
    x = np.linspace(0, 1, system.order + 2)[1:-1]
    for t in (0.25, 0.5, 0.75):
        plume = 0.1 + 0.7 * t + 0.05 * np.sin(2 * np.pi * t)
        assert x[np.abs(result.V(t)).argmax()] == pytest.approx(plume, abs=0.03)


def test_weak_directions_do_not_spoil_a_river():
    result = ltv.reduce(hard_models.river(), 4)
    assert result.relative_error == pytest.approx(7.34e-4, rel=5e-3)
