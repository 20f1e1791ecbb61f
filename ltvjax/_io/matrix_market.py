"""Reading a folder of Matrix Market files."""

import re
from pathlib import Path
from typing import Any

import scipy.io

from .limits import Refusal, require_within_limit
from .names import canonical, chosen

# A.mtx, rail_A.mtx, rail.A and rail.A.mtx; A_0.mtx, A_1.mtx, ... are samples in time.
_FILE = re.compile(
    r"(?:.*[._-])??([a-z]+(?:_grid)?|t[01])(?:[._-]?(\d+))?", re.IGNORECASE
)


def read_matrix_market(folder: Path) -> dict[str, Any]:
    groups: dict[str, dict[int | None, Path]] = {}
    for path in sorted(folder.iterdir()):
        stem = re.sub(r"\.(mtx|mm)(\.gz)?$", "", path.name, flags=re.IGNORECASE)
        parts = (stem, None) if canonical(stem) else None
        if parts is None and (match := _FILE.fullmatch(stem)):
            parts = match.groups()
        if parts is None or not canonical(parts[0]) or path.name.startswith("."):
            continue
        group = groups.setdefault(parts[0], {})
        index = None if parts[1] is None else int(parts[1])
        if index in group:
            raise Refusal(
                f"Both {group[index].name} and {path.name} could be {parts[0]}."
            )
        group[index] = path
    if not groups:
        raise Refusal(
            "It holds no Matrix Market files named like A.mtx, B.mtx and C.mtx."
        )
    return {key: _read_group(groups[name]) for key, name in chosen(groups).items()}


def _read_group(group: dict[int | None, Path]) -> Any:
    if None in group and len(group) > 1:
        raise Refusal(
            f"{group[None].name} is there both alone and as numbered samples."
        )
    matrices = [_read(group[index]) for index in sorted(group, key=lambda k: k or 0)]
    return matrices[0] if len(matrices) == 1 else matrices


def _read(path: Path) -> Any:
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(path)
        require_within_limit(path.name, [max(rows, columns, entries)])
        return scipy.io.mmread(path, spmatrix=False)
    except Refusal:
        raise
    except (ValueError, OSError, EOFError, OverflowError, RuntimeError) as error:
        raise ValueError(
            f"{path.name} is truncated, damaged or not a Matrix Market file ({error})."
        ) from error
