"""Octave's default format, which is text."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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


class Range(NamedTuple):
    """`first:step:last`, of which Octave saves only those three numbers."""

    first: float
    last: float
    step: float

    @property
    def size(self) -> int:
        # A quotient that rounding left just below a whole number still counts.
        steps = (self.last - self.first) / self.step * (1 + 1e-15) if self.step else -1
        return max(math.floor(steps) + 1, 0)

    def values(self, name: str) -> np.ndarray:
        require_within_limit(name, [self.size])
        return self.first + self.step * np.arange(self.size)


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
        yield name, Variable.of(_value(record, name))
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
        shape = (1, _range(record, name).size) if "range" in kind else record.shape
        yield name, Variable(shape, lambda: _value(record, name))


def _range(record: _Record, name: str) -> Range:
    return Range(*rows_of_numbers(record.lines, name).ravel()[:3].tolist())


def _value(record: _Record, name: str) -> Any:
    kind = record.kind
    if "string" in kind:
        return "".join(record.lines).removesuffix("\n")
    if "range" in kind:
        return _range(record, name).values(name)
    if not re.search("matrix|scalar$|bool", kind):
        raise Refusal(f"{name} holds something other than matrices ({kind}).")
    shape = record.shape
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
