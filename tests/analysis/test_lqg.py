"""Cross terms and output feedback, judged by SciPy's Riccati solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_discrete_are

import ltvjax as ltv
from ltvjax._systems.arrays import dense
from tests.helpers import matrices

A, B, C = matrices(0, 4, 3, 2, shift=0.2)
D, MASS = np.arange(6.0).reshape(2, 3) / 4 - 0.6, np.eye(4) + np.tri(4) / 3
Q, R, N = C.T @ C, D.T @ D + np.eye(3) / 5, C.T @ D
W, V, S = np.diag([1.0, 2, 3]), np.diag([0.5, 2]), D.T / 2
close = np.testing.assert_allclose


def steady(discrete, A=A, B=B, C=C, D=D, **more):
    if discrete:
        return ltv.DiscreteSystem(A, B, C, D, steps=2, periodic=True)
    return ltv.LTVSystem(A, B, C, D, t0=0, t1=1, periodic=True, **more)


def regulator(discrete, A, B, Q, R, N):
    if not discrete:
        return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R, s=N) + N.T)
    P = solve_discrete_are(A, B, Q, R, s=N)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)


def estimator(discrete, A, B, C, W, V, S):
    return regulator(discrete, A.T, C.T, B @ W @ B.T, V, B @ S).T


@pytest.mark.parametrize("discrete", [False, True])
def test_steady_cross_terms(discrete):
    system = steady(discrete)
    close(ltv.lqr(system, Q, R, N=N)(1), regulator(discrete, A, B, Q, R, N), 1e-7)
    right = estimator(discrete, A, B, C, W, V, S)
    close(ltv.kalman(system, W, V, N=S)(1), right, 1e-7)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_cost_that_is_a_whole_square(discrete):
    """`Q − N R⁻¹ Nᵀ` is then nothing but rounding."""
    b, d = B[:, :2], D[:, 1:] + np.eye(2) / 3
    weights = Q, d.T @ d, C.T @ d
    found = ltv.lqr(steady(discrete, B=b, D=d), *weights[:2], N=weights[2])(0)
    close(found, regulator(discrete, A, b, *weights), 1e-6)


def test_cross_terms_that_vary():
    def drift(t):
        return A + np.sin(2 * t) * np.eye(4, k=1)

    def riccati(t, P):
        P = P.reshape(4, 4)
        gain = P @ B + np.cos(t) * N
        slope = drift(t).T @ P + P @ drift(t) + Q - gain @ np.linalg.solve(R, gain.T)
        return -slope.ravel()

    P = solve_ivp(riccati, (2, 0.3), np.zeros(16), rtol=1e-10, atol=1e-12).y[:, -1]
    right = np.linalg.solve(R, B.T @ P.reshape(4, 4) + np.cos(0.3) * N.T)
    system = ltv.LTVSystem(lambda t: MASS @ drift(t), MASS @ B, C, E=MASS, t0=0, t1=2)
    close(ltv.lqr(system, Q, R, N=lambda t: jnp.cos(t) * N)(0.3), right, 1e-4)


def test_a_discrete_correlation_at_each_step_and_its_slope():
    sizes = np.array([1.0, -0.5, 0.2])[:, None, None]
    system = ltv.DiscreteSystem(A, B, C, steps=3)

    def by_hand(scale):
        P = np.zeros((4, 4))
        for cross in scale * sizes * S:
            L = (A @ P @ C.T + B @ cross) @ np.linalg.inv(V + C @ P @ C.T)
            P = A @ P @ A.T + B @ W @ B.T - L @ (V + C @ P @ C.T) @ L.T
        return L

    def last(scale):
        return ltv.kalman(system, W, V, N=scale * sizes * S)(2)

    close(last(1.0), by_hand(1.0))
    slope = (by_hand(1 + 1e-6) - by_hand(1 - 1e-6)) / 2e-6
    close(jax.jacfwd(last)(1.0), slope, 1e-6)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_cross_term_that_is_too_large_or_misshapen(discrete):
    with pytest.raises(ValueError, match=r"\[Q, N; Nᵀ, R\] must be"):
        ltv.lqr(steady(discrete), Q, R, N=9 * N)
    with pytest.raises(ValueError, match=r"N has shape \(2, 3\), but must be \(3, 2\)"):
        ltv.kalman(steady(discrete), W, V, N=S.T)
    one = steady(discrete)[:, 0]
    close(ltv.lqr(one, 9.0, 1.0, N=N[:, 0])(0), ltv.lqr(one, 9.0, 1.0, N=N[:, :1])(0))


@pytest.mark.parametrize("kind", ["plain", "discrete", "mass", "varying"])
@pytest.mark.parametrize("moved, read", [([2, 0], [1]), (None, None)])
def test_the_loop_has_the_regulators_poles_and_the_filters(kind, moved, read):
    discrete = kind == "discrete"
    system = steady(discrete)
    if kind == "mass":
        E = scipy.sparse.csc_array(MASS)
        system = steady(False, scipy.sparse.csc_array(MASS @ A), MASS @ B, E=E)
    if kind == "varying":
        system = steady(False, D=lambda t: D + 0 * t)
    controller = ltv.lqg(system, Q, 0.3, W, 0.7, controls=moved, measurements=read)
    moved, read = moved or [0, 1, 2], read or [0, 1]
    b, c, d = B[:, moved], C[read], D[read]
    K = regulator(discrete, A, b, Q, 0.3 * np.eye(len(moved)), 0 * b)
    L = estimator(discrete, A, B, c, W, 0.7 * np.eye(len(read)) + d @ W @ d.T, W @ d.T)
    loop = ltv.feedback(system, controller)
    matrix = np.asarray(dense(loop.A(1)))
    matrix = np.linalg.solve(dense(loop.E(1)), matrix) if kind == "mass" else matrix
    close(np.poly(matrix), np.convolve(np.poly(A - b @ K), np.poly(A - L @ c)), 1e-4)
    close(
        dense(controller.B(1)),
        (MASS if kind == "mass" else np.eye(4)) @ L @ np.eye(2)[read],
        1e-4,
    )
    close(controller.C(1), np.eye(3)[:, moved] @ K, 1e-4)
    assert loop.periodic


def test_a_controller_of_a_reduced_model_closes_the_full_loop():
    chain = ltv.examples.chain(3)
    rom = ltv.reduce(chain, 4).rom
    controller = ltv.lqg(rom, lambda t: rom.C(t).T @ rom.C(t), 0.01, 1.0, 0.01)
    assert ltv.h2_norm(ltv.feedback(chain, controller)) < 0.9 * ltv.h2_norm(chain)


def test_bad_ports():
    with pytest.raises(ValueError, match="twice"):
        ltv.lqg(steady(False), Q, 1.0, W, V, controls=[0, 0])
    with pytest.raises(IndexError, match="among the 2 outputs"):
        ltv.lqg(steady(False), Q, 1.0, W, V, measurements=[2])
    with pytest.raises(ValueError, match="R has shape"):
        ltv.lqg(steady(False), Q, R, W, V, controls=[0, 1])


@pytest.mark.parametrize(
    "Q, N",
    [
        (
            ltv.Sampled([0, 0.5, 1], [1, 0.1, 1], "hold"),
            ltv.Sampled([0, 1], [0.9, 0.9]),
        ),
        (ltv.Sampled([0, 1], [1, 1]), ltv.Sampled([0, 0.3, 0.6, 1], [0, 2, 0, 0])),
        (ltv.Sampled([0, 1], [1, 1]), lambda t: 2 * jnp.sin(np.pi * t)),
    ],
)
def test_a_cross_term_that_is_too_large_between_anothers_knots(Q, N):
    with pytest.raises(ValueError, match="semidefinite"):
        ltv.lqr(ltv.LTVSystem(-1, 1, 1, t0=0, t1=1), Q, 1.0, N=N)


def test_a_complex_feedthrough():
    """From rest, `L = B W Dᴴ (V + D W Dᴴ)⁻¹`."""
    system = ltv.DiscreteSystem(0.5, 1, 1, 1 + 0.5j, steps=3)
    close(ltv.lqg(system, 1, 1, 1, 1).B(0), [[(1 - 0.5j) / 2.25]])
