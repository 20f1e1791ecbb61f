"""Any Python callable is a coefficient in a plain call, or is refused."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, interp1d

import ltvjax as ltv
from ltvjax._base.engine import working_on
from ltvjax._sampling.tabulation import tabulate
from tests.helpers import approx

KNOTS = np.linspace(0, 1, 40)
SAMPLES = -1 - np.random.default_rng(0).random(40)


def scalar(A, **options):
    return ltv.LTVSystem(A, 1.0, 1.0, **dict(t0=0, t1=1) | options)


def scipy_norm(A):
    field = lambda t, y: [2 * float(A(t)) * y[0] + 1, y[0]]  # noqa: E731
    return (
        solve_ivp(field, (0, 1), [0, 0], rtol=1e-11, atol=1e-13, max_step=1e-3).y[1, -1]
        ** 0.5
    )


@pytest.mark.parametrize(
    "A",
    [
        lambda t: -np.exp(t),
        lambda t: -math.sqrt(t),
        lambda t: -1.0 if t < 0.4 else -3.0 * t,
        lambda t: -1 - 500 * math.exp(-(((t - 0.4321) / 0.002) ** 2)),
        lambda t: -np.cos(np.float32(t)),
        CubicSpline(KNOTS, SAMPLES),
        interp1d(KNOTS, SAMPLES),
    ],
    ids=["numpy", "root", "if", "pulse", "float32", "spline", "linear"],
)
def test_norms_agree_with_scipy(A):
    assert ltv.h2_norm(scalar(A)) == approx(scipy_norm(A), rel=1e-7)


def test_they_serve_as_weights_sparse_matrices_inputs_and_trajectories():
    A, ts = scipy.sparse.diags_array([-1.0, -2.0]), np.linspace(0, 1, 5)
    forms = [ltv.Affine([A], lambda t: np.cos(t)), lambda t: math.cos(t) * A]
    traced = ltv.LTVSystem(
        lambda t: jnp.cos(t) * A.toarray(), [1, 1], [1, 1], t0=0, t1=1
    )
    for form in forms:
        found = ltv.simulate(
            ltv.LTVSystem(form, [1, 1], [1, 1], t0=0, t1=1), math.sin, ts
        )
        np.testing.assert_allclose(found, ltv.simulate(traced, jnp.sin, ts), atol=1e-10)
    linear = ltv.linearize(
        lambda t, x, u: u - x**2,
        lambda t, x, u: x,
        CubicSpline(ts, ts[:, None]),
        np.zeros(1),
        t0=0,
        t1=1,
    )
    assert ltv.h2_norm(linear) == approx(scipy_norm(lambda t: -2 * t))


def test_corners_become_breakpoints_of_the_model():
    system = scalar(lambda t: -1.0 - max(t - 0.25, 0) - (t > 0.7))
    assert ltv.reduce(system, 1).rom.breakpoints == approx([0.25, 0.7], rel=1e-13)


def test_an_output_at_a_jump_takes_the_side_that_the_function_says():
    for C, value in (lambda t: float(t < 0.5), 0), (lambda t: float(t <= 0.5), 1):
        system = ltv.LTVSystem(0.0, 1.0, C, t0=0, t1=1)
        assert ltv.simulate(system, None, [0.5], [1.0]).item() == value


def test_a_system_keeps_the_variables_that_it_was_built_with():
    systems = [scalar(lambda t: -rate * np.cos(t)) for rate in (1, 2)]  # noqa: B023
    assert [each.A(0.0).item() for each in systems] == [-1, -2]


def test_entries_that_span_many_decades_each_keep_their_digits():
    scales = np.logspace(-9, 9, 9)
    B = lambda t: scales * np.cos(np.arange(9) * 3 * t)  # noqa: E731
    plain, scaled = (
        ltv.LTVSystem(
            lambda t, s=s: s[:, None] * (np.tri(9) * np.sin(t) - 4 * np.eye(9)) / s,
            lambda t, s=s: B(t) * s / scales,
            1 / s,
            t0=0,
            t1=1,
        )
        for s in (np.ones(9), scales)
    )
    assert ltv.h2_norm(scaled) == approx(ltv.h2_norm(plain), rel=1e-8)


RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (lambda t: RANDOM.random() + math.cos(t), "as a random draw does"),
        (lambda t: math.sin(1e6 * t), "can't be tabulated accurately"),
        (lambda t: -1 / abs(float(t) - 0.377), "without bound near t=0.377"),
        (lambda t: math.sqrt(0.5 - t), r"A\(t\) fails at t=0\.\d+: \w"),
        (lambda t: np.ones(1 + (t > 0.9)), "has shape"),
    ],
)
def test_what_can_not_be_tabulated_is_refused(A, cause):
    with pytest.raises(ValueError, match=cause):
        ltv.h2_norm(scalar(A))


def test_a_transformation_needs_jax_numpy_only_for_what_it_traces():
    for wrong in (lambda a: lambda t: np.sin(a * t), lambda a: lambda t: a * np.sin(t)):
        with pytest.raises(TypeError, match="can't trace A.*jax.numpy"):
            jax.grad(lambda a, wrong=wrong: ltv.h2_norm(scalar(wrong(a))))(1.0)

    def norm(gain):
        return ltv.h2_norm(ltv.LTVSystem(lambda t: -np.exp(t), gain, 1.0, t0=0, t1=1))

    assert jax.jit(jax.grad(norm))(2.0) == approx(scipy_norm(lambda t: -np.exp(t)))


@pytest.mark.parametrize("size", [1, 2, 500])
@pytest.mark.parametrize(
    "mass",
    [
        lambda t: t - 0.545,
        lambda t: (t - 0.545) ** 2,
        lambda t: abs(t - 0.5),
        lambda t: t,
    ],
)
def test_a_mass_matrix_that_is_singular_anywhere_is_refused(mass, size):
    unit, ports = scipy.sparse.eye_array(size), np.ones(size)
    system = ltv.LTVSystem(-unit, ports, ports, E=ltv.Affine([unit], mass), t0=0, t1=1)
    with pytest.raises(ValueError, match="E is singular"):
        ltv.h2_norm(system)


def test_a_traced_mass_matrix_is_watched_too():
    def status(zero):
        system = ltv.LTVSystem(
            np.zeros((2, 2)),
            [1, 1],
            [1, 1],
            E=lambda t: (t - zero) * np.eye(2),
            t0=0,
            t1=1,
        )
        return ltv.reduce(
            system,
            1,
            ts=np.linspace(0, 1, 9),
            stiffness=1.0,
            throw=False,
            method=ltv.BalancedTruncation(),
        ).result

    found = jax.jit(jax.vmap(status))(jnp.array([0.545, -0.01]))
    assert (found == ltv.RESULTS.nonfinite_coefficient).tolist() == [True, False]


def test_a_mass_matrix_may_jump_across_zero():
    system = scalar(0.0, E=lambda t: 1.0 if t < 0.3 else -2.0)
    assert ltv.h2_norm(system) ** 2 == approx((1 - 0.7**2) / 2 + 0.7**2 / 8)


def test_a_function_that_catches_exceptions_keeps_its_meaning():
    def B(t):
        try:
            return 1.0 if t < 0.5 else 2.0
        except Exception:
            return 0.1

    for function in B, lambda t: 1.0 * B(t):
        assert ltv.LTVSystem(-1.0, function, 1.0, t0=0, t1=1).B(0.7).item() == 2


def test_every_kink_of_a_long_horizon_is_found():
    def rectified(ts):
        return np.maximum(np.sin(2 * ts), 0)[:, None] - 1

    with working_on():
        found = tabulate(rectified, "B", 0, 400 * np.pi)
    assert not found.jumps
    np.testing.assert_allclose(found.kinks, np.arange(1, 800) * np.pi / 2, atol=1e-4)
