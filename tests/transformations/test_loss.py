"""`H2Loss`, against quadratures, dense impulse responses and `h2_error`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import quad

import ltvjax as ltv
from tests.helpers import approx, matrices, random_system, stacks, stepped

TS = np.linspace(0, 1, 13)


def lag(A=-1.0, B=1.0, D=None):
    return ltv.LTVSystem(A, B, 1.0, D, t0=0, t1=1)


def between_lags(a, b, order=0):
    """The squared distance of two lags, or its derivative of some order in `b`."""

    def integrand(s):
        own = (2 * s) ** order * np.exp(2 * b * s) - 2 * s**order * np.exp((a + b) * s)
        return (1 - s) * (own + (order == 0) * np.exp(2 * a * s))

    return quad(integrand, 0, 1, points=[1e-4, 1e-3, 1e-2], epsabs=0)[0]


@pytest.mark.parametrize("a, b", [(-1.0, -2.0), (-3000.0, -2000.0)])
def test_value_and_two_derivatives_between_lags(a, b):
    loss = ltv.H2Loss(lag(a), lag(b), rtol=1e-6)

    @jax.jit
    def all_three(b):
        first = jax.value_and_grad(lambda b: loss(lag(b)) ** 2)
        (value, slope), (_, curvature) = jax.jvp(first, (b,), (1.0,))
        return jnp.stack([value, slope, curvature])

    assert all_three(b) == approx([between_lags(a, b, k) for k in range(3)], 1e-4)
    assert loss.norm == approx(ltv.h2_norm(lag(a)), 1e-5)


def test_mass_matrix_ends_and_jumps_agree_with_h2_error():
    def model(seed, n):
        A, B, C = matrices(seed, n)
        return ltv.LTVSystem(
            lambda t: A * jnp.where(t < 1.3, 1.0, 1.5),
            ltv.Sampled([0.5, 2.0, 3.0], [B, -B, 2 * B], "linear"),
            C,
            E=lambda t: (2 + jnp.sin(t)) * jnp.eye(n),
            t0=0.5,
            t1=3.0,
            initial_states=B[:, :1],
            final_outputs=C[:2],
        )

    full, rom = model(0, 6), model(1, 2)
    assert ltv.H2Loss(full, rom)(rom) == approx(ltv.h2_error(full, rom), 1e-4)


def test_training_a_reduced_models_tables_lowers_the_true_error():
    full = random_system(0)
    rom = ltv.reduce(full, 2, method=ltv.BalancedTruncation()).rom
    loss, optimiser = ltv.H2Loss(full, rom), optax.adam(1e-4)

    @jax.jit
    def step(loss, rom, memory):
        updates, memory = optimiser.update(jax.grad(loss)(rom), memory)
        return optax.apply_updates(rom, updates), memory

    first, memory = loss(rom), optimiser.init(rom)
    for _ in range(20):
        rom, memory = step(loss, rom, memory)
    assert loss(rom) < first
    assert loss(rom) == approx(ltv.h2_error(full, rom), 1e-3)


@pytest.mark.parametrize("complex_", [False, True])
def test_discrete_value_and_gradient(complex_):
    full, rom = (stepped(*stacks(k, n, complex_=complex_)) for k, n in [(0, 5), (1, 2)])
    loss = ltv.H2Loss(full, rom)
    ours = jax.jit(jax.value_and_grad(loss))(rom)
    theirs = jax.jit(jax.value_and_grad(lambda x: ltv.h2_error(full, x)))(rom)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("horizon", [dict(t0=0, t1=2), dict(steps=9, dt=0.2)])
def test_a_plants_loss_pools_its_schedules(horizon):
    def plant(seed, n, **more):
        A, B, C = matrices(seed, n)
        return ltv.LPVSystem([A / 3, A.T / 9], [B, B / 2], [C], **horizon, **more)

    full, rom = plant(0, 5), plant(1, 2, E=[[2.0, 0.3], [0, 1]])
    schedules = [jnp.sin, [0.3], lambda t: jnp.where(t < 0.7, 1.0, -1.0)]
    loss = ltv.H2Loss(full, rom, schedules=schedules)
    errors = [ltv.h2_error(full.along(p), rom.along(p)) for p in schedules]
    assert loss(rom) == approx(np.linalg.norm(errors), 1e-4)
    norms = [ltv.h2_norm(full.along(p)) for p in schedules]
    assert loss.norm == approx(np.linalg.norm(norms), 1e-4)


def test_a_large_sparse_system_is_kept_small():
    full = ltv.examples.heat(2000)
    rom = ltv.reduce(ltv.examples.heat(30), 3, method=ltv.BalancedTruncation()).rom
    loss = ltv.H2Loss(full, rom)
    assert loss(rom) == approx(ltv.h2_error(full, rom), 2e-4)
    assert max(max(x.shape[-2:], default=0) for x in jax.tree.leaves(loss)) < 1000


def test_a_traced_full_model_gets_its_gradient():
    def J(a):
        return ltv.H2Loss(lag(a), lag(-2.0), ts=TS, stiffness=5)(lag(-2.0)) ** 2

    expected = between_lags(-2.0, -1.0, 1)
    assert jax.jit(jax.grad(J))(-1.0) == approx(expected, 1e-5)
    assert jax.jit(J)(-1e4) == np.inf
    with pytest.raises(ValueError, match="pass the nodes as ts"):
        jax.jit(lambda a: ltv.H2Loss(lag(a), lag()).norm)(-1.0)


def test_losses_stack_and_only_the_bad_member_is_infinite():
    rates = np.array([-1.0, -3.0, -0.5, -2.0])
    losses = [ltv.H2Loss(lag(a), lag(), ts=TS, stiffness=5) for a in rates]
    stack = jax.tree.map(lambda *each: jnp.stack(each), *losses)
    tried = jnp.array([-2.0, -500.0, 1e200, np.nan])

    found = jax.vmap(lambda loss, b: loss(lag(b)) ** 2)(stack, tried)
    assert found == approx([between_lags(-1.0, -2.0), np.inf, np.inf, np.inf], 1e-5)


def test_a_failed_member_leaves_a_shared_gradient_finite():
    loss = ltv.H2Loss(lag(), lag(-2.0))

    def total(shift):
        each = jax.vmap(lambda b: loss(lag(b + shift)))(jnp.array([-2.0, 1e200]))
        return jnp.where(jnp.isfinite(each), each, 0).sum()

    expected = between_lags(-1.0, -2.0, 1) / (2 * between_lags(-1.0, -2.0) ** 0.5)
    assert jax.jit(jax.grad(total))(0.0) == approx(expected, 1e-4)


@pytest.mark.parametrize(
    "rom",
    [
        lambda: lag(B=lambda t: jnp.sin(900 * t)),
        lambda: lag(B=lambda t: jnp.where(t < 0.4037, 1.0, 2.0)),
        lambda: lag(B=lambda t: 1 + jnp.sin(64 * np.pi * t) / 2),
        lambda: lag(D=0.5),
        lambda: ltv.LTVSystem([[0, 300], [-300, 0]], [1, 0], [1, 0], t0=0, t1=1),
    ],
)
def test_what_the_grid_cannot_measure_is_infinite(rom):
    assert ltv.H2Loss(lag(), lag(-2.0))(rom()) == np.inf


def test_a_moving_jump_is_refused_and_a_fixed_one_is_not():
    def rom(s, height):
        return lag(B=lambda t: jnp.where(t < s, 1.0, height))

    loss = ltv.H2Loss(lag(), rom(0.4, 2.0))
    with pytest.raises(TypeError, match="can't follow it"):
        jax.grad(lambda s: loss(rom(s, 2.0)))(0.4)
    expected = quad(lambda t: (1 - np.exp(2 * t - 2)) / 2, 0.4, 1)[0] ** 0.5
    assert jax.grad(lambda x: loss(rom(0.4, x)))(2.0) == approx(expected, 1e-4)


def test_float32_keeps_the_digits_of_a_small_error():
    A, B, C = matrices(0)
    with jax.enable_x64(False):
        full, rom = (ltv.LTVSystem(A, B, k * C, t0=0, t1=2) for k in (1, 1 + 1e-4))
        loss = ltv.H2Loss(full, rom)
        assert loss(rom).dtype == np.float32
        assert loss(rom) / loss.norm == approx(1e-4, 0.05)


def test_a_step_is_products_alone_and_lowers_for_cuda():
    full = random_system(0)
    rom = ltv.reduce(full, 2, method=ltv.BalancedTruncation()).rom
    step = jax.jit(lambda loss, rom: jax.value_and_grad(loss)(rom))
    traced = step.trace(ltv.H2Loss(full, rom), rom)
    assert " while[" not in str(traced.jaxpr)
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "call, kind, words",
    [
        (lambda: ltv.H2Loss(lag(), lag(D=1.0)), ValueError, "feedthrough"),
        (lambda: ltv.H2Loss(lag(), lag(), rtol=0), ValueError, "rtol"),
        (lambda: ltv.H2Loss(lag(), lag(), schedules=[[1]]), TypeError, "LPVSystem"),
        (lambda: ltv.H2Loss(lag(), lag())(random_system(0)), ValueError, "horizons"),
        (lambda: ltv.H2Loss(lag(900.0), lag()), ValueError, "overflows"),
    ],
)
def test_bad_input_is_named(call, kind, words):
    with pytest.raises(kind, match=words):
        call()


def test_a_coarse_given_grid_warns():
    with pytest.warns(ltv.AccuracyWarning, match="finer"):
        ltv.H2Loss(lag(B=lambda t: jnp.sin(90 * t)), lag(), ts=np.linspace(0, 1, 5))


def test_a_module_is_trained_through_its_fields():
    net = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    loss = ltv.H2Loss(lag(), lag(net))
    ours = eqx.filter_jit(eqx.filter_grad(lambda net: loss(lag(net))))(net)
    theirs = eqx.filter_grad(lambda net: ltv.h2_error(lag(), lag(net)))(net)
    assert ours.layers[0].weight.ravel() == approx(
        theirs.layers[0].weight.ravel(), 1e-3
    )


def test_without_throw_a_failure_is_infinite_for_its_own_member():
    def norm(a):
        return ltv.h2_norm(lag(lambda t: a + 0 * t), throw=False)

    assert norm(900.0) == np.inf
    assert jax.value_and_grad(norm)(900.0) == (np.inf, 0)
    assert ltv.h2_error(lag(), lag(D=1.0), throw=False) == np.inf
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(norm)))(jnp.array([-1.0, 900]))
    assert values == approx([ltv.h2_norm(lag()), np.inf], 1e-5)
    assert slopes == approx([jax.grad(lambda a: ltv.h2_norm(lag(a)))(-1.0), 0], 1e-4)


def test_a_plant_descends_where_float64_is_switched_on_for_a_block():
    A, B, C = matrices(0)
    with jax.enable_x64(False), jax.enable_x64(True):
        plant = ltv.LPVSystem([A, A.T / 5], [B], [C], steps=5)
        first = ltv.reduce(plant, 1, schedules=[[1.0]], method=ltv.BalancedTruncation())
        assert ltv.reduce(plant, 1, schedules=[[1.0]]).error < first.error


@pytest.mark.parametrize(
    "B",
    [
        ltv.Sampled(
            np.linspace(0, 1, 401), 1 + 3.0 * (np.arange(401) == 106), "linear"
        ),
        lambda t: 1 + jnp.where(jnp.abs(t - 0.265) < 1e-4, 30.0, 0.0),
        lambda t: 1 + 30 * jnp.exp(-(((t - 0.265) / 3e-4) ** 2)),
    ],
    ids=["table", "gate", "bell"],
)
def test_a_pulse_between_the_samples_is_not_measured_as_none(B):
    assert ltv.H2Loss(lag(), lag(-0.5))(lag(B=B)) == np.inf


def test_a_finite_loss_is_right_all_the_way_to_the_optimum():
    """The best lag leaves a weak, fast mode, which the first model's error hides."""
    full = ltv.LTVSystem(np.diag([-1.0, -30]), [1, 1], [1, 1e-3], t0=0, t1=1)
    loss, rates = ltv.H2Loss(full, lag(-0.5)), -1 - np.geomspace(1e-5, 30, 16)
    found = np.array([loss(lag(jnp.asarray(a))) for a in rates])
    true = np.array([ltv.h2_error(full, lag(a)) for a in rates])
    assert np.isfinite(found[true > 1e-3][:-2]).all()
    assert found[np.isfinite(found)] == approx(true[np.isfinite(found)], 1e-3)
    assert ltv.H2Loss(full, lag(rates[0]))(lag(rates[0])) == approx(true[0], 1e-4)


def test_a_short_period_keeps_its_digits_in_float32():
    """The square is half that of the distance between two constant lags."""
    a, b = 0.01, 0.0101

    def model(rate):
        return ltv.LTVSystem(
            -rate, lambda t: jnp.sin(100 * np.pi * t), 1.0, t0=0, t1=0.02, periodic=True
        )

    with jax.enable_x64(False):
        found = float(ltv.H2Loss(model(a), model(2 * a))(model(b)))
    assert found == approx((1 / (4 * a) + 1 / (4 * b) - 1 / (a + b)) ** 0.5, 1e-3)


@pytest.mark.parametrize("a", [0.9990012, 0.99905])
def test_a_slow_discrete_mode_keeps_its_digits_in_float32(a):
    a, b = float(np.float32(a)), float(np.float32(0.999))

    def model(pole):
        return ltv.DiscreteSystem(pole, 1.0, 1.0, steps=4, periodic=True)

    with jax.enable_x64(False):
        found = float(ltv.H2Loss(model(b), model(0.5))(model(a)))
    assert found == approx(
        (1 / (1 - a * a) + 1 / (1 - b * b) - 2 / (1 - a * b)) ** 0.5, 1e-3
    )


def test_a_pulse_of_a_traced_full_model_is_not_stepped_over():
    def error(a):
        full = lag(a, lambda t: jnp.where(jnp.abs(t - 0.353) < 2e-3, 11.0, 1.0))
        return ltv.H2Loss(full, lag(-2.0), ts=TS, stiffness=5)(lag(-2.0))

    assert jax.jit(error)(-1.0) == np.inf


def test_a_model_may_come_to_jump_where_the_plant_does():
    def plant(a, b):
        return ltv.LPVSystem([a, b], [1.0], [1.0], t0=0, t1=2)

    full, rom, p = (
        plant(-1.0, 0.3),
        plant(-2.0, 0.5),
        lambda t: jnp.where(t > 0.77, 1.0, -1.0),
    )
    loss = ltv.H2Loss(full, plant(-2.0, 0.0), schedules=[p])
    assert loss(rom) == approx(ltv.h2_error(full.along(p), rom.along(p)), 1e-3)
