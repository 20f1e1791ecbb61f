import re
from pathlib import Path

import pytest

import ltvjax as ltv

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
