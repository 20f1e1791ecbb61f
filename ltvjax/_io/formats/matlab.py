"""MATLAB's formats 4 and 5, the latter as `-v6` and `-v7` write it. Run in a child."""

import functools
import io
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io import matlab

from ..variables import (
    DEEPEST_STRUCT,
    Variable,
    Variables,
    damage_named,
    function_handle,
    matlab_object,
    require_sparse_shape,
    require_within_limit,
)

_HEADER, _TAG, _COMPRESSED = 128, 8, 15
# The bytes of memory allowed for Python and SciPy, and for each byte of a variable. An
# empty cell takes 8 bytes in a file, and some 200 as an array.
_SPARE, _OVERHEAD = 2**29, 32


def read(path: Path) -> Variables:
    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 0:
            _limit_memory(_SPARE + _OVERHEAD * path.stat().st_size)
            return dict(_listed(path, 0, {}))
        # One variable at a time, since `whosmat` fails on a file that has an object.
        pieces = [piece for _, piece in matlab.varmats_from_mat(file)]
    sizes = [_unpacked_size(piece) for piece in pieces]
    _limit_memory(_SPARE + 2 * path.stat().st_size + _OVERHEAD * sum(sizes))
    return {
        name: variable
        for piece, size in zip(pieces, sizes, strict=True)
        for name, variable in _listed(piece, size, {"uint16_codec": _utf_16(piece)})
    }


def _byte_order(piece: io.BytesIO) -> str:
    return "<" if piece.getbuffer()[_HEADER - 2 : _HEADER] == b"IM" else ">"


def _utf_16(piece: io.BytesIO) -> str:
    """MATLAB's characters, of which SciPy would keep only the low bytes."""
    return {"<": "utf-16-le", ">": "utf-16-be"}[_byte_order(piece)]


def _unpacked_size(piece: io.BytesIO) -> int:
    """The bytes that a variable takes, which its shape does not say of a struct."""
    data, tag = piece.getbuffer()[_HEADER:], struct.Struct(f"{_byte_order(piece)}II")
    kind, size = tag.unpack_from(data)
    if len(data) < _TAG + size:
        raise EOFError("a variable ends early")
    if kind == _COMPRESSED:
        return tag.unpack(zlib.decompressobj().decompress(data[_TAG:], _TAG))[1]
    return size


def _limit_memory(limit: int) -> None:
    """SciPy allocates what the members of a struct or cell claim, unchecked."""
    if sys.platform == "linux":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        soft = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))


def _listed(file: Any, size: int, options: dict) -> Iterator[tuple[str, Variable]]:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        # A logical matrix may be sparse too.
        sparse = kind in ("sparse", "logical")
        (require_sparse_shape if sparse else require_within_limit)(name, shape)
        require_within_limit(name, [size // 8])
        found = scipy.io.loadmat(file, variable_names=[name], spmatrix=False, **options)
        return found[name]

    try:
        listing = scipy.io.whosmat(file, chars_as_strings=False)
    except TypeError:
        # An object of a class has no shape, and its name is part of its value.
        value = scipy.io.loadmat(file)["None"]
        yield from _members(value[0]["s0"].decode(), value)
        return
    for name, shape, kind in listing:
        fetch = functools.partial(load, name, shape, kind)
        if kind == "struct":
            with damage_named(f"readable by SciPy, in the struct {name}"):
                yield from _members(name, fetch())
        elif not name.startswith("__"):
            yield name, _variable(name, shape, kind, fetch)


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
