"""Discrete systems against their explicit input-output matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import cont2discrete

import ltvjax as ltv
from benchmarks import reference
from benchmarks.reference import input_output_matrix, matrix_of
from tests.helpers import approx, matrices, random_system, stacks, stepped

KINDS = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
norm = np.linalg.norm


@KINDS
@pytest.mark.parametrize("count", [3, 5], ids=["plain", "with ends"])
@pytest.mark.parametrize("steps", [1, 2, 7, 40])
def test_norms_and_errors(complex_, count, steps):
    full, small = (stacks(n, n, steps=steps, complex_=complex_)[:count] for n in (5, 2))
    matrix, other = input_output_matrix(*full), input_output_matrix(*small)
    assert ltv.h2_norm(stepped(*full)) == approx(norm(matrix), rel=1e-12)
    assert ltv.h2_error(stepped(*full), stepped(*small)) == approx(
        norm(matrix - other), rel=1e-12
    )


@KINDS
def test_gradients_and_the_theorem_equal_autodiff_of_the_matrix(complex_):
    pair = tuple(stacks(n, n, complex_=complex_) for n in (5, 2))

    def exact(pair):
        first, second = (input_output_matrix(*each, xp=jnp) for each in pair)
        return jnp.sum(jnp.abs(first - second) ** 2)

    wanted = jax.jit(jax.grad(exact))(pair)
    found = jax.jit(
        jax.grad(lambda x: ltv.h2_error(stepped(*x[0]), stepped(*x[1])) ** 2)
    )(pair)
    theorem = ltv.functional_derivatives(*(stepped(*each) for each in pair))
    for a, b in zip(
        jax.tree.leaves((found, theorem)),
        jax.tree.leaves((wanted, jax.tree.map(np.conj, wanted[1][:3]))),
        strict=True,
    ):
        np.testing.assert_allclose(a, b, atol=1e-10)
    check = ltv.check_gradients(*(stepped(*each) for each in pair))
    assert check.max_relative_error < 1e-10
    np.testing.assert_allclose(check.finite_differences, check.theorem, rtol=1e-5)


@KINDS
def test_hankel_values_gramians_and_responses(complex_):
    A, B, C, X0, F = parts = stacks(0, complex_=complex_)
    system, matrix = stepped(*parts), input_output_matrix(*parts)
    sigma = np.linalg.svd(matrix[3 * 4 :, : 2 + 2 * 4], compute_uv=False)[:5]
    np.testing.assert_allclose(ltv.hankel_singular_values(system)[4], sigma, rtol=1e-10)
    P, Q = ltv.gramians(system, [4])
    np.testing.assert_allclose(
        np.sort(np.linalg.eigvals(P[0] @ Q[0]).real), sigma[::-1] ** 2, rtol=1e-7
    )
    np.testing.assert_allclose(ltv.impulse_response(system, 5, 1), matrix[15:18, 4:6])
    np.testing.assert_allclose(ltv.transition(system, 3, 1), A[2] @ A[1])
    u, D = np.random.default_rng(1).standard_normal((7, 2)), np.ones((3, 2))
    found = ltv.simulate(stepped(A, B, C, D=D), u, x0=X0[:, 1])
    np.testing.assert_allclose(
        found, (matrix[:-1] @ [0, 1, *u.ravel()]).reshape(7, 3) + u @ D.T
    )


@KINDS
@pytest.mark.parametrize(
    "method",
    [ltv.BalancedTruncation(), ltv.TSIA(), ltv.GradientDescent(max_steps=60)],
    ids=lambda method: type(method).__name__,
)
def test_reductions_report_their_true_error(complex_, method):
    system = stepped(*stacks(0, steps=12, complex_=complex_))
    result, best = ltv.reduce(system, 2, method=method), ltv.reduce(system, 2)
    assert result.error == approx(
        norm(matrix_of(system) - matrix_of(result.rom)), rel=1e-10
    )
    assert result.lower_bound < result.error <= result.history.error[0]
    assert result.error < (1.2 if len(result.history.error) == 1 else 1.01) * best.error
    np.testing.assert_allclose(best.W(5).conj().T @ best.V(5), np.eye(2), atol=1e-10)


def test_sweeps_end_where_the_derivatives_vanish():
    system = stepped(*stacks(3, steps=12, complex_=True))
    first, last = (
        norm(
            ltv.functional_derivatives(
                system, ltv.reduce(system, 2, method=method).rom
            )[1]
        )
        for method in (ltv.BalancedTruncation(), ltv.TSIA())
    )
    assert last < 0.1 * first


def test_singular_steps_a_single_step_and_an_order_above_the_rank():
    A, B, C, X0, F = stacks(0, m=1, p=1)
    A[[1, 3, 5]] = 0
    for system in (
        stepped(A, B, C),
        stepped(A[:1], B[:1], C[:1], X0, F),
        stepped(A, None, C, X0),
    ):
        result = ltv.reduce(system, 4)
        assert result.rom.order == 4 and result.rom.num_inputs == system.num_inputs
        np.testing.assert_allclose(matrix_of(result.rom), matrix_of(system), atol=1e-12)
    assert ltv.reduce(stepped(A[:1], B[:1], C[:1]), 1).error == 0


def test_rtol_and_an_initial_model():
    system = stepped(*stacks(0, steps=20))
    result = ltv.reduce(system, 3)
    assert ltv.reduce(system, rtol=1.01 * result.relative_error).rom.order == 3
    assert ltv.reduce(system, rtol=0.99 * result.relative_error).rom.order == 4
    poor = stepped(*stacks(1, n=3, steps=20))
    again = ltv.reduce(system, initial=poor)
    assert again.history.error[0] == approx(ltv.h2_error(system, poor))
    assert again.error < 1.02 * result.error


def test_every_form_of_coefficient_gives_the_same_system():
    rates, (_, B, C, *_) = (
        np.exp(1j * np.arange(5) - np.arange(7)[:, None] / 5),
        stacks(0),
    )
    forms = [
        ltv.Diagonal(rates),
        rates[:, None] * np.eye(5),
        lambda k: jnp.diag(jnp.asarray(rates)[k]),
        lambda k: np.diag(rates[k]),
        lambda k: ltv.Diagonal(rates[k]),
    ]
    matrix = input_output_matrix(forms[1], B, C)
    errors = [ltv.reduce(stepped(A, B, C), 2).error for A in forms]
    assert errors == approx([errors[0]] * 5, rel=1e-9)
    for A in forms:
        np.testing.assert_allclose(matrix_of(stepped(A, B, C)), matrix)
        np.testing.assert_allclose(
            ltv.simulate(stepped(A, B, C), np.ones(2)).ravel(),
            matrix.sum(axis=1),
            atol=1e-12,
        )


def test_a_diagonal_system_is_simulated_by_a_parallel_scan_with_no_square_array():
    n, steps = 30_000, 64
    system = ltv.DiscreteSystem(
        ltv.Diagonal(np.linspace(0, 0.9, n)), np.ones(n), np.ones(n), steps=steps
    )
    text = str(jax.make_jaxpr(ltv.simulate)(system, np.ones(steps)))
    assert f"{n},{n}" not in text and f"length={steps}" not in text
    rates = system.A.values
    assert ltv.simulate(system, np.ones(steps))[-1, 0] == approx(
        np.sum((1 - rates**63) / (1 - rates))
    )


def test_a_long_sequence_is_compiled_and_agrees_with_its_closed_form():
    system = ltv.DiscreteSystem(
        ltv.Diagonal([0.9, 0.5]), np.ones(2), np.ones(2), steps=5000
    )
    lags = np.arange(4999)
    result = ltv.reduce(system, 1)
    assert result.norm == approx(
        np.sqrt((4999 - lags) @ (0.9**lags + 0.5**lags) ** 2), rel=1e-12
    )
    assert result.error == approx(ltv.h2_error(system, result.rom), rel=1e-10)
    assert 0.4 * result.error < result.lower_bound < result.error


def test_discretize_is_the_zero_order_hold():
    ts, (A, B, C) = np.linspace(0.5, 3, 11), matrices(0)
    held = ltv.discretize(ltv.LTVSystem(A, B, C, t0=0.5, t1=3), ts)
    for found, wanted in zip(
        (held.A, held.B), cont2discrete((A, B, C, 0), 0.25), strict=False
    ):
        np.testing.assert_allclose(found(3), wanted, atol=1e-13)
    system = random_system(0, D=np.ones((3, 2)))
    u = np.random.default_rng(0).standard_normal((11, 2))
    wanted = ltv.simulate(system, ltv.Sampled(ts, u, "hold"), ts[:-1])
    np.testing.assert_allclose(
        ltv.simulate(ltv.discretize(system, ts), u[:-1]), wanted, atol=1e-8
    )
    np.testing.assert_allclose(
        wanted[:3],
        reference.simulate(system, lambda t: u[int(4 * t - 2)], ts[:3]),
        atol=1e-7,
    )
    assert (held.steps, held.dt) == (10, 0.25)


SYSTEM = stepped(*stacks(0)[:3])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ltv.DiscreteSystem(0.5, 1, 1), "pass steps"),
        (lambda: ltv.DiscreteSystem(np.ones((3, 1, 1)), 1, 1, steps=4), "steps differ"),
        (lambda: ltv.DiscreteSystem(0.5, 1, 1, steps=3, dt=0), "positive"),
        (lambda: ltv.DiscreteSystem(0.5, None, 1, steps=3), "Initial states count"),
        (
            lambda: ltv.DiscreteSystem(lambda k: [0.5, np.nan][k], 1, 1, steps=2),
            r"A\(1\) has a NaN",
        ),
        (lambda: ltv.h2_error(SYSTEM, random_system(0)), "can't be mixed"),
        (lambda: ltv.h2_error(SYSTEM, stepped(*stacks(0, steps=8)[:3])), "7 steps"),
        (lambda: ltv.h2_error(SYSTEM, stepped(*stacks(0))), "initial states"),
        (lambda: ltv.h2_norm(ltv.DiscreteSystem(1e30, 1, 1, steps=20)), "overflow"),
        (lambda: ltv.h2_norm(SYSTEM, ts=np.arange(8)), "own grid"),
        (lambda: ltv.reduce(SYSTEM, 2, ts=np.arange(8)), "own grid"),
        (lambda: ltv.l2_gain(SYSTEM, ts=np.arange(8)), "own grid"),
        (lambda: ltv.lqr(SYSTEM, 1.0, 1.0, ts=np.arange(8)), "own grid"),
        (lambda: ltv.kalman(SYSTEM, 1.0, 1.0, ts=np.arange(8)), "own grid"),
        (lambda: ltv.reduce(SYSTEM, 2, method=ltv.TSIA("paper")), "continuous time"),
        (lambda: ltv.reduce(SYSTEM, 2, method=ltv.TimeLimitedBT()), "continuous time"),
        (lambda: ltv.simulate(SYSTEM, np.ones((6, 2))), "7 steps"),
        (lambda: ltv.gramians(SYSTEM, [0.5]), "step numbers"),
        (lambda: ltv.discretize(random_system(0), [0.5, 1, 3]), "evenly spaced"),
        (lambda: ltv.LTVSystem(lambda t: 1j * t, 1, 1, t0=0, t1=1), "complex"),
        (lambda: ltv.LTVSystem(lambda t: np.exp(1j * t), 1, 1, t0=0, t1=1), "complex"),
        (
            lambda: ltv.LTVSystem(ltv.Diagonal([1.0]), 1, 1, t0=0, t1=1),
            "DiscreteSystem",
        ),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
