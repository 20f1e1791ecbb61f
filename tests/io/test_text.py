"""A user's names come back from every file as they were written."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import ltvjax as ltv
from tests.io.test_files import save_v73

HERE = Path(__file__).parent


def plant_with(names, **more):
    axis = np.array([1.0, 2.0])
    A = -np.add.outer(axis, axis)[..., None, None]
    return ltv.lpv_from_grid(
        [axis] * 2, A, [[1.0]], [[1.0]], names=names, t0=0, t1=1, **more
    )[0]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "names", [("α (°)", "風速 𝛽 "), ("wind (m/s; hub)", ""), (";", "угол\n−1")]
)
def test_names_survive(tmp_path, suffix, names):
    ltv.save(path := tmp_path / f"plant{suffix}", plant_with(names))
    ltv.save(path, ltv.load(path))
    assert ltv.load(path).features.names == names


@pytest.mark.parametrize("names, version", [(["a", "b"], 4), (["a;", "b"], 5)])
def test_only_semicolons_need_version_5(tmp_path, names, version):
    ltv.save(tmp_path / "plant.npz", plant_with(names, periodic=True))
    assert np.load(tmp_path / "plant.npz")["ltvjax_format"] == version


def test_format_5_opens():
    plant = ltv.load(HERE / "released" / "format_5_names.npz")
    assert plant.features.names == ("wind (m/s; hub)", "α (°)")
    np.testing.assert_allclose(plant.along(plant.features(2.0, 1.0)).A(0.0), [[-3]])


@pytest.mark.parametrize(
    "name", ["names.txt", "names.h5", "names_v6.mat", "names_v7.mat"]
)
def test_names_and_empty_matrices_from_octave(name):
    plant = ltv.load(HERE / "octave" / name)
    assert plant.features.names == ("α (°; − 時)", "")
    assert plant.E is None


def test_names_in_version_7_3(tmp_path):
    ltv.save(path := tmp_path / "plant.mat", plant_with(["a", "b"]))
    variables = scipy.io.loadmat(path)
    variables = {k: x for k, x in variables.items() if not k.startswith("__")}
    variables |= {k: x.ravel() for k, x in variables.items() if k.endswith("_terms")}
    variables["axis_names"] = np.frombuffer("α (°);𝛽".encode("utf-16-le"), "<u2")
    save_v73(path, variables)
    with h5py.File(path, "a") as file:
        file["axis_names"].attrs["MATLAB_class"] = np.bytes_("char")
    assert ltv.load(path).features.names == ("α (°)", "𝛽")


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("heading", ["Durée", "Größe – €", "año"])
def test_a_heading_in_any_encoding(tmp_path, encoding, heading):
    text = f"{heading},A,B,C\r0,-1,1,1\r\n1,-2,1,1"
    (path := tmp_path / "m.csv").write_bytes(text.encode(encoding))
    assert ltv.load(path, names={"t": heading}).A.values.ravel().tolist() == [-1, -2]


@pytest.mark.parametrize(
    "title, encoding", [("試験　その１", "shift_jis"), ("Опыт", "cp1251")]
)
def test_a_title_in_another_code_page_spoils_nothing(tmp_path, title, encoding):
    text = f"{title}\nt,A,B,C\n0,-1,1,1\n1,-2,1,1\n"
    (path := tmp_path / "m.csv").write_bytes(text.encode(encoding))
    assert ltv.load(path).A.values.ravel().tolist() == [-1, -2]
