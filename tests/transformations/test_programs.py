"""Counts of what is compiled, which are the same on every machine."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks.programs import compilations, sequential_steps
from tests.helpers import matrices

GRID = np.linspace(0, 1, 17)


def edited(n=20, gain=1.0, shape=jnp.sin):
    A, B, C = matrices(0, n)
    return ltv.LTVSystem(lambda t: A * (1 + 0.1 * shape(gain * t)), B, C, t0=0, t1=1)


def test_a_plain_call_compiles_only_the_users_function():
    jax.clear_caches()
    for system, order, programs in [
        (edited(), 4, 1),
        (edited(), 6, 0),
        (edited(gain=2.0), 4, 1),
        (edited(shape=jnp.tanh), 4, 1),
        (edited(n=22), 4, 1),
        (edited(shape=np.sin), 4, 0),
    ]:
        with compilations() as seen:
            str(ltv.reduce(system, order))
            ltv.h2_norm(system)
            ltv.simulate(system, np.ones(2), GRID)
        assert len(seen) == programs


def test_gramians_compile_once_for_all_formulas():
    ltv.gramians(edited(), GRID)
    with compilations() as seen:
        ltv.gramians(edited(gain=0.9), GRID)
    assert len(seen) == 1


def test_old_edits_let_go_of_their_code():
    def live_programs():
        return len(jax.local_devices()[0].client.live_executables())

    counts = []
    for edit in range(80):
        ltv.h2_norm(edited(n=2, gain=1.0 + edit / 100))
        counts.append(live_programs())
    assert counts[-1] <= counts[40] + 2


@pytest.mark.parametrize(
    ("function", "most"),
    [
        (lambda system: ltv.reduce(system, 2, ts=GRID).error, 2),
        (lambda system: ltv.h2_norm(system), 3),
        (lambda system: ltv.simulate(system, np.ones(1), GRID).sum(), 3),
    ],
    ids=["reduce", "h2_norm", "simulate"],
)
def test_a_program_holds_few_copies_of_the_users_graph(function, most):
    network = eqx.nn.MLP(
        "scalar", 9, 8, 1, jax.scipy.special.erf, key=jax.random.key(0)
    )

    def loss(network):
        A = lambda t: network(t).reshape(3, 3)  # noqa: E731
        return function(ltv.LTVSystem(A, np.ones(3), np.ones(3), t0=0, t1=1))

    for transformed, allowed in (loss, most), (eqx.filter_grad(loss), most + 2):
        text = eqx.filter_jit(transformed).lower(network).as_text()
        assert 1 <= len(re.findall(r"chlo\.erf ", text)) <= allowed


def test_a_fixed_grid_is_crossed_in_logarithmic_depth_on_a_gpu(monkeypatch):
    system, rom = edited(6), edited(2)

    def steps(cells, platform):
        monkeypatch.setattr(jax, "default_backend", lambda: platform)
        jax.clear_caches()

        def error(system):
            return ltv.h2_error(
                system, rom, ts=np.linspace(0, 1, cells + 1), stiffness=9.0
            )

        traced = jax.jit(jax.value_and_grad(error)).trace(system)
        return sequential_steps(traced.jaxpr.jaxpr, platform)

    assert steps(256, "cuda") - steps(32, "cuda") <= 12
    assert steps(256, "cpu") - steps(32, "cpu") > 1000


def test_batches_of_factorisations_side_by_side_do_not_hang():
    """Unguarded, these hold all of XLA's threads and wait for one more."""
    A, B, C = matrices(0, n=100)

    def norm(gain):
        E = lambda t: (2 + gain * jnp.sin(t)) * np.eye(100)  # noqa: E731
        system = ltv.LTVSystem(A, B, C, E=E, t0=0, t1=0.1)
        return ltv.h2_norm(system, ts=np.linspace(0, 0.1, 5), stiffness=1.0)

    text = jax.jit(jax.vmap(norm)).lower(jnp.ones(2)).as_text()
    calls = re.findall(r"custom_call @lapack\w+.*num_batch_dims = \"(\d+)\"", text)
    assert calls and set(calls) == {"0"}
    np.testing.assert_allclose(jax.jit(norm)(1.0), norm(1.0), rtol=1e-8)
