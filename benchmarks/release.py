"""The first release, unpacked from git, and scenarios timed in new processes."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT, RELEASE = Path(__file__).parents[1], "b97b411"


@contextmanager
def released() -> Iterator[Path]:
    """A folder that holds the release's package."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", RELEASE, "ltvjax"], cwd=ROOT)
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
        yield [name, *(f"{x:.3g}" if x < 1000 else f"{x:,.0f}" for x in figures)]
