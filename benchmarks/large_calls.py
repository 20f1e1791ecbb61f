"""First calls on large models, beside the first release and pyMOR in the same run."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from pymor.core.logger import set_log_levels
from pymor.reductors.bt import BTReductor

import ltvjax as ltv

from .harness import HAVE_DATA, best_time, seconds, write_table
from .models import DATA
from .release import RELEASE, ROOT, probe, released, side_by_side


def rows(release: Path) -> Iterator[list[str]]:
    for scenario in ["rail"] * HAVE_DATA + ["river"]:
        yield from side_by_side(probe(release, scenario), probe(ROOT, scenario))


def constant_rail() -> Iterator[list[str]]:
    set_log_levels({"pymor": "ERROR"})
    system = ltv.load(DATA / "rail" / "constant_1357.mat", horizon=(0, 4500))

    def truncated():
        # pyMOR keeps a model's Gramians, so each call gets a new model.
        return BTReductor(ltv.to_pymor(system)).reduce(10)

    ours = partial(ltv.reduce, system, 10, method=ltv.TimeLimitedTSIA())
    result, theirs = seconds(ours)[0], ltv.from_pymor(truncated(), t0=0, t1=4500)
    error = ltv.h2_error(system, theirs) / result.norm
    yield ["pyMOR BT", f"{error:.3f}", f"{best_time(truncated):.2f}"]
    yield ["TL-TSIA", f"{result.relative_error:.3f}", f"{best_time(ours):.2f}"]


def main() -> None:
    if HAVE_DATA:
        header = ["method", "relative error", "warm (s)"]
        write_table("constant_rail", header, constant_rail())
    with released() as release:
        write_table("large_calls", ["", RELEASE, "now", "ratio"], rows(release))
