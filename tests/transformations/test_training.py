"""What a training loop does to systems and reduced models."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import ltvjax as ltv
from tests.helpers import approx, matrices, random_system

A, B, C = matrices(0, n=3, m=1, p=1)
GRID = np.linspace(0, 1, 17)


def family(theta):
    return ltv.LTVSystem(lambda t: A * (1 + theta * t), B, C, t0=0, t1=1)


def test_an_optimiser_changes_only_the_values_of_a_reduced_model(tmp_path):
    system = ltv.examples.example1()
    first = rom = ltv.reduce(system, 1).rom
    optimiser = optax.chain(optax.add_decayed_weights(0.1), optax.adamw(1e-3))
    memory = optimiser.init(eqx.filter(rom, eqx.is_array))
    gradient = eqx.filter_jit(eqx.filter_grad(lambda rom: ltv.h2_error(system, rom)))
    for path in (tmp_path / "first.npz", tmp_path / "second.npz"):
        updates, memory = optimiser.update(
            gradient(rom), memory, eqx.filter(rom, eqx.is_array)
        )
        ltv.save(path, eqx.apply_updates(rom, updates))
        rom = ltv.load(path)
        np.testing.assert_array_equal(rom.A.ts, first.A.ts)
    assert not np.allclose(rom.A.values, first.A.values, rtol=1e-4)


def test_a_table_whose_knots_have_moved_is_not_saved(tmp_path):
    system = ltv.LTVSystem(ltv.Sampled([0, 0.5, 1], [-1, -2, -1]), 1, 1, t0=0, t1=1)
    for change, cause in [(0.9, "outside the table"), (np.array([1, 3, 1]), "sorted")]:
        moved = eqx.tree_at(lambda x: x.A.ts, system, system.A.ts * change)
        with pytest.raises(ValueError, match=cause):
            ltv.save(tmp_path / "m.npz", moved)
    with pytest.raises(ValueError, match="NaN"):
        ltv.save(tmp_path / "m.npz", jax.tree.map(lambda x: x * np.nan, system))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("xp", [jnp, np], ids=["traced", "called"])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_systems_with_callables_and_their_results_can_be_copied(xp, clone):
    system = ltv.LTVSystem(lambda t: A * xp.cos(t), B, C, t0=0, t1=1)
    result = ltv.reduce(system, 1)
    assert ltv.h2_norm(clone(system)) == ltv.h2_norm(system)
    assert str(clone(result)) == str(result)


def test_a_function_whose_variables_have_changed_is_not_pickled():
    rate = -1.0
    system = ltv.LTVSystem(lambda t: rate * t, 1, 1, t0=0, t1=1)
    rate = -2.0
    with pytest.raises(pickle.PicklingError, match="since changed"):
        pickle.dumps(system)


def test_strict_rank_promotion():
    def figures(theta):
        system = ltv.LTVSystem(
            lambda t: jnp.asarray(A) * (1 + theta * t), B, C, t0=0, t1=1
        )
        rom = ltv.reduce(system, 2, ts=GRID, stiffness=20.0, throw=False).rom
        return ltv.simulate(rom, jnp.ones(1), GRID).sum() + rom.A(0.3).sum()

    def results():
        return jax.jit(jax.grad(figures))(0.5), ltv.reduce(ltv.examples.heat(9), 2).V(
            0.3
        )

    with jax.numpy_rank_promotion("raise"):
        strict = results()
    lenient = results()
    assert lenient[0] != 0 and eqx.tree_equal(strict, lenient, rtol=1e-9)


def test_descent_has_a_gradient_for_its_error_but_not_for_its_model():
    def result(theta, method):
        system = ltv.DiscreteSystem(A / 4 - theta * np.eye(3), B, C, steps=6)
        return ltv.reduce(system, 1, method=method)

    descent = ltv.GradientDescent(max_steps=60)
    with pytest.raises(TypeError, match="GradientDescent finds has no derivative"):
        jax.jit(jax.grad(lambda theta: result(theta, descent).rom.A(2).sum())).trace(
            0.1
        )
    slope = jax.jit(jax.grad(lambda theta: result(theta, descent).error))(0.1)
    above, below = (result(theta, ltv.TSIA()).error for theta in (0.101, 0.099))
    assert slope == approx((above - below) / 0.002, rel=0.05)


def test_constant_descent_has_no_gradient_for_an_error_that_it_does_not_minimise():
    def error(theta):
        system = ltv.LTVSystem(theta * A, B, C, t0=0, t1=1)
        return ltv.reduce(system, 1, method=ltv.GradientDescent(constant=True)).error

    with pytest.raises(TypeError, match="GradientDescent finds has no derivative"):
        jax.jit(jax.grad(error)).trace(1.0)


def test_levenberg_marquardt_finds_a_parameter():
    wanted = ltv.simulate(family(0.7), np.ones(1), GRID)
    tolerances = dict(rtol=1e-8, atol=1e-8)
    fitted = optimistix.least_squares(
        lambda theta, _: ltv.simulate(family(theta), np.ones(1), GRID) - wanted,
        optimistix.LevenbergMarquardt(**tolerances),
        jnp.array(0.1),
    )
    assert fitted.value == approx(0.7, rel=1e-5)


def test_newton_finds_a_parameter():
    tolerances = dict(rtol=1e-8, atol=1e-8)
    slope = jax.grad(lambda theta: ltv.h2_error(family(0.7), family(theta)) ** 2)
    solved = optimistix.root_find(
        lambda theta, _: slope(theta), optimistix.Newton(**tolerances), jnp.array(0.5)
    )
    assert solved.value == approx(0.7, rel=1e-5)


def test_a_reduction_and_a_simulation_can_be_exported():
    def error(theta):
        return ltv.reduce(family(theta), 1, ts=GRID, stiffness=20.0).error

    rom = ltv.reduce(random_system(0), 2).rom

    def response(u):
        return ltv.simulate(rom, u, [1.0, 3.0])

    for function, good in (error, jnp.array(0.3)), (response, jnp.ones(2)):
        packed = jax.export.export(jax.jit(function))(good).serialize()
        call = jax.export.deserialize(packed).call
        np.testing.assert_allclose(call(good), function(good), rtol=1e-6)
        # It can't raise, so a failure must not look like a result.
        assert np.isnan(call(good * np.nan)).all()


def test_systems_and_results_show_briefly():
    result = ltv.reduce(ltv.examples.chain(), 2)
    assert (
        repr(result.rom)
        == "LTVSystem(2 states, 2 inputs, 2 outputs, time-varying on [0, 10])"
    )
    assert "no model of order 2 can be more than 11 % better" in repr(result)
    assert result._repr_html_().count("<tr>") == len(repr(result).splitlines()) == 9


def test_a_checkpoint_restores_a_trained_model_or_is_refused(tmp_path):
    system, path = family(1.0), tmp_path / "model.eqx"
    first, other = (
        ltv.reduce(system, 1, ts=ts, throw=False).rom for ts in (GRID, GRID**1.1)
    )
    optimiser = optax.chain(
        optax.adaptive_grad_clip(9.0), optax.add_decayed_weights(0.1), optax.sm3(1e-3)
    )
    gradient = jax.grad(lambda rom: rom.A(0.3).sum())(first)
    trained = optax.apply_updates(
        first, optimiser.update(gradient, optimiser.init(first), first)[0]
    )
    eqx.tree_serialise_leaves(path, trained)
    ltv.save(tmp_path / "first.npz", first)
    for template in first, ltv.load(tmp_path / "first.npz"):
        assert (
            eqx.tree_deserialise_leaves(path, template).A(0.3)
            == trained.A(0.3)
            != first.A(0.3)
        )
    with pytest.raises(RuntimeError, match="other_knots"):
        eqx.tree_deserialise_leaves(path, other)


def test_a_traced_reduction_warns_of_a_grid_that_misses_the_ringing():
    def norm(rate):
        A = jnp.array([[-0.5, rate], [-rate, -0.5]])
        system = ltv.LTVSystem(lambda t: A * (1 + t / 10), [0, 1], [1, 0], t0=0, t1=1)
        return ltv.reduce(system, 1, ts=GRID, method=ltv.BalancedTruncation()).norm

    with pytest.warns(ltv.AccuracyWarning):
        jax.block_until_ready(jax.jit(norm)(1500.0))
