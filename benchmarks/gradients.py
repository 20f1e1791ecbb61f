"""The gradient of an H2 error, beside differentiating a diffrax solve."""

from collections.abc import Iterator
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import block_diag

import ltvjax as ltv

from .harness import (
    best_time,
    in_new_process,
    peak_gibibytes,
    seconds,
    timed,
    write_table,
)
from .probe import scaled_chain
from .programs import compilations


def by_diffrax(system, rom, rtol: float = 1e-7, **options):
    """What a user would write: Tsit5 on the Lyapunov equation of the error system."""

    def field(t, state, _):
        drift = block_diag(system.A(t), rom.A(t)) @ state[0]
        B = jnp.concatenate([system.B(t), rom.B(t)])
        C = jnp.concatenate([system.C(t), -rom.C(t)], axis=1)
        return drift + drift.T + B @ B.T, jnp.trace(C @ state[0] @ C.T)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        system.t0,
        system.t1,
        None,
        (jnp.zeros((system.order + rom.order,) * 2), 0.0),
        stepsize_controller=diffrax.PIDController(rtol, 1e-3 * rtol),
        max_steps=16384,
        **options,
    )
    return solution.ys[1][0] ** 0.5


def reduced_model(system, form: str):
    """Parameters of a model of order 4, and the function that builds it from them."""
    if form == "tables":
        return ltv.reduce(
            system, 4, method=ltv.BalancedTruncation()
        ).rom, lambda rom: rom
    random, m, p = np.random.default_rng(0), system.num_inputs, system.num_outputs
    drawn = [
        jnp.asarray(0.3 * random.standard_normal(x))
        for x in ((2, 4, 4), (4, m), (p, 4))
    ]

    def build(parameters):
        A, B, C = parameters
        parts = (
            (lambda t: A[0] + jnp.sin(t) * A[1] - np.eye(4)),
            (lambda t: B * (1 + t / 10)),
        )
        return ltv.LTVSystem(*parts, C, t0=system.t0, t1=system.t1)

    return drawn, build


def under_jit(masses: int, form: str, error) -> tuple:
    system = ltv.examples.chain(masses)
    parameters, build = reduced_model(system, form)
    found = timed(
        partial(
            jax.jit(jax.value_and_grad(lambda x: error(system, build(x)))), parameters
        )
    )
    return (
        jax.device_get((found.value[0], jax.tree.leaves(found.value[1]))),
        found.compile,
        found.warm,
    )


def gaps(masses: int, form: str, found: list[tuple]) -> list[float]:
    """To a far tighter solve: of the value, or the slope along the last gradient."""
    system = ltv.examples.chain(masses)
    parameters, build = reduced_model(system, form)
    way = jax.tree.unflatten(jax.tree.structure(parameters), found[-1][1])
    tight = partial(by_diffrax, system, rtol=1e-12, adjoint=diffrax.ForwardMode())
    value, slope = jax.jit(
        lambda x, way: jax.jvp(lambda x: tight(build(x)), (x,), (way,))
    )(parameters, way)
    return [
        max(
            abs(own / value - 1),
            abs(sum(map(np.vdot, gradient, found[-1][1])) / slope - 1),
        )
        for own, gradient in found
    ]


def jitted() -> Iterator[list[str]]:
    for masses in 10, 50:
        for form in "functions", "tables":
            theirs, ours = (
                in_new_process(under_jit, masses, form, f)
                for f in (by_diffrax, ltv.h2_error)
            )
            yield [
                f"{2 * masses}, {form}",
                f"{theirs[1]:.1f}",
                f"{theirs[2]:.2f}",
                f"{ours[1] / theirs[1]:.2f}",
                f"{ours[2] / theirs[2]:.2f}",
                *(f"{gap:.0e}" for gap in gaps(masses, form, [theirs[0], ours[0]])),
            ]


def moving_rod(weight, states: int = 20_000) -> ltv.LTVSystem:
    x = np.arange(1, states + 1) / (states + 1)
    second = scipy.sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(states,) * 2
    )
    return ltv.LTVSystem(
        ltv.Affine(
            [second * states**2], lambda t: weight * (0.1 + 0.05 * jnp.sin(6 * t))
        ),
        lambda t: jnp.exp(-200 * (x - 0.2 - 0.6 * t) ** 2),
        lambda t: jnp.exp(-200 * (x - 0.7 + 0.3 * t) ** 2) * 20 / states,
        t0=0,
        t1=1,
    )


def _error_of(system, form: str) -> tuple:
    parameters, build = reduced_model(system, form)
    return lambda x: ltv.h2_error(system, build(x)), parameters


CASES = {
    "`h2_error`, chain, functions": lambda: _error_of(
        ltv.examples.chain(), "functions"
    ),
    "`h2_error`, chain, tables": lambda: _error_of(ltv.examples.chain(), "tables"),
    "`h2_error` under `jit`, heat(200), tables": lambda: _error_of(
        ltv.examples.heat(200), "tables"
    ),
    "`reduce(chain, 4).error`": lambda: (
        lambda x: ltv.reduce(scaled_chain(x), 4).error,
        1.0,
    ),
    "`h2_norm`, sparse rod of 20,000 states": lambda: (
        lambda x: ltv.h2_norm(moving_rod(x)),
        1.0,
    ),
}


def beside_its_value(name: str) -> list[str]:
    function, point = CASES[name]()
    gradient = jax.jit(jax.grad(function)) if "jit" in name else jax.grad(function)
    slopes, first = seconds(partial(gradient, point))
    with compilations() as programs:
        later = best_time(partial(gradient, point), 2)
    value = best_time(partial(function, point), 2)
    leaves = jax.tree.leaves(slopes)
    size = sum(np.vdot(x, x) for x in leaves)
    # Near an optimum the error curves sharply along its gradient, so the step is small.
    step = 1e-3 / size**0.5 if np.isscalar(point) else 1e-5 * function(point) / size
    peak = peak_gibibytes()
    # A plain value is too coarse to difference along a table's rough gradient.
    exact = jax.jit(function) if "h2_error" in name else function
    ahead, behind = (
        exact(jax.tree.map(lambda x, g, s=s: x + s * g, point, slopes))
        for s in (step, -step)
    )
    gap = abs((ahead - behind) / (2 * step) / size - 1)
    figures = f"{value:.2f}", f"{first:.1f}", f"{later / value:.1f}", str(len(programs))
    return [name, *figures, f"{gap:.0e}", f"{peak:.1f}"]


def own_solve(system, controller, as_argument: bool) -> float:
    def solve(system, start):
        field = diffrax.ODETerm(lambda t, x, _: system.A(t) @ x + system.B(t)[:, 0])
        return diffrax.diffeqsolve(
            field, diffrax.Tsit5(), 0, 10, 0.005, start, stepsize_controller=controller
        ).ys

    call = (
        partial(jax.jit(solve), system)
        if as_argument
        else jax.jit(partial(solve, system))
    )
    return timed(partial(call, jnp.zeros(system.order)), 15).warm


def evaluations() -> Iterator[list[str]]:
    chain = ltv.examples.chain()
    rom = ltv.reduce(chain, 4).rom
    controllers = {
        "2,000 steps": diffrax.ConstantStepSize(),
        "rtol 1e-6": diffrax.PIDController(1e-6, 1e-8),
    }
    for name, controller in controllers.items():
        ratios = (
            own_solve(rom, controller, x) / own_solve(chain, controller, x)
            for x in (False, True)
        )
        yield [name, *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    header = [
        "states, model",
        "diffrax: compile (s)",
        "run (s)",
        "ours: compile (×)",
        "run (×)",
    ]
    write_table("jitted", [*header, "its gap", "our gap"], jitted())
    header = [
        "gradient of",
        "value (s)",
        "first call (s)",
        "later (×)",
        "programs then",
    ]
    rows = (in_new_process(beside_its_value, name) for name in CASES)
    write_table("gradients", [*header, "gap to differences", "peak (GiB)"], rows)
    write_table(
        "evaluation", ["solve", "closed over (×)", "as an argument (×)"], evaluations()
    )
