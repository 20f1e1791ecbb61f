"""First calls, edits and warm calls, beside the first release in the same run."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .harness import HAVE_DATA, seconds, write_table
from .models import DATA
from .release import RELEASE, ROOT, probe, python, released, side_by_side


def command(package: Path) -> dict[str, float]:
    words = "-m", "ltvjax", "reduce", str(DATA / "turbine.mat"), "--order", "12"
    with tempfile.TemporaryDirectory() as cache:
        run = partial(python, package, *words, JAX_COMPILATION_CACHE_DIR=cache)
        return {
            f"turbine command, {k} run (s)": seconds(run)[1]
            for k in ("first", "second")
        }


def rows(release: Path) -> Iterator[list[str]]:
    names = ["edits", "chain", "heat", "stiff", "neural"] + ["turbine"] * HAVE_DATA
    measures = [partial(probe, scenario=name) for name in names] + [command] * HAVE_DATA
    for measure in measures:
        yield from side_by_side(measure(release), measure(ROOT))


def main() -> None:
    with released() as release:
        write_table("first_calls", ["", RELEASE, "now", "ratio"], rows(release))
    peaks = probe(ROOT, "memory")
    write_table(
        "memory", [f"peak {k} (MiB)" for k in peaks], [map(round, peaks.values())]
    )
