"""What the figures say at sign-off."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ltvjax as ltv
from tests.helpers import approx, matrices


@pytest.fixture(autouse=True)
def close_the_figures():
    yield
    plt.close("all")


def lines_of(axes):
    return {line.get_label(): line for line in axes.lines}


def test_the_first_discarded_value_is_drawn_at_any_order():
    system = ltv.LTVSystem(*matrices(0, 12, 6, 6), t0=0, t1=1)
    axes = ltv.plot.hankel_singular_values(system, [0.4, 0.5], order=10)
    drawn = lines_of(axes)[r"$\sigma_{11}$, first discarded"].get_ydata()
    assert drawn == approx(ltv.hankel_singular_values(system, [0.4, 0.5])[:, 10])


@pytest.mark.parametrize("weights", [None, [100, 1, 1]])
def test_an_order_has_one_bound_in_every_figure(weights):
    system = ltv.LTVSystem(*matrices(0), t0=0, t1=1)
    low, high = (ltv.reduce(system, k, output_weights=weights) for k in (1, 3))
    for results in [low], [high], [low, high]:
        line = lines_of(ltv.plot.error_by_order(system, results))["lower bound"]
        drawn = dict(zip(*line.get_data(), strict=True))
        own = [x.lower_bound / x.norm for x in (low, high)]
        assert [drawn[1], drawn[3]] == approx(own, 1e-2)


def test_ports_count_from_zero_as_in_print():
    result = ltv.reduce(ltv.LTVSystem(*matrices(0), t0=0, t1=1), 2)
    labels = ltv.plot.channel_errors(result).get_xticklabels()
    assert [x.get_text() for x in labels] == ["$u_{0}$", "$u_{1}$"]


@pytest.mark.parametrize("discrete", [False, True])
def test_a_mode_that_no_port_touches_is_not_the_largest(discrete):
    T, multipliers = np.linalg.qr(matrices(0, 4)[0])[0], np.array([1, 0.9, 0.5, 0.2])
    A, B, C = (
        T * (multipliers if discrete else np.log(multipliers)) @ T.T,
        T @ [1, 0, 1, 1],
        T @ [0, 1, 1, 1],
    )
    kind, horizon = (
        (ltv.DiscreteSystem, dict(steps=1))
        if discrete
        else (ltv.LTVSystem, dict(t0=0, t1=1))
    )
    drawn = lines_of(
        ltv.plot.floquet_multipliers(kind(A, B, C, periodic=True, **horizon))
    )
    assert drawn["4 states, largest 0.5000"].get_xdata() == approx([0.5, 0.2])
    assert drawn["2 not reached or not seen"].get_xdata() == approx([1, 0.9])
