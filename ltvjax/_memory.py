"""Refusing a problem that would not fit, before anything is allocated."""

import os
from pathlib import Path

import jax

from ._tracing import float_type

# The n×n matrices that one adaptive step holds at once, and that the search for a
# subspace needs when A is dense.
STEP_MATRICES, SUBSPACE_MATRICES = 350, 60

_SPARSE_PATH = (
    "The sparse path would fit: give A as a sparse matrix or a sparse Affine, and "
    "call reduce, h2_norm, h2_error or simulate outside of jit, vmap and grad."
)


def capacity() -> float:
    """The bytes that the default device has in all."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit
    if not hasattr(os, "sysconf"):
        return float("inf")
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    quota = container.read_text().strip() if container.exists() else ""
    return min(total, int(quota)) if quota.isdigit() else total


def _bytes(n: int, matrices: float) -> float:
    return matrices * n * n * float_type().itemsize


def fits(n: int, matrices: float) -> bool:
    """Whether that many dense n×n matrices leave room for everything else."""
    return _bytes(n, matrices) <= 0.7 * capacity()


def require_fit(n: int, matrices: float) -> None:
    if not fits(n, matrices):
        raise MemoryError(
            f"With {n:,} states the dense path needs about "
            f"{_bytes(n, matrices) / 2**30:,.0f} GiB of memory, and this device has "
            f"{capacity() / 2**30:,.0f} GiB. {_SPARSE_PATH}"
        )
