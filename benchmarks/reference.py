"""Answers from NumPy and SciPy alone, which share no numerics with the package."""

import bisect
import itertools

import jax
import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import ltvjax as ltv
from ltvjax._systems.coefficients import Composite, Constant
from ltvjax._systems.host_function import any_host_function


def as_numpy(coefficient):
    """A coefficient as a NumPy function. SciPy interpolates cubic tables itself."""
    if isinstance(coefficient, ltv.Sampled) and coefficient.interpolation == "cubic":
        ts, values = np.asarray(coefficient.ts), np.asarray(coefficient.values)
        cuts = np.flatnonzero(np.diff(ts) == 0) + 1
        pieces = list(map(CubicSpline, np.split(ts, cuts), np.split(values, cuts)))
        jumps = ts[cuts].tolist()
        return lambda t: pieces[bisect.bisect(jumps, t)](t)

    def matrix(t):
        value = coefficient(t)
        return value.todense() if hasattr(value, "todense") else value

    # One operation at a time, JAX would take most of the time of a solve.
    in_parts = isinstance(coefficient, Composite | ltv.Affine)
    read = (
        jax.jit(matrix) if in_parts and not any_host_function(coefficient) else matrix
    )

    def evaluate(t):
        return np.asarray(read(np.float64(t)))

    if isinstance(coefficient, Constant):
        matrix = evaluate(0.0)
        return lambda t: matrix
    return evaluate


def explicit(system):
    A, B, C = map(as_numpy, (system.A, system.B, system.C))
    if system.E is None:
        return A, B, C
    E = as_numpy(system.E)
    return (
        lambda t: np.linalg.solve(E(t), A(t)),
        lambda t: np.linalg.solve(E(t), B(t)),
        C,
    )


def h2_error(system, rom=None, panels=40, method="DOP853", rtol=1e-9, stops=()):
    """Gauss quadrature over the time of the impulse; an ODE solve over the response.

    DOP853 misjudges a step across a spline's knot. For relative errors near 1e-7 that
    costs per cents, unless the knots are given as `stops`.
    """
    parts = [explicit(each) for each in (system, rom) if each is not None]
    corners = [system.t0, *(rom or system).breakpoints, *system.breakpoints, system.t1]
    graded = (1 - np.cos(np.linspace(0, np.pi, panels + 1))) / 2
    edges = np.union1d(system.t0 + (system.t1 - system.t0) * graded[:-1], corners)
    points, weights = leggauss(4)
    halves = np.diff(edges)[:, None] / 2
    taus = (edges[:-1, None] + halves * (1 + points)).ravel()
    impulses = dict(zip(taus, (halves * weights).ravel(), strict=True))

    def field(t, y):
        X = y[:-1].reshape(n, -1)
        slopes, output = [], 0.0
        blocks = X[: system.order], X[system.order :]
        for (A, _, C), own in zip(parts, blocks, strict=False):
            slopes.append((A(t) @ own).ravel())
            output = C(t) @ own - output
        return np.concatenate([*slopes, [np.vdot(output, output)]])

    n = system.order + (rom.order if rom else 0)
    X, energy = np.zeros((n, 0)), 0.0
    if system.initial_states is not None:
        X = np.vstack([each.initial_states for each in (system, rom) if each])
    times = np.union1d(taus, [*corners[X.size == 0 :], *stops])
    for start, end in itertools.pairwise(times):
        if start in impulses:
            kick = np.vstack([part[1](start) for part in parts])
            X = np.hstack([X, np.sqrt(impulses[start]) * kick])
        if X.shape[1] > n:
            X = np.linalg.qr(X.T, mode="r").T
        size = np.abs(X).max(axis=1, keepdims=True) + 1e-6 * np.abs(X).max() + 1e-100
        atol = np.append(rtol * size * np.ones_like(X), 1e-6 * energy or 1e100)
        span = start + 1e-14 * (end - start), end - 1e-12 * (end - start)
        first = span[1] - span[0] if len(stops) else None
        options = dict(rtol=rtol, atol=atol, first_step=first)
        y = solve_ivp(field, span, np.append(X, 0), method, **options).y
        X, energy = y[:-1, -1].reshape(n, -1), energy + y[-1, -1]
    if system.final_outputs is not None:
        F = np.hstack([system.final_outputs, *([-rom.final_outputs] if rom else [])])
        energy += np.sum((F @ X) ** 2)
    return np.sqrt(energy)


def simulate(system, u, ts, x0=None, **options):
    (A, B, C), D = explicit(system), as_numpy(system.D)
    xs = solve_ivp(
        lambda t, x: A(t) @ x + B(t) @ u(t),
        (system.t0, ts[-1]),
        np.zeros(system.order) if x0 is None else x0,
        t_eval=ts,
        **{"rtol": 1e-10, "atol": 1e-12, **options},
    ).y.T
    return np.array([C(t) @ x + D(t) @ u(t) for t, x in zip(ts, xs, strict=True)])


def lyapunov(A, B, Ar, Br, t0, ts):
    """`X' = A X + X Arᵀ + B Brᵀ` from zero, at `ts`."""
    shape = len(A(t0)), len(Ar(t0))

    def field(t, x):
        X = x.reshape(shape)
        return (A(t) @ X + X @ Ar(t).T + B(t) @ Br(t).T).ravel()

    start = np.zeros(np.prod(shape))
    solution = solve_ivp(
        field, (t0, ts[-1]), start, "DOP853", ts, rtol=1e-12, atol=1e-14
    )
    return solution.y.T.reshape(-1, *shape)


def cross_gramians(system, rom, ts):
    (A, B, C), (Ar, Br, Cr) = explicit(system), explicit(rom)
    duals = [lambda t, f=f: f(-t).T for f in (A, C, Ar, Cr)]
    return (
        lyapunov(A, B, Ar, Br, system.t0, ts),
        lyapunov(*duals, -system.t1, -ts[::-1])[::-1],
    )


def input_output_matrix(A, B, C, X0=None, F=None, xp=np):
    """The map from a discrete system's initial states and inputs, given its stacks."""
    steps, n, m = B.shape
    state = xp.zeros((n, 0)) if X0 is None else X0
    width, rows = state.shape[1] + steps * m, []
    for k in range(steps):
        rows.append(xp.pad(C[k] @ state, ((0, 0), (0, width - state.shape[1]))))
        state = xp.hstack([A[k] @ state, B[k]])
    return xp.vstack(rows + ([] if F is None else [F @ state]))


def matrix_of(system):
    stacks = (
        np.array([f(k) for k in range(system.steps)])
        for f in (system.A, system.B, system.C)
    )
    return input_output_matrix(*stacks, system.initial_states, system.final_outputs)


def l2_gain(system, cells=400):
    """The largest singular value of the operator, by the midpoint rule."""
    (A, B, C), D = explicit(system), as_numpy(system.D)
    width, (n, m) = (system.t1 - system.t0) / cells, B(system.t0).shape
    states, rows = np.zeros((n, cells * m)), []
    for k, t in enumerate(system.t0 + width * (np.arange(cells) + 0.5)):
        own = slice(k * m, k * m + m)
        rows.append(C(t) @ states)
        rows[-1][:, own] = D(t) + C(t) @ B(t) * width / 2
        states[:, own] = B(t) * width
        states = expm(width * A(min(t + width / 2, system.t1))) @ states
    return np.linalg.norm(np.vstack(rows), 2)


def modal_error(full, models):
    """Relative H2 errors of constant `(A, B, C)`, from their poles and residues.

    `⟨c bᵀ / (s − λ), c' b'ᵀ / (s − λ')⟩ = −(cᴴ c') (bᴴ b') / (λ̄ + λ')`.
    """

    def modes(A, B, C):
        poles, V = np.linalg.eig(A)
        return poles, np.linalg.solve(V, B), (C @ V).T

    def inner(one, other):
        (a, b, c), (x, y, z) = one, other
        terms = (b.conj() @ y.T) * (c.conj() @ z.T) / np.add.outer(a.conj(), x)
        return -terms.sum().real

    whole = modes(*full)
    energy = inner(whole, whole)
    return [
        abs(1 + (inner(x, x) - 2 * inner(whole, x)) / energy) ** 0.5
        if x[0].real.max() < 0
        else np.inf
        for x in (modes(*model) for model in models)
    ]


def layer_responses(layer, delta, B, C) -> np.ndarray:
    """`h[c, k, j]`: what a layer's channel gives at `k` for an impulse at `j`."""
    B = B if layer.input_map is None else B @ np.asarray(layer.input_map, float)
    C = C if layer.output_map is None else C @ np.asarray(layer.output_map, float)
    rates = np.asarray(layer.rates, float).reshape(len(layer.rates), -1)
    times = np.cumsum(delta, axis=0).T
    lags = np.tril(times[:, :, None] - times[:, None])
    found = np.zeros_like(lags)
    for i in range(B.shape[1]):
        decays = np.exp(lags * rates[:, i % rates.shape[1], None, None])
        found += decays * np.tril(np.outer(C[:, i], B[:, i]))
    return found * delta.T[:, None]


def layer_error(full, small, sequences, weights=1.0) -> float:
    """The relative error of a smaller layer, from all the responses themselves."""
    squares = np.zeros(2)
    for sequence in sequences:
        h, hr = (layer_responses(x, *sequence) for x in (full, small))
        squares += [np.sum(weights**2 * (x**2).sum((1, 2))) for x in (h - hr, h)]
    return float(np.sqrt(squares[0] / squares[1]))
