"""Slopes in the times of switches, and in parameters that are zero.

The judge is SciPy's solve of the Lyapunov equation, restarted at every jump.
"""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import ltvjax as ltv
from benchmarks.programs import compilations
from ltvjax._reduction.sampled_problem import Sweeps
from tests.helpers import approx, matrices

where = jnp.where


def lag(B=1.0, A=-1.0, **more):
    return ltv.LTVSystem(A, B, 1.0, t0=0.0, t1=1.0, **more)


def stairs(edges, levels):
    """The lag's norm, for a B that takes these levels between these edges."""
    ends = np.r_[0, edges, 1]
    return (np.square(levels) @ np.diff(ends / 2 - np.exp(2 * ends - 2) / 4)) ** 0.5


def central(f, x, h=1e-6):
    return (f(x + h) - f(x - h)) / (2 * h)


def drawn(xp, seed, part, theta):
    """Each coefficient has a switch, a window and a ripple.

    `theta` holds two switching times, the window's height and the ripple's.
    """
    random, n = np.random.default_rng([seed, part]), 3 - part
    functions = []
    for fixed in matrices(10 * seed + part, n, 2, 2):
        step, window, ripple = 0.5 * random.standard_normal((3, *fixed.shape))
        which, turns = random.integers(2), random.uniform(20, 120)

        def function(t, terms=(fixed, step, window, ripple), k=which, w=turns):
            inside = (t > 0.55) & (t < 0.62)
            weights = 1, t < theta[k], theta[2] * inside, theta[3] * xp.sin(w * t)
            return sum(a * x for a, x in zip(weights, terms, strict=True))

        functions.append(function)
    return functions


def judged(seed, theta):
    full, rom = (drawn(np, seed, part, theta) for part in (0, 1))

    def slope(t, y, first, last):
        t = np.clip(t, first + 1e-13, last - 1e-13)
        (A, B, C), (Ar, Br, Cr) = ([f(t) for f in each] for each in (full, rom))
        A, B, C, P = block_diag(A, Ar), np.r_[B, Br], np.c_[C, -Cr], y[1:].reshape(5, 5)
        return np.append(np.sum(C @ P * C), A @ P + P @ A.T + B @ B.T)

    y, edges = np.zeros(26), np.unique([0, 0.55, 0.62, 1, *theta[:2]])
    for span in zip(edges[:-1], edges[1:], strict=True):
        y = solve_ivp(slope, span, y, "DOP853", args=span, rtol=1e-11, atol=1e-13).y[
            :, -1
        ]
    return y[0] ** 0.5


@pytest.mark.parametrize(
    "seed, theta",
    [(0, [0.3, 0.8, 0.0, 0.0]), (1, [0.4, 0.4, 0.5, 0.0]), (2, [0.55, 0.2, 0.7, 0.3])],
)
def test_plain_jitted_and_forward_slopes_agree_with_an_independent_solve(seed, theta):
    def error(theta):
        systems = (
            ltv.LTVSystem(*drawn(jnp, seed, k, theta), t0=0, t1=1) for k in (0, 1)
        )
        return ltv.h2_error(*systems)

    theta = np.array(theta)
    true = [
        central(lambda h, e=e: judged(seed, theta + h * e), 0, 1e-5) for e in np.eye(4)
    ]
    slack = 1e-4 * np.abs(true).max()
    np.testing.assert_allclose(jax.grad(error)(theta), true, atol=slack)
    forward = jax.jvp(error, (theta,), (np.arange(4.0),))[1]
    np.testing.assert_allclose(forward, np.arange(4) @ true, atol=6 * slack)
    np.testing.assert_allclose(jax.jit(jax.grad(error))(theta), true, atol=slack)


def pulses(s):
    return stairs(np.sort(np.r_[1:5, np.arange(5) + s]) / 5, [1, 0] * 5)


def one_step(s):
    return stairs([s], [1, 2])


def nearest(t, s):
    return jnp.array([1.0, 2.0])[jnp.argmin(jnp.abs(t - jnp.array([0.0, 2 * s])))]


def in_a_branch(t, s):
    return jax.lax.cond(t < 0.9, lambda: where(t < s, 1.0, 2.0), lambda: 2.0)


def in_a_loop(t, s):
    return jax.lax.scan(lambda x, k: (x + (t > s) * k, None), 1.0, jnp.ones(1))[0]


@pytest.mark.parametrize(
    "B, true",
    [
        (lambda t, s: where(5 * t % 1 < s, 1.0, 0.0), pulses),
        (
            lambda t, s: where(t < s, 1.0, 2.0) + where(t < s + 1e-4, 0.0, 3.0),
            lambda s: stairs([s, s + 1e-4], [1, 2, 5]),
        ),
        (jax.checkpoint(lambda t, s: where(t < s, 1.0, 2.0)), one_step),
        (lambda t, s: 1.5 + jnp.copysign(0.5, t - s), one_step),
        (nearest, one_step),
        (in_a_branch, one_step),
    ],
)
def test_each_way_to_write_a_switch(B, true):
    found = jax.grad(lambda s: ltv.h2_norm(lag(lambda t: B(t, s))))(0.43)
    assert found == approx(central(true, 0.43), 1e-5)


@pytest.mark.parametrize(
    "B", [in_a_loop, lambda t, s: jnp.arctan2(t - s, -1.0) + 1.0], ids=["loop", "angle"]
)
def test_a_switch_that_is_not_followed_is_refused(B):
    with pytest.raises(ValueError, match="can't be followed"):
        jax.grad(lambda s: ltv.h2_norm(lag(lambda t: B(t, s))))(0.43)


def test_the_refusal_survives_jit():
    slope = jax.jit(jax.grad(lambda s: ltv.h2_norm(lag(lambda t: in_a_loop(t, s)))))
    with pytest.raises(Exception, match="can't be followed"):
        jax.block_until_ready(slope(0.43))


@pytest.mark.parametrize("moving", [0, (0, 1)])
def test_a_simulation_refuses_a_moving_switch_on_another(moving):
    def output(s, other):
        system = lag(
            lambda t: where(t < s, 1.0, 2.0), lambda t: where(t < other, -1.0, -3)
        )
        return ltv.simulate(system, 1.0, [1.0]).sum()

    with pytest.raises(Exception, match="lies on another jump"):
        jax.block_until_ready(jax.grad(output, moving)(0.4, 0.4))


def test_a_mass_matrix_that_switches():
    def norm(s, grad):
        def mass(t):
            return where(t < s, 1.0, 2.0)

        parts = (
            dict(E=mass)
            if grad
            else dict(B=lambda t: 1 / mass(t), A=lambda t: -1 / mass(t))
        )
        return ltv.h2_norm(lag(**parts))

    true = central(lambda s: norm(s, False), 0.4, 1e-3)
    assert jax.grad(norm)(0.4, True) == approx(true, 1e-4)


def test_a_model_at_rest_feels_its_quick_output():
    """With `Br = 0` the solve sees nothing of `Cr`, on which the slope depends."""

    def error(b):
        rom = ltv.LTVSystem(-1.0, b, lambda t: 1 + jnp.sin(300 * t), t0=0, t1=1)
        return ltv.h2_error(lag(), rom)

    true = central(error, 0.0, 1e-2)
    assert jax.jit(jax.grad(error))(0.0) == approx(true, 1e-4)


def test_memory_is_linear_in_the_knots():
    def peak(knots):
        def norm(values):
            return ltv.h2_norm(
                lag(A=ltv.Sampled(np.linspace(0, 1, knots), values, "linear"))
            )

        tracemalloc.start()
        jax.grad(norm)(-jnp.linspace(1, 2, knots))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(4000)[0] < 16 * peak(500)[0]


def test_second_derivatives_of_a_coupled_system_that_varies():
    A, B, C = matrices(3, 3)

    def norm(x):
        varying = lambda t: A + x[0] * jnp.sin(3 * t) * A.T  # noqa: E731
        gated = lambda t: B * where(t < x[1] ** 2, 1.0, 2.0)  # noqa: E731
        return ltv.h2_norm(ltv.LTVSystem(varying, gated, C, t0=0, t1=1))

    x, way = np.array([0.4, 0.7]), np.array([1.0, 0.5])
    true = central(lambda h: jax.grad(norm)(x + h * way), 0.0, 1e-3)
    assert jax.jvp(jax.grad(norm), (x,), (way,))[1] == approx(true, 1e-3)


def stirred(stirring=1.0, gain=1.0, t1=10.0):
    random = np.random.default_rng(0)
    A, stir, B, C = (random.normal(size=x) for x in [(6, 6), (6, 6), (6, 2), (2, 6)])
    A = 0.8 * A - np.diag(np.arange(2.0, 8))
    return ltv.LTVSystem(
        lambda t: A + stirring * jnp.sin(3 * t) * stir, gain * B, C, t0=0.0, t1=t1
    )


def test_the_slope_of_an_error_whose_model_has_not_settled(monkeypatch):
    """It is that of the optimum. The error itself wobbles with where sweeps stop."""
    found = jax.grad(lambda s: ltv.reduce(stirred(s), 2).error)(0.5)
    start, ts = ltv.reduce(stirred(0.5), 2).rom, np.linspace(0, 10, 513)
    monkeypatch.setattr(Sweeps, "worth_going_on", lambda *_: np.array(True))

    def least_error(s):
        method = ltv.TSIA(max_steps=30)
        return ltv.reduce(stirred(s), ts=ts, initial=start, method=method).error

    assert found == approx(central(least_error, 0.5, 0.02), 0.02)


@pytest.mark.parametrize("order", [1, 3])
def test_the_slopes_of_a_small_unstable_model_compile_little(order):
    """At order 3 the error is under 1e-3. A jump moves, and the ends are weighted."""
    A, B, C = matrices(4, 5, m=1, p=1, shift=-0.5)

    def error(x):
        inputs = lambda t: B * where(t < x[1], 1.0, 1.5)  # noqa: E731
        ends = dict(initial_states=x[2] * B[:, :1], final_outputs=x[3] * C[:1])
        varying = lambda t: A + x[0] * jnp.sin(3 * t) * A.T  # noqa: E731
        system = ltv.LTVSystem(varying, inputs, C, t0=0, t1=1, **ends)
        return ltv.reduce(system, order).relative_error

    x = np.array([0.3, 0.6, 1.0, 1.0])
    assert (error(x) < 1e-3) == (order == 3)
    with compilations() as seen:
        found = jax.grad(error)(x)
    assert max(seen) < 2000
    true = [central(lambda h, e=e: error(x + h * e), 0.0, 0.01) for e in np.eye(4)]
    np.testing.assert_allclose(found, true, atol=0.02 * np.abs(true).max())


@pytest.mark.parametrize("order", [2, 3])
def test_a_tiny_error_scales_with_the_ports(order):
    """The relative errors are 8e-4 and 4e-6. Two parameters are zero, beside a one."""
    A, ones = -np.diag([1.0, 2, 3.5, 5, 8]), np.ones(5)

    def error(p):
        B, C = lambda t: (1 + p[1]) * ones, lambda t: (1 + 2 * p[2]) * ones
        return ltv.reduce(
            ltv.LTVSystem(lambda t: p[0] * A, B, C, t0=0, t1=1), order
        ).error

    value, slopes = jax.value_and_grad(error)(jnp.array([1.0, 0.0, 0.0]))
    assert slopes[1:] / value == approx([1.0, 2.0], 0.02)


def test_a_small_error_in_fast_modes_scales_with_the_inputs():
    A, B = -np.diag([1.0, 2, 3.5, 500, 8000]), np.array([1, 1, 1, 0.1, 0.1])

    def error(gain):
        return ltv.reduce(ltv.LTVSystem(A, gain * B, np.ones(5), t0=0, t1=1), 3).error

    value, slope = jax.value_and_grad(error)(1.0)
    assert value < 1e-3 and slope == approx(value, 0.02)


def test_the_lower_bound_refuses_a_slope_that_it_does_not_have():
    with pytest.raises(TypeError, match="lower bound"):
        jax.grad(lambda s: ltv.reduce(stirred(gain=s, t1=1.0), 2).lower_bound)(1.0)
