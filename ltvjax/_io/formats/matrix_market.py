"""A folder with a file for each matrix: Matrix Market, plain text or NumPy.

SciPy's Matrix Market reader crashes the process on some ordinary endings of a file, and
stops in silence at a Fortran exponent or a comma; hence this one.
"""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..names import ENDS, MATRICES, SAMPLE_TIMES, SECOND_ORDER, SETTINGS, TIME_NAMES
from ..variables import (
    Refusal,
    Variable,
    Variables,
    require_sparse_shape,
    require_within_limit,
)
from .archive import read_array
from .numbers import lines_of, rows_of_numbers, unpacked

_BANNER = "%%matrixmarket"
_ENDINGS = re.compile(
    r"(\.(mtx|mm|txt|dat|csv|npy|mat|npz))?(\.(gz|bz2|xz|zip|zst))?$", re.I
)
_KNOWN = [
    x.lower()
    for x in (
        *MATRICES,
        *SECOND_ORDER,
        "Cp",
        *ENDS,
        *SETTINGS,
        *TIME_NAMES,
        *SAMPLE_TIMES,
    )
]
_NAME = "|".join(sorted(_KNOWN, key=len, reverse=True))
# A.mtx, rail_A.mtx and rail.A; A_0.mtx, A_1.mtx, ... are samples in time.
_LAST = re.compile(rf"(?:.*[._ -])??({_NAME})(?:[._-]?(\d+))?", re.I)
_FIRST = re.compile(r"([A-E])[._ -].*()")
_NOT_MATRICES = re.compile(
    r".*\.(m|py|md|pdf|png|jpe?g|svg|html?|tex|log|json|ya?ml)|.*~", re.I
)


def read_folder(folder: Path) -> Variables:
    groups: dict[str, dict[int | None, Path]] = {}
    strays: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if (
            path.name.startswith(".")
            or not path.is_file()
            or _NOT_MATRICES.fullmatch(path.name)
        ):
            continue
        stem = _ENDINGS.sub("", path.name, count=1)
        # A partial name counts only if the file says that it is a matrix.
        is_matrix = _is_market(path)
        match = _LAST.fullmatch(stem) or _FIRST.fullmatch(stem)
        if match and (is_matrix or match[1].isupper() or match[0].lower() in _KNOWN):
            group, index = (
                groups.setdefault(match[1], {}),
                int(match[2]) if match[2] else None,
            )
            if index in group:
                strays |= {each.name: each for each in (group[index], path)}
            group[index] = path
        elif is_matrix:
            strays[path.name] = path
    _adopt_suitesparse(groups, strays)
    if not groups and not strays:
        raise Refusal(
            "It holds no Matrix Market files named like A.mtx, B.mtx and C.mtx."
        )
    # Where two files claim one role, neither gets it, and the user must choose.
    contested = {
        k
        for k, group in groups.items()
        if any(x.name in strays for x in group.values())
    }
    variables = {
        k: _grouped(group) for k, group in groups.items() if k not in contested
    }
    return variables | {
        name: _variable(path)._replace(kind="a stray file")
        for name, path in strays.items()
    }


def _adopt_suitesparse(groups: dict[str, Any], strays: dict[str, Path]) -> None:
    """That collection calls A `rail_79.mtx`, and its siblings `rail_79_B.mtx`."""
    if "A" not in groups and "M" not in groups and None in groups.get("B", {}):
        stem = _ENDINGS.sub("", groups["B"][None].name, count=1)[:-2]
        for name in [x for x in strays if _ENDINGS.sub("", x, count=1) == stem]:
            groups["A"] = {None: strays.pop(name)}


def _is_market(path: Path) -> bool:
    try:
        return _BANNER in next(lines_of(path, "text"), "").lower()
    except Exception:
        return ".mtx" in path.name.lower()


def _grouped(group: dict[int | None, Path]) -> Variable:
    if None in group and len(group) > 1:
        raise Refusal(
            f"{group[None].name} is there both alone and as numbered samples."
        )
    paths = [group[index] for index in sorted(group, key=lambda k: k or 0)]
    if len(paths) == 1:
        return _variable(paths[0])
    load = lambda: [_read(path) for path in paths]  # noqa: E731
    return Variable(
        (len(paths),), load, "samples", f"{paths[0].name} to {paths[-1].name}"
    )


def _variable(path: Path) -> Variable:
    load = functools.cache(functools.partial(_read, path))
    if _is_market(path):
        return Variable(
            _named(path, lambda: _sizes(path, lines_of(path, "text"))[1][:2]),
            load,
            origin=path.name,
        )
    return Variable(load().shape, load, origin=path.name)


def _named(path: Path, read: Any) -> Any:
    try:
        return read()
    except Exception as error:
        if str(error).startswith(path.name):
            raise
        raise Refusal(
            f"{path.name} is truncated, damaged or not a matrix ({error})"
        ) from error


def _read(path: Path) -> Any:
    return _named(
        path, lambda: _read_market(path) if _is_market(path) else _read_plain(path)
    )


def _read_plain(path: Path) -> np.ndarray:
    if ".npy" in path.name.lower():
        with unpacked(path) as file:
            return read_array(file, path.name)
    lines = lines_of(path, "text")
    if ".csv" in path.name.lower():
        lines = (line if ";" in line else line.replace(",", " ") for line in lines)
    return rows_of_numbers(lines, path.name)


def _sizes(path: Path, lines: Iterator[str]) -> tuple[list[str], tuple[int, ...]]:
    words = next(lines).lower().split()
    content = (
        line for line in lines if line.strip() and not line.lstrip().startswith("%")
    )
    sizes = tuple(map(int, next(content).split()))
    if (
        words[:2] != [_BANNER, "matrix"]
        or len(sizes) != {"array": 2, "coordinate": 3}[words[2]]
        or min(sizes) < 0
    ):
        raise ValueError("its header is not that of a matrix")
    require_sparse_shape(path.name, sizes[:2])
    require_within_limit(path.name, sizes[2:] or sizes)
    return [*words[2:], "general"][:3], sizes


def _read_market(path: Path) -> Any:
    lines = lines_of(path, "text")
    (form, field, symmetry), sizes = _sizes(path, lines)
    shape, rows = sizes[:2], rows_of_numbers(lines, path.name)
    parts = {
        "real": 1,
        "double": 1,
        "integer": 1,
        "unsigned-integer": 1,
        "complex": 2,
        "pattern": 0,
    }[field]
    sign = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}[
        symmetry
    ]
    if form == "array":
        count = shape[0] * (shape[0] + sign) // 2 if sign else shape[0] * shape[1]
    else:
        count, parts = sizes[2], parts + 2
    if rows.size != count * parts or (form != "array" and count and len(rows) != count):
        raise ValueError(
            f"it has {rows.size} numbers where its header promises {count * parts}"
        )
    rows = rows.reshape(count, parts)
    if form == "array" and not sign:
        return _values(rows).reshape(shape, order="F")
    if form == "array":
        (j, i), values = np.triu_indices(shape[0], sign < 0), _values(rows)
    else:
        (i, j), values = rows[:, :2].T.astype(int) - 1, _values(rows[:, 2:])
        if (rows[:, :2] % 1).any():
            raise ValueError("an index is not a whole number")
    if sign:
        if (i > j).any() and (i < j).any():
            raise ValueError("it is declared symmetric, but holds both triangles")
        mirror = sign * (values.conj() if symmetry == "hermitian" else values)[i != j]
        i, j, values = (
            np.append(i, j[i != j]),
            np.append(j, i[i != j]),
            np.append(values, mirror),
        )
    matrix = scipy.sparse.coo_array((values, (i, j)), shape)
    return matrix.toarray() if form == "array" else matrix


def _values(columns: np.ndarray) -> np.ndarray:
    """A pattern has no column of values, and a complex matrix has two."""
    return (
        columns @ [1, 1j][: columns.shape[1]]
        if columns.shape[1]
        else np.ones(len(columns))
    )
