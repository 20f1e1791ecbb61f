"""Recursions in chunks, against plain loops in NumPy."""

import jax
import numpy as np
import pytest

from benchmarks import reference
from ltvjax._base import stacked
from ltvjax._base.chunks import Chunks
from ltvjax._base.engine import HOST, running_on
from ltvjax._sequences import error, gramians
from ltvjax._sequences.normal_form import Correlation, input_normal
from ltvjax._sequences.recursion import chunk_products, monodromy
from ltvjax._sequences.sequence import Sequence, full
from tests.helpers import stacks


def sequence(n, steps, diagonal=False):
    A, B, C, X0, F = stacks(n, n, steps=steps, complex_=True)
    return Sequence(A[..., :1] if diagonal else A, B, C.conj().mT, X0, F.conj().T)


def summed(first, second):
    X = [first.start @ second.start.conj().T]
    for F, Fr, G, Gr in zip(full(first.F), second.F, first.G, second.G, strict=True):
        X.append(F @ X[-1] @ Fr.conj().T + G @ Gr.conj().T)
    return np.array(X)


def operator(F, G, H, start, end):
    return reference.input_output_matrix(full(F), G, H.conj().mT, start, end.conj().T)


def found(first, second):
    products, normal = chunk_products(first.F), input_normal(first)
    L = gramians.factors(first, products)
    return (
        L @ L.conj().mT,
        gramians.cross_gramian(first, second, products),
        *gramians.reduced_gramians(first, second, products),
        error.energies((first, second)),
        error.by_traces((first, second)),
        Correlation.between(normal, second).squared_error(),
        monodromy(first.F / 0.8),
    )


def assert_right(values, first, second):
    own, other = operator(*first), operator(*second)
    energies = np.linalg.norm([own, own - other], axis=(1, 2)) ** 2
    X, dense = summed(first, second), first._replace(F=full(first.F))
    M = np.linalg.multi_dot([np.eye(first.order), *dense.F[::-1] / 0.8])
    wanted = summed(dense, dense), X, X, summed(second, second), energies, energies
    for value, true in zip(values, (*wanted, energies[1], M), strict=True):
        np.testing.assert_allclose(value, true, rtol=1e-9, atol=1e-11 * abs(true).max())


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 3, 4, 11, 13, 32, 67])
def test_on_the_host(steps, diagonal):
    pair = sequence(5, steps, diagonal), sequence(2, steps)
    with running_on(HOST):
        assert_right(found(*pair), *pair)


def test_on_the_host_with_factors_that_grow():
    pair = sequence(40, 30), sequence(2, 30)
    with running_on(HOST):
        assert_right(found(*pair), *pair)


def test_compiled(form):
    pair = sequence(5, 67), sequence(2, 67)
    assert Chunks.of(67).are_several == (form == "gpu")
    assert_right(jax.jit(lambda pair: found(*pair))(pair), *pair)


def test_a_normal_form_in_chunks_keeps_weak_states_in_any_units():
    """One state is never reached, and the others' units are twelve decades apart."""
    F, G, H, start, end = sequence(4, 67)
    units, reached = np.logspace(-6, 6, 4)[:, None], np.arange(4)[:, None] > 0
    F = units * (F * (reached | ~reached.T)) / units.T
    ports = units * G * reached, H / units, units * start * reached, end / units
    with running_on(HOST):
        normal = input_normal(given := Sequence(F, *ports))
    # The normal form has a column for each state, where two initial states were given.
    same = np.delete(operator(*normal), [2, 3], axis=1)
    np.testing.assert_allclose(same, operator(*given), atol=1e-11)
    rows = np.concatenate([normal.F, normal.G], axis=-1)
    np.testing.assert_allclose(rows @ rows.conj().mT - np.eye(4), 0, atol=1e-12)


def test_a_state_that_is_only_rounding_does_not_turn_a_normal_form():
    """The last state gathers the difference of two that are equal but for rounding."""
    F, G, H, start, end = sequence(4, 67)
    F[:, :, 2:], F[:, 3], G[:, 3], start[3] = 0, [0, 0.3, -1, 0.5], 0, 0
    F[:, 2], G[:, 2], start[2] = 0.3 * F[:, 1], 0.3 * G[:, 1], 0.3 * start[1]
    with running_on(HOST):
        normal = input_normal(given := Sequence(F, G, H, start, end))
    same = np.delete(operator(*normal), [2, 3], axis=1)
    np.testing.assert_allclose(same, operator(*given), atol=1e-11)


def awkward(rows, columns, complex_):
    """A full matrix, one of low rank whose singular values fall steeply, and zero."""
    random = np.random.default_rng(0)
    M = random.standard_normal((3, rows, columns, 2)) @ [1, 1j if complex_ else 0]
    U, sigma, V = np.linalg.svd(M[1], full_matrices=False)
    M[1], M[2] = U[:, :14] * np.logspace(0, -13, 14) @ V[:14], 0
    return M


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shape", [(150, 20), (20, 150)])
def test_a_stack_of_large_qrs(shape, complex_):
    M = awkward(*shape, complex_)
    Q, R = map(np.asarray, jax.jit(stacked.qr_of_stack)(M))
    np.testing.assert_allclose(Q @ R, M, atol=1e-13)
    np.testing.assert_allclose(Q.conj().mT @ Q - np.eye(20), 0, atol=1e-13)
    assert not np.tril(R, -1).any()


@pytest.mark.parametrize(("shape", "complex_"), [((40, 40), True), ((140, 40), False)])
def test_a_stack_of_large_svds(shape, complex_):
    M = awkward(*shape, complex_)
    U, sigma, V = map(np.asarray, jax.jit(stacked.svd_of_stack)(M))
    np.testing.assert_allclose(sigma, np.linalg.svdvals(M), atol=1e-13)
    np.testing.assert_allclose(U * sigma[:, None] @ V, M, atol=1e-12)
    for gram in (U.conj().mT @ U, V @ V.conj().mT):
        np.testing.assert_allclose(gram - np.eye(40), 0, atol=1e-13)
