"""The sprayed rail at every size, reduced to a tolerance."""

from collections.abc import Iterator
from functools import partial

from . import models
from .harness import COST_COLUMNS, HAVE_DATA, cost_of_reducing, write_table


def rows() -> Iterator[list[str]]:
    for n in (109, 371, 1357, 5177):
        cost = cost_of_reducing(partial(models.sprayed_rail, n), rtol=1e-2)
        yield [f"{n:,}", str(cost.order), *cost.columns()]


def main() -> None:
    if HAVE_DATA:
        write_table("rail", ["states", "order", *COST_COLUMNS], rows())
