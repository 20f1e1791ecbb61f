"""A script that turns an HDF5 file, from MATLAB's -v7.3 or Octave's -hdf5, into arrays.

The HDF5 library can crash or spin on a damaged file, so it runs in a process of its
own. That imports nothing of ltvjax, to start quickly. It reads a path and the names
of the variables to load, as JSON, and writes a manifest and then the arrays.
"""

import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

_SMALL, _DEEPEST = 4096, 4


def _members(group: Any) -> dict[str, Any]:
    """The members stored in the file itself; links to other files are not followed."""
    own = (
        name
        for name in group
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
    )
    return {name: group[name] for name in own if not name.startswith("#")}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _kind(node: Any) -> tuple[str, Any]:
    """What a variable is, in words common to both programs, and where its data are."""
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        kind, node = _text(_members(node)["type"][()]), _members(node)["value"]
    else:
        kind = _text(node.attrs.get("MATLAB_class", ""))
    if "function" in kind:
        return "function", node
    if "MATLAB_object_decode" in node.attrs or kind in ("class", "object"):
        return "object", node
    if node.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return "empty", node
    if "MATLAB_sparse" in node.attrs or "sparse" in kind:
        return "sparse", node
    if kind == "cell" or (
        isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
    ):
        return "samples", node
    if isinstance(node, h5py.Group):
        return "struct", node
    return (
        "text"
        if kind == "char" or "string" in kind
        else "range"
        if "range" in kind
        else "numbers"
    ), node


class _Reader:
    def __init__(self, wanted: list[str], budget: int):
        self.wanted, self.budget, self.arrays = set(wanted), budget, []

    def read(self, dataset: Any) -> np.ndarray:
        self.budget -= dataset.size * max(dataset.dtype.itemsize // 8, 1)
        if self.budget < 0:
            raise OverflowError("a variable claims more entries than the size limit")
        if dataset.external or dataset.is_virtual:
            raise ValueError(
                "a variable is stored in another file, which is not opened"
            )
        values = np.asarray(dataset[()])
        return (
            values["real"] + 1j * values["imag"]
            if "imag" in (values.dtype.names or ())
            else values
        )

    def keep(self, array: Any) -> int:
        self.arrays.append(np.asarray(array))
        return len(self.arrays) - 1

    def shape(self, kind: str, node: Any) -> list[int]:
        if kind == "sparse" and "jc" in node:
            return [
                int(np.asarray(node.attrs["MATLAB_sparse"]).item()),
                node["jc"].size - 1,
            ]
        if kind == "sparse":
            return [int(self.read(node[axis]).item()) for axis in ("nr", "nc")]
        if kind == "samples" and isinstance(node, h5py.Group):
            return [len(node) - 1]
        if kind == "range":
            first, last, step = self.read(node).item()[:3]
            return [1, math.floor((last - first) / step * (1 + 1e-15)) + 1]
        # HDF5 lists MATLAB's axes in reverse.
        return [0, 0] if kind == "empty" else list(node.shape[::-1])

    def content(self, kind: str, node: Any, nested: bool = False) -> Any:
        if kind == "sparse":
            parts = _members(node)
            keys = ("data", "ir", "jc") if "jc" in parts else ("data", "ridx", "cidx")
            return [
                self.keep(self.read(parts[k]).ravel() if k in parts else [])
                for k in keys
            ]
        if kind == "samples" and not nested:
            if isinstance(node, h5py.Group):
                cells = [
                    cell
                    for name, cell in sorted(_members(node).items())
                    if name != "dims"
                ]
            else:
                cells = [node.file[reference] for reference in self.read(node).ravel()]
            return [self.entry(*_kind(cell), True, True) for cell in cells]
        if kind == "text":
            return "".join(map(chr, self.read(node).ravel().tolist()))
        if kind == "range":
            first, _, step = self.read(node).item()[:3]
            self.budget -= (count := self.shape(kind, node)[1])
            return self.keep(first + step * np.arange(count if self.budget >= 0 else 0))
        return self.keep(self.read(node).T if kind == "numbers" else np.zeros((0, 0)))

    def entry(
        self, kind: str, node: Any, wanted: bool, nested: bool = False
    ) -> dict[str, Any]:
        if kind in ("function", "object", "struct"):
            return {"kind": kind}
        entry: dict[str, Any] = {"kind": kind, "shape": self.shape(kind, node)}
        small = kind == "numbers" and node.dtype.kind in "biuf" and node.size <= _SMALL
        return (
            entry | {"content": self.content(kind, node, nested)}
            if wanted or small
            else entry
        )

    def listed(self, group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
        for leaf, member in _members(group).items():
            (kind, node), name = _kind(member), prefix + leaf
            if kind == "struct" and name.count(".") < _DEEPEST:
                yield from self.listed(node, f"{name}.")
            else:
                yield (
                    name,
                    self.entry(kind, node, name in self.wanted or leaf in self.wanted),
                )


def main() -> None:
    path, wanted, budget = json.load(sys.stdin)
    reader = _Reader(wanted, budget)
    with h5py.File(path, "r") as file:
        manifest = dict(reader.listed(file))
    sys.stdout.buffer.write(json.dumps([manifest, len(reader.arrays)]).encode() + b"\n")
    for array in reader.arrays:
        np.lib.format.write_array(_Pipe(), array, allow_pickle=False)


class _Pipe:
    """NumPy would try to seek in a real file."""

    def write(self, data: bytes) -> int:
        return sys.stdout.buffer.write(data)


if __name__ == "__main__":
    main()
