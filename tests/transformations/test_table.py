"""Each public function under each transformation and their pairs.

The system has the rates `a` and `2a`, and the batches hold values of `a` that differ
more than a hundredfold. Every answer is a closed form, differentiated by JAX, or a
plain call, differenced.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv

RATES = jnp.array([0.5, 7.0, 60.0, 130.0])
GRID = np.linspace(0, 1, 65)


def system(a, constant=False):
    A = -a * np.diag([1.0, 2.0])
    return ltv.LTVSystem(
        A if constant else lambda t: A + 0 * t, np.ones(2), np.ones(2), t0=0, t1=1
    )


def scalar(a, constant=False):
    return ltv.LTVSystem(-a if constant else lambda t: -a + 0 * t, 1, 1, t0=0, t1=1)


def stepped(a):
    return ltv.DiscreteSystem(
        ltv.Diagonal(jnp.exp(-a / np.array([8, 4]))), np.ones(2), np.ones(2), steps=9
    )


def filled(rate, t=1.0):
    """The integral of `exp(-rate s)` up to `t`."""
    return -jnp.expm1(-rate * t) / rate


def doubly(rate):
    return (1 - filled(rate)) / rate


def norm(a):
    return jnp.sqrt(doubly(2 * a) + 2 * doubly(3 * a) + doubly(4 * a))


def stepped_norm(a):
    lags = np.arange(8)
    return jnp.sqrt((8 - lags) @ (jnp.exp(-a * lags / 8) + jnp.exp(-a * lags / 4)) ** 2)


def step_response(rom):
    return ltv.simulate(rom, np.ones(1), [1.0])[0, 0]


def reduced(a, **options):
    return ltv.reduce(system(a), 1, ts=GRID, stiffness=300.0, **options)


# Each function, its closed form if it has one, and whether it has second derivatives.
FUNCTIONS = {
    "h2_norm": (lambda a: ltv.h2_norm(system(a)), norm, True),
    "h2_norm, constant": (lambda a: ltv.h2_norm(system(a, True)), norm, True),
    "h2_norm, discrete": (lambda a: ltv.h2_norm(stepped(a)), stepped_norm, True),
    "h2_error": (
        lambda a: ltv.h2_error(system(a), scalar(a)),
        lambda a: jnp.sqrt(doubly(4 * a)),
        True,
    ),
    "h2_error on a grid": (
        lambda a: ltv.h2_error(system(a), scalar(a), ts=GRID, stiffness=300.0),
        lambda a: jnp.sqrt(doubly(4 * a)),
        True,
    ),
    "lti_h2_error": (
        lambda a: ltv.lti_h2_error(system(a, True), scalar(a, True)),
        lambda a: jnp.sqrt(filled(4 * a)),
        True,
    ),
    "simulate": (
        lambda a: step_response(system(a)),
        lambda a: filled(a) + filled(2 * a),
        True,
    ),
    "impulse_response": (
        lambda a: ltv.impulse_response(system(a), 0.52, 0.5)[0, 0],
        lambda a: jnp.exp(-0.02 * a) + jnp.exp(-0.04 * a),
        True,
    ),
    "discretize": (
        lambda a: ltv.discretize(scalar(a), np.linspace(0, 1, 5)).B(2)[0, 0],
        lambda a: filled(a, 0.25),
        True,
    ),
    "gramians": (
        lambda a: ltv.gramians(scalar(a), [0.3])[1][0, 0, 0],
        lambda a: filled(2 * a, 0.7),
        True,
    ),
    "hankel_singular_values": (
        lambda a: ltv.hankel_singular_values(scalar(a), [0.5])[0, 0],
        lambda a: filled(2 * a, 0.5),
        False,
    ),
    "functional_derivatives": (
        lambda a: ltv.functional_derivatives(system(a), scalar(a), [0.5])[2][0, 0, 0],
        lambda a: -2 * filled(3 * a, 0.5),
        True,
    ),
    "l2_gain": (
        lambda a: ltv.l2_gain(scalar(a), ts=GRID, stiffness=300.0).gain,
        None,
        False,
    ),
    "lqr": (
        lambda a: ltv.lqr(scalar(a), 1.0, 1.0, stiffness=300.0)(0.5)[0, 0],
        lambda a: 1 / (a + jnp.hypot(a, 1) / jnp.tanh(jnp.hypot(a, 1) / 2)),
        True,
    ),
    "feedback": (
        lambda a: step_response(ltv.feedback(scalar(a), a)),
        lambda a: filled(2 * a),
        True,
    ),
    "reduce": (
        lambda a: (lambda x: x.error + step_response(x.rom))(reduced(a, throw=False)),
        None,
        False,
    ),
    "reduce, discrete": (
        lambda a: ltv.simulate(ltv.reduce(stepped(a / 20), 1).rom, np.ones(9))[-1, 0],
        None,
        False,
    ),
    "reduce, constant": (
        lambda a: ltv.reduce(system(a, True), 1, method=ltv.TimeLimitedBT()).error,
        None,
        False,
    ),
}


def slope(f):
    return lambda a: jax.jvp(f, (a,), (jnp.ones_like(a),))[1]


def grad_of_vmap(f):
    return jax.grad(lambda batch: jax.vmap(f)(batch).sum())


# Each takes a function of one rate to its first derivative at a batch of rates.
FIRST = {
    "vmap of grad": lambda f: jax.vmap(jax.grad(f)),
    "jvp of vmap": lambda f: slope(jax.vmap(f)),
}


@functools.cache
def expected(name, order):
    function, exact, _ = FUNCTIONS[name]
    if exact is not None:
        for _ in range(order):
            exact = jax.grad(exact)
        return jax.vmap(exact)(RATES)
    if order == 0:
        return [function(a) for a in RATES.tolist()]
    return [
        (function(1.00001 * a) - function(0.99999 * a)) / (2e-5 * a)
        for a in RATES.tolist()
    ]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jit_of_vmap(name):
    found = jax.jit(jax.vmap(FUNCTIONS[name][0]))(RATES)
    np.testing.assert_allclose(found, expected(name, 0), rtol=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_grad_of_vmap(name):
    found = jax.jit(grad_of_vmap(FUNCTIONS[name][0]))(RATES)
    np.testing.assert_allclose(found, expected(name, 1), rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("how", FIRST)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_other_first_derivatives(name, how):
    found = jax.jit(FIRST[how](FUNCTIONS[name][0]))(RATES)
    np.testing.assert_allclose(found, expected(name, 1), rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_second_derivatives_are_right_or_refused(name):
    function, _, supported = FUNCTIONS[name]
    hessian = jax.jit(jax.vmap(jax.hessian(function)))
    if supported:
        np.testing.assert_allclose(
            hessian(RATES), expected(name, 2), rtol=1e-4, atol=1e-10
        )
    else:
        with pytest.raises(TypeError, match="Second derivatives are supported for"):
            hessian(RATES)
