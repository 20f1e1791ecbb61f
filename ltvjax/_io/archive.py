"""NumPy archives: reading anyone's, and our own exact format."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from .._systems.arrays import on_host
from .._systems.base import named_coefficients
from .._systems.coefficients import Affine, Coefficient, Constant
from .._systems.sampled import Sampled
from .._systems.system import LTVSystem
from .limits import Refusal, require_within_limit
from .names import MATRICES, chosen
from .tabulation import as_table

FORMAT = 1


def read_archive(path: Path) -> dict[str, Any] | LTVSystem:
    """The variables of a plain archive, or the system in one of ours."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [
                n.removesuffix(".npy") for n in archive.namelist() if n.endswith(".npy")
            ]
            ours = "ltvjax_format" in names
            wanted = {name: name for name in names} if ours else chosen(names)
            arrays = {key: _read_array(archive, name) for key, name in wanted.items()}
        return _decode_system(arrays) if ours else arrays
    except KeyError as error:
        raise ValueError(f"It is damaged: the entry {error} is missing.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(
            f"It is truncated, damaged or not a .npz file ({error})."
        ) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        old = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        require_within_limit(name, [*shape, max(dtype.itemsize // 8, 1)])
        if dtype.hasobject:
            raise Refusal(
                f"{name} is a pickled Python object, which is never loaded. Save it as "
                "a dense array, or use a .mat file for sparse matrices."
            )
        if np.prod(shape) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise EOFError(f"{name} ends early")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def encode_system(system: LTVSystem) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "ltvjax_format": FORMAT,
        "t0": system.t0,
        "t1": system.t1,
        "breakpoints": np.array(system.breakpoints, float),
    }
    for name, coefficient in named_coefficients(system).items():
        arrays |= _encode(name, coefficient, system)
    tables = [c for c in named_coefficients(system).values() if isinstance(c, Sampled)]
    if tables:
        # A convenience for readers in other programs; ours uses A_t and its siblings.
        arrays["t"] = np.asarray(tables[0].ts)
    return arrays


def _encode(name: str, coefficient: Coefficient, system: LTVSystem) -> dict[str, Any]:
    if isinstance(coefficient, Constant):
        return _encode_matrix(name, coefficient.value)
    if isinstance(coefficient, Affine):
        arrays = _encode(f"{name}_weights", coefficient.weights, system)
        for k, term in enumerate(coefficient.terms):
            arrays |= _encode_matrix(f"{name}_term{k}", term)
        return arrays | {f"{name}_terms": len(coefficient.terms)}
    table = as_table(coefficient, name, system)
    return {
        name: np.asarray(table.values),
        f"{name}_t": np.asarray(table.ts),
        f"{name}_interpolation": table.interpolation,
    }


def _encode_matrix(name: str, matrix: Any) -> dict[str, Any]:
    if not scipy.sparse.issparse(host := on_host(matrix)):
        return {name: np.asarray(matrix)}
    entries = host.tocoo()
    return {
        f"{name}_data": entries.data,
        f"{name}_indices": np.stack(entries.coords, axis=1),
        f"{name}_shape": np.array(entries.shape),
    }


def _decode_system(arrays: dict[str, np.ndarray]) -> LTVSystem:
    if (version := arrays["ltvjax_format"].tolist()) != FORMAT:
        raise Refusal(
            f"It has format version {version}, and this ltvjax reads up to {FORMAT}. "
            "Upgrade ltvjax."
        )
    present = {name.split("_")[0] for name in arrays} | set("ABCD")
    return LTVSystem(
        **{name: _decode(name, arrays) for name in MATRICES if name in present},
        t0=arrays["t0"].item(),
        t1=arrays["t1"].item(),
        breakpoints=arrays["breakpoints"].tolist(),
    )


def _decode(name: str, arrays: dict[str, np.ndarray]) -> Any:
    if f"{name}_terms" in arrays:
        count = arrays[f"{name}_terms"].item()
        terms = [_decode(f"{name}_term{k}", arrays) for k in range(count)]
        return Affine(terms, _decode(f"{name}_weights", arrays))
    if f"{name}_t" in arrays:
        interpolation = arrays[f"{name}_interpolation"].item()
        return Sampled(arrays[f"{name}_t"], arrays[name], interpolation)
    if f"{name}_shape" in arrays:
        shape = tuple(arrays[f"{name}_shape"].tolist())
        require_within_limit(name, [max(shape)])
        rows, columns = arrays[f"{name}_indices"].T
        return scipy.sparse.coo_array((arrays[f"{name}_data"], (rows, columns)), shape)
    return arrays[name]
