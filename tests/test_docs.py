import doctest
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import ltvjax as ltv
from ltvjax._base import memory
from ltvjax._h2 import loss_grid
from ltvjax._integration import equations
from ltvjax._io import variables
from ltvjax._io.formats import numbers
from ltvjax._projection import paths, snapshots
from ltvjax._reduction.scheduled import reducer as scheduled
from ltvjax._reduction.varying import plan
from ltvjax._sampling import switches, tabulation, tangents

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text()],
    ids=lambda p: p.name,
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    names = {}
    exec(compile("\n".join(blocks), str(page), "exec"), names)
    assert names["ltv"] is ltv


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"::: ltvjax\.([^_]\w*)", (ROOT / "docs" / "api.md").read_text()
    )
    assert sorted(listed) == sorted([*ltv.__all__, "plot"])


def test_the_stated_limits_are_those_of_the_code():
    page = " ".join((ROOT / "docs" / "limits.md").read_text().split())
    for stated in [
        f"({memory.STEP_MATRICES} + {plan.MATRICES_PER_CELL} · cells) · n²",
        f"within {100 * memory._SHARE:.0f} % of the device",
        f"cells chosen automatically | {plan.MOST_CELLS:,}",
        f"adaptive solve | {equations.Equation.most_steps:,}",
        f"{equations.ExplicitStates.most_steps:,} in a simulation",
        f"{snapshots.WIDEST_FACTOR} dimensions, or {2 * snapshots.WIDEST_FACTOR}",
        f"dense path up to {paths.LARGEST_DENSE:,} states",
        f"one variable in a file | {variables.MAX_ENTRIES:,}",
        f"sparse matrix in a file | {variables.MAX_SPARSE_AXIS:,}",
        f"a CSV file | {numbers.MAX_BYTES // 2**30} GiB",
        f"pieces of one function | {tabulation._MOST_PIECES:,}",
        f"cells of an `H2Loss` | {loss_grid.MOST_CELLS:,}",
        f"jumps in one function | {switches.MOST_SWITCHES:,}",
        f"derivative of a function | {tangents.MOST_PANELS:,}",
        f"cells of a plant's descent | {scheduled._MOST_CELLS:,}",
    ]:
        assert stated in page


def test_the_examples_in_docstrings_run():
    runner, names = doctest.DocTestRunner(), dict(ltv=ltv, np=np, jnp=jnp)
    for name in ltv.__all__:
        text = getattr(ltv, name).__doc__ or ""
        runner.run(
            doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0)
        )
    assert runner.tries and not runner.failures


def test_help_imports_no_jax():
    program = (
        "import sys, ltvjax._cli.arguments as a; a.parser().format_help(); "
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_plain_reduction_imports_no_diffrax():
    program = (
        "import sys, ltvjax as ltv; ltv.reduce(ltv.examples.example1(), 1); "
        "sys.exit('diffrax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
