"""Text files and the numbers in them, which are read whole or refused."""

import bz2
import gzip
import io
import itertools
import lzma
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import chardet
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
# A table has too few letters to tell one legacy code page from another. Latin-1 takes
# any bytes, and leaves the numbers right in all of them.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_ENCODINGS += "utf-32-le", "utf-32-be", "cp1252", "latin-1"
_LINE = re.compile(r"(?!\Z)([^\r\n]*)(?:\r\n?|\n|\Z)")
_BATCH, _BLOCK = 2**12, 2**20


def unpacked(path: Path) -> IO[bytes]:
    """The file's bytes, through gzip, bzip2 or xz if its first bytes say so."""
    with path.open("rb") as file:
        start = file.read(6)
    packing = next(
        (x for magic, x in _PACKINGS.items() if start.startswith(magic)), None
    )
    return packing.open(path) if packing else path.open("rb")


def lines_of(path: Path, expected: str) -> Iterator[str]:
    """The lines of a text file, whatever ends them."""
    with unpacked(path) as file:
        # A packed file's size is known only once it has been unpacked.
        size = max(path.stat().st_size, sum(map(len, _blocks(file))))
        if size > MAX_BYTES:
            raise Refusal(
                f"It is larger than the size limit of {MAX_BYTES:,} bytes for text."
            )
        file.seek(0)
        # DOS programs mark the end of a file.
        data = file.read().rstrip(b"\x1a")
    if data.startswith(_FOREIGN):
        raise Refusal(f"It is a workbook, archive or MATLAB file, not {expected}.")
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    text = found["encoding"] and data.decode(found["encoding"], "replace").rstrip("\0")
    if text is None or "\0" in text:
        raise Refusal(f"It is binary data, not {expected}.")
    return (f"{line[1]}\n" for line in _LINE.finditer(text))


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    """The file in blocks, up to the first that lies past the size limit."""
    blocks = iter(lambda: file.read(_BLOCK), b"")
    return itertools.islice(blocks, MAX_BYTES // _BLOCK + 1)


def plainly(text: str) -> str:
    """With the minus sign and the space of a keyboard, and no byte-order mark."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def in_our_spelling(text: str) -> str:
    """Numbers alone, with Fortran's exponents written as everyone else's."""
    return _BARE_EXPONENT.sub(r"e\1", plainly(text).translate(_EXPONENTS))


def rows_of_numbers(lines: Iterable[str], name: str) -> np.ndarray:
    """A block of numbers separated by blanks, with as many in each line."""
    blocks, lines = [], iter(lines)
    while batch := list(itertools.islice(lines, _BATCH)):
        text = in_our_spelling("".join(batch))
        try:
            with warnings.catch_warnings(action="ignore"):
                blocks.append(
                    np.loadtxt(io.StringIO(text), comments=("%", "#"), ndmin=2)
                )
        except ValueError:
            raise Refusal(f"{name} {fault_in(batch)}") from None
    blocks = [block for block in blocks if block.size]
    if len({block.shape[1] for block in blocks}) > 1:
        raise Refusal(f"{name} {fault_in([])}")
    return np.concatenate(blocks) if blocks else np.zeros((0, 0))


def fault_in(lines: list[str]) -> str:
    """Why these lines are not a block of numbers."""
    words = (word for line in lines for word in re.split("[%#]", line)[0].split())
    for word in words:
        if re.fullmatch(r"[-+0-9.eEdD]*,[-+0-9.,eEdD]*", word):
            return f"has a comma in {word!r}. Save it with decimal points and blanks."
        if not re.fullmatch(NUMBER, in_our_spelling(word)):
            return f"has {word[:40]!r} where a number should be. Is it truncated?"
    return "has a line that does not fit the others or its header. Is it truncated?"
