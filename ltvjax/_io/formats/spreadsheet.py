"""Tables in CSV or .xlsx: a time column, and a column for each entry of each matrix."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..names import SAMPLE_TIMES, Names
from ..variables import Refusal, Variable, Variables, require_within_limit
from .columns import Columns, read_columns, write_columns
from .numbers import MAX_BYTES

_INDICES = r"[\s_]*[\[({]?\s*(\d+)?(?:[\s,;_.\])\[(]+(\d+))?\s*[\])}]?"
# An entry or a sample time among other words. A bare `D` must come first to count.
_WITHIN = re.compile(
    r"(?<![^\W_])(?:"
    r"(?P<matrix>[A-Ea-e](?=[_(\[{]\d+[\W_]+\d)|[A-E](?=[_(\[{]?\d)|^[DE](?= ))"
    r"(?:[_(\[{]?\d+(?:[_,;.\])\[( ]+\d+)?[\])}]?)?"
    r"|(?P<step>^(?:Ts|dt)(?= ))"
    r")(?![^\W_])"
)
# Our own tables are for linear interpolation, and their times' spelling says so.
_OUR_TIMES = "%.16E"


def read_table(path: Path, names: Names) -> Variables:
    prefixes = [
        re.escape(x) for role, x in names.items() if x and role not in ("t", "dt")
    ]
    entry = re.compile(f"({'|'.join([*prefixes, '[a-eA-E]'])}){_INDICES}")
    dropped = {role for role, name in names.items() if name is None}

    def is_entry(label: str) -> bool:
        return bool(match := entry.fullmatch(label)) and match[1].upper() not in dropped

    def is_step(label: str) -> bool:
        usual = "dt" not in names and label.lower() in SAMPLE_TIMES
        return usual or label == names.get("dt")

    table = read_columns(
        path, lambda x: is_entry(x) or is_step(x), "A_1_2", names.get("t")
    )
    ts, column_of = (
        table.values[:, 0].copy(),
        {x: k for k, x in enumerate(table.labels)},
    )
    # Exports for lookup tables write a jump as two times that almost coincide.
    for k in np.flatnonzero(np.abs(np.diff(ts)) <= 2e-10 * np.ptp(ts)):
        ts[k] = ts[k + 1]
    variables = {
        x: Variable.unreadable(x, "a column of its own") for x in table.ignored
    }
    for label in filter(is_step, table.labels[1:]):
        steps = np.unique(table.values[:, column_of[label]])
        variables[label] = Variable.of(steps)._replace(
            shape=(1,) if len(steps) == 1 else None
        )
    parsed = {x: entry.fullmatch(x).groups() for x in table.labels[1:] if is_entry(x)}  # pyright: ignore[reportOptionalMemberAccess]
    matrices: dict[str, dict[tuple[int, int], int]] = {}
    for label, (_, at) in _positions(parsed).items():
        if (
            matrices.setdefault(parsed[label][0], {}).setdefault(at, column_of[label])
            != column_of[label]
        ):
            raise Refusal(f"Two columns name the same entry as {label}.")
    _require_none_skipped(table, names)
    for name, entries in _cases_merged(matrices).items():
        variables[name] = Variable.of(_matrix(name, entries, table.values))
    time = table.labels[0] if names.get("t") else "t"
    variables[time] = Variable.of(ts)._replace(origin=table.labels[0], note=table.note)
    variables["time_axis"] = Variable.of("first")._replace(origin="the rows")
    if len(ts) > 1 and _is_for_linear_lookup(table, ts):
        variables["interpolation"] = Variable.of("linear")._replace(
            origin="ltvjax's export"
        )
    return variables


def _require_none_skipped(table: Columns, names: Names) -> None:
    """A heading with more words may still hold an entry that no other column does."""

    def key(match: re.Match) -> str:
        return re.sub(r"[\W_]+", "", match[0]).upper()

    read = {key(match) for label in table.labels if (match := _WITHIN.search(label))}
    for label in table.ignored:
        match = _WITHIN.search(label)
        role = match and ("dt" if match["step"] else match["matrix"].upper())
        if match and key(match) not in read and role not in names:
            raise Refusal(
                f"The column {label!r} may or may not be {match[0]!r}. If it is, put "
                f"the other words in brackets, as in '{match[0]} (note)'. If not, "
                "rename it."
            )


def _cases_merged(matrices: dict[str, dict]) -> dict[str, dict]:
    """`a_1_2` joins `A_1_1`, unless they name one entry, as a stray `a` would."""
    for small in [
        name for name in matrices if name.islower() and name.upper() in matrices
    ]:
        if not matrices[small].keys() & matrices[small.upper()].keys():
            matrices[small.upper()] |= matrices.pop(small)
    return matrices


def _matrix(
    name: str, entries: dict[tuple[int, int], int], values: np.ndarray
) -> np.ndarray:
    shape = tuple(max(axis) + 1 for axis in zip(*entries, strict=True))
    require_within_limit(name, [len(values), *shape])
    places = ((i, j) for i in range(shape[0]) for j in range(shape[1]))
    if len(entries) < shape[0] * shape[1]:
        gap = next(at for at in places if at not in entries)
        raise Refusal(
            f"No column holds the entry of {name} in row {gap[0] + 1}, column "
            f"{gap[1] + 1} (counting from 1). Every entry needs one, zeros too."
        )
    return values[:, [entries[at] for at in places]].reshape(len(values), *shape)


def _is_for_linear_lookup(table: Columns, ts: np.ndarray) -> bool:
    """Whether we wrote it. If another program has since, a cubic must show the harm."""
    ours = all(re.fullmatch(r"[A-E]_\d+_\d+", label) for label in table.labels[1:])
    if not ours or table.labels[0] != "t" or "D_1_1" not in table.labels:
        return False
    if table.first[0] == _OUR_TIMES % table.values[0, 0] and "E" not in table.first[1]:
        return True
    times, values = table.values[:, 0], table.values[:, 1:]
    if not (np.diff(times) > 0).all() or not np.isfinite(values).all():
        return False
    if (np.diff(ts) == 0).any():
        return True
    mixture = values @ (
        np.cos(np.arange(values.shape[1]))
        / np.maximum(np.ptp(values, axis=0), 1e-300)
        * (np.ptp(values, axis=0) > 0)
    )
    middles = CubicSpline(times, mixture)((times[1:] + times[:-1]) / 2)
    return bool(
        np.ptp(middles) > 2 * np.ptp(mixture)
        or np.abs(middles - mixture.mean()).max() > 2 * np.ptp(mixture) > 0
    )


def _positions(
    parsed: dict[str, tuple[Any, ...]],
) -> dict[str, tuple[str, tuple[int, int]]]:
    """For each column its matrix, row and column, counted from zero."""
    lone: dict[str, list[str]] = {}
    for letter, row, column in parsed.values():
        lone.setdefault(letter.upper(), []).extend([row] if row and not column else [])
    lengths = {name: set(map(len, digits)) for name, digits in lone.items()}
    pairs: dict[str, tuple[str, int | None, int | None]] = {}
    for label, (letter, row, column) in parsed.items():
        name = letter.upper()
        if column is not None:
            pairs[label] = name, int(row or 0), int(column)
        elif row is None:
            pairs[label] = name, None, None
        elif lengths[name] == {2}:
            pairs[label] = name, int(row[0]), int(row[1])
        elif name in "BC" and 1 in lengths[name]:
            pairs[label] = (
                (name, int(row), None) if name == "B" else (name, None, int(row))
            )
        elif len(lone[name]) == 1 and len(row) == 1:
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
    return positions


def write_table(
    file: IO[bytes], ts: np.ndarray, tables: dict[str, np.ndarray], dt: float = 0.0
) -> None:
    labels = [
        f"{k}_{i + 1}_{j + 1}"
        for k, x in tables.items()
        for i, j in np.ndindex(x.shape[1:])
    ]
    step = [np.full((len(ts), 1), dt)] if dt else []
    values = np.hstack(
        [ts[:, None], *(x.reshape(len(ts), -1) for x in tables.values()), *step]
    )
    write_columns(file, ["t", *labels, *["Ts"] * len(step)], values, _OUR_TIMES)
    if file.tell() > MAX_BYTES:
        raise ValueError(
            f"The table is past the size limit of {MAX_BYTES:,} bytes for CSV."
        )
