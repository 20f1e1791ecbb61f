"""Columns of numbers over time, from any CSV dialect or a workbook, and back."""

import array
import csv
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..names import TIME_NAMES
from ..variables import Refusal
from .numbers import MAX_BYTES, NUMBER, in_our_spelling, lines_of, plainly

_UNIT = re.compile(r"\s*(\[[^\]]*[^\]\d,;_.\s][^\]]*\]|\([^)]*[^)\d,;_.\s][^)]*\))$")
_ONE, _MANY = re.compile(NUMBER), re.compile(rf"(?:(?>{NUMBER})\|)*+")
_ERROR = re.compile(r"#[A-ZÄÖÜ/0#]+[!?]?|[+-]?(?i:nan|inf\w*)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNWORKED = "=formula"
_SECONDS = "", "-", "s", "sec", "secs", "second", "seconds"
_HEAD, _LONGEST_SHEET = 200, 2**20

Row = tuple[int, list[str]]
Wanted = Callable[[str], object]


class Columns(NamedTuple):
    """The wanted columns, the time first. `first` is the text of their first row."""

    labels: list[str]
    values: np.ndarray
    ignored: list[str]
    first: list[str]
    time_unit: str = ""

    @property
    def note(self) -> str:
        if self.time_unit.lower() in _SECONDS:
            return ""
        return (
            f"The times are in {self.time_unit!r}, and are not rescaled. Rates and "
            "horizons must be in that unit too."
        )


def read_columns(
    path: Path, wanted: Wanted, example: str, time: str | None = None
) -> Columns:
    """`time` names the time column, if it has none of the usual names."""

    def kept_of(header: list[str]) -> list[int]:
        times = [
            k
            for k, x in enumerate(header)
            if x == time or (not time and x.lower() in TIME_NAMES)
        ]
        # Beside another time, `T` is a temperature and `Ts` a sample time.
        times = [k for k in times if header[k] not in ("T", "Ts")] or times
        others = [
            k for k, label in enumerate(header) if k not in times and wanted(label)
        ]
        if len(times) > 1 and others:
            raise Refusal(
                f"It has {len(times)} time columns: "
                f"{', '.join(header[k] for k in times)}."
            )
        return times + others if times and others else []

    reader = _from_workbook if path.suffix.lower() in (".xlsx", ".xlsm") else _from_text
    if (found := reader(path, kept_of)) is None:
        raise Refusal(
            "It has no header row with a time column "
            f"({', '.join(TIME_NAMES[:4])}) and "
            f"columns named like {example}."
        )
    return found


def _label(cell: str) -> str:
    return _UNIT.sub("", cell.strip()).strip()


def _from_workbook(
    path: Path, kept_of: Callable[[list[str]], list[int]]
) -> Columns | None:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise Refusal(
                f"It unpacks to more than the size limit of {MAX_BYTES:,} bytes."
            )
    found = {}
    # A formula's cell holds the value last worked out for it, if there is one.
    books = [
        openpyxl.load_workbook(path, read_only=True, data_only=x) for x in (True, False)
    ]
    with closing(books[0]), closing(books[1]):
        for sheets in zip(*(book.worksheets for book in books), strict=True):
            rows = _rows_of(*sheets)
            for _, row in itertools.islice(rows, _HEAD):
                if kept := kept_of(header := list(map(_label, row))):
                    body = (
                        (k, (x + [""] * len(header))[: len(header)]) for k, x in rows
                    )
                    found[sheets[0].title] = _parsed(row, kept, body, "")
                    break
    if len(found) > 1:
        raise Refusal(
            f"It has a table on several sheets ({', '.join(found)}); keep one."
        )
    return next(iter(found.values()), None)


def _rows_of(values: Any, formulas: Any) -> Iterator[Row]:
    def text(cell: Any, source: Any) -> str:
        if cell.value is not None:
            return plainly(str(cell.value)).strip()
        return _UNWORKED if source.data_type == "f" and cell.data_type == "n" else ""

    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = itertools.islice(
        zip(values.rows, formulas.rows, strict=True), _LONGEST_SHEET
    )
    return enumerate((list(map(text, *row)) for row in rows), 1)


def _from_text(path: Path, kept_of: Callable[[list[str]], list[int]]) -> Columns | None:
    lines = enumerate(map(plainly, lines_of(path, "CSV text")), 1)
    for _, line in itertools.islice(lines, _HEAD):
        # A quoted heading may run over lines. A lone inch mark in a title does not.
        while (
            line.count('"') % 2
            and re.search(r'(^|[,;\t|])"[^"]*$', line)
            and (more := next(lines, None))
        ):
            line += more[1]
        # An unquoted A(1,2) holds the delimiter, and NumPy starts its headers with "#".
        line = re.sub(r"([\[({]\s*\d+)\s*[,;]\s*(\d+\s*[\])}])", r"\1_\2", line).lstrip(
            "#%"
        )
        for delimiter in (each for each in ",;\t| " if each in line):
            header = list(map(_label, row := _cells(line, delimiter)))
            kept = kept_of(header)
            # A title such as "A time series" must not pass for a header.
            if kept and not (delimiter == " " and len(kept) < len(header)):
                return _parsed(
                    row, kept, _records(lines, delimiter, len(header)), delimiter
                )
    return None


def _cells(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return (
            text.split()
            if delimiter == " "
            else [x.strip() for x in text.split(delimiter)]
        )
    text = " ".join(text.split()) if delimiter == " " else text
    return [
        x.strip()
        for x in next(
            csv.reader([text], delimiter=delimiter, skipinitialspace=True), []
        )
    ]


def _records(
    lines: Iterator[tuple[int, str]], delimiter: str, width: int
) -> Iterator[Row]:
    """The rows, of which a quoted note may run over several lines."""
    field = rf' *+(?:"(?:[^"]|"")*+"|(?!"))[^{delimiter}]*+'
    closed = re.compile(rf"{field}(?:[{delimiter}]{field})*+")
    for number, text in lines:
        while (
            '"' in text
            and not text.startswith(("# ", "% "))
            and not closed.fullmatch(text)
        ):
            more = next(lines, (0, ""))[1]
            swallowed = more.count(delimiter) >= width - 1 and '"' not in more
            if not more or swallowed:
                raise Refusal(f"Line {number} opens a quote that is never closed.")
            text += more
        yield number, _cells(text, delimiter)


def _is_number(cell: str) -> bool:
    return bool(_ONE.fullmatch(cell.replace(",", ".")))


def _is_comment(line: int, cells: list[str], kept: list[int]) -> bool:
    """A spreadsheet's error starts like a comment, and so may a row's label."""
    if not cells[0].startswith(("#", "%")) or (
        _ERROR.fullmatch(cells[0]) and 0 in kept and any(cells[1:])
    ):
        return False
    if 0 in kept or len(cells) <= max(kept) or not _is_number(cells[kept[0]]):
        return True
    if re.match(r"# ?\d", cells[0]) or _ERROR.fullmatch(cells[0]):
        return False
    raise Refusal(
        f"Line {line} starts with {cells[0]!r}: is that a label, or is the row "
        "commented "
        "out? Remove the mark, or the row."
    )


def _is_units(cells: list[str]) -> bool:
    plain = [x for x in cells if x != "1"]
    return (
        any(plain)
        and cells[0] != "1"
        and not any(
            _is_number(x) or _ERROR.fullmatch(x) or re.match(r"[-+]?\d+[.,]\d", x)
            for x in plain
        )
    )


def _parsed(
    headings: list[str], kept: list[int], rows: Iterable[Row], delimiter: str
) -> Columns:
    header = list(map(_label, headings))
    unit = headings[kept[0]].strip().removeprefix(header[kept[0]])
    labels, numbers, first = [header[k] for k in kept], array.array("d"), []
    if len(set(labels)) < len(labels):
        raise Refusal("Two columns have the same name.")
    marks, last = _Marks(delimiter), max(kept)
    for line, cells in rows:
        if not any(cells) or _is_comment(line, cells, kept):
            continue
        own = [cells[k] if k < len(cells) else "" for k in kept]
        if _UNWORKED in own:
            raise Refusal(
                f"Line {line} has a formula with no stored value, in the column "
                f"{labels[own.index(_UNWORKED)]}. Open the file in a spreadsheet "
                "program, and save it again."
            )
        if not first and _is_units(own):
            unit = unit or own[0]
            continue
        if len(cells) <= last or any(cells[len(header) :]):
            raise Refusal(
                f"Line {line} has {len(cells)} fields, and the header {len(header)}. "
                "Is the file truncated, or are there decimal commas between commas?"
            )
        text = "|".join(own) + "|"
        marks.note(line, own, text)
        if not _MANY.fullmatch(text := text.replace(",", ".")) or text.count(
            "|"
        ) != len(own):
            raise _not_a_number(line, own, labels)
        numbers.extend(map(float, in_our_spelling(text[:-1]).split("|")))
        first = first or own
    if not first:
        raise Refusal("It has a header but no rows of numbers.")
    marks.require_one_meaning()
    ignored = [header[k] for k in sorted({*range(len(header))} - {*kept}) if header[k]]
    return Columns(
        labels,
        np.frombuffer(numbers).reshape(-1, len(kept)),
        ignored,
        first,
        unit.strip().strip("()[]").strip(),
    )


class _Marks:
    """The first point and comma in the numbers, and whether all could group."""

    def __init__(self, delimiter: str):
        self.delimiter, self.first, self.could_group = delimiter, {}, True

    def note(self, line: int, cells: list[str], text: str) -> None:
        for mark in (mark for mark in ".," if mark in text):
            if mark not in self.first or self.could_group:
                marked = [cell for cell in cells if mark in cell]
                self.first.setdefault(mark, f"{marked[0]!r} on line {line}")
                self.could_group &= all(map(_GROUPED.fullmatch, marked))
        if len(self.first) == 2:
            raise Refusal(
                f"It mixes points and commas in numbers ({self.first['.']}, "
                f"{self.first[',']}). Save it without thousands separators."
            )

    def require_one_meaning(self) -> None:
        foreign = "," in self.first or self.delimiter == ";"
        if foreign and self.first and self.could_group:
            raise Refusal(
                f"{next(iter(self.first.values()))} is ambiguous: a decimal "
                "fraction, or "
                "thousands? Save it with commas between fields, decimal points and no "
                "separators."
            )


def _not_a_number(line: int, cells: list[str], labels: list[str]) -> Refusal:
    cell, label = next(
        pair for pair in zip(cells, labels, strict=True) if not _is_number(pair[0])
    )
    if not cell:
        return Refusal(f"Line {line} has no value in the column {label}.")
    kind = "complex" if re.search(r"\d[ij]\)?$", cell) else "not a finite number"
    return Refusal(f"{cell[:40]!r} on line {line}, in the column {label}, is {kind}.")


def write_columns(
    file: IO, labels: list[str], values: np.ndarray, time: str = "%.17g"
) -> None:
    """`time` is the format of the first column."""
    formats = [time] + ["%.17g"] * (len(labels) - 1)
    np.savetxt(file, values, formats, ",", header=",".join(labels), comments="")
