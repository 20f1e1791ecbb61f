import io
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.lib import format as npy

import ltvjax as ltv
from benchmarks import models
from tests.helpers import needs_data

RANDOM = np.random.default_rng(0)
T = np.array([0, 0.5, 1.25, 2, 3.5])
FIRST = {
    name: RANDOM.integers(-999, 999, (5, *shape)) / 64
    for name, shape in dict(A=(3, 3), B=(3, 2), C=(1, 3), D=(1, 2)).items()
}
LAST = {name: np.moveaxis(table, 0, -1) for name, table in FIRST.items()}


def cells(table, convert=np.asarray):
    array = np.empty(len(table), object)
    for k, matrix in enumerate(table):
        array[k] = convert(matrix)
    return array


def save_v73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, member in value.items():
                put(inner, key, member)
        elif scipy.sparse.issparse(value):
            value, inner = value.tocsc(), group.create_group(name)
            inner.attrs["MATLAB_sparse"] = value.shape[0]
            inner.update(data=value.data, ir=value.indices, jc=value.indptr)
        elif value.dtype == object:
            store = group.file.require_group("#refs#")
            refs = [put(store, f"{name}{k}", cell).ref for k, cell in enumerate(value)]
            group[name] = np.array([refs], h5py.ref_dtype).T
        else:
            group[name] = np.atleast_2d(value).T
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


def csv_lines(tables=FIRST, ts=T, label="{}_{}_{}"):
    names = [
        label.format(name, i + 1, j + 1)
        for name, table in tables.items()
        for i, j in np.ndindex(table.shape[1:])
    ]
    rows = np.hstack([ts[:, None], *(x.reshape(len(ts), -1) for x in tables.values())])
    return [
        ",".join(["time", *names]),
        *(",".join(map(repr, row)) for row in rows.tolist()),
    ]


def assert_is_the_model(system):
    assert (system.t0, system.t1) == (0, 3.5)
    for name, table in FIRST.items():
        value = getattr(system, name)(T[2])
        value = value.todense() if hasattr(value, "todense") else value
        np.testing.assert_allclose(value, table[2], atol=1e-12)


LAYOUTS = {
    "time last": LAST | {"t": T},
    "time first": FIRST | {"Time": T[:, None]},
    "lower case, float32": {k.lower(): v.astype("f4") for k, v in LAST.items()}
    | {"TGRID": T},
    "squeezed": {k: v.squeeze() for k, v in LAST.items()} | {"ts": T},
    "other variables": LAST
    | {"t": T, "T": np.ones(1), "b": np.ones(7), "w": np.ones(2) * 1j},
}
MATLAB_ONLY = {
    "cells": {k: cells(v) for k, v in FIRST.items()} | {"t": T},
    "sparse cells": {k: cells(v, scipy.sparse.csc_array) for k, v in FIRST.items()}
    | {"t": T},
    "struct": {"model": LAST | {"t": T}, "options": {"tol": np.ones(1)}},
}


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
@pytest.mark.parametrize("layout", LAYOUTS | MATLAB_ONLY)
def test_matlab_layouts(tmp_path, save, layout):
    save(tmp_path / "m.mat", (LAYOUTS | MATLAB_ONLY)[layout])
    assert_is_the_model(ltv.load(tmp_path / "m.mat"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_numpy_layouts(tmp_path, layout):
    np.savez(tmp_path / "m.npz", **LAYOUTS[layout], notes=np.array([{}]))
    assert_is_the_model(ltv.load(tmp_path / "m.npz"))


def test_matrix_market_folders(tmp_path):
    for name, table in FIRST.items():
        scipy.io.mmwrite(
            tmp_path / f"rail_{name}.mtx", scipy.sparse.coo_array(table[2])
        )
    assert_is_the_model(ltv.load(tmp_path, horizon=(0, 3.5)))
    (tmp_path / "rail_A.mtx").unlink()
    for k, matrix in enumerate(FIRST["A"]):
        scipy.io.mmwrite(tmp_path / f"A_{4 * k}.mtx", matrix)
    scipy.io.mmwrite(tmp_path / "t.mtx", T[:, None])
    assert_is_the_model(ltv.load(tmp_path))


CLEAN = "\n".join(csv_lines())


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").replace("-", "\u2212").encode(),
        CLEAN.replace(",", " , ").replace("\n", "\r\n,,\r\n\r\n").encode(),
        ("A time série, by hand\n\n" + CLEAN.replace("time", "Time [s]")).encode(
            "cp1252"
        ),
        "\n".join(csv_lines(label="{}({},{})")).encode(),
        "\n".join(csv_lines(label="{}{}{}")).lower().encode(),
    ],
    ids=lambda data: repr(data[:14]),
)
def test_csv_as_people_save_it(tmp_path, data):
    (tmp_path / "m.csv").write_bytes(data)
    assert_is_the_model(ltv.load(tmp_path / "m.csv"))


def test_an_ambiguous_time_axis_names_its_option(tmp_path):
    A = RANDOM.standard_normal((3, 3, 3))
    np.savez(tmp_path / "m.npz", A=A, B=np.eye(3)[:, :2], C=np.eye(3)[:2], t=[0, 1, 2])
    with pytest.raises(ValueError, match="ambiguous.*time_axis"):
        ltv.load(tmp_path / "m.npz")
    np.testing.assert_allclose(
        ltv.load(tmp_path / "m.npz", time_axis="last").A(1.0), A[..., 1]
    )


def matlab_bytes(variables):
    scipy.io.savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def numpy_bytes(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def huge_archive():
    with (
        zipfile.ZipFile(file := io.BytesIO(), "w") as archive,
        archive.open("A.npy", "w") as a,
    ):
        npy.write_array_header_1_0(
            a, dict(descr="<f8", fortran_order=False, shape=(10**6,) * 2)
        )
    return file.getvalue()


def matlab_object(size=6):
    """An `ss` variable as MATLAB writes it: class 17, then three names and a matrix."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    handle = matlab_bytes({"x": np.ones((size, 1), np.uint32)})[128:]
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + handle)


GOOD = matlab_bytes(LAST | {"t": T})


@pytest.mark.parametrize("size", [6, 10**5])
def test_objects_beside_the_model_are_ignored(tmp_path, size):
    (tmp_path / "m.mat").write_bytes(GOOD[:128] + matlab_object(size) + GOOD[128:])
    assert_is_the_model(ltv.load(tmp_path / "m.mat"))


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("m.mat", b"", "empty"),
        ("m.mat", GOOD[:400], "truncated"),
        ("m.mat", GOOD[:-8], "truncated"),
        ("m.mat", CLEAN.encode(), "not a MATLAB file"),
        ("m.mat", GOOD[:128] + matlab_object(), "dssdata"),
        (
            "m.mat",
            GOOD[:160] + struct.pack("<ii", 10**6, 10**6) + GOOD[168:],
            "size limit",
        ),
        ("m.mat", matlab_bytes(dict(A=1, B=1)), "C is missing"),
        ("m.mat", matlab_bytes(dict(A=1j, B=1, C=1)), "complex"),
        ("m.mat", matlab_bytes(dict(A=1, B=1, C=1)), "--horizon"),
        ("m.mat", matlab_bytes(dict(A=1, B=1, C=1, Ts=0.1)), "discrete-time"),
        ("m.mat", matlab_bytes(LAST), "no time vector"),
        ("m.npz", GOOD, "not a .npz"),
        ("m.npz", numpy_bytes(**LAST, t=T)[:500], "truncated"),
        ("m.npz", numpy_bytes(A=np.array([{}])), "pickled"),
        ("m.npz", numpy_bytes(ltvjax_format=3), "Upgrade"),
        ("m.npz", huge_archive(), "size limit"),
        ("m.csv", GOOD, "not CSV"),
        ("m.csv", CLEAN[:-30].encode(), "Line 6"),
        ("m.csv", CLEAN.replace("A_2_2", "note").encode(), "A in row 2, column 2"),
        ("m.csv", b"t,A,B,C\n0,1,1,1\n1,NaN,1,1", "'NaN' on line 3"),
        ("m.csv", b"t;A;B;C\n0;1,250;1;1\n1;2,500;1;1", "ambiguous"),
        ("m.csv", b"t,A,B,C\n#DIV/0!,1,1,1\n1,1,1,1\n2,1,1,1", "'#DIV/0!' on line 2"),
        ("m.xlsx", b"PK", "truncated"),
        ("m.json", b"{}", "extension"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_bad_files(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        ltv.load(tmp_path / name)


@needs_data
def test_real_files():
    assert models.turbine().order == 105
    assert (
        ltv.load(models.DATA / "rail" / "constant_1357.mat", horizon=(0, 1)).E
        is not None
    )
    with pytest.raises(ValueError, match="E is singular"):
        models.slicot("peec", 1.0)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_damaged_files_give_a_model_or_a_value_error():
    command = [sys.executable, "-m", "benchmarks.fuzzing", "260"]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert done.returncode == 0, done.stdout + done.stderr
