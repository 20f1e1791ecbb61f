"""Octave's default format, which is text."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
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
from .numbers import lines_of, rows_of_numbers

_KEYWORD = re.compile(r"[#%] *([a-z_]+): *(.*?)\s*")
_DEEPEST = 16


class _Record:
    """A variable's keywords, its lines of data, and the variables inside it."""

    def __init__(self, name: str):
        self.name, self.keys, self.lines = name, {}, []
        self.members: list[_Record] = []

    @property
    def kind(self) -> str:
        return self.keys.get("type", "").removeprefix("global ")

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, self.lines[0].split()))
        return int(self.keys.get("rows", 1)), int(self.keys.get("columns", 1))

    @property
    def member_count(self) -> int:
        if self.kind == "cell":
            return math.prod(self.shape)
        return 0 if "string" in self.kind else int(self.keys.get("length", 0))


def _records(path: Path) -> Iterator[_Record]:
    record, owed = None, 0
    for line in lines_of(path, "Octave text"):
        # The text of a string may hold anything, so it is taken by its length.
        keyword = _KEYWORD.fullmatch(line) if owed <= 0 else None
        if keyword and keyword[1] == "name":
            yield from [record] if record else []
            record = _Record(keyword[2])
        elif keyword and record:
            record.keys.setdefault(keyword[1], keyword[2])
            owed = (
                int(keyword[2])
                if keyword[1] == "length" and "string" in record.kind
                else 0
            )
        elif record and (owed > 0 or (line.strip() and line[0] not in "#%")):
            record.lines.append(line)
            owed -= len(line.encode())
    yield from [record] if record else []


def _nested(record: _Record, rest: Iterator[_Record], depth: int = 0) -> _Record:
    for _ in range(record.member_count):
        if depth > _DEEPEST or (member := next(rest, None)) is None:
            raise EOFError(f"{record.name} ends early")
        record.members.append(_nested(member, rest, depth + 1))
    return record


def _listed(record: _Record, name: str) -> Iterator[tuple[str, Variable]]:
    kind = record.kind
    if "struct" in kind:
        for member in record.members:
            lone = kind == "struct" and len(member.members) == 1
            yield from _listed(
                member.members[0] if lone else member, f"{name}.{member.name}"
            )
    elif "function" in kind:
        yield name, function_handle(name)
    elif kind in ("class", "object", "classdef"):
        yield name, matlab_object(name)
    elif "string" in kind:
        yield name, Variable.of("".join(record.lines))
    elif kind == "cell":
        yield (
            name,
            Variable(
                record.shape,
                lambda: [_value(x, name) for x in record.members],
                "samples",
            ),
        )
    else:
        shape = (1, _range(record, name)[2]) if "range" in kind else record.shape
        yield name, Variable(shape, lambda: _value(record, name))


def _range(record: _Record, name: str) -> tuple[float, float, int]:
    first, last, step = rows_of_numbers(record.lines, name).ravel()[:3].tolist()
    return (
        first,
        step,
        max(math.floor((last - first) / step * (1 + 1e-15)) + 1, 0) if step else 0,
    )


def _value(record: _Record, name: str) -> Any:
    kind, shape = record.kind, record.shape
    if "range" in kind:
        first, step, count = _range(record, name)
        require_within_limit(name, [count])
        return first + step * np.arange(count)
    if not re.search("matrix|scalar$|bool", kind):
        raise Refusal(f"{name} holds something other than matrices ({kind}).")
    lines, parts = record.lines["ndims" in record.keys :], 1 + ("complex" in kind)
    numbers = rows_of_numbers(
        (re.sub("[(,)]", " ", x) if parts > 1 else x for x in lines), name
    )
    if "sparse" in kind:
        require_sparse_shape(name, shape)
        rows = numbers.reshape(int(record.keys["nnz"]), 2 + parts)
        where = tuple(rows[:, :2].T.astype(int) - 1)
        return scipy.sparse.coo_array((rows[:, 2:] @ [1, 1j][:parts], where), shape)
    values = numbers.reshape(-1, parts) @ [1, 1j][:parts]
    if "permutation" in kind:
        shape = (int(record.keys["size"]),) * 2
    require_within_limit(name, shape)
    if "diagonal" in kind:
        return scipy.sparse.diags_array(
            values.reshape(min(shape)), shape=shape
        ).toarray()
    if "permutation" in kind:
        unit = np.eye(shape[0])[values.reshape(shape[0]).astype(int)]
        return unit.T if record.keys["orient"] == "c" else unit
    return values.reshape(shape, order="F" if "ndims" in record.keys else "C")


def read_octave(path: Path) -> Variables:
    records = _records(path)
    return {
        k: v for each in records for k, v in _listed(_nested(each, records), each.name)
    }
