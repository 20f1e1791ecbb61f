"""Counts of what is compiled, which are the same on every machine."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ltvjax as ltv
from benchmarks.programs import compilations, sequential_steps
from ltvjax._base import linalg
from tests.helpers import matrices, stacks, stepped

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

    assert steps(1024, "cuda") < 1.5 * steps(64, "cuda")
    assert steps(256, "cpu") - steps(32, "cpu") > 1000


def test_stacks_of_small_factorisations_side_by_side_do_not_hang():
    """jaxlib must keep each piece of a stack on one thread."""
    stack = np.random.default_rng(0).standard_normal((16, 3000, 4, 4))

    def many(stack):
        return [(linalg.svd(x)[1], linalg.span(x), linalg.inverse(x)) for x in stack]

    sigma = jax.jit(many)(stack)[-1][0]
    np.testing.assert_allclose(sigma, np.linalg.svdvals(stack[-1]), atol=1e-12)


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


@pytest.mark.parametrize(
    "call",
    [
        lambda system: ltv.reduce(system, 3),
        lambda system: ltv.l2_gain(system),
        lambda _: ltv.lqr(ltv.LTVSystem(*matrices(0, 128), t0=0, t1=0.1), 1.0, 1.0),
    ],
    ids=["reduce", "l2_gain", "lqr"],
)
def test_a_gpu_does_not_make_plain_calls_compile(monkeypatch, call):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compilations() as seen:
        call(ltv.examples.heat(600))
    assert len(seen) <= 10


def test_new_values_of_a_system_compile_nothing():
    def system(seed):
        A = jnp.asarray(matrices(seed, 2)[0])
        return ltv.LTVSystem(lambda t: A * jnp.cos(t), [1, 0], [0, 1], t0=0, t1=1)

    first, second = system(0), system(1)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    ltv.h2_norm(first)
    with compilations() as seen:
        ltv.h2_norm(second)
    assert not seen


def test_a_function_with_a_branch_is_not_compiled_at_each_probe():
    def B(t):
        return jax.lax.cond(t < 0.5, lambda: 1.0 + t, lambda: 2.0 * t)

    with compilations() as seen:
        ltv.LTVSystem(-1.0, B, 1.0, t0=0, t1=1)
    assert len(seen) <= 10


def test_a_host_without_a_cpu_device_gets_no_callback(monkeypatch):
    devices = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    norm = jax.jit(lambda a: ltv.h2_norm(ltv.LTVSystem(a, 1.0, 1.0, t0=0, t1=1)))
    assert "callback" not in norm.lower(900.0).as_text()
    assert np.isnan(norm(900.0))


def test_a_mesh_from_make_mesh_serves_cells_and_batches():
    mesh = jax.make_mesh((1,), ("devices",))

    def norm(rate, **options):
        system = ltv.LTVSystem(lambda t: -rate * (1 + t), 1.0, 1.0, t0=0, t1=1)
        return ltv.h2_norm(system, **options)

    np.testing.assert_allclose(norm(2.0, ts=GRID, mesh=mesh), norm(2.0), 1e-6)
    rates = jax.device_put(
        np.array([1.0, 2.0]), jax.NamedSharding(mesh, jax.P("devices"))
    )
    np.testing.assert_allclose(
        np.asarray(jax.jit(jax.vmap(norm))(rates))[1], norm(2.0), 1e-5
    )


def test_an_optimiser_may_hold_a_random_key():
    system = stepped(*stacks(0)[:3])
    noisy = ltv.GradientDescent(optax.noisy_sgd(1e-2, 1e-9, key=0), max_steps=5)
    first = ltv.reduce(system, 1, method=ltv.BalancedTruncation())
    assert ltv.reduce(system, 1, method=noisy).error < first.error
