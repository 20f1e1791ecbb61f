"""Models with saddles, lost digits or a varying mass, against known values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvjax as ltv
from benchmarks import campaign, hard_models, radau
from ltvjax import examples


@pytest.mark.parametrize(
    ("system", "order", "best"),
    [
        (lambda: hard_models.two_channels(0), 3, 0.03723),
        (lambda: hard_models.two_channels(2), 3, 0.12451),
        (hard_models.spacecraft, 2, 0.6597),
        (hard_models.stiff_mixture, 4, 0.0878),
    ],
)
def test_the_default_leaves_saddles(system, order, best):
    assert ltv.reduce(system(), order).relative_error == pytest.approx(best, rel=0.02)


def test_a_dense_varying_mass_matrix_does_not_hang():
    result = ltv.reduce(hard_models.pulsing_plate(), 2)
    assert result.result == ltv.RESULTS.successful
    assert 0 < result.relative_error < 0.1


@pytest.mark.parametrize("order", [35, 45])
def test_a_delay_in_companion_form_is_refused(order):
    with pytest.raises(ValueError, match="rounding leaves no digit"):
        ltv.h2_norm(hard_models.delay(order))


def test_a_shorter_delay_is_flagged():
    system = hard_models.delay(27)
    with pytest.warns(ltv.AccuracyWarning, match="ill-conditioned"):
        assert np.isfinite(ltv.h2_norm(system))


@pytest.mark.parametrize(
    ("seed", "best"), [(962, 0.1265), (582, 0.39585), (351, 2.70475), (634, 0.073087)]
)
def test_hard_random_systems_reach_their_best_known_error(seed, best):
    parts, order = campaign.draw(seed)
    assert ltv.reduce(ltv.LTVSystem(**parts), order).error < 1.01 * best


def test_a_mass_that_vanishes_in_an_even_number_of_states_is_refused():
    with pytest.raises(ValueError, match="singular"):
        ltv.h2_norm(
            ltv.LTVSystem(
                -np.eye(2),
                np.ones(2),
                np.ones(2),
                E=lambda t: (t - 0.545) * np.eye(2),
                t0=0,
                t1=1,
            )
        )


@pytest.mark.parametrize(("order", "most"), [(2, 1.2), (8, 1.45)])
def test_the_bound_is_close_and_below(order, most):
    result = ltv.reduce(examples.chain(), order)
    assert 1 < result.error / result.lower_bound <= most


def test_nested_cuts_beat_the_best_single_one():
    system, ts = examples.heat(), np.linspace(0, 1, 41)
    tails = np.linalg.norm(ltv.hankel_singular_values(system, ts)[:, 4:], axis=1)
    result = ltv.reduce(system, 4)
    assert 1.1 * tails.max() < result.lower_bound < result.error


@pytest.mark.parametrize(
    ("seed", "best"), [(32, 0.0686), (312, 0.1715), (362, 0.2342), (672, 0.52)]
)
def test_a_polished_stiff_model_is_near_the_best_and_truly_measured(seed, best):
    parts, order = campaign.draw(seed)
    result = ltv.reduce(ltv.LTVSystem(**parts), order)
    assert result.relative_error < 1.03 * best
    assert result.error == pytest.approx(radau.h2_error(parts, result.rom, 3000), 1e-3)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999))
def test_a_random_system_is_reduced_truthfully(seed):
    misses = campaign.judge(seed, starts=0).misses
    assert not any(misses.values()), misses
