"""A folder of matrices, in Matrix Market, text or NumPy files. Run in a child."""

import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..names import ENDS, MATRICES, SAMPLE_TIMES, SECOND_ORDER, SETTINGS, TIME_NAMES
from ..variables import (
    Refusal,
    Variable,
    Variables,
    require_sparse_shape,
    require_within_limit,
)
from .archive import read_array
from .numbers import (
    NUMBER,
    fault_in,
    in_our_spelling,
    lines_of,
    rows_of_numbers,
    unpacked,
)

_BANNER = b"%%matrixmarket"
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
# As `np.savetxt` writes them.
_FLOAT_INDICES = re.compile(
    rf"(?m)^(?![0-9]+[ \t]+[0-9]+\s)({NUMBER})[ \t]+({NUMBER})(?=\s)"
)


def read(folder: Path) -> Variables:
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
        with unpacked(path) as file:
            return _BANNER in file.readline(128).replace(b"\0", b"").lower()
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
        shape = _named(path, lambda: _header(path, lines_of(path, "text"))[1][:2])
        return Variable(shape, load, origin=path.name)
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


def _header(path: Path, lines: Iterator[str]) -> tuple[str, tuple[Any, ...]]:
    """The header as SciPy wants it spelt, and what `mminfo` reads in it."""
    words = [*next(lines).lower().split(), "general"][1:5]
    # Whole numbers are real ones too, and SciPy would cut a fraction short.
    banner = re.sub(r"\S*integer|double", "real", " ".join(words))
    sizes = next(x for x in lines if x.strip() and not x.lstrip().startswith("%"))
    header = (
        f"%%MatrixMarket {banner}\n{' '.join(str(int(x)) for x in sizes.split())}\n"
    )
    rows, columns, entries, _, _, symmetry = info = scipy.io.mminfo(io.StringIO(header))
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is declared {symmetry}, but is not square")
    require_sparse_shape(path.name, (rows, columns))
    require_within_limit(path.name, [entries])
    return header, info


def _read_market(path: Path) -> Any:
    lines = lines_of(path, "text")
    header, (rows, columns, entries, form, field, symmetry) = _header(path, lines)
    body = _whole_entries(re.sub("[%#].*", "", "".join(lines)), form, field, path.name)
    if form == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if (found := body.count("\n")) != entries:
        raise ValueError(f"it has {found} entries where its header promises {entries}")
    if not rows * columns:
        return np.zeros((rows, columns))
    matrix: Any = scipy.io.mmread(io.BytesIO((header + body).encode()), spmatrix=False)
    if form == "coordinate" and symmetry != "general":
        # The file's own entries come first, and then their mirror images.
        above = (matrix.col - matrix.row)[:entries]
        if (above > 0).any() and (above < 0).any():
            raise ValueError("it is declared symmetric, but holds both triangles")
    return matrix


def _whole_entries(text: str, form: str, field: str, name: str) -> str:
    """One entry on each line, checked, since SciPy skips what follows a number."""
    values = {"pattern": 0, "complex": 2}.get(field, 1)
    words = ["[0-9]+"] * (2 * (form == "coordinate")) + [NUMBER] * values
    gap = r"\s+" if len(words) == 1 else r"\s*\n\s*"
    text = re.sub(gap, "\n", f"{text}\n").lstrip()
    spelt = re.sub(r"(?<!\S)\+(?=[0-9.])", "", in_our_spelling(text))
    if form == "coordinate":
        spelt = _FLOAT_INDICES.sub(
            lambda x: f"{float(x[1]):.17g} {float(x[2]):.17g}", spelt
        )
    entry = "[ \t]+".join(words)
    if not re.fullmatch(f"(?:{entry}\n)*+", spelt):
        raise Refusal(f"{name} {fault_in(text.splitlines())}")
    return spelt
