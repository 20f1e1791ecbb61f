"""MATLAB's formats 4 and 5, the latter as `-v6` and `-v7` write it. Run in a child."""

import io
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io import matlab

from ..variables import (
    CLOSED_STRUCT,
    DEEPEST_STRUCT,
    Refusal,
    Variable,
    Variables,
    damage_named,
    function_handle,
    matlab_object,
    require_sparse_shape,
    require_within_limit,
)

_HEADER, _TAG, _COMPRESSED = 128, 8, 15
# So many bytes of a variable hold its name and shape.
_START = 2**18
# The bytes of memory allowed for Python and SciPy, and for each byte of a variable. An
# empty cell takes 8 bytes in a file, and some 200 as an array.
_SPARE, _OVERHEAD = 2**29, 32


def read(path: Path) -> Variables:
    if matlab.matfile_version(path)[0] == 0:
        _limit_memory(_SPARE + _OVERHEAD * path.stat().st_size)
        listing = scipy.io.whosmat(path, chars_as_strings=False)
        return {
            name: _variable(name, shape, kind, _loader(lambda: path, name, shape, kind))
            for name, shape, kind in listing
        }
    pieces = list(_pieces(path))
    _limit_memory(_SPARE + _OVERHEAD * sum(piece.unpacked for piece in pieces))
    return {name: variable for piece in pieces for name, variable in _listed(piece)}


class _Piece(NamedTuple):
    """One variable of a file, and the bytes that it takes there and unpacked.

    SciPy gets each as a file of its own, since one object makes `whosmat` fail.
    """

    path: Path
    start: int
    size: int
    unpacked: int

    def as_file(self, most: int = sys.maxsize) -> io.BytesIO:
        with self.path.open("rb") as file:
            header = file.read(_HEADER)
            file.seek(self.start)
            return io.BytesIO(header + file.read(min(self.size, most)))


def _pieces(path: Path) -> Iterator[_Piece]:
    with path.open("rb") as file:
        tag = struct.Struct("<II" if _is_little_endian(file) else ">II")
        start, end = _HEADER, path.stat().st_size
        while start < end:
            file.seek(start)
            kind, size = tag.unpack(file.read(_TAG))
            if start + _TAG + size > end:
                raise EOFError("a variable ends early")
            unpacked = size
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(_START), _TAG)
                unpacked = tag.unpack(inner)[1]
            yield _Piece(path, start, _TAG + size, unpacked)
            start += _TAG + size


def _is_little_endian(file: IO[bytes]) -> bool:
    return file.read(_HEADER).endswith(b"IM")


def _limit_memory(limit: int) -> None:
    """SciPy allocates what the members of a struct or cell claim, unchecked."""
    if sys.platform == "linux":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        soft = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))


def _loader(
    file: Callable[[], Any],
    name: str,
    shape: Any,
    kind: str,
    size: int = 0,
    **options: Any,
) -> Callable[[], Any]:
    def load() -> Any:
        # A logical matrix may be sparse too.
        sparse = kind in ("sparse", "logical")
        (require_sparse_shape if sparse else require_within_limit)(name, shape)
        require_within_limit(name, [size // 8])
        found = scipy.io.loadmat(file(), variable_names=name, spmatrix=False, **options)
        return found[name]

    return load


def _listed(piece: _Piece) -> Iterator[tuple[str, Variable]]:
    try:
        name, shape, kind = scipy.io.whosmat(
            piece.as_file(_START), chars_as_strings=False
        )[0]
    except TypeError:
        # An object of a class has no shape. Before SciPy 1.18, its value has its name.
        name, value = scipy.io.loadmat(piece.as_file()).popitem()
        name = value[0]["s0"].decode() if name == "None" else name
        yield name, matlab_object(name)
        return
    # SciPy would keep only the low byte of each of MATLAB's characters.
    codec = "utf-16-le" if _is_little_endian(piece.as_file(0)) else "utf-16-be"
    load = _loader(piece.as_file, name, shape, kind, piece.unpacked, uint16_codec=codec)
    if kind == "struct":
        try:
            with damage_named(f"readable by SciPy, in the struct {name}"):
                yield from list(_members(name, load()))
        except Refusal as error:
            yield name, Variable.unreadable(name, CLOSED_STRUCT, str(error))
    elif not name.startswith("__"):
        yield name, _variable(name, shape, kind, load)


def _variable(name: str, shape: Any, kind: str, load: Callable[[], Any]) -> Variable:
    if kind in ("function", "object", "opaque"):
        return (function_handle if kind == "function" else matlab_object)(name)
    if kind == "char":
        return Variable(shape if 0 in shape else None, lambda: _plain(load()), "text")
    if kind == "cell":
        return Variable(
            shape, lambda: [_plain(x) for x in load().ravel(order="F")], "samples"
        )
    return Variable(shape, load)


def _plain(value: Any) -> Any:
    value = value if scipy.sparse.issparse(value) else np.asarray(value)
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


def _members(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """A loaded value as a variable, or as one for each field if it is a struct."""
    kind = _class_of(value)
    if kind != "struct" or not value.size or name.count(".") >= DEEPEST_STRUCT:
        yield name, _variable(name, value.shape, kind, lambda: value)
        return
    for field in value.dtype.names:
        # An array of structs holds one sample of each field in each element.
        samples = value[field].ravel(order="F")
        yield from _members(
            f"{name}.{field}", samples[0] if len(samples) == 1 else samples
        )


def _class_of(value: Any) -> str:
    """What `whosmat` would call it."""
    if isinstance(value, matlab.MatlabFunction):
        return "function"
    if isinstance(value, matlab.MatlabObject | matlab.MatlabOpaque):
        return "object"
    return {"V": "struct", "O": "cell", "U": "char"}.get(value.dtype.kind, "double")
