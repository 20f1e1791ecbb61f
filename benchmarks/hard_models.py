"""Models that are easy to get wrong or to be slow on. docs/benchmarks.md uses them."""

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse

import ltvjax as ltv

TAU = 2 * np.pi


def _curvature(points: int) -> sparse.csr_array:
    """The second derivative on the unit interval, with zero at both ends."""
    step = sparse.eye_array(points + 1, points) - sparse.eye_array(
        points + 1, points, k=-1
    )
    return sparse.csr_array(-((points + 1) ** 2) * (step.T @ step))


def _inner_points(points: int) -> np.ndarray:
    return np.linspace(0, 1, points + 2)[1:-1]


def _bell(distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((distance / width) ** 2) / 2)


def pulsing_plate(side: int = 10) -> ltv.LTVSystem:
    """A dense mass matrix that varies, along with the conductivity."""
    laplacian = sparse.kronsum(*[_curvature(side)] * 2).toarray()
    line = np.repeat(np.eye(side), side, axis=1)
    return ltv.LTVSystem(
        lambda t: laplacian * (10 * jnp.sin(TAU * t) + 1),
        line[2][:, None],
        line[4][None],
        E=lambda t: jnp.eye(side**2) * (7.1 * jnp.sin(TAU * t) + 2),
        t0=0,
        t1=0.1,
    )


def delay(order: int) -> ltv.LTVSystem:
    """A Padé approximant of one second's delay, in ill-conditioned companion form."""
    import control

    companion = control.ss(control.tf(*control.pade(1, order, order - 1)))
    return ltv.LTVSystem(companion.A, companion.B, companion.C, t0=0, t1=3)


def spacecraft(orbits: int = 20) -> ltv.LTVSystem:
    """Two undamped oscillations, under magnetic torques (Pittelkau, 1993)."""
    orbital, coupling = 0.00103448, 5.318064566757217e-2
    A = [
        [0, 0, coupling, 0],
        [0, 0, 0, coupling],
        [-1.352134256362805e-3, 0, 0, -7.099273035392090e-2],
        [0, -7.557182037479544e-4, 3.781555288420663e-2, 0],
    ]
    roll, yaw = 1.389735e-7 * np.eye(4, 1, -2), -3.701336e-8 * np.eye(4, 1, -3)

    def B(t):
        return roll * jnp.sin(orbital * t) + yaw * jnp.cos(orbital * t)

    return ltv.LTVSystem(np.array(A), B, np.eye(2, 4), t0=0, t1=orbits * TAU / orbital)


def two_channels(seed: int = 0) -> ltv.LTVSystem:
    """Two plants that never meet, so that an iteration cannot trade their states."""
    random = np.random.default_rng([99, seed])
    decay = 10 ** random.uniform(0, 2, 10)
    swing, plant = random.normal(size=10), np.tile(np.eye(2), (5, 1))
    steady, pulsing = plant * random.normal(size=(2, 10, 2))
    return ltv.LTVSystem(
        lambda t: jnp.diag(swing * jnp.sin(5 * t) - decay),
        lambda t: steady + jnp.cos(7 * t) * pulsing,
        random.normal(size=(2, 10)) * plant.T,
        t0=0,
        t1=1,
    )


def stiff_mixture(seed: int = 0) -> ltv.LTVSystem:
    """Rates from 1 to 100,000, mixed so that no state holds just one."""
    random = np.random.default_rng([98, seed])
    modes, rates = (
        np.linalg.qr(random.normal(size=(10, 10))).Q,
        np.geomspace(1, 1e5, 10),
    )
    decay, mixing = modes @ np.diag(rates) @ modes.T, random.normal(size=(10, 10))
    B = modes @ np.diag(rates**0.3) @ random.normal(size=(10, 2))

    def A(t):
        return jnp.cos(3 * t) * mixing - decay * (1 + 0.4 * jnp.sin(7 * t))

    return ltv.LTVSystem(A, B, random.normal(size=(2, 10)), t0=0, t1=1)


def river(states: int = 2000) -> ltv.LTVSystem:
    """A plume, its source and a probe, all carried along by an uneven current."""
    x, shift = _inner_points(states), sparse.eye_array(states, k=1)

    def near_float(t, offset):
        distance = x - offset - (0.1 + 0.7 * t + 0.05 * jnp.sin(TAU * t))
        return jnp.exp(-((distance / 0.004) ** 2) / 2)

    def weights(t):
        return jnp.array([2e-5, 0.7 + 0.05 * TAU * jnp.cos(TAU * t)])

    return ltv.LTVSystem(
        ltv.Affine([_curvature(states), (shift.T - shift) * (states + 1) / 2], weights),
        lambda t: near_float(t, 0.01 * jnp.sin(5 * t))[:, None],
        lambda t: near_float(t, -0.01 * jnp.cos(3 * t))[None] * 100 / (states + 1),
        t0=0,
        t1=1,
    )


def carousel(modes: int, laps: float, width: float) -> ltv.LTVSystem:
    """A small dense river: a plume that goes round a ring, in Fourier modes."""
    waves = TAU * np.arange(1, modes + 1)
    turning = np.kron(np.diag(laps * waves), [[0, -1], [1, 0]])

    def spot(t, offset):
        phases = waves * (laps * t + 2.5 * width * offset)
        pairs = jnp.array([jnp.cos(phases), jnp.sin(phases)]) * _bell(waves, 1 / width)
        return pairs.T.ravel()

    return ltv.LTVSystem(
        turning - np.diag(np.repeat(width * waves, 2) ** 2),
        lambda t: spot(t, jnp.sin(5 * t)),
        lambda t: spot(t, -jnp.cos(3 * t)),
        t0=0,
        t1=1,
    )


def tuned_rod(parameters, states: int) -> ltv.LTVSystem:
    """A rod with four dials: a weight, a term's values, the heater and the sensor."""
    conductivity, loss, heater, sensor = parameters
    x = _inner_points(states)
    losses = BCOO.from_scipy_sparse(sparse.diags_array(-10 * x))

    def weights(t):
        return jnp.array([0.1 * conductivity, 1 + 0.5 * jnp.sin(TAU * t)])

    return ltv.LTVSystem(
        ltv.Affine([_curvature(states), losses * loss], weights),
        _bell(x - 0.3, 0.1) + heater * _bell(x - 0.5, 0.1),
        (_bell(x - 0.7, 0.1) + sensor * _bell(x - 0.4, 0.1)) / states,
        t0=0,
        t1=1,
    )
