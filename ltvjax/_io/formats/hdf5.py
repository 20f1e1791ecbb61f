"""HDF5 files, from MATLAB's -v7.3 or Octave's -hdf5. Run in a child."""

import faulthandler
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from ..variables import (
    DEEPEST_STRUCT,
    Refusal,
    Variable,
    Variables,
    function_handle,
    matlab_object,
    require_sparse_shape,
    require_within_limit,
)
from .octave import Range

# The HDF5 library can spin on a damaged file. These are the seconds allowed for any
# file, and the bytes that each further second must bring.
_PATIENCE, _SLOWEST = 8, 2**20


def read(path: Path) -> Variables:
    patience = _PATIENCE + path.stat().st_size / _SLOWEST
    faulthandler.dump_traceback_later(patience, exit=True)
    return dict(_listed(h5py.File(path, "r")))


def _listed(group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    for leaf, member in _members(group).items():
        (kind, node), name = _kind(member), prefix + leaf
        if kind == "struct" and name.count(".") < DEEPEST_STRUCT:
            yield from _listed(node, f"{name}.")
        elif kind in ("function", "object", "struct"):
            yield name, (function_handle if kind == "function" else matlab_object)(name)
        else:
            load = functools.partial(_value, kind, node, name)
            shape = None if kind == "text" else _shape(kind, node)
            listed = kind if kind in ("text", "samples") else "numbers"
            yield name, Variable(shape, load, listed)


def _members(group: Any) -> dict[str, Any]:
    """The members stored in the file itself; links to other files are not followed."""
    own = (x for x in group if isinstance(group.get(x, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own if not name.startswith("#")}


def _kind(node: Any) -> tuple[str, Any]:
    """What a variable is, in words common to both programs, and where its data are."""
    if "OCTAVE_EMPTY_MATRIX" in node.attrs or node.attrs.get("MATLAB_empty"):
        return "empty", node
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        declared, node = _members(node)["type"][()], _members(node)["value"]
    else:
        declared = node.attrs.get("MATLAB_class", "")
    kind = np.asarray(declared).astype(str).item()
    if "function" in kind:
        return "function", node
    if "MATLAB_object_decode" in node.attrs or kind in ("class", "object"):
        return "object", node
    if "MATLAB_sparse" in node.attrs or "sparse" in kind:
        return "sparse", node
    if isinstance(node, h5py.Group):
        return "samples" if kind == "cell" else "struct", node
    if h5py.check_ref_dtype(node.dtype):
        return "samples", node
    if kind == "char" or "string" in kind:
        return "text", node
    return "range" if "range" in kind else "numbers", node


def _shape(kind: str, node: Any) -> tuple[int, ...]:
    if kind == "sparse" and "jc" in node:
        return np.asarray(node.attrs["MATLAB_sparse"]).item(), node["jc"].size - 1
    if kind == "sparse":
        return tuple(_array(node[axis], axis).item() for axis in ("nr", "nc"))
    if kind == "samples" and isinstance(node, h5py.Group):
        return (len(node) - 1,)
    if kind == "range":
        return 1, Range(*_array(node, "A range").item()[:3]).size
    # HDF5 lists MATLAB's axes in reverse.
    return (0, 0) if kind == "empty" else node.shape[::-1]


def _array(dataset: Any, name: str) -> np.ndarray:
    require_within_limit(name, [dataset.size, max(dataset.dtype.itemsize // 8, 1)])
    if dataset.external or dataset.is_virtual:
        raise ValueError("a variable is stored in another file, which is not opened")
    values = np.asarray(dataset[()])
    is_complex = "imag" in (values.dtype.names or ())
    return values["real"] + 1j * values["imag"] if is_complex else values


def _value(kind: str, node: Any, name: str) -> Any:
    if kind == "samples":
        return _cells(node, name)
    if kind == "sparse":
        require_sparse_shape(name, shape := _shape(kind, node))
        parts = _members(node)
        keys = ("data", "ir", "jc") if "jc" in parts else ("data", "ridx", "cidx")
        arrays = (_array(parts[k], name).ravel() if k in parts else [] for k in keys)
        return scipy.sparse.csc_array(tuple(arrays), shape)
    if kind == "text":
        # MATLAB's characters take two bytes, and Octave's one.
        codes = _array(node, name)
        encoding = "utf-16-le" if codes.itemsize == 2 else "utf-8"
        return codes.astype(f"<u{codes.itemsize}").tobytes().decode(encoding)
    if kind == "range":
        return Range(*_array(node, name).item()[:3]).values(name)
    return np.zeros((0, 0)) if kind == "empty" else _array(node, name).T


def _cells(node: Any, name: str) -> list[Any]:
    if isinstance(node, h5py.Group):
        members = [x for key, x in sorted(_members(node).items()) if key != "dims"]
    else:
        members = [node.file[reference] for reference in _array(node, name).ravel()]
    cells = [_kind(member) for member in members]
    if any(kind in ("samples", "struct", "function", "object") for kind, _ in cells):
        raise Refusal(f"{name} holds something other than matrices.")
    require_within_limit(name, [sum(_stored(*cell) for cell in cells)])
    return [_value(*cell, name) for cell in cells]


def _stored(kind: str, node: Any) -> int:
    if kind == "sparse":
        return sum(part.size for part in _members(node).values())
    return math.prod(_shape(kind, node))
