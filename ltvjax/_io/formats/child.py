"""Running a reader in a child process, which may crash in our stead.

The compiled readers of SciPy and HDF5 trust what a file says, and a damaged one can
make them crash, spin or fill the memory. The child imports no JAX, so it starts
quickly. It answers with a NumPy archive, of a listing in JSON and its arrays.
"""

import functools
import importlib
import io
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..names import is_usual
from ..variables import (
    Refusal,
    Variable,
    Variables,
    require_sparse_shape,
    require_within_limit,
)

# A variable of so many entries costs less to send than a second child does to start.
_SMALL = 2**16


def read_in_child(reader: str, path: Path) -> Variables:
    """What the function `read` of the module `reader` lists.

    The variables that are likely to be wanted come with the listing. Any other takes
    a child of its own.
    """
    listing, arrays = _ask(reader, path, None)

    @functools.cache
    def load(name: str) -> Any:
        entries, held = (
            (listing, arrays)
            if "outcome" in listing[name]
            else _ask(reader, path, name)
        )
        return _unpacked(_value_of(entries[name]["outcome"]), held)

    return {
        name: Variable(
            None if entry["shape"] is None else tuple(entry["shape"]),
            functools.partial(load, name),
            entry["kind"],
            entry["origin"],
        )
        for name, entry in listing.items()
    }


def _ask(reader: str, path: Path, wanted: str | None) -> tuple[dict[str, Any], Any]:
    # The child finds the packages that we found, but none in the working folder.
    folders = [x for x in sys.path if isinstance(x, str) and os.path.isabs(x)]
    folders.append(str(Path(__file__).parents[3]))
    settings = {"PYTHONPATH": os.pathsep.join(folders), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=json.dumps([reader, str(path), wanted]).encode(),
        capture_output=True,
        env=os.environ | settings,
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(f"its reader crashed or hung. {said}".strip())
    # Unlike `np.load`, this passes over anything that Python printed as it started.
    arrays = np.lib.npyio.NpzFile(io.BytesIO(done.stdout))
    return _value_of(json.loads(arrays["listing"].item())), arrays


def _outcome_of(work: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {"value": work()}
    except MemoryError:
        return {"error": "a variable claims more memory than there is for it"}
    except Exception as error:
        cause = str(error) or type(error).__name__
        return {"refusal" if isinstance(error, Refusal) else "error": cause}


def _value_of(outcome: dict[str, Any]) -> Any:
    if "refusal" in outcome:
        raise Refusal(outcome["refusal"])
    if "error" in outcome:
        raise ValueError(outcome["error"])
    return outcome["value"]


def _packed(value: Any, name: str, arrays: list[np.ndarray]) -> Any:
    """The value as JSON, in which a number stands for one of the `arrays`."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return [_packed(each, name, arrays) for each in value]
    if scipy.sparse.issparse(value):
        require_sparse_shape(name, value.shape)
        # SciPy's conversion would write wherever these point.
        if value.format == "csc" and (np.diff(value.indptr) < 0).any():
            raise ValueError("the columns of a sparse matrix are out of order")
        entries = value.tocoo().astype(np.result_type(value.dtype, float))
        parts = _packed([entries.data, *entries.coords], name, arrays)
        return {"parts": parts, "shape": list(map(int, value.shape))}
    require_within_limit(name, value.shape)
    if value.dtype.kind not in "biufcU":
        raise Refusal(f"{name} holds something other than matrices.")
    arrays.append(value)
    return len(arrays) - 1


def _unpacked(packed: Any, arrays: Any) -> Any:
    if isinstance(packed, list):
        return [_unpacked(each, arrays) for each in packed]
    if isinstance(packed, dict):
        values, *where = _unpacked(packed["parts"], arrays)
        return scipy.sparse.coo_array((values, tuple(where)), tuple(packed["shape"]))
    return packed if isinstance(packed, str) else arrays[f"arr_{packed}"]


def _answer() -> None:
    reader, path, wanted = json.load(sys.stdin)
    read, arrays = importlib.import_module(f".{reader}", __package__).read, []

    def described(name: str, variable: Variable) -> dict[str, Any]:
        shape = None if variable.shape is None else list(map(int, variable.shape))
        entry = {"shape": shape, "kind": variable.kind, "origin": variable.origin}
        small = variable.kind != "samples" and math.prod(shape or ()) <= _SMALL
        if name == wanted or (wanted is None and (small or is_usual(name))):
            entry["outcome"] = _outcome_of(
                lambda: _packed(variable.load(), name, arrays)
            )
        return entry

    listing = _outcome_of(
        lambda: {name: described(name, x) for name, x in read(Path(path)).items()}
    )
    np.savez(sys.stdout.buffer, *arrays, listing=json.dumps(listing))


if __name__ == "__main__":
    _answer()
