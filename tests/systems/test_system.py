import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv

GOOD = dict(A=-np.eye(2), B=np.ones(2), C=np.ones(2), t0=0.0, t1=1.0)


def test_every_kind_of_coefficient_evaluates():
    terms = [scipy.sparse.eye_array(2), np.array([[0, 1], [0, 0]])]
    system = ltv.LTVSystem(
        ltv.Affine(terms, lambda t: [-1, t]),
        lambda t: [t, 1],
        ltv.Sampled([0, 1], [[0, 0], [2, 4]]),
        t0=0,
        t1=1,
    )
    assert (system.order, system.num_inputs, system.num_outputs) == (2, 1, 1)
    assert system.A(0.5).todense().tolist() == [[-1, 0.5], [0, -1]]
    assert system.B(0.5).tolist() == [[0.5], [1]]
    np.testing.assert_allclose(system.C(0.5), [[1, 2]])
    assert system.D(0.5).tolist() == [[0]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(A=np.ones((2, 3))), "A has shape.*square"),
        (dict(B=np.ones(3)), "B has shape"),
        (dict(D=np.ones((2, 2))), "D has shape"),
        (dict(A=np.ones((5, 2, 2))), "Sampled"),
        (dict(t1=0.0), "t1=0 must be greater"),
        (dict(t1=np.inf), "finite"),
        (dict(C=[1, np.inf]), "C has a NaN or infinite"),
        (dict(B=[1, 1j]), "complex"),
        (dict(E=np.ones((2, 2))), "E is singular"),
        (dict(B=ltv.Sampled([0, 0.5], np.ones((2, 2)))), "outside the table of B"),
    ],
)
def test_bad_systems(change, cause):
    with pytest.raises(ValueError, match=cause):
        ltv.LTVSystem(**GOOD | change)


def test_a_badly_scaled_mass_matrix_is_not_singular():
    system = ltv.LTVSystem(**GOOD, E=np.diag([1e-12, 1e9]))
    assert system.E(0.0)[0, 0] == 1e-12


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(B=lambda t: jnp.sqrt(0.5 - t) * np.ones(2)), r"B\(t\) is NaN.*t=0.50"),
        (dict(E=lambda t: jnp.diag(jnp.array([1, t - 0.3]))), "E is singular between"),
    ],
)
def test_bad_values_name_their_time(change, cause):
    with pytest.raises(ValueError, match=cause):
        ltv.reduce(ltv.LTVSystem(**GOOD | change), 1)


def test_functions_with_new_values_share_a_structure_but_not_results():
    def build(gain):
        inner = jax.jit(lambda t: gain * t)
        return ltv.LTVSystem(**GOOD | dict(B=lambda t: gain * t, C=inner))

    first, second = build(np.ones(2)), build(2 * np.ones(2))
    assert jax.tree.structure(first.B) == jax.tree.structure(second.B)
    evaluate = jax.jit(lambda system: system.C(1.0) @ system.B(1.0))
    assert (evaluate(first).item(), evaluate(second).item()) == (2, 8)


def pendulum(t, x, u):
    return jnp.array([x[1], -jnp.sin(x[0]) + u[0] * t])


@pytest.mark.parametrize(
    "form",
    ["dense", "saved", "table", "callable", "dense, backwards", "saved, backwards"],
)
def test_linearize_along_a_trajectory(form):
    ts, u = np.linspace(0, 2, 101), np.array([0.2])
    order = -1 if "backwards" in form else 1
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: pendulum(t, x, u)),
        diffrax.Tsit5(),
        *[0.0, 2.0][::order],
        0.01 * order,
        jnp.array([1.0, 0.0]),
        saveat=diffrax.SaveAt(ts=ts[::order], dense="saved" not in form),
    )
    x = {"table": (ts, solution.ys), "callable": solution.evaluate}.get(form, solution)
    system = ltv.linearize(pendulum, lambda t, x, u: x[0] ** 2 + u, x, u, t0=0, t1=2)
    angle = solution.ys[::order][-1, 0]
    np.testing.assert_allclose(system.A(2.0), [[0, 1], [-np.cos(angle), 0]], atol=1e-9)
    np.testing.assert_allclose(system.B(2.0), [[0], [2]])
    np.testing.assert_allclose(system.C(2.0), [[2 * angle, 0]], atol=1e-9)
    assert system.D(2.0).item() == 1


def test_a_jacobian_along_a_compiled_path_is_not_called_time_by_time():
    calls = []

    def A(t):
        calls.append(t)
        return jax.jacobian(pendulum, 1)(t, jnp.stack([t, t]), jnp.ones(1))

    ltv.LTVSystem(A, np.ones(2), np.ones(2), t0=0, t1=1)
    assert calls and not any(isinstance(t, float) for t in calls)


def test_import_leaves_jax_as_it_was():
    code = "import jax; old = dict(jax.config.values); import ltvjax; "
    code += "assert all(jax.config.values[k] == v for k, v in old.items())"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
