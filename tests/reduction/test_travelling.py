"""Plumes that travel, and take every direction of the bases with them."""

import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import hard_models
from tests.helpers import approx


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


def test_a_travelling_plume_is_reduced_as_well_as_one_at_rest():
    """In coordinates that go round with the plume, the two systems are the same."""
    moving, at_rest = (ltv.reduce(hard_models.carousel(8, x, 0.05), 5) for x in (8, 0))
    assert moving.error == approx(at_rest.error, 0.02)
    assert moving.lower_bound == approx(at_rest.lower_bound, 0.02)
    assert len(moving.ts) < 4000
