"""One seeded system gives one answer, however it is written and in whatever units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv

SEEDS, TIMES = [0, 1], np.array([0.4, 1.1, 1.7])


def terms(seed):
    """Each coefficient is a cubic in time, which every form holds exactly."""
    random = np.random.default_rng(seed)
    shapes = dict(A=(3, 3), B=(3, 2), C=(2, 3), D=(2, 2))
    found = {
        k: random.standard_normal((4, *x)) * [[[1]], [[0.5]], [[0.2]], [[0.1]]]
        for k, x in shapes.items()
    }
    return found | dict(
        A=found["A"] - 2 * np.eye(3) * np.eye(4, 1)[..., None], D=found["D"] / 20
    )


def powers(t, xp=jnp):
    return xp.stack([t**k for k in range(4)])


def as_numpy(M):
    return lambda t: np.tensordot(powers(t, np), M, 1)


KNOTS = np.linspace(0, 2, 7)
FORMS = {
    "numpy": as_numpy,
    "jax": lambda M: lambda t: jnp.tensordot(powers(t), M, 1),
    "table": lambda M: ltv.Sampled(KNOTS, [as_numpy(M)(t) for t in KNOTS]),
    "affine": lambda M: ltv.Affine(M, powers),
    "sparse": lambda M: ltv.Affine(list(map(scipy.sparse.csr_array, M)), powers),
}


def written(seed, form):
    return ltv.LTVSystem(
        **{k: FORMS[form](M) for k, M in terms(seed).items()}, t0=0, t1=2
    )


def answers(system, time=1.0, state=(1, 1, 1), inputs=1.0, outputs=1.0):
    """Every figure, converted back from a system in other units."""
    ts, S, flow = time * TIMES, np.diag(state), inputs * outputs
    undo = np.linalg.inv(S)
    lag = ltv.LTVSystem(
        -1 / time,
        np.ones((1, 2)) * inputs / time,
        np.ones((2, 1)) * outputs,
        system.D,
        t0=0,
        t1=2 * time,
    )
    result, stepped = (
        ltv.reduce(system, 2),
        ltv.discretize(system, time * np.linspace(0, 2, 5)),
    )
    return dict(
        h2_norm=ltv.h2_norm(system) / flow,
        h2_error=ltv.h2_error(system, lag) / flow,
        reduce=result.relative_error,
        hankel=ltv.hankel_singular_values(system, ts) / flow,
        derivatives=ltv.functional_derivatives(system, lag, ts)[2]
        * time
        / (flow * inputs),
        transition=undo @ ltv.transition(system, ts[2], ts[0]) @ S,
        impulse=ltv.impulse_response(system, ts[2], ts[0]) * time / flow,
        simulate=ltv.simulate(system, lambda t: np.cos([t / time, 0]) / inputs, ts)
        / outputs,
        discretize=ltv.h2_norm(stepped) / flow,
        gain=ltv.l2_gain(system).gain / flow,
        lqr=ltv.lqr(system, undo @ undo / time, inputs**2 / time)(ts[1]) @ S * inputs,
        kalman=undo
        @ ltv.kalman(system, time / inputs**2, outputs**2 * time)(ts[1])
        * outputs
        * time,
        series=ltv.h2_norm(ltv.series(system, system)) / flow**2,
    )


@functools.cache
def reference(seed):
    return answers(written(seed, "numpy"))


def assert_same(found, seed):
    for name, value in found.items():
        wanted, rtol = (
            reference(seed)[name],
            dict(reduce=1e-2, gain=1e-3).get(name, 1e-5),
        )
        np.testing.assert_allclose(
            value, wanted, 0, rtol * abs(wanted).max(), err_msg=name
        )


@pytest.mark.parametrize("form", [*list(FORMS)[1:], "saved"])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_way_to_write_it(seed, form, tmp_path):
    system = written(seed, "jax" if form == "saved" else form)
    if form == "saved":
        ltv.save(tmp_path / "model.npz", system)
        system = ltv.load(tmp_path / "model.npz")
    assert_same(answers(system), seed)


@pytest.mark.parametrize("form", ["table", "sparse"])
def test_traced(form):
    def some(system):
        return dict(
            h2_norm=ltv.h2_norm(system),
            transition=ltv.transition(system, TIMES[2], TIMES[0]),
        )

    assert_same(jax.jit(some)(written(0, form)), 0)


@pytest.mark.parametrize("unit", ["time", "state", "inputs", "outputs"])
@pytest.mark.parametrize("seed", SEEDS)
def test_other_units(seed, unit):
    factor = (1e6, 1e-6)[seed % 2]
    units = dict(time=1.0, state=np.ones(3), inputs=1.0, outputs=1.0)
    units[unit] = np.array([factor, 1, 1 / factor**0.5]) if unit == "state" else factor
    time, S, inputs, outputs = units.values()
    scales = dict(
        A=S[:, None] / S / time,
        B=S[:, None] * inputs / time,
        C=outputs / S,
        D=inputs * outputs,
    )
    parts = {
        k: lambda t, k=k, M=M: scales[k] * as_numpy(M)(t / time)
        for k, M in terms(seed).items()
    }
    assert_same(answers(ltv.LTVSystem(**parts, t0=0, t1=2 * time), **units), seed)
