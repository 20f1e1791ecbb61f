"""When a plain call hands its kernels to a GPU."""

from contextlib import AbstractContextManager

from .engine import JAX, engine, platform, running_on
from .memory import fits
from .precision import single_precision

# Steps times states cubed. Two cores take about as long over this much as the kernels
# take to compile, so from here on even a first call gains.
WORTH_COMPILING = 8e9
# The n×n matrices that the kernels hold for each step, on the finest grid that checks.
_MATRICES = 40


def offloading(steps: float, states: int) -> AbstractContextManager[None]:
    """Run each `kernel` on the GPU, if there is one and this work repays compiling.

    All else stays on the host. So does a call in float32, since the host would have
    worked in float64.
    """
    pays = (
        platform() in ("gpu", "cuda", "rocm") and steps * states**3 >= WORTH_COMPILING
    )
    with running_on(JAX):
        pays = pays and not single_precision() and fits(_MATRICES * steps * states**2)
    return running_on(engine()._replace(offloads=pays))
