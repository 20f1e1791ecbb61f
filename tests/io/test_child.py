"""Where SciPy's readers would crash, fill the memory or misread, we refuse."""

import struct
import sys
import zlib

import numpy as np
import pytest
import scipy.sparse

import ltvjax as ltv
from tests.io.test_files import matlab_bytes
from tests.io.test_kinds import MODEL, UNIT, A, folder, value  # noqa: F401


def loaded(tmp_path, data, **options):
    (tmp_path / "m.mat").write_bytes(data)
    return ltv.load(tmp_path / "m.mat", **UNIT, **options)


def test_a_type_code_that_scipy_trusts(tmp_path):
    data = matlab_bytes(MODEL).replace(struct.pack("<II", 9, 32), b"\0\x7f\0\0 \0\0\0")
    with pytest.raises(ValueError, match="truncated, damaged"):
        loaded(tmp_path, data)


def test_a_file_cut_in_an_unrelated_variable_may_have_lost_others(tmp_path):
    with pytest.raises(ValueError, match="ends early"):
        loaded(tmp_path, matlab_bytes(MODEL | dict(log=np.ones(99), D=1))[:-200])


def test_a_struct_is_refused_by_the_size_that_it_claims(tmp_path):
    data = matlab_bytes({"s": MODEL})
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + data[136:])
    with pytest.raises(ValueError, match="size limit"):
        loaded(tmp_path, data[:128] + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_a_member_that_claims_more_than_its_struct_holds(tmp_path):
    data = matlab_bytes({"s": MODEL | dict(notes=np.full((1, 7), "x", object))})
    data = data.replace(
        struct.pack("<IIii", 5, 8, 1, 7), struct.pack("<IIii", 5, 8, 1, 2**28)
    )
    with pytest.raises(ValueError, match="Unable to allocate"):
        loaded(tmp_path, data)


def test_columns_that_point_outside_their_matrix(tmp_path):
    data = matlab_bytes(MODEL | dict(A=scipy.sparse.csc_array(A)))
    data = data.replace(struct.pack("<iii", 0, 1, 3), struct.pack("<iii", 0, 9, 3))
    with pytest.raises(ValueError, match="out of order"):
        loaded(tmp_path, data)


def test_a_variable_that_did_not_come_with_the_listing(tmp_path):
    large = -np.diag(np.arange(1.0, 301))
    data = matlab_bytes(dict(Ac=large, B=np.ones((300, 1)), C=np.ones((1, 300))))
    assert value(loaded(tmp_path, data, names={"A": "Ac"}), "A") == large.tolist()


def test_the_working_folder_lends_the_child_no_module(tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    assert value(loaded(tmp_path, matlab_bytes(MODEL)), "A") == A.tolist()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("coordinate real general\n2 2 2\n1 1 1 7\n2 2 2 8", "does not fit"),
        ("coordinate real general\n2 2 2\n1 1.5 1\n2 2 2", "does not fit"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1", "both triangles"),
        ("array real symmetric\n2 2\n1\n2", "promises 3"),
        ("array real symmetric\n2 3\n1\n2\n3", "not square"),
        ("array real general\n99999 99999\n1", "size limit"),
    ],
)
def test_matrix_market_that_scipy_would_misread(folder, text, cause):  # noqa: F811
    with pytest.raises(ValueError, match=cause):
        folder({"A.mtx": f"%%MatrixMarket matrix {text}"})


@pytest.mark.parametrize(
    "text",
    [
        "coordinate integer\n\n2 2 3\n1 1 -1.5 % a note\n\n 1  2\t+.25\n2 2 −2.75",
        "coordinate real general\n+2 2 3\n1.0 1.0 -1.5\n1e0 0.2e+01 .25\n2 2 -2.75",
        "Array Double General\n2 2\n-1.5 0\n0.25 -2.75\n",
    ],
)
def test_matrix_market_written_loosely(folder, text):  # noqa: F811
    assert value(folder({"A.mtx": f"%%MatrixMarket matrix {text}"}), "A") == A.tolist()


def test_a_struct_that_scipy_refuses_matters_only_if_it_may_hold_the_model(tmp_path):
    def spoilt(variables):
        data = matlab_bytes(variables | {"info": {"note": "abcdef"}})
        return data.replace(b"abcdef", "ééé".encode())

    assert value(loaded(tmp_path, spoilt(MODEL)), "A") == A.tolist()
    for rest in {}, dict(a=1.0, b=2.0, c=3.0), dict(plant=MODEL):
        with pytest.raises(ValueError, match="info is a struct, which can't be read"):
            loaded(tmp_path, spoilt(rest))


def test_what_python_prints_or_has_on_its_path_spoils_nothing(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', flush=True)")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path, tmp_path])
    assert value(loaded(tmp_path, matlab_bytes(MODEL)), "A") == A.tolist()


@pytest.mark.parametrize(
    "more", [dict(B_terms=np.ones((2, 1, 2))), dict(d_terms=1.0, D_terms=2.0)]
)
def test_terms_are_never_dropped(tmp_path, more):
    with pytest.raises(ValueError, match="It has both"):
        loaded(tmp_path, matlab_bytes(MODEL | more))


def test_terms_of_the_feedthrough_alone_make_a_plant(tmp_path):
    plant = loaded(tmp_path, matlab_bytes(MODEL | dict(d_terms=np.ones((1, 1, 2)))))
    assert value(plant.along([2.0]), "D") == [[3]]
