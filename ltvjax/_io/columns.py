"""Columns of numbers over time, from CSV text in any dialect, and back."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .limits import Refusal
from .names import TIME_NAMES, canonical

MAX_BYTES = 2**30
_UNIT = re.compile(r"\s*(\[[^\]]*[^\]\d,;_.\s][^\]]*\]|\([^)]*[^)\d,;_.\s][^)]*\))$")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)

Row = tuple[int, list[str]]


def read_columns(
    path: Path, wanted: Callable[[str], object], example: str
) -> tuple[dict[str, np.ndarray], int]:
    """The time column as `t`, the wanted others, and their length."""
    if path.stat().st_size > MAX_BYTES:
        raise Refusal(
            f"It is larger than the size limit of {MAX_BYTES:,} bytes for CSV."
        )
    text = _decode(path.read_bytes())
    delimiter, header, rows = _split(text, wanted, example)
    times = [k for k, name in enumerate(header) if canonical(name) == "t"]
    if len(times) > 1:
        raise Refusal(f"It has {len(times)} time columns.")
    kept = [k for k, name in enumerate(header) if k in times or wanted(name)]
    if len({header[k].lower() for k in kept}) < len(kept):
        raise Refusal("Two columns have the same name.")
    if not rows:
        raise Refusal("It has a header but no rows of numbers.")
    for line, cells in rows:
        if len(cells) <= max(kept) or any(cells[len(header) :]):
            raise Refusal(
                f"Line {line} has {len(cells)} fields, and the header {len(header)}. "
                "Is the file truncated, or are there decimal commas between commas?"
            )
    mark = _decimal_mark(
        [(line, [cells[k] for k in kept]) for line, cells in rows], delimiter
    )
    columns = {
        "t" if k in times else header[k]: np.array(
            [_number(cells[k], mark, line, header[k]) for line, cells in rows]
        )
        for k in kept
    }
    return columns, len(rows)


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5", b"MATLAB 7")):
        raise Refusal("It is a workbook, archive or MATLAB file, not CSV text.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:64]:
        encoding = (
            "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
        )
    else:
        encoding = "utf-8-sig"
    # Names and numbers are ASCII, so a legacy code page can only garble the rest.
    text = (
        data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    )
    if "\0" in text:
        raise Refusal("It is binary data, not CSV text.")
    return text.replace("\u2212", "-").replace("\xa0", " ")


def _split(
    text: str, wanted: Callable[[str], object], example: str
) -> tuple[str, list[str], list[Row]]:
    """Find the header, and the delimiter that makes it one."""
    lines = re.split(r"\r\n|\r|\n", text)
    for number, line in enumerate(lines[:200]):
        for delimiter in ",;\t| ":
            header = [_label(cell) for cell in _header_cells(line, delimiter)]
            timed = any(canonical(name) == "t" for name in header)
            others = [
                name for name in header if canonical(name) != "t" and wanted(name)
            ]
            # A title such as "A time series" must not pass for a header.
            wordy = delimiter == " " and len(others) + 1 < len(header)
            if timed and others and not wordy:
                body = enumerate(lines[number + 1 :], number + 2)
                rows = [(k, _cells(row, delimiter)) for k, row in body]
                rows = [(k, c) for k, c in rows if any(c) and not _is_comment(c)]
                return delimiter, header, rows
    raise Refusal(
        f"It has no header row with a time column ({', '.join(TIME_NAMES[:4])}) and "
        f"columns named like {example}."
    )


def _is_comment(cells: list[str]) -> bool:
    """Spreadsheet errors such as #N/A and #DIV/0! start like comments, but are not."""
    error = re.fullmatch(r"#[A-ZÄÖÜ/0#]+[!?]?", cells[0]) and any(cells[1:])
    return cells[0].startswith(("#", "%")) and not error


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _header_cells(line: str, delimiter: str) -> list[str]:
    # An unquoted A(1,2) holds the delimiter, and NumPy starts its headers with "#".
    line = re.sub(r"([\[({]\s*\d+)\s*[,;]\s*(\d+\s*[\])}])", r"\1_\2", line)
    return _cells(line.lstrip("#%"), delimiter)


def _label(cell: str) -> str:
    return _UNIT.sub("", cell).strip()


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    marked = {
        mark: [(line, cell) for line, cells in rows for cell in cells if mark in cell]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        (first, point), (second, comma) = marked["."][0], marked[","][0]
        raise Refusal(
            f"It mixes points and commas in numbers ({point!r} on line {first}, "
            f"{comma!r} on line {second}). Save it without thousands separators."
        )
    mark = "," if marked[","] else "."
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}")
    foreign = mark == "," or delimiter == ";"
    if foreign and marked[mark] and all(grouped.fullmatch(c) for _, c in marked[mark]):
        line, cell = marked[mark][0]
        raise Refusal(
            f"{cell!r} on line {line} is ambiguous: a decimal fraction, or thousands? "
            "Save it with commas between fields, decimal points and no separators."
        )
    return mark


def _number(cell: str, mark: str, line: int, column: str) -> float:
    text = cell.replace(mark, ".")
    if _NUMBER.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    if not cell:
        raise Refusal(f"Line {line} has no value in the column {column}.")
    kind = "complex" if re.search(r"\d[ij]\)?$", cell) else "not a finite number"
    raise Refusal(f"{cell!r} on line {line}, in the column {column}, is {kind}.")


def csv_text(columns: dict[str, np.ndarray]) -> str:
    text, values = io.StringIO(), np.stack(list(columns.values()), axis=1)
    np.savetxt(text, values, "%.17g", ",", header=",".join(columns), comments="")
    return text.getvalue()
