"""Refusing a problem that would not fit, before anything is allocated."""

import functools
import os
from pathlib import Path

import jax

from .engine import engine

# The n×n matrices that one adaptive step holds at once, and that the search for a
# subspace needs when A is dense.
STEP_MATRICES, SUBSPACE_MATRICES = 350, 60
_SHARE = 0.7

_SPARSE_PATH = (
    "The sparse path would fit: give A as a sparse matrix or a sparse Affine, and "
    "call reduce, h2_norm, h2_error or simulate outside of jit, vmap and grad."
)


_NO_SPARSE_PATH = (
    "Discrete time has no sparse path: reduce the continuous model and then "
    "discretize it, or use fewer steps."
)


def capacity() -> float:
    """The bytes of the host under NumPy, and otherwise those of the default device."""
    if not engine().on_host:
        device = jax.default_device.value
        device = (
            device
            if hasattr(device, "memory_stats")
            else jax.local_devices(backend=device)[0]
        )
        if limit := (device.memory_stats() or {}).get("bytes_limit"):
            return limit
    if not hasattr(os, "sysconf"):
        return float("inf")
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])


@functools.cache
def _quotas(root: Path, membership: Path) -> list[int]:
    """The limits of this process's control groups and their parents, version 1 or 2."""
    lines = membership.read_text().splitlines() if membership.exists() else []
    groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines} | {Path()}
    files = [
        file
        for group in groups
        for folder in (group, *group.parents)
        for file in (
            root / folder / "memory.max",
            root / "memory" / folder / "memory.limit_in_bytes",
        )
    ]
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def fits(numbers: float) -> bool:
    """Whether that many numbers leave room for everything else."""
    return 8 * numbers <= _SHARE * capacity()


def require_room(numbers: float, subject: str, advice: str) -> None:
    if not fits(numbers):
        raise MemoryError(
            f"{subject} needs about {8 * numbers / 2**30:,.0f} GiB of memory, and this "
            f"device has {capacity() / 2**30:,.0f} GiB. {advice}"
        )


def require_fit(n: int, matrices: float, stepped: bool = False) -> None:
    advice = _NO_SPARSE_PATH if stepped else _SPARSE_PATH
    require_room(matrices * n * n, f"With {n:,} states the dense path", advice)
