"""The size limit on files, checked on their headers before anything is allocated."""

import math
from collections.abc import Iterable

MAX_ENTRIES = 2**28


class Refusal(ValueError):
    """Our own verdict on a file, as opposed to an error of the library reading it."""


def require_within_limit(name: str, shape: Iterable[int]) -> None:
    """`shape` is that of a dense array, or the counts that a sparse one stores."""
    if (entries := math.prod(map(int, shape))) > MAX_ENTRIES:
        raise Refusal(
            f"{name} claims {entries:,} entries, more than the size limit of "
            f"{MAX_ENTRIES:,} (2 GiB) for one variable."
        )
