"""The whole reduction beside SciPy integrating only the two Gramians."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import ltvjax as ltv

from . import models, reference
from .harness import HAVE_DATA, best_time, cost_of_reducing, print_table

Coefficients = tuple[Callable[[float], np.ndarray], ...]


def numpy_heat(n: int) -> Coefficients:
    """Written again in NumPy, so that the baseline does not pay for calling JAX."""
    x = np.arange(1, n + 1) / (n + 1)
    laplacian = (n + 1) ** 2 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))
    return (
        lambda t: 0.1 * (1 + 0.5 * np.sin(2 * np.pi * t)) * laplacian,
        lambda t: np.exp(-200 * (x - 0.2 - 0.6 * t) ** 2)[:, None],
        lambda t: np.exp(-200 * (x - 0.7 + 0.3 * t) ** 2)[None] / (0.05 * (n + 1)),
    )


def numpy_chain(k: int) -> Coefficients:
    A, B, C = (part(0.0) for part in reference.explicit(ltv.examples.chain(k)))
    forces = (np.arange(2 * k) >= k)[:, None]
    return (
        lambda t: A / (1 - 0.05 * t * forces),
        lambda t: B / (1 - 0.05 * t),
        lambda t: C,
    )


def baseline(coefficients: Coefficients, length: float) -> tuple[str, float]:
    """The fastest of SciPy's explicit methods; its implicit ones need n⁴ Jacobians."""
    A, B, C = coefficients
    n = len(A(0.0))

    def forward(t: float, P: np.ndarray) -> np.ndarray:
        AP, b = A(t) @ P.reshape(n, n), B(t)
        return (AP + AP.T + b @ b.T).ravel()

    def backward(s: float, Q: np.ndarray) -> np.ndarray:
        QA, c = Q.reshape(n, n) @ A(length - s), C(length - s)
        return (QA + QA.T + c.T @ c).ravel()

    def both(method: str, end: float) -> float:
        options = dict(method=method, t_eval=[end], rtol=1e-8, atol=1e-11)
        solve = partial(solve_ivp, t_span=(0, end), y0=np.zeros(n * n), **options)
        return best_time(lambda: [solve(field).y for field in (forward, backward)])

    fastest = min(("RK23", "RK45", "DOP853"), key=lambda name: both(name, length / 16))
    return fastest, both(fastest, length)


def rows() -> Iterator[list[str]]:
    cases = [
        ("heat(100), 4", partial(ltv.examples.heat, 100), 4, numpy_heat(100)),
        ("heat(200), 4", partial(ltv.examples.heat, 200), 4, numpy_heat(200)),
        ("chain(50), 4", partial(ltv.examples.chain, 50), 4, numpy_chain(50)),
    ]
    if HAVE_DATA:
        cases.append(
            ("turbine, 12", models.turbine, 12, reference.explicit(models.turbine()))
        )
    for name, build, order, coefficients in cases:
        cost = cost_of_reducing(build, order=order)
        method, time = baseline(coefficients, build().t1)
        yield [
            name,
            f"{cost.error:.3e}",
            f"{cost.warm + cost.compile:.2f}",
            f"{cost.warm:.2f}",
            f"{time:.2f} ({method})",
            f"{time / (cost.warm + cost.compile):.3g}",
        ]


def main() -> None:
    header = ["model, order", "relative error", "first call (s)", "warm (s)"]
    print_table([*header, "SciPy (s)", "speed-up of the first call"], rows())
