"""First calls, edits and warm calls, beside the first release in the same run."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .harness import HAVE_DATA, seconds, write_table
from .models import DATA

ROOT, RELEASE = Path(__file__).parents[1], "b97b411"


def python(package: Path, *words: str, **settings: str) -> str:
    """Run Python with the ltvjax that lies in the folder `package`."""
    settings |= {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}
    return subprocess.check_output(
        [sys.executable, *words], cwd=package, env=os.environ | settings, text=True
    )


def probe(package: Path, scenario: str) -> dict[str, float]:
    return json.loads(python(package, "-m", "benchmarks.probe", scenario))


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
        old, new = measure(release), measure(ROOT)
        for name in new:
            figures = old[name], new[name], old[name] / new[name]
            yield [name, *(f"{x:.3g}" if x < 1000 else f"{x:,.0f}" for x in figures)]


def main() -> None:
    with tempfile.TemporaryDirectory() as release:
        files = subprocess.check_output(["git", "archive", RELEASE, "ltvjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=files, check=True)
        write_table("first_calls", ["", RELEASE, "now", "ratio"], rows(Path(release)))
    peaks = probe(ROOT, "memory")
    write_table(
        "memory", [f"peak {k} (MiB)" for k in peaks], [map(round, peaks.values())]
    )
