"""A rod with a million states. It needs about 4 GiB, so it runs only on request."""

from functools import partial

import ltvjax as ltv

from .harness import cost_of_reducing, write_table


def main() -> None:
    small, large = (
        cost_of_reducing(partial(ltv.examples.heat, n), warm=False, order=4)
        for n in (10**5, 10**6)
    )
    header = ["relative error", "first call (s)", "over heat(100,000)", "peak (GiB)"]
    figures = f"{large.warm:.0f}", f"{large.warm / small.warm:.1f}"
    write_table(
        "million", header, [[f"{large.error:.3e}", *figures, f"{large.memory:.1f}"]]
    )
