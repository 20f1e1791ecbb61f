"""Periodic systems whose answers are known, and SciPy's answer for any other."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp

import ltvjax as ltv

TAU = 2 * np.pi


def periodic(A, B, C, period=1.0, t0=0.0, **more):
    return ltv.LTVSystem(A, B, C, t0=t0, t1=t0 + period, periodic=True, **more)


def pulse(start, stop):
    return lambda t: jnp.where((t > start) & (t < stop), 1.0, 0.0)


def classical_norm(A, B, C):
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return np.trace(C @ P @ C.T) ** 0.5


def rotation(angle):
    return jnp.cos(angle) * np.eye(2) + jnp.sin(angle) * np.array([[0, -1], [1, 0]])


def in_turning_axes(A, turns):
    """`x' = A x + u`, `y = x` in turning axes, with the same norm and multipliers."""

    def turned(t):
        R = rotation(turns * t)
        return R @ A @ R.T + turns * rotation(TAU / 4)

    return periodic(turned, np.eye(2), np.eye(2), TAU)


def rod(n, sensor=0.4):
    """A heat equation's sparse `A`, a heater and a sensor."""
    x = np.linspace(0, 1, n + 2)[1:-1]
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    B, C = (np.exp(-400 * (x - at) ** 2) for at in (0.3, sensor))
    return A.tocsr() * (n + 1) ** 2 / 10, B[:, None], C[None] / n


def norm_by_scipy(A, B, C, edges):
    """One period of `M' = A M` and `P' = A P + P Aᵀ + B Bᵀ`, then a Stein equation."""
    n = len(A(edges[0]))

    def across(P):
        def slope(t, y):
            (M, P), a, b, c = y[:-1].reshape(2, n, n), A(t), B(t), C(t)
            return np.append([a @ M, a @ P + P @ a.T + b @ b.T], np.trace(c @ P @ c.T))

        y = np.append([np.eye(n), P], 0)
        for span in zip(edges[:-1], edges[1:], strict=True):
            inside = np.nextafter(span, span[::-1])
            y = solve_ivp(slope, inside, y, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
        return *y[:-1].reshape(2, n, n), y[-1]

    steady = scipy.linalg.solve_discrete_lyapunov(*across(np.zeros((n, n)))[:2])
    return (across(steady)[2] / np.ptp(edges)) ** 0.5
