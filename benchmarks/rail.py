"""The sprayed rail small and large, reduced to a tolerance."""

from collections.abc import Iterator
from functools import partial

from . import models
from .harness import HAVE_DATA, cost_of_reducing, write_table


def rows() -> Iterator[list[str]]:
    for n in (109, 5177):
        cost = cost_of_reducing(partial(models.sprayed_rail, n), warm=False, rtol=1e-2)
        figures = f"{cost.error:.3e}", f"{cost.warm:.1f}", f"{cost.memory:.2f}"
        yield [f"{n:,}", str(cost.order), *figures]


def main() -> None:
    if HAVE_DATA:
        write_table(
            "rail",
            ["states", "order", "relative error", "first call (s)", "peak (GiB)"],
            rows(),
        )
