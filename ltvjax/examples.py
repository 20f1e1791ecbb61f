"""Built-in models. On the command line they are `example:NAME`."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from ._systems.coefficients import Affine
from ._systems.system import LTVSystem

__all__ = ["chain", "example1", "handover", "heat", "missile"]


def example1() -> LTVSystem:
    """The paper's Example 1: two unstable states, one input and output, on [0, 2]."""

    def A(t: Array) -> Float[Array, "2 2"]:
        return jnp.array([[t, 2 * jnp.exp(-t)], [1, t * jnp.exp(-t)]])

    return LTVSystem(A, np.ones(2), np.ones(2), t0=0.0, t1=2.0)


def heat(n: int = 50, *, sparse: bool | None = None) -> LTVSystem:
    """A rod with a moving source and a moving sensor, on [0, 1].

    Args:
        n: The number of grid points. Stiffness grows as its square.
        sparse: Whether A is a sparse `Affine` or a dense callable. By default it
            is sparse above 500 points.
    """
    x = np.arange(1, n + 1) / (n + 1)
    laplacian = (n + 1) ** 2 * _second_difference(n)

    def conductivity(t: Array) -> Array:
        return 0.1 * (1 + 0.5 * jnp.sin(2 * jnp.pi * t))

    def spot(centre: Array) -> Float[Array, " n"]:
        return jnp.exp(-0.5 * ((x - centre) / 0.05) ** 2)

    return LTVSystem(
        Affine([laplacian], conductivity)
        if (n > 500 if sparse is None else sparse)
        else lambda t: conductivity(t) * laplacian.toarray(),
        lambda t: spot(0.2 + 0.6 * t)[:, None],
        lambda t: spot(0.7 - 0.3 * t)[None, :] / (0.05 * (n + 1)),
        t0=0.0,
        t1=1.0,
    )


def chain(k: int = 10) -> LTVSystem:
    """`k` masses on springs that burn off: 2k states, two inputs and outputs."""
    if k < 3:
        raise ValueError(f"The chain needs at least three masses, not {k}.")
    K = -_second_difference(k).toarray()
    K[-1, -1] = 1
    zero, identity, states = np.zeros((k, k)), np.eye(k), np.eye(2 * k)
    motion = np.block([[zero, identity], [zero, zero]])
    forces = np.block([[zero, zero], [-25 * K, -0.1 * K - 0.05 * identity]])

    def mass(t: Array) -> Array:
        return 1 - 0.05 * t

    return LTVSystem(
        lambda t: motion + forces / mass(t),
        lambda t: states[:, [2 * k - 1, k + 2]] / mass(t),
        states[[k - 1, k // 2]],
        t0=0.0,
        t1=10.0,
    )


def handover() -> LTVSystem:
    """Two channels whose Hankel singular values cross exactly, on [0, 4]."""
    return LTVSystem(
        np.diag([-4.0, -6.0]),
        lambda t: jnp.diag(jnp.array([1 - t / 4, 0.25 + t / 4])),
        np.eye(2),
        t0=0.0,
        t1=4.0,
    )


def missile() -> LTVSystem:
    """A stand-in for the paper's Example 2, with made-up coefficients, on [0, 10].

    The paper does not print its model, so no figure from this one can be compared
    with the paper's. These are the short-period pitch and yaw equations of a
    rolling airframe. The states are angle of attack, pitch rate, sideslip and yaw
    rate; the inputs the yaw and pitch fin angles; the output the yaw rate.
    """

    def pressure(t: Array) -> Array:
        """Dynamic pressure over its launch value: a boost, then a coast."""
        return 1 + 0.8 * jnp.sin(jnp.pi * t / 12)

    def A(t: Array) -> Float[Array, "4 4"]:
        q, roll = pressure(t), 0.6 * jnp.sin(0.5 * t)
        return jnp.array(
            [
                [-1.1 * q, 1, -roll, 0],
                [-30 * q, -1.6 * q, 0, 0.9 * roll],
                [roll, 0, -0.7 * q, -1],
                [0, -0.9 * roll, 14 * q, -1.2 * q],
            ]
        )

    fins = np.array([[0, -0.15], [0, -35], [0.1, 0], [-25, 0]])
    return LTVSystem(A, lambda t: pressure(t) * fins, np.eye(4)[3], t0=0.0, t1=10.0)


def _second_difference(n: int) -> scipy.sparse.csr_array:
    below, middle, above = (scipy.sparse.eye_array(n, k=k) for k in (-1, 0, 1))
    return scipy.sparse.csr_array(below - 2 * middle + above)
