"""Test systems. Those of one size share their structure, and so their compiled code."""

import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from benchmarks.models import DATA

needs_data = pytest.mark.skipif(
    not DATA.is_dir(),
    reason="the real models are not in the repository: set LTVJAX_DATA",
)


def approx(expected, rel=1e-6):
    """pytest's, for JAX arrays too, and with no absolute slack to hide small values."""
    return pytest.approx(np.asarray(expected).tolist(), rel=rel, abs=0)


def wavy(
    A, B, C, D=None, *, swing=None, t0=0.5, t1=3.0, on=(-9, 9), off=(9, 9), **more
):
    """`A + sin(2t) swing`. B fades in and out at `on`; C is zero between `off`."""
    A, B, C, on, off = (jnp.asarray(x, float) for x in (A, B, C, on, off))
    swing = jnp.zeros_like(A) if swing is None else jnp.asarray(swing)

    def ramp(t):
        return jnp.clip(t, 0, 1) ** 3

    return ltv.LTVSystem(
        lambda t: A + jnp.sin(2 * t) * swing,
        lambda t: B * (ramp(t - on[0]) * ramp(on[1] - t)),
        lambda t: C * (ramp(off[0] - t) + ramp(t - off[1])),
        D,
        t0=t0,
        t1=t1,
        **more,
    )


def matrices(seed, n=6, m=2, p=3, shift=2.0):
    random = np.random.default_rng(seed)
    A = random.standard_normal((n, n)) / n**0.5 * 1.5 - shift * np.eye(n)
    return A, random.standard_normal((n, m)), random.standard_normal((p, n))


def random_system(seed, n=6, m=2, p=3, shift=2.0, **options):
    swing = 0.3 * matrices(seed + 100, n, shift=0)[0]
    return wavy(*matrices(seed, n, m, p, shift), swing=swing, **options)


def constant_system(seed, n=6, m=2, p=3, shift=2.0):
    return ltv.LTVSystem(*matrices(seed, n, m, p, shift), t0=0.5, t1=3.0)


def stacks(seed, n=5, m=2, p=3, steps=7, complex_=False):
    """`A`, `B` and `C` at each step, then initial states and final outputs."""
    random = np.random.default_rng(seed)
    shapes = (steps, n, n), (steps, n, m), (steps, p, n), (n, 2), (1, n)
    A, *others = (
        random.standard_normal((*shape, 2)) @ [1, 1j if complex_ else 0]
        for shape in shapes
    )
    return 0.6 * A / n**0.5, *others


def stepped(A, B, C, X0=None, F=None, **options):
    return ltv.DiscreteSystem(A, B, C, initial_states=X0, final_outputs=F, **options)
