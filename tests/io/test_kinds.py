"""Files as people save them: nothing dropped, nothing mistaken, every number whole."""

import bz2
import gzip
import io
import lzma
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import ltvjax as ltv
from ltvjax._base import memory
from ltvjax._systems.arrays import dense

HERE, UNIT = Path(__file__).parent, dict(horizon=(0, 1))
A, B, C = (
    np.array([[-1.5, 0.25], [0, -2.75]]),
    np.array([[1.0], [2]]),
    np.array([[3.0, 4]]),
)
E, T = np.diag([2.0, 4.0]), np.linspace(0, 1, 9)
MODEL, TABLE = dict(A=A, B=B, C=C), dict(A=np.stack([A] * 9, -1), B=B, C=C, t=T)


def value(system, name, t=0):
    return np.asarray(dense(getattr(system, name)(t))).tolist()


@pytest.fixture
def workspace(tmp_path):
    def load(variables, **options):
        scipy.io.savemat(tmp_path / "m.mat", variables)
        return ltv.load(tmp_path / "m.mat", **options)

    return load


def market(matrix, spell=repr, end="\n"):
    entries = [
        f"{i + 1} {j + 1} {spell(float(x))}"
        for (i, j), x in np.ndenumerate(matrix)
        if x
    ]
    head = "%%MatrixMarket matrix coordinate real general\n% a note\n"
    return (
        f"{head}{len(matrix)} {len(matrix.T)} {len(entries)}\n"
        + "\n".join(entries)
        + end
    )


@pytest.fixture
def folder(tmp_path):
    def load(files, **options):
        for name, text in (
            {f"{k}.mtx": market(x) for k, x in MODEL.items()} | files
        ).items():
            if text is not None:
                (tmp_path / name).write_bytes(
                    text if isinstance(text, bytes) else text.encode()
                )
        return ltv.load(tmp_path, **UNIT, **options)

    return load


@pytest.mark.parametrize(
    "files",
    [
        {"E.mtx.gz": gzip.compress(market(E).encode())},
        {"rail.E.bz2": bz2.compress(market(E).encode())},
        {"E.mtx.xz": lzma.compress(market(E).encode())},
        {"E_rail.mtx": market(E)},
        {"E.txt": "2 0\n0 4\n"},
        {"E.csv": "2,0\r\n0,4"},
        {"E.mtx": market(E, lambda x: f"{1000 * x:.1f}D-03", " ")},
        {"E.mtx": market(E, lambda x: f"+{x * 1e100:.0f}.0-100", "\r")},
        {"E.mtx": "%%MatrixMarket matrix array real symmetric\n2 2\n2\n0\n4"},
        {
            "A.mtx": None,
            "B.mtx": None,
            "r_79.mtx": market(A),
            "r_79_B.mtx": market(B),
            "r_79_E.mtx": market(E),
        },
    ],
    ids=lambda files: list(files)[-1],
)
def test_every_matrix_in_a_folder_is_read(folder, files):
    system = folder(files | {"README.txt": "A model.", "notes e.txt": "none"})
    assert (value(system, "A"), value(system, "E")) == (A.tolist(), E.tolist())


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"capacity.mtx": market(E)}, "'capacity.mtx' may or may not be the model's E"),
        ({"M.mtx": market(E)}, "may or may not be the model's E"),
        ({"E.mat": b"MATLAB 5.0" + bytes(200)}, "E.mat"),
        ({"A_fine.mtx": market(A)}, "A_fine.mtx"),
        ({"A.mtx": market(A, end="e")}, "A.mtx has '-2.75e'"),
        ({"A.mtx": market(A, end="kg")}, "'-2.75kg'"),
        ({"A.mtx": market(A).replace(".", ",")}, "comma"),
        ({"A.mtx": market(A).rpartition("2 2 -")[0]}, "A.mtx is truncated"),
        ({"A.mtx": market(A).replace("2 2 -", "3 2 -")}, "A.mtx is truncated, damaged"),
    ],
)
def test_what_is_unclear_in_a_folder_is_named(folder, files, cause):
    with pytest.raises(ValueError, match=cause):
        folder(files)


def test_names_settle_a_folder(folder):
    files = {"capacity.mtx": market(E)}
    assert value(folder(files, names={"E": "capacity.mtx"}), "E") == E.tolist()
    assert folder(files, names={"E": None}).E is None


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(folder, form, symmetry):
    G = np.random.default_rng(0).standard_normal((4, 4))
    G = G + {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * G.T
    scipy.io.mmwrite(file := io.BytesIO(), form(G), symmetry=symmetry)
    ports = {"B.mtx": market(np.ones((4, 1))), "C.mtx": market(np.ones((1, 4)))}
    assert value(folder({"A.mtx": file.getvalue()} | ports), "A") == G.tolist()


def test_scalars_of_a_workspace_are_not_taken_for_matrices(workspace):
    system = workspace(
        TABLE | dict(a=9.81, e=2.718, T0=300.0, T1=350.0, T=5.0, m=2.0, k=3.0)
    )
    assert (system.t0, system.t1, system.E, value(system, "A")) == (
        0,
        1,
        None,
        A.tolist(),
    )
    assert value(workspace(MODEL | dict(C=np.eye(2), d=0.05), **UNIT), "D") == [
        [0],
        [0],
    ]
    assert value(workspace(dict(A=A, b=B, c=C, d=0.05), **UNIT), "D") == [[0.05]]
    assert (
        value(workspace(dict(plant=MODEL, a=1.0, b=2.0, c=3.0), **UNIT), "A")
        == A.tolist()
    )


@pytest.mark.parametrize(
    ("variables", "cause", "names", "check"),
    [
        (
            MODEL | dict(d=0.05),
            "'d' may or may not",
            {"D": "d"},
            lambda x: value(x, "D") == [[0.05]],
        ),
        (
            MODEL | dict(M=E),
            "'M' may or may not",
            {"E": "M"},
            lambda x: value(x, "E") == E.tolist(),
        ),
        (dict(Ac=A, B=B, C=C), "A is missing.*Ac", {"A": "Ac"}, lambda x: x.order == 2),
        (
            dict(x=MODEL, y=MODEL | dict(A=2 * A)),
            "several models",
            {"A": "y.A"},
            lambda x: value(x, "A") == (2 * A).tolist(),
        ),
        (
            TABLE | dict(dt=0.125),
            "sample time of a discrete",
            {"dt": None},
            lambda x: isinstance(x, ltv.LTVSystem),
        ),
        (
            dict(M=E, K=-A, B=B, C=A),
            "damping or the outputs",
            {"C": "C"},
            lambda x: (x.order, x.num_outputs) == (4, 2),
        ),
    ],
)
def test_what_is_ambiguous_is_named_and_the_user_picks(
    workspace, variables, cause, names, check
):
    with pytest.raises(ValueError, match=cause):
        workspace(variables, **UNIT)
    assert check(workspace(variables, names=names, **UNIT))


@pytest.mark.parametrize("variables", [dict(D=A, C=C), dict(E=A, C=C), dict(C=A, Cp=C)])
def test_structures(workspace, variables):
    system = workspace(
        dict(M=scipy.sparse.csc_array(E), K=3 * E, B=B) | variables, **UNIT
    )
    assert value(system, "A")[2:] == np.hstack([-3 * E, -A]).tolist()
    assert value(system, "C") == [[3, 4, 0, 0]]


def test_times_horizons_and_sample_times(workspace):
    assert workspace(TABLE | dict(t0=0.25)).t0 == 0.25
    single = np.linspace(0.1, 0.7, 9, dtype=np.float32)
    assert workspace(TABLE | dict(t=single, t0=0.1, t1=0.7)).t1 == 0.7
    assert isinstance(workspace(MODEL | dict(Ts=0.0), **UNIT), ltv.LTVSystem)
    for variables, options, steps in [
        (TABLE | dict(Ts=0.125), {}, 9),
        (TABLE | dict(Ts=0.125), dict(horizon=(0.25, 0.75)), 4),
        (MODEL | dict(A=TABLE["A"], dt=0.125), {}, 9),
        (MODEL | dict(Ts=0.125, E=np.eye(2)), UNIT, 8),
    ]:
        system = workspace(variables, **options)
        assert (system.steps, system.dt, value(system, "A", 2)) == (
            steps,
            0.125,
            A.tolist(),
        )
    with pytest.raises(ValueError, match="collapsed in single precision"):
        workspace(TABLE | dict(t=(1e7 + 3 * T).astype(np.float32)))
    with pytest.raises(ValueError, match="no horizon, but only t0"):
        workspace(MODEL | dict(t0=0.25))


def test_options_that_can_not_apply(tmp_path):
    ltv.save(
        path := tmp_path / "m.npz",
        ltv.LTVSystem(ltv.Sampled([0, 1], [-1, -3]), 1, 1, t0=0, t1=1),
    )
    assert value(ltv.load(path, interpolation="hold"), "A", 0.5) == [[-1]]
    for options in (
        dict(time_axis="last"),
        dict(names={"A": "B"}),
        dict(interpolation="quintic"),
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            ltv.load(path, **options)


def test_a_function_handle_from_matlab_is_not_dropped(tmp_path):
    scipy.io.savemat(file := io.BytesIO(), MODEL | dict(E=1.0))
    data = bytearray(file.getvalue())
    data[data.rindex(struct.pack("<II", 6, 8)) + 8] = 16
    (tmp_path / "m.mat").write_bytes(data)
    with pytest.raises(ValueError, match="E is a function handle"):
        ltv.load(tmp_path / "m.mat", **UNIT)


def test_an_unrelated_variable_is_not_unpacked(tmp_path):
    """Its bytes are spoilt, which would show if they were read."""
    noise = np.random.default_rng(0).random(10**5)
    scipy.io.savemat(file := io.BytesIO(), dict(log=noise) | MODEL, do_compression=True)
    (tmp_path / "m.mat").write_bytes(
        file.getvalue()[:200_000] + bytes(100) + file.getvalue()[200_100:]
    )
    assert ltv.load(tmp_path / "m.mat", **UNIT).order == 2


@pytest.mark.parametrize(
    "name",
    ["workspace.txt", "workspace.h5", "struct.mat", "struct_hdf5.mat", "struct_v7.mat"],
)
def test_files_from_octave(name):
    system = ltv.load(HERE / "octave" / name)
    found = [value(system, name, 0.25) for name in "ABCDE"]
    assert found == [
        [[-1.5, 2], [0.25, -3]],
        [[1], [1]],
        [[1, -1]],
        [[0.25]],
        [[2, 0], [1, 4]],
    ]


def test_octaves_version_4_and_handles():
    assert value(ltv.load(HERE / "octave" / "version_4.mat", **UNIT), "E") == [
        [2, 0],
        [1, 4],
    ]
    for name in "handle.mat", "handle_hdf5.mat":
        with pytest.raises(ValueError, match="E is a function handle"):
            ltv.load(HERE / "octave" / name, **UNIT)


@pytest.mark.parametrize(
    "text",
    [
        "t,A,B,C\ns,1/s,m/s,1\n0,-1,1,1\n1,-2,1,1\n",
        "t,A,B,C\n[s],,,\n0,-1,1,1\n1,-2,1,1\n",
        't,A,B,C,note\n0,-1,1,1,"cold,\n""dry"" start"\n1,-2,1,1,5" pipe\n',
        '"t\n(s)",A,B,C\n0,-1,1,1\n1,-2,1,1\n',
        "phase,t,A,B,C\n#1,0,-1,1,1\n# a remark\n#2 burn,1,-2,1,1\n",
        "t,T,A,B,C,a\n0,300,-1,1,1,9.8\n#0.5,1,-9,1,1,0\n1,310,-2,1,1,9.8\n",
        "t;A;B;C\n+0,0;-1,0D0;1;1\n1,0;-0,2d+01;1;1",
    ],
)
def test_rows_of_a_table(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    assert ltv.load(tmp_path / "m.csv").A.values.ravel().tolist() == [-1, -2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('t,A,B,C,note\n0,-1,1,1,"cold\n1,-2,1,1,\n2,-2,1,1,x"\n', "never closed"),
        ("x,t,A,B,C\na,0,-1,1,1\n# b,1,-2,1,1\nc,2,-2,1,1\n", "commented out"),
        ("t,A,B,C\n0,-1,1,1\n1,-2 1/s,1,1\n", "'-2 1/s' on line 3"),
        ("t,A,B,C\nNaN,NaN,NaN,NaN\n0,-1,1,1\n1,-2,1,1\n", "'NaN' on line 2"),
    ],
)
def test_bad_rows(tmp_path, text, cause):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        ltv.load(tmp_path / "m.csv")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Run 3")
    for row in [
        ["Run 3"],
        [],
        ["t", "A", "B", "C", "note"],
        [0, -1 / 3, 1, 1],
        [1, -2, 1, 1, "x"],
    ]:
        sheet.append(row)
    book.save(tmp_path / "m.xlsx")
    assert ltv.load(tmp_path / "m.xlsx").A.values.ravel().tolist() == [-1 / 3, -2]


@pytest.mark.parametrize(
    "limit", ["memory/job/memory.limit_in_bytes", "job/memory.max"]
)
def test_the_memory_guard_sees_either_kind_of_control_group(tmp_path, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("1000\n")
    (tmp_path / "self").write_text("4:memory:/job/step\n")
    assert memory._quotas(tmp_path, tmp_path / "self") == [1000]
