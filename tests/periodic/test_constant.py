"""Constant systems on an infinite horizon, against published optima and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import ltvjax as ltv
from benchmarks import irka
from benchmarks.reference import modal_error
from tests.helpers import approx, matrices, needs_data


def endless(A, B, C):
    return ltv.LTVSystem(A, B, C, t0=0, t1=1, periodic=True)


def matrices_of(rom):
    return [np.asarray(getattr(rom, name)(0)) for name in "ABC"]


def test_a_fast_pole_that_holds_the_norm_is_kept():
    """FOM-4 of Gugercin, Antoulas and Beattie (2008), who give 0.0985."""
    full = scipy.signal.tf2ss([10000, 5000], [1, 5000, 25])[:3]
    result = ltv.reduce(endless(*full), 1)
    assert result.relative_error == approx(0.0985, 1e-3)
    assert [result.relative_error] == approx(
        modal_error(full, [matrices_of(result.rom)])
    )


@needs_data
def test_the_building_is_level_with_irka_and_gains_by_every_state():
    full = irka.matrices("building")
    models = [matrices_of(ltv.reduce(endless(*full), k).rom) for k in range(1, 8)]
    errors = modal_error(full, models)
    assert (np.diff(errors) < 0).all()
    assert errors[2] <= 1.001 * min(modal_error(full, irka.irka_models(*full, 3)))


@pytest.mark.parametrize("seed", range(3))
def test_the_model_is_its_own_projection_in_any_units(seed):
    A, B, C = matrices(seed, 8)
    units = 10 ** np.random.default_rng(seed).uniform(-4, 4, (8, 1))
    result = ltv.reduce(endless(1e3 * units * A / units.T, units * B, C / units.T), 3)
    assert result.relative_error == approx(
        ltv.reduce(endless(A, B, C), 3).relative_error, 1e-4
    )
    V, W = np.asarray(result.V(0.0)) / units, np.asarray(result.W(0.0)) * units
    poles = (np.poly(x) for x in (W.T @ A @ V, result.rom.A(0.0) / 1e3))
    assert next(poles) == approx(next(poles), 2e-2)


def test_an_initial_model_chooses_the_optimum():
    system = endless(*scipy.signal.tf2ss([10000, 5000], [1, 5000, 25])[:3])
    result = ltv.reduce(system, initial=endless(-0.01, 1.0, 1.0))
    assert result.relative_error == approx(0.9949, 1e-3)
    for bad, cause in (
        (endless(1.0, 1, 1), "stable"),
        (endless(np.cos, 1, 1), "constant"),
    ):
        with pytest.raises(ValueError, match=cause):
            ltv.reduce(system, initial=bad)


@pytest.mark.parametrize("turn", [1, np.exp(0.7j)])
def test_a_discrete_system_gets_the_best_pole(turn):
    """A pole `a` keeps `(1 − a²) (Σ c / (1 − a λ))²` of the squared norm."""
    poles, residues = np.array([0.9999, -0.5, 0.3]), np.array([0.01, 1, 0.2])
    kept = max(
        (1 - a**2) * (residues / (1 - a * poles)).sum() ** 2
        for a in np.linspace(-1, 1, 20_001)
    )
    whole = residues @ (1 / (1 - np.outer(poles, poles))) @ residues
    system = ltv.DiscreteSystem(
        ltv.Diagonal(turn * poles), np.ones(3), residues, steps=4, periodic=True
    )
    result = ltv.reduce(system, 1)
    assert result.error == approx((whole - kept) ** 0.5, 1e-4)
    assert ltv.reduce(system, initial=result.rom).error <= result.error * (1 + 1e-12)


def test_states_to_spare_decay_too():
    result = ltv.reduce(endless(-np.eye(3), np.ones(3), np.ones(3)), 2)
    assert result.relative_error < 1e-12
    assert abs(ltv.floquet_multipliers(result.rom)[0]) < 1
