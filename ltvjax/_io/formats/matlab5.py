"""MATLAB's formats 4 and 5, the latter as written by `-v6` and `-v7`.

SciPy reads version 4. Its reader for 5 trusts the type codes in a file, crashes the
process on a damaged one, and unpacks a variable to learn its name; hence this one.
"""

import functools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from ..variables import (
    Refusal,
    Variable,
    Variables,
    function_handle,
    matlab_object,
    require_sparse_shape,
    require_within_limit,
)

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_CHUNK, _LONGEST_HEADER, _DEEPEST = 2**16, 2**20, 4


class _Stream:
    """The bytes of one variable, unpacked as they are read."""

    def __init__(self, file: IO[bytes], size: int, order: str, compressed: bool):
        self.file, self.left, self.order, self.position = file, size, order, 0
        self.unpacker = zlib.decompressobj() if compressed else None

    def _more(self, count: int) -> bytes:
        packed = self.unpacker.unconsumed_tail if self.unpacker else b""
        if not packed:
            packed = self.file.read(min(self.left, _CHUNK if self.unpacker else count))
            self.left -= len(packed)
        data = self.unpacker.decompress(packed, count) if self.unpacker else packed
        if not packed and not data:
            raise EOFError("a variable ends early")
        return data

    def read(self, count: int, keep: bool = True) -> bytearray:
        data, end = bytearray(), self.position + count
        while self.position < end:
            more = self._more(min(end - self.position, 16 * _CHUNK))
            self.position += len(more)
            data += more if keep else b""
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an element overruns its variable")
        self.read(position - self.position, keep=False)

    def finish(self) -> None:
        """Unpack to the end, where zlib checks its sum."""
        while self.unpacker and not self.unpacker.eof:
            self._more(_CHUNK)

    def numbers(self, most: int) -> np.ndarray:
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        small, kind = kind >> 16, kind & 0xFFFF
        dtype = np.dtype(self.order + _TYPES[kind])
        if (small or size) > most * dtype.itemsize:
            raise ValueError("an element is larger than its shape allows")
        data = tag[4 : 4 + small] if small else self.read(size + -size % 8)
        return np.frombuffer(data, dtype, (small or size) // dtype.itemsize)

    def text(self) -> str:
        return self.numbers(_LONGEST_HEADER).tobytes().decode("utf-8", "replace")


class _Header(NamedTuple):
    flags: int
    shape: tuple[int, ...]
    name: str
    end: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def _header(stream: _Stream) -> _Header:
    kind, size = struct.unpack(f"{stream.order}II", stream.read(8))
    end = stream.position + size
    if kind != _MATRIX:
        raise ValueError(f"an element has the unknown type {kind}")
    if not size:
        return _Header(6, (0, 0), "", end)
    flags = int(stream.numbers(2)[0])
    shape = (
        ()
        if flags & 0xFF == _OPAQUE
        else tuple(stream.numbers(32).astype(int).tolist())
    )
    if min(shape, default=0) < 0:
        raise ValueError("a size is negative")
    return _Header(flags, shape, stream.text(), end)


def _value(stream: _Stream, header: _Header, name: str, nested: bool = False) -> Any:
    count = math.prod(header.shape)
    if header.kind == _SPARSE:
        return _sparse(stream, header, name)
    require_within_limit(name, [max(count, (header.end - stream.position) // 8)])
    if header.kind == _CELL and not nested:
        return [_member(stream, name) for _ in range(count)]
    if header.kind == _CHAR:
        return "".join(map(chr, stream.numbers(4 * count).tolist()))
    if not 6 <= header.kind <= 15:
        raise Refusal(f"{name} holds something other than matrices.")
    if not count:
        return np.zeros(header.shape)
    return _entries(stream, header, count).reshape(header.shape, order="F")


def _entries(stream: _Stream, header: _Header, most: int) -> np.ndarray:
    real = stream.numbers(most)
    return real + 1j * stream.numbers(most) if header.flags & _COMPLEX else real


def _sparse(stream: _Stream, header: _Header, name: str) -> Any:
    require_sparse_shape(name, header.shape)
    require_within_limit(name, [most := (header.end - stream.position) // 4])
    rows, starts = stream.numbers(most), stream.numbers(most)
    values = _entries(stream, header, 4 * most)
    # MATLAB stores a logical matrix's ones as bytes, whatever type it declares.
    values = np.ones(len(rows)) if header.flags & 0x200 else values
    return compressed_columns(values, rows, starts, header.shape)


def compressed_columns(values: Any, rows: Any, starts: Any, shape: Any) -> Any:
    """A sparse matrix whose indices have been checked, as SciPy's routines assume."""
    counts = np.diff(np.asarray(starts, np.int64))
    if (
        len(counts) != shape[1]
        or starts[0]
        or counts.min(initial=0) < 0
        or starts[-1] > len(rows)
    ):
        raise ValueError("the columns of a sparse matrix are out of order")
    kept, columns = int(starts[-1]), np.repeat(np.arange(len(counts)), counts)
    values = np.asarray(values[:kept], np.result_type(values.dtype, float))
    return scipy.sparse.coo_array(
        (values, (np.asarray(rows[:kept], np.int64), columns)), shape
    )


def _member(stream: _Stream, name: str) -> Any:
    header = _header(stream)
    value = _value(stream, header, name, nested=True)
    stream.skip_to(header.end)
    return value


def _listed(
    stream: _Stream, name: str | None, load: Callable[..., Any], depth: int = 0
) -> Iterator[tuple[str, Variable]]:
    """The variable at the stream's position, or the fields of a struct there."""
    start, header = stream.position, _header(stream)
    name = name or header.name
    if header.kind == _STRUCT and math.prod(header.shape) and depth < _DEEPEST:
        yield from _fields(stream, header, name, load, depth)
    elif header.kind in (_OBJECT, _OPAQUE):
        yield name, matlab_object(name)
    elif header.kind == _FUNCTION:
        yield name, function_handle(name)
    elif name:
        kind = {_CHAR: "text", _CELL: "samples"}.get(header.kind, "numbers")
        shape = None if kind == "text" and 0 not in header.shape else header.shape
        yield name, Variable(shape, functools.partial(load, name, [start]), kind)
    if depth:
        stream.skip_to(header.end)


def _fields(
    stream: _Stream, header: _Header, name: str, load: Callable[..., Any], depth: int
) -> Iterator[tuple[str, Variable]]:
    width, packed = int(stream.numbers(1)[0]), stream.text()
    cuts = range(0, len(packed), max(width, 1))
    fields = [f"{name}.{packed[k : k + width].partition(chr(0))[0]}" for k in cuts]
    if (count := math.prod(header.shape)) == 1:
        for field in fields:
            yield from _listed(stream, field, load, depth + 1)
        return
    # An array of structs holds one sample of each field in each element.
    starts = []
    for _ in range(count * len(fields)):
        starts.append(stream.position)
        stream.skip_to(_header(stream).end)
    for k, field in enumerate(fields):
        yield (
            field,
            Variable(
                (count,),
                functools.partial(load, field, starts[k :: len(fields)]),
                "samples",
            ),
        )


def read_version_5(path: Path) -> Variables:
    def opened(file: IO[bytes], offset: int) -> tuple[_Stream, int]:
        file.seek(offset)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if offset + 8 + size > length:
            raise EOFError("a variable ends early")
        compressed = kind == _COMPRESSED
        file.seek(offset + 8 * compressed)
        return _Stream(
            file, size + 8 * (not compressed), order, compressed
        ), offset + 8 + size

    def load(offset: int, name: str, starts: list[int]) -> Any:
        with path.open("rb") as file:
            stream, values = opened(file, offset)[0], []
            for start in starts:
                stream.skip_to(start)
                values.append(_value(stream, _header(stream), name, len(starts) > 1))
            stream.finish()
        return values if len(starts) > 1 else values[0]

    variables, offset, length = {}, 128, path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(128)[-2:] == b"IM" else ">"
        while offset < length:
            stream, following = opened(file, offset)
            variables |= dict(_listed(stream, None, functools.partial(load, offset)))
            offset = following
    return variables


def read_version_4(path: Path) -> Variables:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        (require_sparse_shape if kind == "sparse" else require_within_limit)(
            name, shape
        )
        if kind != "sparse" and math.prod(shape) > path.stat().st_size:
            raise EOFError(f"{name} ends early")
        value = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
        return "".join(value) if kind == "char" else value

    return {
        name: Variable(
            None if kind == "char" else shape,
            functools.partial(load, name, shape, kind),
        )
        for name, shape, kind in scipy.io.whosmat(path)
    }
