import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import reference
from tests.helpers import approx, matrices, wavy

A, B, C = matrices(0)
# The cells are enough to be taken in chunks.
CHANGE, TS = matrices(1, shift=0)[0], np.linspace(0.5, 3, 53)
FIRST = np.arange(6) < 2


def family(theta, A=A, B=B):
    return wavy(A + theta * CHANGE * (A != 0), B, C, swing=A / 4)


def losses(theta, A, B):
    result = ltv.reduce(family(theta, A, B), 3, ts=TS, stiffness=30.0)
    ys = ltv.simulate(result.rom, np.ones(2), TS)
    return jnp.stack([result.error, jnp.sum(jnp.sin(ys))])


@functools.cache
def program_for(form):
    def value_and_slope(theta, weights, A, B):
        return jax.value_and_grad(lambda theta: weights @ losses(theta, A, B))(theta)

    return jax.jit(value_and_slope)


@pytest.fixture
def value_and_slope(form):
    return program_for(form)


@pytest.mark.parametrize("weights", np.eye(2), ids=["error", "output"])
def test_gradients_match_finite_differences(weights, value_and_slope):
    (above, _), (below, _), (_, slope) = (
        value_and_slope(theta, weights, A, B) for theta in (0.1001, 0.0999, 0.1)
    )
    assert slope == approx((above - below) / 2e-4, rel=1e-3)
    assert value_and_slope._cache_size() == 1


@pytest.mark.parametrize(
    ("A", "B"),
    [(-np.eye(6), B), (-np.diag(np.arange(1.0, 7)), B * FIRST[:, None]), (A, 0 * B)],
    ids=["repeated", "rank deficient", "zero"],
)
def test_no_gradient_is_nan(A, B, value_and_slope):
    assert np.isfinite(value_and_slope(0.0, np.ones(2), A, B)).all()


def test_a_failing_member_leaves_the_batch_alone(form):
    def run(shift):
        return ltv.reduce(family(0.0, A + shift * np.eye(6)), 3, ts=TS, throw=False)

    batch = jax.jit(jax.vmap(run))(jnp.array([0.0, jnp.nan, 1.0, 400.0]))
    status = ltv.RESULTS
    for k, expected in enumerate(
        [
            status.successful,
            status.nonfinite_coefficient,
            status.successful,
            status.overflow,
        ]
    ):
        member = jax.tree.map(lambda x, k=k: x[k], batch)
        assert member.result == expected
        if expected == status.successful:
            true = reference.h2_error(family(0.0, A + k / 2 * np.eye(6)), member.rom)
            assert member.error == approx(true, rel=2e-3)
            assert member.error < 4 * member.lower_bound


@pytest.mark.parametrize(
    ("options", "cause"),
    [(dict(order=2), "fixed grid"), (dict(rtol=0.1, ts=TS), "fixed order")],
)
def test_a_trace_needs_an_order_and_a_grid(options, cause):
    with pytest.raises(ValueError, match=cause):
        jax.jit(lambda theta: ltv.reduce(family(theta), **options).error)(0.0)


def loops_with_callbacks(jaxpr, inside=False):
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if inside and "callback" in name:
            yield name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from loops_with_callbacks(inner, inside or name in ("while", "scan"))


def constant(theta, method):
    system = ltv.LTVSystem(theta * A, B, C, t0=0, t1=1)
    return ltv.reduce(system, 2, method=method).error


@pytest.mark.parametrize(
    "function",
    [
        jax.value_and_grad(lambda theta: losses(theta, A, B).sum()),
        jax.value_and_grad(lambda theta: ltv.h2_error(family(theta), family(0.0))),
        lambda theta: constant(theta, ltv.TimeLimitedTSIA()),
        lambda theta: ltv.gramians(family(theta), TS),
        lambda theta: (
            ltv.reduce(family(theta), 2, ts=TS, method=ltv.GradientDescent()).error
        ),
        lambda theta: constant(theta, ltv.GradientDescent(constant=True)),
    ],
    ids=[
        "reduce and simulate",
        "h2_error",
        "TL-TSIA",
        "gramians",
        "descent",
        "constant descent",
    ],
)
def test_lowers_for_cuda_with_no_callback_in_a_loop(function, accelerator):
    traced = jax.jit(function).trace(0.1)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert re.search("cusolver|cu_", text) and "lapack" not in text
    assert not list(loops_with_callbacks(traced.jaxpr.jaxpr))


def test_the_search_for_callbacks_finds_one():
    def noisy(x):
        return jax.lax.fori_loop(
            0, 2, lambda k, x: jax.debug.callback(print, x) or x, x
        )

    assert list(loops_with_callbacks(jax.make_jaxpr(noisy)(0.0).jaxpr))
