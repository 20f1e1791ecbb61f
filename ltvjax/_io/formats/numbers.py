"""Text files and the numbers in them, which are read whole or refused."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..variables import Refusal

MAX_BYTES = 2**30
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_FOREIGN = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5", b"MATLAB 7"
_EXPONENTS = str.maketrans("dD", "eE")
_TYPOGRAPHY = str.maketrans("\u2212\xa0", "- ", "\ufeff")
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[0-9])([+-][0-9]{3})\b")
_BATCH = 2**12


def unpacked(path: Path) -> IO[bytes]:
    """The file's bytes, through gzip, bzip2 or xz if its first bytes say so."""
    with path.open("rb") as file:
        start = file.read(6)
    packing = next(
        (x for magic, x in _PACKINGS.items() if start.startswith(magic)), None
    )
    return packing.open(path) if packing else path.open("rb")


def lines_of(path: Path, expected: str) -> Iterator[str]:
    """The lines of a text file in any common encoding, one at a time."""
    too_large = Refusal(
        f"It is larger than the size limit of {MAX_BYTES:,} bytes for text."
    )
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    with unpacked(path) as file:
        start, budget = file.read(64), MAX_BYTES
        if start.startswith(_FOREIGN):
            raise Refusal(f"It is a workbook, archive or MATLAB file, not {expected}.")
        file.seek(0)
        # Names and numbers are ASCII, so a legacy code page can only garble the rest.
        text = io.TextIOWrapper(file, _encoding(start), errors="replace")
        while line := text.readline(budget + 1):
            if (budget := budget - len(line)) < 0:
                raise too_large
            line = plainly(line)
            if "\0" in (line := line.rstrip("\x1a\0")):
                raise Refusal(f"It is binary data, not {expected}.")
            yield line


def plainly(text: str) -> str:
    """With the minus sign and the space of a keyboard, and no byte-order mark."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start:
        return (
            "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
        )
    return "utf-8-sig"


def in_our_spelling(text: str) -> str:
    return text.translate(_EXPONENTS)


def rows_of_numbers(lines: Iterable[str], name: str) -> np.ndarray:
    """A block of numbers separated by blanks, with as many in each line."""
    blocks, lines = [], iter(lines)
    while batch := list(itertools.islice(lines, _BATCH)):
        text = _BARE_EXPONENT.sub(r"e\1", in_our_spelling("".join(batch)))
        try:
            with warnings.catch_warnings(action="ignore"):
                blocks.append(
                    np.loadtxt(io.StringIO(text), comments=("%", "#"), ndmin=2)
                )
        except ValueError:
            raise Refusal(f"{name} {_fault(batch)}") from None
    blocks = [block for block in blocks if block.size]
    if len({block.shape[1] for block in blocks}) > 1:
        raise Refusal(f"{name} {_fault([])}")
    return np.concatenate(blocks) if blocks else np.zeros((0, 0))


def _fault(lines: list[str]) -> str:
    words = (word for line in lines for word in re.split("[%#]", line)[0].split())
    for word in words:
        if re.fullmatch(r"[-+0-9.eEdD]*,[-+0-9.,eEdD]*", word):
            return f"has a comma in {word!r}. Save it with decimal points and blanks."
        if not re.fullmatch(NUMBER, _BARE_EXPONENT.sub(r"e\1", word)):
            return f"has {word[:40]!r} where a number should be. Is it truncated?"
    return "has lines with different counts of numbers. Is it truncated?"
