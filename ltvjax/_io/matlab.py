"""Reading MATLAB files, in the v5 format and the HDF5-based v7.3."""

import warnings
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabOpaque, MatReadError

from .limits import MAX_ENTRIES, Refusal, require_within_limit
from .names import canonical, chosen

Variables = dict[str, Any]
_DAMAGE = (MatReadError, OSError, EOFError, IndexError, TypeError, KeyError, zlib.error)
_OBJECT = (
    "The file holds a MATLAB object, such as an ss model, that only MATLAB can open. "
    "Export its matrices instead: [A, B, C, D, E] = dssdata(sys); "
    "save('model.mat', 'A', 'B', 'C', 'D', 'E')"
)


def read_matlab(path: Path) -> Variables:
    """The model's variables, at the top of the file or inside its one model struct."""
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return _read_hdf5(file)
        with warnings.catch_warnings(action="ignore"):
            return _read_v5(path)
    except Refusal:
        raise
    except (*_DAMAGE, ValueError) as error:
        raise ValueError(
            f"It is truncated, damaged or not a MATLAB file ({error}). From Octave, "
            "save with the option -v7."
        ) from error


def _has_model(names: Any) -> bool:
    return any(canonical(name) == "A" for name in names)


def _only_struct(structs: dict[str, Any], has_objects: bool) -> Any:
    if len(structs) > 1:
        raise Refusal(f"It holds several models ({', '.join(structs)}); save just one.")
    if not structs and has_objects:
        raise Refusal(_OBJECT)
    return next(iter(structs.values()), None)


def _read_v5(path: Path) -> Variables:
    listing, has_objects = _listing(path)
    names = list(chosen(listing).values())
    if not _has_model(names):
        names += [name for name, (_, kind) in listing.items() if kind == "struct"]
    for name in names:
        shape, kind = listing[name]
        require_within_limit(name, [max(shape)] if kind == "sparse" else shape)
    _require_modest_size(path, names)
    found = scipy.io.loadmat(path, variable_names=names) if names else {}
    found = {name: found[name] for name in names}
    if not _has_model(found):
        structs = {
            name: {field: value.flat[0][field] for field in value.dtype.names}
            if value.size == 1
            else {field: value[field] for field in value.dtype.names}
            for name, value in found.items()
            if getattr(value, "dtype", np.dtype(float)).names
            and _has_model(value.dtype.names)
        }
        found |= _only_struct(structs, has_objects) or {}
    return {key: _plain(found[name]) for key, name in chosen(found).items()}


def _listing(path: Path) -> tuple[dict[str, tuple[Any, str]], bool]:
    """Names, shapes and classes from the headers, and whether any is an object."""
    listing, has_objects = {}, False
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] != 1:
            raise ValueError("its header is not that of format 5 or 7.3")
        for name, variable in scipy.io.matlab.varmats_from_mat(file):
            try:
                _, shape, kind = scipy.io.whosmat(variable)[0]
            except TypeError:
                # SciPy finds no dimensions in the header of an opaque object.
                shape, kind = (), "object"
            has_objects |= kind in ("object", "opaque")
            if kind not in ("object", "opaque", "function"):
                listing[name] = shape, kind
    return listing, has_objects


def _require_modest_size(path: Path, names: list[str]) -> None:
    """Structs and cells hide their members' shapes, so bound the bytes they declare."""
    with path.open("rb") as file:
        order = "little" if file.read(128)[-2:] == b"IM" else "big"
        variables = dict(scipy.io.matlab.varmats_from_mat(file))
    for name in names:
        element = variables[name].getbuffer()[128:]
        declared = int.from_bytes(element[4:8], order)
        if declared > len(element) - 8:
            raise ValueError(f"{name} ends early")
        if int.from_bytes(element[:4], order) == 15:
            declared = int.from_bytes(
                zlib.decompressobj().decompress(element[8:], 8)[4:], order
            )
        require_within_limit(name, [declared // 8])


def _plain(value: Any) -> Any:
    """A cell array becomes a list of matrices."""
    if isinstance(value, MatlabOpaque):
        raise Refusal(_OBJECT)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value.ravel(order="F"))
    return value


def _kind(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", b"")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _members(group: Any) -> dict[str, Any]:
    """The members stored in the file itself; links to other files are not followed."""
    return {
        name: group[name]
        for name in group
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
        and not name.startswith("#")
    }


def _read_hdf5(file: h5py.File) -> Variables:
    members = _members(file)
    found = {k: v for k, v in members.items() if "MATLAB_object_decode" not in v.attrs}
    if not _has_model(found):
        structs = {
            name: _members(node)
            for name, node in found.items()
            if isinstance(node, h5py.Group) and _has_model(node)
        }
        found |= _only_struct(structs, len(found) < len(members)) or {}
    budget = [MAX_ENTRIES]
    return {
        key: _decode(found[name], key, budget) for key, name in chosen(found).items()
    }


def _decode(node: Any, name: str, budget: list[int], nested: bool = False) -> Any:
    def read(dataset: Any) -> np.ndarray:
        budget[0] -= dataset.size
        require_within_limit(name, [MAX_ENTRIES - budget[0]])
        if dataset.external or dataset.is_virtual:
            raise Refusal(f"{name} is stored in another file, which is not opened.")
        values = np.asarray(dataset[()])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" not in node.attrs:
            raise Refusal(f"{name} is a struct, not a matrix.")
        parts = {key: read(value).ravel() for key, value in _members(node).items()}
        shape = (
            int(np.asarray(node.attrs["MATLAB_sparse"]).item()),
            len(parts["jc"]) - 1,
        )
        require_within_limit(name, [max(shape)])
        entries = parts.get("data", []), parts.get("ir", []), parts["jc"]
        return scipy.sparse.csc_array(entries, shape=shape)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if h5py.check_ref_dtype(node.dtype) and not nested:
        return [
            _decode(node.file[ref], name, budget, True) for ref in read(node).ravel()
        ]
    if _kind(node) == "char":
        return np.array("".join(map(chr, read(node).ravel())))
    # HDF5 lists MATLAB's axes in reverse.
    return read(node).T
