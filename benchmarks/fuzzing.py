"""A damaged file gives a model or a `ValueError`, in capped time and memory.

`python -m benchmarks.fuzzing 10000` tries that many, in this process.
"""

import faulthandler
import io
import resource
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import scipy.io
import scipy.sparse

import ltvjax as ltv

FIXTURES = Path(__file__).parents[1] / "tests" / "io"
SECONDS, MORE_BYTES = 30, 4 * 2**30


def samples() -> dict[str, bytes]:
    """A small sound file for each reader."""
    A, ts = np.array([[-1.5, 0.25], [0, -2.75]]), np.linspace(0, 1, 4)
    model = dict(A=np.stack([A] * 4, -1), B=np.ones((2, 1)), C=np.ones((1, 2)), t=ts)
    rich = model | dict(E=scipy.sparse.eye_array(2).tocsc(), interpolation="linear")
    book = openpyxl.Workbook()
    for row in ["t", "A", "B", "C"], [0, -1, 1, 1], [1, -2.5, 1, 1]:
        book.active.append(row)
    writers = {
        "plain.mat": lambda file: scipy.io.savemat(file, rich),
        "packed.mat": lambda file: scipy.io.savemat(
            file, {"s": rich}, do_compression=True
        ),
        "plain.npz": lambda file: np.savez(file, **model),
        "book.xlsx": book.save,
        "A.mtx": lambda file: scipy.io.mmwrite(file, scipy.sparse.coo_array(A)),
    }
    found = {}
    for name, write in writers.items():
        write(file := io.BytesIO())
        found[name] = file.getvalue()
    names = (
        "struct.mat",
        "workspace.txt",
        "struct_hdf5.mat",
        "struct_v7.mat",
        "version_4.mat",
    )
    paths = [FIXTURES / "octave" / name for name in names]
    paths += [
        FIXTURES / "released" / x
        for x in ("format_1.npz", "format_2_discrete.npz", "table.csv")
    ]
    return found | {path.name: path.read_bytes() for path in paths}


def damaged(data: bytes, random: np.random.Generator) -> bytes:
    a, b = sorted(random.integers(len(data), size=2).tolist())
    kind = random.integers(4)
    if kind == 0:
        return data[:b]
    if kind == 1:
        return (
            data[:b]
            + data[a : a + random.integers(1, 40)]
            + data[b + random.integers(40) :]
        )
    spoilt = bytearray(data)
    for place in random.integers(len(data), size=random.integers(1, 5)):
        spoilt[place] ^= (
            1 << random.integers(8) if kind == 2 else random.integers(1, 256)
        )
    return bytes(spoilt)


def run(count: int) -> Counter[str]:
    sound, outcomes = list(samples().items()), Counter()
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MORE_BYTES,) * 2)
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "folder")).mkdir()
        scipy.io.mmwrite(folder / "B.mtx", np.ones((2, 1)))
        scipy.io.mmwrite(folder / "C.mtx", np.ones((1, 2)))
        for seed in range(count):
            name, data = sound[seed % len(sound)]
            path = Path(folder if name.endswith(".mtx") else scratch, name)
            path.write_bytes(damaged(data, np.random.default_rng(seed)))
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            try:
                ltv.load(folder if path.parent == folder else path, horizon=(0.5, 1))
                outcomes["loaded"] += 1
            except ValueError as error:
                outcomes[
                    "out of memory"
                    if isinstance(error.__cause__, MemoryError)
                    else "refused"
                ] += 1
            except Exception as error:
                outcomes[f"{name}, seed {seed}: {error!r}"] += 1
    faulthandler.cancel_dump_traceback_later()
    return outcomes


if __name__ == "__main__":
    ltv.LTVSystem(
        -1, 1, 1, t0=0, t1=1
    )  # JAX's own memory is not counted against a file.
    print(outcomes := dict(run(int(sys.argv[1]))))
    sys.exit(set(outcomes) != {"loaded", "refused"})
