"""The accelerator's form of a reduction, which these tests run on whatever is here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks import campaign, reference
from benchmarks.programs import compilations, factorisations, factorisations_in_series
from ltvjax._base import chunks, offload
from tests.helpers import approx, random_system, stacks, stepped


def traced_reduction(system, order, cells):
    def reduced(system):
        ts = np.linspace(system.t0, system.t1, cells + 1)
        return ltv.reduce(system, order, ts=ts, stiffness=200.0)

    return jax.jit(reduced).trace(system).jaxpr.jaxpr


def test_few_factorisations_stand_in_series(accelerator):
    few, many = (
        factorisations_in_series(traced_reduction(ltv.examples.chain(), 4, x), "cuda")
        for x in (128, 2048)
    )
    assert 20 * 64 < many <= 4000 and many <= 4.5 * few


def test_every_stack_is_one_that_cuda_takes_in_one_call(accelerator):
    found = set(
        factorisations(traced_reduction(ltv.examples.chain(70), 34, 64), "cuda")
    )
    assert {"geqrf", "eigh"} <= {name for name, _ in found}
    largest = {"svd": 32, "householder_product": 128, "qr": 128}
    for name, (*stack, rows, columns) in found:
        # A sequence beside its dual is a stack of two, and may be a loop.
        if np.prod(stack) > 2:
            assert max(rows, columns) <= largest.get(name, 128 * np.prod(stack)), name


@pytest.fixture
def chunks_under_numpy(monkeypatch):
    """The same algorithm with nothing to compile, so that many systems can be tried."""

    def of(cls, steps, side=None):
        return cls._if_they_pay(steps, chunks.SIZE)

    return lambda: monkeypatch.setattr(chunks.Chunks, "of", classmethod(of))


# One of each kind but the stiff one, and some whose best start leaves a saddle late.
@pytest.mark.parametrize("seed", [0, 1, *range(3, 10), 65, 113, 131, 171, 609])
def test_chunks_find_as_good_a_model(seed, chunks_under_numpy):
    parts, order = campaign.draw(seed)
    system = ltv.LTVSystem(**parts)
    whole = ltv.reduce(system, order)
    chunks_under_numpy()
    found = ltv.reduce(system, order)
    assert found.error <= 1.02 * whole.error
    assert not np.array_equal(found.rom.A.values, whole.rom.A.values)


def test_chunks_meet_smoothly_where_the_error_is_tiny(chunks_under_numpy):
    chunks_under_numpy()
    result = ltv.reduce(ltv.examples.heat(20), 5)
    assert result.relative_error < 7e-5 and len(result.ts) <= 3 * 256 + 1


def test_a_complex_discrete_system_under_jit(accelerator):
    system = stepped(*stacks(0, steps=70, complex_=True))
    found = jax.jit(lambda system: ltv.reduce(system, 2))(system)
    difference = reference.matrix_of(system) - reference.matrix_of(found.rom)
    assert found.error == approx(np.linalg.norm(difference), 1e-9)
    assert found.error <= 1.02 * ltv.reduce(system, 2).error


def test_a_loss_finds_the_full_models_products_once(accelerator):
    system = stepped(*stacks(0, n=7, steps=64))
    rom = ltv.reduce(system, 2).rom
    step = jax.jit(jax.value_and_grad(ltv.H2Loss(system, rom))).trace(rom)
    difference = reference.matrix_of(system) - reference.matrix_of(rom)
    assert step.lower().compile()(rom)[0] == approx(np.linalg.norm(difference), 1e-9)
    # In the four chunks, only the small model's transitions are multiplied together.
    assert "f64[4,2,2] = dot_general" in str(step.jaxpr)
    assert "f64[4,7,7] = dot_general" not in str(step.jaxpr)


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
def test_a_plain_call_takes_a_gpu_once_that_pays(kind, accelerator, monkeypatch):
    system = random_system(0) if kind == "continuous" else stepped(*stacks(0, steps=70))
    on_host = ltv.reduce(system, 2)
    with compilations() as seen:
        ltv.reduce(system, 2)
    assert not seen
    monkeypatch.setattr(offload, "WORTH_COMPILING", 70 * 5**3)
    with compilations() as seen:
        found = ltv.reduce(system, 2)
    assert 3 <= len(seen) <= 8
    assert found.error == approx(on_host.error, 0.02)
    assert found.error == approx(ltv.h2_error(system, found.rom), 1e-3)
    assert found.history.error[-1] != found.history.error[-2]


def test_float32_stays_on_the_host(accelerator, monkeypatch):
    monkeypatch.setattr(offload, "WORTH_COMPILING", 1.0)
    with jax.enable_x64(False), compilations() as seen:
        system = stepped(*map(jnp.asarray, stacks(0, steps=70)))
        before = len(seen)
        ltv.reduce(system, 2)
    assert len(seen) == before
