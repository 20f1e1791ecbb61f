"""First derivatives by Theorem 1, against closed forms and differences of values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv
from benchmarks.programs import compilations
from tests.helpers import approx, matrices

KNOTS = np.linspace(0, 2, 21)
# Compiled as users compile, whatever flags the other tests run under.
optimised = functools.partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 3}
)


def differences(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    return np.array([function(point + x) - function(point - x) for x in shifts]) / (
        2 * step
    )


def everything(p, seed, n):
    """A dial on each of A, B, C, E, the two ends, and the time of a jump."""
    A, B, C = matrices(seed, n)
    swing, X0, F = matrices(seed + 1, n, 1, 1, shift=0)
    table = C * (1 + p[2] * np.cos(3 * KNOTS))[:, None, None]
    return ltv.LTVSystem(
        lambda t: A + p[0] * jnp.sin(2 * t) * swing + jnp.where(t < p[6], 0, swing.T),
        lambda t: B * (1 + p[1] * t) * jnp.where(t < p[6], 1, 0.5),
        ltv.Sampled(KNOTS, table),
        E=lambda t: np.eye(n) + p[3] * jnp.cos(t) * swing / 4,
        initial_states=p[4] * X0,
        final_outputs=p[5] * F,
        t0=0,
        t1=2,
    )


def error_of_both(p):
    return ltv.h2_error(everything(p[7:], 2, 2), everything(p[:7], 0, 4))


@pytest.fixture(scope="module")
def both():
    point = np.array([0.5, 0.3, 0.4, 0.6, 0.7, 0.8, 0.73] * 2) + np.repeat([0, 0.4], 7)
    ways = np.random.default_rng(0).standard_normal((3, len(point)))
    return (
        point,
        ways,
        differences(lambda x: error_of_both(point + x @ ways), np.zeros(3), 3e-5),
    )


@pytest.mark.parametrize(
    "how",
    [jax.grad, jax.jacfwd, lambda f: optimised(jax.grad(f))],
    ids=["grad", "jacfwd", "jit"],
)
def test_every_part_of_both_systems(both, how):
    point, ways, wanted = both
    found = how(error_of_both)(point)
    assert (found != 0).all()
    np.testing.assert_allclose(ways @ found, wanted, atol=1e-6 * abs(wanted).max())


def test_later_plain_gradients_compile_nothing(both):
    jax.grad(error_of_both)(both[0])
    with compilations() as seen:
        jax.grad(error_of_both)(both[0] + 0.01)
    assert not seen


def lags(rates, weights):
    return ltv.LTVSystem(
        lambda t: -jnp.diag(rates) + 0 * t, np.ones(len(weights)), weights, t0=0, t1=1
    )


def doubly(rate):
    return (1 + jnp.expm1(-rate) / rate) / rate


@pytest.mark.parametrize("how", [lambda f: f, optimised], ids=["plain", "jit"])
def test_a_small_error_keeps_its_digits(how):
    """The model lacks a lag that is a millionth of the whole."""
    full = lags(np.array([1.0, 5.0]), np.array([1.0, 1e-6]))

    def error(gain):
        return ltv.h2_error(full, lags(np.ones(1), gain * np.ones(1)))

    value, slope = how(jax.value_and_grad(error))(1.0)
    assert value == approx(1e-6 * doubly(10.0) ** 0.5)
    assert slope == approx(-doubly(6.0) / doubly(10.0) ** 0.5)


@pytest.mark.parametrize("how", [lambda f: f, optimised], ids=["plain", "jit"])
def test_stiffness_is_found_at_run_time(how):
    def found(rate):
        return ltv.h2_norm(lags(rate * np.ones(1), np.ones(1))) ** 2

    slope = how(jax.grad(found))
    for rate in 1.0, 1e3, 1e6:
        assert slope(rate) == approx(2 * jax.grad(doubly)(2 * rate))


def test_plain_second_derivatives():
    found = jax.hessian(lambda a: ltv.h2_norm(lags(a * np.ones(1), np.ones(1))) ** 2)
    assert found(1.5) == approx(4 * jax.hessian(doubly)(3.0), rel=1e-5)


def rod(p, n):
    """With a mass matrix, both ends, and ports that move."""
    x = np.arange(1, n + 1) / (n + 1)
    second = scipy.sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)
    )
    uneven = scipy.sparse.diags_array(x)

    def bell(centre):
        return jnp.exp(-(((x - centre) / 0.15) ** 2))

    return ltv.LTVSystem(
        ltv.Affine([second * n**2], lambda t: 0.1 * p[0] * (1 + 0.5 * jnp.sin(6 * t))),
        lambda t: bell(0.2 + p[1] * t),
        lambda t: bell(0.7 - p[2] * t) / n,
        E=ltv.Affine([scipy.sparse.eye_array(n), uneven], jnp.stack([1.0, p[3]])),
        initial_states=p[4] * bell(0.5),
        final_outputs=p[5] * bell(0.4) / n,
        t0=0,
        t1=1,
    )


def test_a_large_sparse_system():
    point, way = np.array([1.0, 0.5, 0.3, 0.5, 1, 1]), np.cos(np.arange(6))
    norm = lambda p: ltv.h2_norm(rod(p, 600))  # noqa: E731
    wanted = (norm(point + 1e-3 * way) - norm(point - 1e-3 * way)) / 2e-3
    assert jax.grad(norm)(point) @ way == approx(wanted, rel=1e-3)


def test_a_traced_loop_reads_a_large_system_once():
    full, lag = ltv.examples.heat(600), lambda a: lags(a * np.ones(1), 0.3 * np.ones(1))
    error = lambda a: ltv.h2_error(full, lag(a))  # noqa: E731
    wanted = (error(2.01) - error(1.99)) / 0.02
    assert optimised(jax.grad(error))(2.0) == approx(wanted, rel=1e-4)


def heated(p):
    heat = ltv.examples.heat(12)
    return ltv.LTVSystem(
        lambda t: p[0] * heat.A(t), lambda t: heat.B(t) ** p[1], heat.C, t0=0, t1=1
    )


@pytest.mark.parametrize(("order", "size"), [(1, 0.3), (3, 3e-3)])
def test_the_least_error_needs_no_grid(order, size):
    def figures(p):
        result = ltv.reduce(heated(p), order)
        return jnp.stack([result.error, result.norm, result.relative_error])

    point = np.ones(2)
    assert figures(point)[2] < size
    wanted = differences(figures, point, 1e-3).T
    for found, row in zip(jax.jacrev(figures)(point), wanted, strict=True):
        np.testing.assert_allclose(found, row, atol=1e-2 * abs(row).max())


def test_the_model_itself_asks_for_a_grid():
    def corner(p):
        return ltv.reduce(heated(p), 1).rom.A.values[0, 0, 0]

    with pytest.raises(TypeError, match="needs a fixed grid"):
        jax.grad(corner)(np.ones(2))


def test_no_tracer_leaks():
    with jax.checking_leaks():
        found = jax.jit(ltv.h2_norm)(lags(np.ones(1), np.ones(1)))
    assert found == approx(doubly(2.0) ** 0.5)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_functions_that_differ_only_in_their_own_rule(kind):
    def slope(factor):
        if kind == "jvp":
            same = jax.custom_jvp(lambda s: s)
            same.defjvp(lambda x, change: (x[0], factor * change[0]))
        else:
            same = jax.custom_vjp(lambda s: s)
            same.defvjp(lambda s: (s, None), lambda _, pull: (factor * pull,))
        lag = lambda s: ltv.LTVSystem(-1.0, lambda t: same(s) + 0 * t, 1.0, t0=0, t1=1)  # noqa: E731
        return jax.grad(lambda s: ltv.h2_norm(lag(s)))(1.0)

    assert [slope(1.0), slope(7.0)] == approx(np.array([1, 7]) * doubly(2.0) ** 0.5)


@pytest.mark.parametrize("how", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_in_single_precision(how):
    with jax.enable_x64(False):
        full = lags(np.array([1.0, 5.0]), np.ones(2))
        slope = jax.grad(
            lambda gain: ltv.h2_error(full, lags(np.ones(1), gain * np.ones(1)))
        )
        found = how(slope)(1.0)
    assert found.dtype == np.float32
    assert found == approx(-doubly(6.0) / doubly(10.0) ** 0.5, rel=1e-4)
