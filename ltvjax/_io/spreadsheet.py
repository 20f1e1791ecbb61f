"""CSV tables: a time column, and a column for each entry of each matrix."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .columns import read_columns
from .limits import Refusal, require_within_limit
from .names import MATRICES

_ENTRY = re.compile(
    r"([a-e])[\s_]*[\[({]?\s*(\d+)?(?:[\s,;_.\])\[(]+(\d+))?\s*[\])}]?", re.I
)


def read_csv(path: Path) -> dict[str, Any]:
    columns, rows = read_columns(path, _ENTRY.fullmatch, "A_1_2")
    ts = columns.pop("t")
    # Exports for lookup tables write a jump as two times that almost coincide.
    for k in np.flatnonzero(np.abs(np.diff(ts)) <= 2e-10 * np.ptp(ts)):
        ts[k] = ts[k + 1]
    variables: dict[str, Any] = {"t": ts, "time_axis": np.array("first")}
    positions = _positions(list(columns))
    for name in MATRICES:
        if not (
            entries := {at: key for key, (m, at) in positions.items() if m == name}
        ):
            continue
        shape = tuple(np.max(list(entries), axis=0) + 1)
        require_within_limit(name, [rows, *shape])
        if len(entries) < np.prod(shape):
            gap = next(at for at in np.ndindex(shape) if at not in entries)
            raise Refusal(
                f"No column holds the entry of {name} in row {gap[0] + 1}, column "
                f"{gap[1] + 1} (counting from 1). Every entry needs one, zeros too."
            )
        table = np.stack([columns[entries[at]] for at in np.ndindex(shape)], axis=1)
        variables[name] = table.reshape(rows, *shape)
    return variables


def _positions(labels: list[str]) -> dict[str, tuple[str, tuple[int, int]]]:
    """For each column its matrix, row and column, counted from zero."""
    parsed = {k: match.groups() for k in labels if (match := _ENTRY.fullmatch(k))}
    pairs: dict[str, tuple[str, int | None, int | None]] = {}
    for label, (letter, row, column) in parsed.items():
        name = letter.upper()
        lone = [r for m, r, c in parsed.values() if m.upper() == name and r and not c]
        if column is not None:
            pairs[label] = name, int(row or 0), int(column)
        elif row is None:
            pairs[label] = name, None, None
        elif all(len(digits) == 2 for digits in lone):
            pairs[label] = name, int(row[0]), int(row[1])
        elif name in "BC" and any(len(digits) == 1 for digits in lone):
            pairs[label] = (
                (name, int(row), None) if name == "B" else (name, None, int(row))
            )
        elif len(lone) == 1 and len(row) == 1:
            pairs[label] = name, int(row), int(row)
        else:
            raise Refusal(
                f"The column {label} is ambiguous: separate its row from its column, "
                f"as in {name}_1_2."
            )
    base = 0 if any(0 in pair[1:] for pair in pairs.values()) else 1
    positions = {
        label: (name, (0 if i is None else i - base, 0 if j is None else j - base))
        for label, (name, i, j) in pairs.items()
    }
    if len(set(positions.values())) < len(positions):
        raise Refusal("Two columns name the same entry.")
    return positions


def entry_columns(tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        f"{name}_{i + 1}_{j + 1}": table[:, i, j]
        for name, table in tables.items()
        for i, j in np.ndindex(table.shape[1:])
    }
