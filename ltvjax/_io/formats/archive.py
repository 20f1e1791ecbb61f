"""NumPy archives, which are never unpickled."""

import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ..variables import Refusal, Variable, Variables, require_within_limit


def read_archive(path: Path) -> Variables:
    def load(name: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            return read_array(file, name)

    def listed(name: str, file: IO[bytes]) -> Variable:
        shape, _, dtype = _header(file)
        numeric = dtype.kind in "biufc"
        return Variable(shape if numeric else None, functools.partial(load, name))

    with zipfile.ZipFile(path) as archive:
        names = [
            x.removesuffix(".npy") for x in archive.namelist() if x.endswith(".npy")
        ]
        return {name: listed(name, archive.open(f"{name}.npy")) for name in names}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def read_array(file: IO[bytes], name: str) -> np.ndarray:
    shape, _, dtype = _header(file)
    require_within_limit(name, [*shape, max(dtype.itemsize // 8, 1)])
    if dtype.hasobject:
        raise Refusal(
            f"{name} is a pickled Python object, which is never loaded. Save it as "
            "a dense array, or use a .mat file for sparse matrices."
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
