"""Picking and scaling ports, and sizes that are refused before they are allocated."""

import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import ltvjax as ltv

C = np.array([[1.0, 0, 2], [0, 3, 0], [4, 0, 0], [0, 0, 5]])


def scaled(matrix, t):
    return matrix * (1 + 0 * t)


KINDS = {
    "matrix": lambda x: x,
    "affine": lambda x: ltv.Affine([x], lambda t: jnp.ones(1)),
    "traced": lambda x: functools.partial(scaled, BCOO.from_scipy_sparse(x)),
    "python": lambda x: lambda t: x * float(t < 9),
}


def seen_by(outputs):
    n = outputs.shape[1]
    return lambda kind: ltv.LTVSystem(
        -scipy.sparse.eye_array(n), np.ones(n), KINDS[kind](outputs), t0=0, t1=1
    )


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_outputs_stay_sparse(kind):
    system = seen_by(scipy.sparse.csr_array(C))(kind)
    found = (-2 * system[[3, 0, 3], 0]).C(0.5)
    np.testing.assert_allclose(found.todense(), -2 * C[[3, 0, 3]])
    wide = seen_by(scipy.sparse.eye_array(5000))(kind)
    tracemalloc.start()
    picked = (-wide)[3, 0]
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert picked.num_outputs == 1 and peak < 5000**2


def test_a_traced_gain_scales_sparse_outputs():
    system = seen_by(scipy.sparse.csr_array(C))("matrix")
    slope = jax.grad(lambda k: (k * system)[[2, 2], :].C(0.0).todense().sum())
    assert slope(3.0) == 8


def stepped(n, steps):
    return ltv.DiscreteSystem(
        ltv.Diagonal(np.full(n, 0.5)), np.ones(n), np.ones(n), steps=steps
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: ltv.simulate(
            ltv.LTVSystem(jnp.cos, 1, 1, t0=0, t1=1, periodic=True),
            lambda t: 1 + 0 * t,
            [1e12],
        ),
        lambda: ltv.reduce(stepped(3000, 10**6), 2, closed_loop=True),
        lambda: ltv.reduce(stepped(10**6, 3), 2, output_weights="equal"),
        lambda: ltv.series(stepped(10**6, 3), stepped(10**6, 3)),
        lambda: ltv.gramians(stepped(2, 10**13)),
        lambda: ltv.l2_gain(stepped(2, 10**13)),
    ],
)
def test_what_would_not_fit_is_refused_beforehand(call):
    with pytest.raises(MemoryError, match="GiB of memory, and this device has"):
        call()
