"""Writing many samples of a matrix as a few terms times weights."""

import numpy as np
from jaxtyping import Float

# A matrix with fewer entries than this is as quick to interpolate entry by entry.
_WORTHWHILE = 64
# What may be lost of any entry, against its own size at about that time.
_TOLERANCE = 1e-13
# The columns by which a random sketch must exceed the rank that it reveals.
_MARGIN = 6


def few_terms(
    values: Float[np.ndarray, "samples ..."], size: int = 0
) -> tuple[Float[np.ndarray, "samples k"], Float[np.ndarray, "k ..."]] | None:
    """Weights and terms whose products are `values`, or `None` if none save work.

    `size` counts all entries of the matrix, if `values` holds only some.

    Entries and times are scaled first, since real models span many decades. Each term
    is a combination of the samples, so an entry that is always zero stays so. A weight
    is as large as its term is important.
    """
    flat = values.reshape(len(values), -1)
    size = max(size, flat.shape[1])
    if size < _WORTHWHILE:
        return None
    sizes = np.maximum(flat.max(axis=0), -flat.min(axis=0))
    used = np.flatnonzero(sizes)
    if not len(used):
        return np.zeros((len(flat), 1)), np.zeros((1, *values.shape[1:]))
    varying = flat if len(used) == len(sizes) else flat[:, used]
    scales = np.maximum(sizes[used], 1e-20 * sizes.max())
    random, columns = np.random.default_rng(0), 16
    while True:
        sketch = varying @ (
            random.standard_normal((len(used), columns)) / scales[:, None]
        )
        rows = np.abs(sketch).max(axis=1, keepdims=True)
        rows = np.maximum(rows, 1e-20 * rows.max())
        left, sigma, _ = np.linalg.svd(sketch / rows, full_matrices=False)
        rank = int((sigma > _TOLERANCE * sigma[0]).sum())
        if rank + _MARGIN <= columns:
            break
        if 2 * rank > size or rank > 128:
            return None
        columns *= 3
    left, sigma = left[:, :rank], sigma[:rank]
    terms = np.zeros((rank, flat.shape[1]))
    terms[:, used] = (left / sigma / rows).T @ varying
    return left * sigma * rows, terms.reshape(rank, *values.shape[1:])
