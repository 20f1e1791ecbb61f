"""Large models whose states travel, and the gradient of a large model."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import splu

import ltvjax as ltv

from . import hard_models, reference
from .harness import best_time, cost_of_reducing, timed, write_table


def crank_nicolson(system: ltv.LTVSystem, steps: int = 200) -> float:
    """The time of one step response by SciPy, with B read beforehand."""
    stored, step = system.A(0.0), system.t1 / steps
    A = scipy.sparse.csc_array(
        (stored.data, tuple(np.asarray(stored.indices).T)), stored.shape
    )
    one = scipy.sparse.eye_array(system.order, format="csc")
    loads = [np.asarray(system.B((k + 0.5) * step))[:, 0] for k in range(steps)]

    def simulate() -> np.ndarray:
        solve, explicit = splu(one - step / 2 * A).solve, one + step / 2 * A
        x = np.zeros(system.order)
        for load in loads:
            x = solve(explicit @ x + step * load)
        return x

    return best_time(simulate)


def plate_error(rom: ltv.LTVSystem, side: int) -> float:
    """The sine transform makes the plate's `A` diagonal."""
    plate = hard_models.weld(side)
    B, C = (reference.as_numpy(port) for port in (plate.B, plate.C))
    waves = np.sin(np.pi / 2 * np.arange(1, side + 1) / (side + 1))
    rates = 0.04 * ((side + 1) * waves) ** 2 + 0.5

    def modes(port: np.ndarray) -> np.ndarray:
        return scipy.fft.dstn(port.reshape(side, side), 1, norm="ortho")

    def response(ts: np.ndarray, tau: float) -> np.ndarray:
        heated, decays = modes(B(tau)), np.exp(-np.outer(ts - tau, rates))
        pairs = zip(ts, decays, strict=True)
        return np.array([left @ (modes(C(t)) * heated) @ left for t, left in pairs])

    return reference.h2_error_from(response, rom, panels=30)


def rows() -> Iterator[list[str]]:
    for name, build, order, judge in (
        ("weld", hard_models.weld, 4, partial(plate_error, side=100)),
        ("weld", partial(hard_models.weld, 300), 4, None),
        ("girder", hard_models.girder, 6, None),
    ):
        cost, system = cost_of_reducing(build, False, judge, order=order), build()
        ratio = f"{cost.warm / crank_nicolson(system):.0f}" if name == "weld" else ""
        errors = f"{cost.error:.5g}", "" if cost.gap is None else f"{cost.gap:.0e}"
        figures = f"{cost.warm:.1f}", ratio, f"{cost.memory:.2f}"
        yield [f"{name}, {order}", f"{system.order:,}", *errors, *figures]


def gradients() -> Iterator[list[str]]:
    point, direction = np.array([1.0, 0.5, 1.0, 1.0]), np.array([0.3, -1.0, 0.6, 0.4])
    for name, size in {
        "h2_norm": ltv.h2_norm,
        "reduce": lambda x: ltv.reduce(x, 2).error,
    }.items():

        def function(p, size=size):
            return size(hard_models.tuned_rod(p, 20_000))

        value, gradient = (
            timed(partial(f, point), 1) for f in (function, jax.grad(function))
        )
        ahead, behind = (function(point + s * direction) for s in (1e-3, -1e-3))
        gap = abs(gradient.value @ direction * 2e-3 / (ahead - behind) - 1)
        times = f"{value.warm:.1f}", f"{gradient.warm / value.warm:.1f}"
        yield [name, f"{gap:.0e}", *times, f"{gradient.compile:.0f}"]


def main() -> None:
    header = ["states", "relative error", "gap to quadrature", "first call (s)"]
    header += ["simulations", "peak (GiB)"]
    write_table("travelling", ["model, order", *header], rows())
    header = ["gap to differences", "value (s)", "gradient (×)", "compile (s)"]
    write_table("large_gradients", ["function", *header], gradients())
