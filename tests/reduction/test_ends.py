"""Initial states and final outputs in continuous time."""

import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx, matrices, random_system

X0, F = matrices(5, m=2, p=1)[1:]
ENDS = dict(initial_states=X0, final_outputs=F)
VARYING = random_system(0, **ENDS)
CONSTANT = ltv.LTVSystem(*matrices(0), t0=0.5, t1=3, **ENDS)


@pytest.mark.parametrize("system", [VARYING, CONSTANT])
def test_norms_and_gramians_count_them(system):
    assert ltv.h2_norm(system) == approx(reference.h2_error(system), rel=1e-6)
    P, Q = ltv.gramians(system, [0.5, 3])
    np.testing.assert_allclose([P[0], Q[1]], [X0 @ X0.T, F.T @ F], atol=1e-12)


@pytest.mark.parametrize(
    ("system", "method"),
    [
        (VARYING, ltv.TSIA()),
        (VARYING, ltv.BalancedTruncation()),
        (VARYING, ltv.TSIA("paper")),
        (VARYING, ltv.GradientDescent(max_steps=30)),
        (CONSTANT, ltv.TimeLimitedBT()),
        (CONSTANT, ltv.TimeLimitedTSIA()),
    ],
)
def test_every_method_keeps_them(system, method):
    result = ltv.reduce(system, 3, method=method)
    assert (result.rom.initial_states.shape, result.rom.final_outputs.shape) == (
        (3, 2),
        (1, 3),
    )
    assert result.error == approx(reference.h2_error(system, result.rom), rel=1e-3)
    assert result.lower_bound < result.error <= result.history.error[0] * (1 + 1e-9)
    assert result.error < 4 * result.lower_bound


def test_theorem_one_holds_with_them():
    rom = random_system(7, n=2, initial_states=X0[:2], final_outputs=F[:, :2])
    assert ltv.check_gradients(VARYING, rom).max_relative_error < 1e-6


@pytest.mark.parametrize("order", [1, 8])
def test_a_chain_released_with_no_input(order):
    chain, ts = ltv.examples.chain(), np.linspace(0, 10, 41)
    shapes = np.eye(20)[:, [9, 4]]
    released = ltv.LTVSystem(chain.A, None, chain.C, t0=0, t1=10, initial_states=shapes)
    result = ltv.reduce(released, order)
    assert result.rom.num_inputs == 0 and result.lower_bound <= result.error
    true = reference.h2_error(released, result.rom, stops=np.asarray(result.ts))
    assert result.error == approx(true, rel=0.01)
    if order == 8:
        found = ltv.simulate(result.rom, None, ts, result.rom.initial_states[:, 0])
        wanted = reference.simulate(released, lambda t: np.zeros(0), ts, shapes[:, 0])
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_the_sparse_path_keeps_them():
    n = 600
    rates, E = np.linspace(1, 3000, n), scipy.sparse.diags_array(np.linspace(1, 3, n))
    ends = dict(initial_states=np.cos(rates) / rates, final_outputs=np.sin(rates))
    A = E @ scipy.sparse.diags_array(-rates)
    system = ltv.LTVSystem(A, E @ np.ones(n), np.ones(n), E=E, t0=0, t1=1, **ends)
    x, f, sums = ends["initial_states"], ends["final_outputs"], rates + rates[:, None]
    filled = -np.expm1(-sums) / sums
    squared = ((1 - filled) / sums).sum() + x @ filled @ x + f @ filled @ f
    result = ltv.reduce(system, 4)
    assert result.norm == approx(
        np.sqrt(squared + (f @ (np.exp(-rates) * x)) ** 2), rel=1e-4
    )
    assert result.error == approx(ltv.h2_error(system, result.rom), rel=0.01)
    np.testing.assert_allclose(
        result.W(0.0).T @ (E @ x), result.rom.initial_states[:, 0], rtol=1e-4
    )
