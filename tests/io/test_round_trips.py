"""What we write we read back the same, and what was released still opens."""

import tempfile
import tracemalloc
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvjax as ltv
from benchmarks.reference import matrix_of
from ltvjax._systems.arrays import dense
from tests.helpers import approx, stacks, stepped

RELEASED = Path(__file__).with_name("released")
SIZES = st.tuples(*[st.integers(1, 3)] * 3)
SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def reloaded(system, suffix):
    with tempfile.TemporaryDirectory() as folder:
        ltv.save(path := Path(folder, f"m{suffix}"), system)
        return ltv.load(path)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@SEEDED
@given(
    st.integers(0, 999), SIZES, st.integers(2, 5), st.sampled_from(["linear", "hold"])
)
def test_tables(suffix, seed, sizes, knots, interpolation):
    ts = np.cumsum(np.random.default_rng(seed).uniform(0.05, 1, knots))
    tables = [
        ltv.Sampled(ts, x, interpolation) for x in stacks(seed, *sizes, knots)[:3]
    ]
    system = ltv.LTVSystem(*tables, np.ones(sizes[:0:-1]), t0=ts[0], t1=ts[-1])
    found, times = reloaded(system, suffix), ts[:-1] + 0.4 * np.diff(ts)
    assert (found.t0, found.t1) == (system.t0, system.t1)
    for name in "ABC":
        np.testing.assert_allclose(
            getattr(found, name)(times), getattr(system, name)(times), atol=1e-8
        )


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@SEEDED
@given(st.integers(0, 999), SIZES, st.integers(1, 4), st.booleans(), st.booleans())
def test_discrete_systems(suffix, seed, sizes, steps, complex_, ends):
    system = stepped(*stacks(seed, *sizes, steps, complex_)[: 3 + 2 * ends], dt=0.1)
    if suffix == ".csv" and (complex_ or ends or steps == 1):
        with pytest.raises(ValueError, match="CSV table holds no"):
            reloaded(system, suffix)
        return
    found = reloaded(system, suffix)
    assert (found.steps, found.dt, found.num_inputs) == (steps, 0.1, sizes[1])
    np.testing.assert_array_equal(matrix_of(found), matrix_of(system))


def second_version():
    """The systems in the fixtures of format 2, which every later release must read."""
    ends = dict(initial_states=[[1, 0], [2, 1 / 3]], final_outputs=[1, -1])
    diagonal = ltv.Diagonal([[0.5j, 0.25], [0, 1 / 3], [0.1, 0.2]])
    return {
        "discrete": ltv.DiscreteSystem(
            diagonal, np.arange(6).reshape(3, 2, 1), [1, 1j], 2.0, dt=0.5, **ends
        ),
        "ends": ltv.LTVSystem(
            ltv.Sampled([0, 2], [-np.eye(2), -np.tri(2)], fixed_knots=True),
            None,
            [1, 1],
            t0=0,
            t1=2,
            **ends,
        ),
    }


@pytest.mark.parametrize("name", ["discrete", "ends"])
def test_the_second_version_is_exact_and_stays_readable(name):
    system = second_version()[name]
    assert eqx.tree_equal(reloaded(system, ".npz"), system)
    assert eqx.tree_equal(ltv.load(RELEASED / f"format_2_{name}.npz"), system)
    assert ltv.h2_norm(reloaded(system, ".mat")) == approx(ltv.h2_norm(system))


def test_only_files_that_need_it_get_the_second_version(tmp_path):
    plain = ltv.reduce(ltv.examples.example1(), 1).rom
    for system, version in (plain, 1), *((x, 2) for x in second_version().values()):
        ltv.save(tmp_path / "m.npz", system)
        assert np.load(tmp_path / "m.npz")["ltvjax_format"] == version


def test_files_that_the_first_release_wrote():
    for name in "table.mat", "table.csv":
        system = ltv.load(RELEASED / name)
        found = [f(t).item() for f in (system.A, system.B) for t in (0.15, 0.6)]
        assert [*found, system.C(0.3).item(), system.D(0.3).item()] == approx(
            [-3, -1, 1, 2, 1 / 3, 0.25]
        )
    system = ltv.load(RELEASED / "constant.mat")
    assert (system.t0, dense(system.A(1)).tolist(), system.E(1).tolist()) == (
        0.5,
        [[-1, 0], [0, -2]],
        [[2, 0], [0, 3]],
    )
    error = ltv.h2_error(ltv.examples.example1(), ltv.load(RELEASED / "rom.npz"))
    assert error == approx(0.03332915, rel=1e-3)


def test_a_large_callable_is_saved_as_a_few_terms(tmp_path):
    n = 400
    G, H = np.random.default_rng(0).standard_normal((2, n, n))
    system = ltv.LTVSystem(
        lambda t: jnp.sin(3 * t) * G + H, np.ones(n), np.ones(n), t0=0, t1=1
    )
    tracemalloc.start()
    ltv.save(tmp_path / "m.npz", system)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * G.nbytes and (tmp_path / "m.npz").stat().st_size < 3 * G.nbytes
    np.testing.assert_allclose(
        ltv.load(tmp_path / "m.npz").A(0.377), system.A(0.377), atol=1e-7
    )


def test_a_sparse_structure_that_varies_stays_sparse():
    unit = scipy.sparse.eye_array(300)
    system = ltv.second_order(
        unit,
        None,
        ltv.Affine([unit], lambda t: 1 + t**2),
        np.ones(300),
        np.ones(300),
        t0=0,
        t1=1,
    )
    found = reloaded(system, ".npz").A(0.5)
    assert found.nse <= 1200
    np.testing.assert_allclose(found.todense(), system.A(0.5).todense(), atol=1e-9)


def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "m.npz").write_bytes(b"old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        ltv.save(path, ltv.examples.example1())
    assert path.read_bytes() == b"old"
