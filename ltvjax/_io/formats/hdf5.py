"""HDF5 files, read through a process that may crash in our stead."""

import functools
import io
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..names import ROLES, TIME_NAMES
from ..variables import (
    MAX_ENTRIES,
    Refusal,
    Variable,
    Variables,
    function_handle,
    matlab_object,
    require_sparse_shape,
)
from .matlab5 import compressed_columns

# The seconds allowed for any file, and the bytes that each further second must bring.
_PATIENCE, _SLOWEST = 8, 2**20


def read_hdf5(path: Path) -> Variables:
    """The likely variables are fetched with the listing, and any other on its own."""
    manifest, arrays = _fetched(path, [*ROLES, *TIME_NAMES, *"abc"])

    def load(name: str) -> Any:
        if "content" in manifest[name]:
            return _decoded(manifest[name], arrays, name)
        again, more = _fetched(path, [name])
        return _decoded(again[name], more, name)

    def variable(name: str, entry: dict[str, Any]) -> Variable:
        if "shape" not in entry:
            return (function_handle if entry["kind"] == "function" else matlab_object)(
                name
            )
        kind = entry["kind"] if entry["kind"] in ("text", "samples") else "numbers"
        shape = None if kind == "text" else tuple(entry["shape"])
        return Variable(shape, functools.partial(load, name), kind)

    return {name: variable(name, entry) for name, entry in manifest.items()}


def _fetched(path: Path, wanted: list[str]) -> tuple[dict[str, Any], list[np.ndarray]]:
    worker = [sys.executable, "-P", str(Path(__file__).with_name("hdf5_worker.py"))]
    request = json.dumps([str(path), wanted, MAX_ENTRIES]).encode()
    patience = _PATIENCE + path.stat().st_size / _SLOWEST
    try:
        done = subprocess.run(
            worker, input=request, capture_output=True, timeout=patience
        )
    except subprocess.TimeoutExpired:
        raise ValueError("the HDF5 library did not finish reading it") from None
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(last or "the HDF5 library crashed on it")
    output = io.BytesIO(done.stdout)
    manifest, count = json.loads(output.readline())
    return manifest, [np.lib.format.read_array(output) for _ in range(count)]


def _decoded(entry: dict[str, Any], arrays: list[np.ndarray], name: str) -> Any:
    kind, content = entry["kind"], entry.get("content")
    if content is None:
        raise Refusal(f"{name} holds something other than matrices.")
    if kind == "sparse":
        require_sparse_shape(name, entry["shape"])
        values, rows, starts = (arrays[k] for k in content)
        return compressed_columns(values, rows, starts, tuple(entry["shape"]))
    if isinstance(content, list):
        return [_decoded(cell, arrays, name) for cell in content]
    return content if kind == "text" else arrays[content]
