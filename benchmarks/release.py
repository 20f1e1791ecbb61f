"""This tree beside the last release, unpacked from git, in new processes."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from .harness import HAVE_DATA, print_table, seconds
from .models import DATA

ROOT, RELEASE = Path(__file__).parents[1], "8dad7cb"
# The last release that polished a stiff model from one start alone.
SINGLE_START = "a25d02f"


@contextmanager
def released(commit: str = RELEASE) -> Iterator[Path]:
    """A folder that holds the release's package."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", commit, "ltvjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield Path(folder)


def python(package: Path, *words: str, **settings: str) -> str:
    """Run Python with the ltvjax that lies in the folder `package`."""
    settings |= {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}
    return subprocess.check_output(
        [sys.executable, *words], cwd=package, env=os.environ | settings, text=True
    )


def probe(package: Path, scenario: str) -> dict[str, float]:
    return json.loads(python(package, "-m", "benchmarks.probe", scenario))


def side_by_side(old: dict[str, float], new: dict[str, float]) -> Iterator[list[str]]:
    for name in new:
        figures = old[name], new[name], old[name] / new[name]
        yield [name, *(f"{x:.4g}" if x < 1000 else f"{x:,.0f}" for x in figures)]


def command(package: Path) -> dict[str, float]:
    runs = {
        "import jax (s)": ("-c", "import jax"),
        "ltvjax --help (s)": ("-m", "ltvjax", "--help"),
        "ltvjax reduce turbine.mat (s)": (
            "-m",
            "ltvjax",
            "reduce",
            str(DATA / "turbine.mat"),
            "--order",
            "12",
        ),
    }
    return {
        name: seconds(partial(python, package, *words))[1]
        for name, words in runs.items()
    }


def rows(release: Path) -> Iterator[list[str]]:
    names = [
        "examples",
        "stiff",
        "plain gradient",
        "reduction's gradient",
        "neural",
        "jitted gradient",
        "descent",
        "plant",
    ] + ["turbine"] * HAVE_DATA
    for measure in [partial(probe, scenario=x) for x in names] + [command] * HAVE_DATA:
        yield from side_by_side(measure(release), measure(ROOT))


def main() -> None:
    with released() as release:
        print_table(["", RELEASE, "now", "ratio"], rows(release))
    with released(SINGLE_START) as release:
        stiff = side_by_side(probe(release, "stiff"), probe(ROOT, "stiff"))
        print_table(["", SINGLE_START, "now", "ratio"], stiff)
