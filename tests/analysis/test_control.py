"""Worst-case gains, connections, regulators and filters."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

import ltvjax as ltv
from benchmarks import field, lasting, reference
from benchmarks.reference import matrix_of
from tests.helpers import (
    approx,
    constant_system,
    matrices,
    random_system,
    stacks,
    stepped,
)

TS = np.linspace(0.5, 3, 11)


def test_the_gain_of_an_integrator():
    found = ltv.l2_gain(ltv.LTVSystem(0.0, 1.0, 1.0, t0=0, t1=1))
    ts = np.linspace(0, 1, 9)
    assert found.gain == approx(2 / np.pi, rel=1e-8)
    np.testing.assert_allclose(
        np.abs(found.input(ts)[:, 0]), 2**0.5 * np.cos(np.pi * ts / 2), atol=1e-4
    )


@pytest.mark.parametrize(
    "system",
    [
        random_system(0),
        random_system(1, shift=-1),
        random_system(2, D=lambda t: jnp.sin(t) * np.ones((3, 2))),
    ],
    ids=["stable", "unstable", "feedthrough"],
)
def test_gains_against_the_discretised_operator(system):
    found = ltv.l2_gain(system)
    assert found.gain == approx(reference.l2_gain(system), rel=1e-3)
    ts = np.linspace(0.5, 3, 801)
    energies = [
        np.trapezoid(np.sum(x**2, axis=1), ts)
        for x in (found.input(ts), ltv.simulate(system, found.input, ts))
    ]
    assert energies == approx([1, found.gain**2], rel=2e-3)


def test_a_fast_resonance_is_found():
    A = np.array([[-1.0, 0, 0], [0, -40, 1000], [0, -1000, -40]])
    system = ltv.LTVSystem(A, [1, 0, 400], [1, 1, 0], t0=0, t1=3)
    assert ltv.l2_gain(system).gain == approx(400 / 80, rel=1e-3)


def test_the_worst_case_error_of_a_large_sparse_model():
    rod = ltv.examples.heat(600)
    result = ltv.reduce(rod, 2)
    gain = ltv.l2_gain(rod - result.rom)
    ts = np.linspace(0, 1, 401)
    gap = ltv.simulate(rod, gain.input, ts) - ltv.simulate(result.rom, gain.input, ts)
    assert gain.gain == approx(np.trapezoid(gap[:, 0] ** 2, ts) ** 0.5, rel=5e-3)
    assert 0.2 * result.error < gain.gain < result.error


def test_the_gain_of_a_discrete_system():
    system = stepped(*stacks(0, complex_=True)[:3], D=np.ones((3, 2)))
    matrix, found = (
        matrix_of(system) + np.kron(np.eye(7), np.ones((3, 2))),
        ltv.l2_gain(system),
    )
    assert [found.gain, np.linalg.norm(matrix @ found.input.ravel())] == approx(
        [np.linalg.norm(matrix, 2)] * 2, rel=1e-10
    )


CONNECTIONS = {
    "series": (ltv.series, control.series),
    "parallel": (ltv.parallel, control.parallel),
    "difference": (lambda a, b: a - b,) * 2,
    "feedback": (ltv.feedback, control.feedback),
    "positive": (
        lambda a, b: ltv.feedback(a, b, sign=1),
        lambda a, b: control.feedback(a, b, 1),
    ),
}


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("name", CONNECTIONS)
def test_connections_are_python_controls(name, dt):
    models = [
        control.ss(*matrices(n, n, 2, 2), 0.1 * matrices(n, 2)[1], dt) for n in (3, 2)
    ]
    ours, theirs = CONNECTIONS[name]
    found = ours(*(ltv.from_control(each, t0=0, t1=1) for each in models))
    np.testing.assert_allclose(ltv.to_control(found)(0.3j), theirs(*models)(0.3j))


def test_varying_members_with_mass_matrices_and_jumps():
    plant = random_system(0, m=3, E=np.diag(np.arange(1.0, 7)), breakpoints=[1.0])
    gain = ltv.Sampled([0, 2, 3], [np.eye(3), -np.tri(3), np.eye(3)], "hold")
    controller = ltv.LTVSystem(
        -np.eye(3), gain, np.eye(3), lambda t: 0.1 * t * np.eye(3), t0=0.5, t1=3
    )
    loop, (A, B, C) = ltv.feedback(plant, controller), reference.explicit(plant)

    def field(t, state):
        x, z = state[:6], state[6:]
        y = C(t) @ x
        return np.append(A(t) @ x + B(t) @ (1 - z - 0.1 * t * y), gain(t) @ y - z)

    states = solve_ivp(field, (0.5, 3), np.zeros(9), t_eval=TS, rtol=1e-9, atol=1e-11).y
    np.testing.assert_allclose(
        ltv.simulate(loop, np.ones(3), TS), (C(1.0) @ states[:6]).T, atol=1e-6
    )
    assert loop.breakpoints == (1.0, 2.0)


def test_a_difference_has_the_norm_of_the_error():
    pairs = [
        random_system(n, n, initial_states=np.ones(n), final_outputs=np.arange(n))
        for n in (6, 2)
    ]
    for system, rom in pairs, [stepped(*stacks(n, n)) for n in (5, 2)]:
        assert ltv.h2_norm(system - rom) == approx(ltv.h2_error(system, rom))


def test_sparse_and_diagonal_members_stay_so():
    rod = ltv.examples.heat(5000)
    loop = ltv.feedback(rod, ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1))
    assert loop.A(0.3).nse < 6 * 5000
    layer = ltv.DiscreteSystem(ltv.Diagonal([0.5, 0.1]), [1, 1], [1, 1], steps=3)
    assert (layer + layer).A.values.tolist() == [0.5, 0.1] * 2


def scipy_regulator(system, Q, R, final):
    A, B, _ = reference.explicit(system)

    def field(t, S):
        S = S.reshape(final.shape)
        return -(
            A(t).T @ S + S @ A(t) + Q(t) - S @ B(t) @ np.linalg.solve(R(t), B(t).T @ S)
        ).ravel()

    S = solve_ivp(
        field,
        (system.t1, system.t0),
        final.ravel(),
        "LSODA",
        dense_output=True,
        rtol=1e-11,
        atol=1e-13,
    ).sol
    return lambda t: np.linalg.solve(R(t), B(t).T @ S(t).reshape(final.shape))


@pytest.mark.parametrize("speed", [1, 1e5], ids=["mild", "stiff"])
def test_the_regulator_against_scipy(speed):
    A, B, C = matrices(0, n=4)
    A[0], B[0] = speed * A[0], speed**0.5 * B[0]
    system = ltv.LTVSystem(
        lambda t: A * (1 + 0.2 * np.sin(2 * t)), lambda t: B * t, C, t0=0.5, t1=3
    )
    weights = (
        lambda t: (2 + np.cos(t)) * C.T @ C,
        lambda t: np.diag([0.1, t]),
        np.eye(4),
    )
    found, wanted = ltv.lqr(system, *weights), scipy_regulator(system, *weights)
    for t in (0.5, 1.234, 2.9, 2.99997, 3.0):
        np.testing.assert_allclose(
            found(t), wanted(t), atol=1e-6 * np.abs(wanted(t)).max()
        )


def test_the_filter_against_scipy():
    system, W, V = random_system(0), np.diag([1.0, 3.0]), 0.1
    A, B, C = reference.explicit(system)
    dual = ltv.LTVSystem(
        lambda t: A(-t).T, lambda t: C(-t).T, np.ones(6), t0=-3, t1=-0.5
    )
    wanted = scipy_regulator(
        dual, lambda t: B(-t) @ W @ B(-t).T, lambda t: V * np.eye(3), 2 * np.eye(6)
    )
    found = ltv.kalman(system, W, V, 2.0)
    for t in TS:
        np.testing.assert_allclose(
            found(t), wanted(-t).T, atol=1e-6 * np.abs(found(t)).max()
        )


def test_long_horizons_give_python_controls_steady_gains():
    (A, B, C), units = matrices(0, shift=0), [np.eye(k) for k in (6, 2, 3)]
    system, steps = (
        ltv.LTVSystem(A, B, C, t0=0, t1=100),
        ltv.DiscreteSystem(A, B, C, steps=400),
    )
    for found, wanted in [
        (ltv.lqr(system, 1.0, 1.0)(0.0), control.lqr(A, B, *units[:2])),
        (ltv.kalman(system, 1.0, 1.0)(100.0), control.lqe(A, B, C, *units[1:])),
        (ltv.lqr(steps, 1.0, 1.0)(0), control.dlqr(A, B, *units[:2])),
        (ltv.kalman(steps, 1.0, 1.0)(399), control.dlqe(A, B, C, *units[1:])),
    ]:
        np.testing.assert_allclose(found, wanted[0], atol=1e-6)


def test_a_discrete_regulator_solves_its_least_squares_problem():
    A, B, _, X0, F = stacks(0, complex_=True)
    states = stepped(A, B, np.eye(5), X0[:, 0], F)
    matrix, K = matrix_of(states), ltv.lqr(states, 1.0, 0.25)
    rows = np.vstack([matrix[:, 1:], 0.5 * np.eye(14)])
    u = np.linalg.lstsq(rows, -np.append(matrix[:, 0], np.zeros(14)))[0]
    np.testing.assert_allclose(-K(0) @ X0[:, 0], u[:2])


def test_the_feedback_of_the_regulator_attains_its_cost():
    system = ltv.LTVSystem(lambda t: t, 1.0, 1.0, t0=0, t1=2, initial_states=1.0)
    K = ltv.lqr(system, 1.0, 1.0)
    loop = ltv.series(
        ltv.feedback(system, K), lambda t: jnp.vstack([jnp.ones((1, 1)), K(t)])
    )
    free = ltv.LTVSystem(
        loop.A, None, loop.C, t0=0, t1=2, initial_states=loop.initial_states
    )
    assert ltv.h2_norm(free) ** 2 == approx(K(0.0).item())


def test_the_filter_and_the_discrete_gain_have_gradients():
    def figures(a):
        lag = ltv.DiscreteSystem(a, 1.0, 1.0, steps=5)
        return (
            ltv.l2_gain(ltv.feedback(lag, 0.3)).gain + ltv.kalman(lag, 1.0, a)(4).sum()
        )

    wanted = (figures(0.50001) - figures(0.49999)) / 2e-5
    assert jax.jit(jax.grad(figures))(0.5) == approx(wanted)


UNIT = ltv.LTVSystem(-1.0, 1.0, 1.0, 1.0, t0=0, t1=1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ltv.feedback(UNIT, UNIT, sign=1), "algebraic loop"),
        (lambda: ltv.feedback(UNIT, lambda t: -3 * t), "algebraic loop"),
        (lambda: UNIT + ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=2), "horizons differ"),
        (
            lambda: ltv.series(UNIT, ltv.DiscreteSystem(0.5, 1, 1, steps=1)),
            "can't be mixed",
        ),
        (
            lambda: ltv.series(*[constant_system(0)] * 2),
            "3 outputs, but the second 2 inputs",
        ),
        (lambda: ltv.lqr(UNIT, 1.0, 0.0), "R must be symmetric and positive definite"),
        (
            lambda: ltv.lqr(UNIT, lambda t: t - 0.5, 1.0),
            "Q must be symmetric and positive semi",
        ),
        (lambda: ltv.kalman(UNIT, np.eye(2), 1.0), "W has shape"),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_a_structure_is_its_first_order_form():
    K, M = np.array([[2.0, -1], [-1, 1]]), scipy.sparse.diags_array([1.0, 2.0])
    system = ltv.second_order(
        M, lambda t: 0.1 * t * K, K, [0, 1], [1, 0], [0, 2], t0=0.5, t1=3
    )

    def A(t):
        return np.block([[0 * K, np.eye(2)], [-K, -0.1 * t * K]])

    E = block_diag(np.eye(2), M.toarray())
    by_hand = ltv.LTVSystem(A, [0, 0, 0, 1], [1, 0, 0, 2], E=E, t0=0.5, t1=3)
    assert ltv.h2_norm(system) == approx(reference.h2_error(by_hand))


def test_a_long_chain_of_lags_keeps_the_digits_of_its_filter():
    """A short cell passes almost no noise to the last lags, and gets that wrong."""
    A, B, C = np.eye(12, k=-1) - np.eye(12), np.eye(12, 1), np.ones((1, 12))
    gain = ltv.kalman(ltv.LTVSystem(A, B, C, t0=0, t1=1), 1.0, 1.0)
    right = field.riccati(lambda t: A, B @ B.T, C.T @ C, 1.0, 1e-12)
    for t in 0.1, 0.5, 1.0:
        expected = right(t).reshape(12, 12) @ C.T
        np.testing.assert_allclose(gain(t), expected, atol=1e-7 * abs(expected).max())
    assert len(gain.ts) < 400


def test_a_regulator_that_rings_settles_between_its_knots_too():
    """The judge takes Magnus steps of fourth order with the Hamiltonian matrix."""
    rocket, ts, h = lasting.launcher(), np.linspace(60, 0, 6001), 0.01
    B, P, right = np.asarray(rocket.B(0.0)), np.zeros((16, 16)), []
    gauss = ts[:-1, None] - h * (0.5 + np.array([-1, 1]) / 12**0.5)
    for pair in np.asarray(jax.vmap(jax.vmap(rocket.A))(gauss)):
        X, Y = (h * np.block([[-A, B @ B.T], [np.eye(16), A.T]]) for A in pair)
        flow = expm((X + Y) / 2 + (Y @ X - X @ Y) / 48**0.5) @ np.r_[np.eye(16), P]
        P = np.linalg.solve(flow[:16].T, flow[16:].T)
        right.append(B.T @ P)
    gain = ltv.lqr(rocket, 1.0, 1.0)
    found = jax.vmap(gain)(ts[1:])
    np.testing.assert_allclose(found, right, rtol=0, atol=3e-6 * np.abs(right).max())
    assert len(gain.ts) < 3500
