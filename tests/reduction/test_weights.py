"""Weights of "equal", and what a printed result says of the channels."""

import numpy as np
import pytest

import ltvjax as ltv
from tests.helpers import approx, matrices

EQUAL = dict(
    input_weights="equal", output_weights="equal", method=ltv.BalancedTruncation()
)


def plant(pattern, outputs, inputs, mixed=False, **more):
    """Each channel in the `pattern` has two states of its own."""
    (rows, columns), random = np.nonzero(pattern), np.random.default_rng(0)
    n = 2 * len(rows)
    A, B = -np.diag(random.uniform(1, 9, n)), np.eye(len(inputs))[columns.repeat(2)]
    C = np.eye(len(outputs))[rows.repeat(2)].T * random.normal(size=n)
    T = np.linalg.qr(random.normal(size=(n, n)))[0] if mixed else np.eye(n)
    B, C = T @ B * inputs, np.diag(outputs) @ C @ T.T
    return ltv.LTVSystem(T @ A @ T.T, B, C, t0=0, t1=2, **more)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    "pattern", [[[1, 1, 1], [0, 1, 1]], [[1, 0, 0], [0, 1, 1]], [[1, 1, 1], [1, 1, 1]]]
)
def test_any_pattern_of_channels_is_evened_in_any_units(pattern, mixed):
    units = [1e-6, 1e3], [1e4, 1e-5, 1]
    plain, scaled = (
        ltv.reduce(plant(pattern, *x, mixed), 3, **EQUAL)
        for x in (([1, 1], [1, 1, 1]), units)
    )
    assert scaled.relative_error == approx(plain.relative_error, 1e-3)
    sides = (
        scaled.output_weights * np.array(units[0]),
        scaled.input_weights * np.array(units[1]),
    )
    weighted = plant(pattern, *sides)
    assert [ltv.h2_norm(weighted[k, :]) for k in (0, 1)] == approx([1, 1], 1e-3)
    assert all(ltv.h2_norm(weighted[i, j]) > 0.05 for i, j in np.argwhere(pattern))


@pytest.mark.parametrize("driven", [False, True])
def test_the_ends_count_as_ports(driven):
    A, B, C = matrices(0)

    def model(outputs, inputs):
        ports = B * inputs if driven else None, np.diag(outputs) @ C
        return ltv.LTVSystem(
            A, *ports, t0=0, t1=1, initial_states=np.ones(6), final_outputs=B.T
        )

    units = np.array([1e4, 1, 1e-3]), np.array([1e-5, 10])
    plain, scaled = (ltv.reduce(model(*x), 2, **EQUAL) for x in (([1, 1, 1], 1), units))
    assert scaled.output_weights * units[0] == approx(plain.output_weights, 1e-3)
    assert scaled.relative_error == approx(plain.relative_error, 1e-3)


def test_the_worst_output_is_measured_as_the_error_is():
    A, B, C = matrices(1)
    system = ltv.LTVSystem(A, B * [1e3, 1], C, t0=0, t1=1, initial_states=np.ones(6))
    result = ltv.reduce(system, 2, **EQUAL)
    weights = np.diag(result.input_weights)
    full, rom = (ltv.series(weights, x) for x in (system, result.rom))
    errors = [
        ltv.h2_error(full[k, :], rom[k, :]) / ltv.h2_norm(full[k, :]) for k in range(3)
    ]
    figure, name = str(result).split("worst output")[1].splitlines()[0].split(", ")
    assert (float(figure), name) == (
        approx(max(errors), 1e-2),
        f"output {np.argmax(errors)}",
    )
