"""Runs every notebook from top to bottom. With --store, keeps the outputs."""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbclient
import nbformat


def without_progress_bars(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [x for x in cell.outputs if x.get("text", "")[:1] != "\r"]
    return notebook


def execute(path: Path) -> str:
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    data = Path(os.environ.get("LTVJAX_DATA", "../shared/data"))
    if (needed := notebook.metadata.get("needs")) and not (data / needed).exists():
        return f"{path.name} was skipped: it needs {needed}, in $LTVJAX_DATA"
    nbclient.execute(notebook, timeout=900, kernel_name="python3", record_timing=False)
    if "--store" in sys.argv:
        nbformat.write(without_progress_bars(notebook), path)
    return f"{path.name} ran in {time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    chosen = [Path(name) for name in sys.argv[1:] if name.endswith(".ipynb")]
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(
            execute, chosen or sorted(Path(__file__).parent.glob("*.ipynb"))
        ):
            print(line, flush=True)
