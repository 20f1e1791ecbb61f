"""Selective layers, judged by their impulse responses written out in NumPy."""

import itertools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ltvjax as ltv
from benchmarks.reference import layer_error, layer_responses
from tests.helpers import approx

RANDOM = np.random.default_rng(0)
RATES = -np.arange(1.0, 6) * RANDOM.uniform(0.8, 1.2, (3, 5))
MAPS = RANDOM.standard_normal((2, 5, 2))
MIXING = RANDOM.standard_normal((2, 5, 5)) * 0.5 ** np.arange(5)[:, None]
LAYER, SMALL = ltv.SelectiveLayer(RATES), ltv.SelectiveLayer(RATES[:, :2], *MAPS)
QUICK = ltv.GradientDescent(max_steps=100)
close = np.testing.assert_allclose


def sequence(steps):
    B, C = RANDOM.standard_normal((2, steps, 5)) @ MIXING
    return RANDOM.uniform(0.01, 0.4, (steps, 3)), B, C


FITTED, UNSEEN = [sequence(k) for k in (12, 7, 12, 1)], [sequence(k) for k in (12, 9)]
SHARED = ltv.SelectiveLayer(RATES[:, 0])


@pytest.mark.parametrize("layer", [LAYER, SMALL, SHARED])
def test_outputs_channels_and_norm(layer):
    (delta, B, C), u = FITTED[0], np.sin(np.arange(36.0)).reshape(12, 3)
    h = layer_responses(layer, delta, B, C)
    close(layer(delta, u, B, C), right := np.einsum("ckj,jc->kc", h, u))
    channels = layer.along((delta, B, C))
    late = jax.vmap(ltv.simulate)(channels, np.r_[u, 0 * u[:1]].T)
    close(late[:, 1:, 0].T, right)
    close(jax.vmap(ltv.h2_norm)(channels), np.linalg.norm(h, axis=(1, 2)))
    assert ltv.h2_norm(layer, schedules=FITTED[:1]) == approx(np.linalg.norm(h))


def relative(small, sequences=FITTED):
    error = ltv.h2_error(LAYER, small, schedules=sequences)
    return error / ltv.h2_norm(LAYER, schedules=sequences)


@pytest.mark.parametrize("precise", [True, False])
def test_the_error_and_its_slope_under_jit(precise):
    def moved(h):
        return jax.tree.map(lambda x: np.asarray(x) + h * np.cos(x), SMALL)

    right = [layer_error(LAYER, moved(h), FITTED) for h in (0, 1e-6, -1e-6)]
    with jax.enable_x64(precise):
        small = ltv.SelectiveLayer(RATES[:, :2], *MAPS)
        sequences = jax.tree.map(jnp.asarray, FITTED)
        value, slopes = jax.jit(jax.value_and_grad(relative))(small, sequences)
        along = jax.tree.map(lambda g, x: np.sum(g * np.cos(x)), slopes, small)
    assert value == approx(right[0], 1e-10 if precise else 1e-5)
    assert sum(jax.tree.leaves(along)) == approx((right[1] - right[2]) / 2e-6, 1e-4)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-10])
def test_a_small_error_does_not_cancel(gap, form):
    near = ltv.SelectiveLayer(RATES * (1 + gap))
    long = [sequence(60)]
    right = layer_error(LAYER, near, long)
    assert jax.jit(lambda x: relative(x, long))(near) == approx(right, 1e-4)


@pytest.mark.parametrize("layer", [LAYER, SHARED])
def test_a_fitted_layer_beats_every_subset_and_reports_its_error(layer):
    result = ltv.reduce(layer, 2, schedules=FITTED, validation=UNSEEN)
    rom = result.rom
    assert (rom.order, rom.rates.shape) == (2, RATES[:, :2].shape[: layer.rates.ndim])
    assert result.relative_error == approx(layer_error(layer, rom, FITTED))
    assert result.validation_error == approx(layer_error(layer, rom, UNSEEN))
    close(result.schedule_errors, [layer_error(layer, rom, [x]) for x in FITTED])
    for kept in map(list, itertools.combinations(range(5), 2)):
        rates = RATES[:, kept] if layer is LAYER else layer.rates
        pruned = ltv.SelectiveLayer(rates, *[np.eye(5)[:, kept]] * 2)
        assert result.relative_error < 0.7 * layer_error(layer, pruned, FITTED)
    assert "unseen" in repr(result) and "bound" not in repr(result)


def test_a_layer_that_is_small_in_disguise():
    """Each of two states has been split into copies, in units far apart."""
    units = 10.0 ** np.array([-6, 0, 3, 6, 1])
    into, out = MAPS[0][:, [0, 0, 0, 1, 1]] * units, MAPS[1][:, [0, 0, 0, 1, 1]] / units
    layer = ltv.SelectiveLayer(RATES[:, [0, 0, 0, 3, 3]], into, out)
    result = ltv.reduce(layer, rtol=1e-5, schedules=FITTED)
    assert result.rom.order == 2 and layer_error(layer, result.rom, UNSEEN) < 1e-5


def test_all_the_states_and_none_that_matter():
    assert ltv.reduce(LAYER, 5, schedules=FITTED).relative_error < 1e-14
    silent = [(delta, 0 * B, C) for delta, B, C in FITTED]
    assert ltv.reduce(LAYER, 2, schedules=silent).error == 0


def test_weights_minibatches_and_an_optimiser():
    weights, options = np.array([1e-3, 1e-3, 5]), dict(schedules=FITTED, batch_size=2)
    plain = ltv.reduce(LAYER, 2, method=QUICK, **options)
    result = ltv.reduce(LAYER, 2, method=QUICK, input_weights=weights, **options)
    right = layer_error(LAYER, result.rom, FITTED, weights)
    assert result.relative_error == approx(right)
    assert right < layer_error(LAYER, plain.rom, FITTED, weights)
    method = ltv.GradientDescent(optax.adam(0.02), max_steps=50)
    even = ltv.reduce(LAYER, 2, method=method, output_weights="equal", **options)
    assert even.norm == approx(3**0.5) and even.error < even.history.error[0]


@pytest.mark.parametrize("layer", [LAYER, SMALL, SHARED])
def test_saving(tmp_path, layer):
    ltv.save(tmp_path / "layer.npz", layer)
    assert eqx.tree_equal(ltv.load(tmp_path / "layer.npz"), layer)
    with pytest.raises(ValueError, match="goes into .npz"):
        ltv.save(tmp_path / "layer.mat", layer)


def test_format_5_opens():
    layer = ltv.load(
        Path(__file__).parents[1] / "io" / "released" / "format_5_layer.npz"
    )
    assert eqx.tree_equal(
        layer, ltv.SelectiveLayer([[-1.0], [-2]], [[1.0], [2]], [[3.0], [4]])
    )


DELTA, B, C = FITTED[0]


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: ltv.SelectiveLayer(-RATES), "would grow"),
        (lambda: ltv.SelectiveLayer(RATES, MAPS[0]), "input_map has 2, rates has 5"),
        (lambda: ltv.SelectiveLayer(RATES[None]), "channels × states"),
        (lambda: LAYER(-DELTA, DELTA, B, C), "negative"),
        (lambda: LAYER(DELTA, DELTA[1:], B, C), "u has shape"),
        (lambda: LAYER.along((DELTA.T, B, C)), "Time is the first axis"),
        (lambda: SMALL.along((DELTA, B, C[:, :2])), r"must be \(12, 5\)"),
        (lambda: ltv.h2_norm(LAYER), "list of sequences"),
        (lambda: ltv.reduce(LAYER, 2, schedules=FITTED[0]), "three arrays"),
        (lambda: ltv.reduce(LAYER, 6, schedules=FITTED), "between 1 and 5"),
        (lambda: ltv.reduce(LAYER, 2, schedules=FITTED, batch_size=0), "batch_size"),
        (lambda: ltv.reduce(LAYER, 2, schedules=FITTED, ts=[0, 1]), "takes no ts"),
        (lambda: ltv.reduce(ltv.examples.example1(), 1, batch_size=2), "batch_size"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_rate_that_training_has_made_positive():
    with pytest.raises(Exception, match="would grow"):
        jax.jit(relative)(jax.tree.map(jnp.abs, SMALL)).block_until_ready()


def test_a_tiny_response_in_float32():
    tiny = [(delta, 1e-12 * B, 1e-12 * C) for delta, B, C in FITTED]
    with jax.enable_x64(False):
        layer, start = ltv.SelectiveLayer(RATES), ltv.BalancedTruncation()
        result = ltv.reduce(layer, 2, schedules=tiny, method=start)
        norm = ltv.h2_norm(layer, schedules=tiny)
    assert result.relative_error == approx(layer_error(LAYER, result.rom, FITTED), 1e-4)
    right = 1e-24 * ltv.h2_norm(LAYER, schedules=FITTED)
    assert [float(result.norm), float(norm)] == approx([right] * 2, 1e-5)


@pytest.mark.parametrize("B, C", [(1e-162, 1e150), (1e150, 1e-162)])
def test_a_diagonal_state_whose_squares_underflow(B, C):
    def system(B, C):
        return ltv.DiscreteSystem(
            ltv.Diagonal([0.9, 0.5]), [B, 1], [C, 1e-12], steps=40
        )

    assert ltv.h2_norm(system(B, C)) == approx(ltv.h2_norm(system(1, 1e-12)))


def test_a_rate_of_zero_can_move():
    layer = ltv.SelectiveLayer(RATES * [0, 0, 0, 0, 1])
    assert (ltv.reduce(layer, 1, schedules=FITTED, method=QUICK).rom.rates < 0).all()


def test_a_start_that_is_worse_than_none_warns():
    """The three states nearly cancel."""
    layer, ones = ltv.SelectiveLayer([[-1.0, -2, -3]]), np.ones((9, 3))
    sequences, start = (
        [(ones[:, :1] / 5, ones, ones * [1, -2, 1])],
        ltv.BalancedTruncation(),
    )
    with pytest.warns(ltv.AccuracyWarning, match="worse than none"):
        result = ltv.reduce(layer, 2, schedules=sequences, method=start)
    assert result.relative_error == approx(layer_error(layer, result.rom, sequences))
