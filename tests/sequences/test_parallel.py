"""The parallel scans against the sequential forms, on one device."""

import jax
import numpy as np
import pytest

from ltvjax._base.engine import HOST, running_on
from ltvjax._sequences import error, gramians
from ltvjax._sequences.sequence import Sequence
from tests.helpers import stacks


def sequence(n, steps, diagonal=False):
    A, B, C, X0, F = stacks(n, n, steps=steps, complex_=True)
    return Sequence(A[..., :1] if diagonal else A, B, C.conj().mT, X0, F.conj().T)


def both_forms(first, second):
    arrays = (
        first.F,
        second.F,
        first.G @ second.G.conj().mT,
        first.start @ second.start.conj().T,
    )
    L = gramians._factors_in_turn(first), gramians._factors_in_parallel(first)
    return [
        [factor @ factor.conj().mT for factor in L],
        [gramians._sums_in_turn(*arrays), gramians._sums_in_parallel(*arrays)],
        [
            form((first, second))
            for form in (error._in_turn, error._by_pairs, error.by_traces)
        ],
    ]


def assert_forms_agree(found):
    for first, *others in found:
        for other in others:
            np.testing.assert_allclose(other, first, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 3, 4, 11, 32])
def test_on_the_host(steps, diagonal):
    with running_on(HOST):
        assert_forms_agree(both_forms(sequence(5, steps, diagonal), sequence(2, steps)))


def test_compiled():
    assert_forms_agree(jax.jit(both_forms)(sequence(5, 11), sequence(2, 11)))
