import gzip
import io
import struct
import sys
import warnings
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from stabman import InputError, load_plant

from ...support import DATA, data

CLEAN = {
    "A": np.array([[0.0, 1, 0], [0, 0, 1], [1, 1, 0]]),
    "B": np.array([[0.0], [0], [1]]),
    "C": np.array([[1.0, 0, 0]]),
    "B1": np.array([[1.0, 0], [0, 1], [0, 0]]),
    "C1": np.array([[1.0, 1, 0], [0, 0, 0]]),
    "D12": np.array([[0.0], [1]]),
    "D21": np.array([[0.0, 1]]),
}
RENAMED = {"B": "B2", "C": "C2"}
FORMS = {
    "clean": CLEAN,
    "lower case": {name.lower(): X for name, X in CLEAN.items()},
    "numbered": {RENAMED.get(name, name): X for name, X in CLEAN.items()} | {"D22": np.zeros((1, 1))},
    "joint too": CLEAN | {"B2": CLEAN["B"], "B": np.hstack([CLEAN["B1"], CLEAN["B"]])},
    "twice": CLEAN | {"C2": CLEAN["C"]},
    "integer": {name: X.astype(np.int16) for name, X in CLEAN.items()},
    "single": {name: X.astype(np.float32) for name, X in CLEAN.items()},
    "logical": {name: X.astype(bool) for name, X in CLEAN.items()},
    "sparse": {name: sp.csc_array(X) for name, X in CLEAN.items()},
    "blank": CLEAN | {"D": np.zeros((0, 0)), "D11": np.zeros((1, 1)), "E": np.zeros((0, 0))},
    "lying": {name: X.T if 1 in X.shape else X for name, X in CLEAN.items()},
    "stray": CLEAN | {"Q": np.eye(7), "ans": np.ones((1, 2)), "x0": 1j * np.ones((3, 1))},
}


def save_v73(path, variables):
    def write(group, name, X):
        if isinstance(X, dict):
            item = group.create_group(name)
            for key, value in X.items():
                write(item, key, value)
        elif sp.issparse(X):
            item = group.create_group(name)
            item.update(data=X.data, ir=X.indices.astype("u8"), jc=X.indptr.astype("u8"))
            item.attrs["MATLAB_sparse"] = X.shape[0]
        else:
            item = group.create_dataset(
                name, data=(X.astype("u1") if X.dtype == bool else X).T if X.size else np.zeros(2, "u8")
            )
            item.attrs.update({} if X.size else {"MATLAB_empty": 1})
        item.attrs["MATLAB_class"] = np.bytes_(
            "struct" if isinstance(X, dict) else {"?": "logical", "H": "char"}.get(X.dtype.char, "double")
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, X in variables.items():
            write(file, name, X)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez(file, **{name: X.toarray() if sp.issparse(X) else X for name, X in variables.items()})


def save_market(path, variables, pattern="{}.MTX"):
    path.mkdir()
    for name, X in variables.items():
        if 0 not in X.shape:
            scipy.io.mmwrite(buffer := io.BytesIO(), X + 0 * X.astype(np.int16) if X.dtype == bool else X)
            (path / pattern.format(name)).write_bytes(
                gzip.compress(buffer.getvalue()) if "gz" in pattern else buffer.getvalue()
            )


WRITERS = {
    "v4": lambda path, v: scipy.io.savemat(path, v, format="4"),
    "v6": scipy.io.savemat,
    "v7 struct": lambda path, v: scipy.io.savemat(
        path, {"sys": v, "options": {"tol": 1}}, do_compression=True
    ),
    "v7.3": save_v73,
    "v7.3 struct": lambda path, v: save_v73(path, {"sys": v}),
    "npz": save_npz,
    "market": save_market,
    "market with a prefix": lambda path, v: save_market(path, v, "my_model.{}.mtx.gz"),
}
every_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def dense(X):
    return X.toarray() if sp.issparse(X) else X


def assert_clean(plant):
    assert all(np.array_equal(dense(getattr(plant, name)), X) for name, X in CLEAN.items())
    assert plant.E is None and not plant.D.any() and plant.D11.shape == (2, 2)


@every_format
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_plant(write, form, tmp_path):
    write(path := tmp_path / "plant.MAT", FORMS[form])
    assert_clean(plant := load_plant(str(path)))
    assert plant.dt == 0


@every_format
@pytest.mark.parametrize(("name", "value", "dt"), [("Ts", 0.1, 0.1), ("DT", 2.0, 2.0), ("dt", -1.0, True)])
def test_sample_time(write, name, value, dt, tmp_path):
    write(path := tmp_path / "plant.mat", CLEAN | {name: np.array([[value]])})
    assert repr(load_plant(path).dt) == repr(dt) and load_plant(path, dt=0).dt == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrix_market_as_windows_saves_it(encoding, tmp_path):
    save_market(folder := tmp_path / "plant", CLEAN)
    for path in folder.iterdir():
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    (folder / "README.txt").write_text("notes")
    assert_clean(load_plant(folder))


@every_format
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"X": np.eye(2), "Y": np.eye(2)}, "no plant.*X.*Y"),
        ({"A": np.eye(2), "C": np.eye(2)}, "B is missing.*A.*C"),
        (CLEAN | {"B2": 2 * CLEAN["B"]}, "B and B2 differ"),
        (CLEAN | {"A": 1j * CLEAN["A"]}, "A has complex"),
    ],
)
def test_bad_contents(write, variables, message, tmp_path):
    write(path := tmp_path / "plant.mat", variables)
    with pytest.raises(InputError, match=message):
        load_plant(path)


def test_two_candidates(tmp_path):
    for variables, message in (
        ({"one": CLEAN, "two": CLEAN}, r"more than one plant.*two\.B"),
        ({"sys": CLEAN | {"b": np.ones((3, 1))}}, "B and b differ"),
    ):
        scipy.io.savemat(path := tmp_path / "plant.mat", variables)
        with pytest.raises(InputError, match=message):
            load_plant(path)


@pytest.mark.parametrize("writer", ["v4", "v6", "v7 struct", "v7.3", "npz"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.98])
def test_truncated_files(writer, kept, tmp_path):
    WRITERS[writer](path := tmp_path / "plant.mat", CLEAN)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(kept * len(whole)) | 1])
    with pytest.raises(InputError, match="truncated"):
        load_plant(path)


def test_an_ss_object(tmp_path):
    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    scipy.io.savemat(path := tmp_path / "plant.mat", {"x": np.ones((6, 1), "u4")})
    header, array = path.read_bytes()[:128], path.read_bytes()[128:]
    opaque = (
        element(6, struct.pack("<II", 17, 0))
        + b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss"))
        + array
    )
    path.write_bytes(header + element(14, opaque))
    with pytest.raises(InputError, match="ssdata"):
        load_plant(path)


def test_nothing_is_unpickled(tmp_path):
    np.savez(path := tmp_path / "plant.npz", **CLEAN, notes=np.array([{}], object))
    assert_clean(load_plant(path))
    np.savez(path, A=np.array(sp.eye_array(2), object), B=np.ones(2))
    with pytest.raises(InputError, match="pickled"):
        load_plant(path)


@pytest.mark.parametrize(("name", "shape"), [("A", (10**5, 10**5)), ("C", (10**9, 3))])
def test_declared_sizes_are_refused_before_reading(name, shape, tmp_path):
    save_npz(path := tmp_path / "plant.npz", {key: X for key, X in CLEAN.items() if key != name})
    with zipfile.ZipFile(path, "a") as archive, archive.open(f"{name}.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    save_market(folder := tmp_path / "market", CLEAN)
    (folder / f"{name}.MTX").write_text("%%MatrixMarket matrix array real general\n{} {}\n1\n".format(*shape))
    for source in (path, folder):
        with pytest.raises(InputError, match="limit"):
            load_plant(source)


def test_missing_things(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="no file or folder"):
        load_plant(tmp_path / "absent.mat")
    save_v73(path := tmp_path / "plant.mat", CLEAN)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        load_plant(path)


@pytest.mark.parametrize("folder", ["matlab", "compleib", "rail", "cylinder", "thermal", "slicot"])
def test_benchmark_collections(folder):
    paths = [path for path in data(folder).iterdir() if path.suffix in (".mat", ".npz")]
    for path in paths:
        if path.stem == "Orr-Som":
            with pytest.raises(InputError, match="complex"):
                load_plant(path)
            continue
        plant, file = load_plant(path), np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path)
        for name in {"A", "E", "B", "B2", "C", "C2", "D22", "B1", "C1", "D11", "D12", "D21"} & set(file):
            ours = getattr(plant, {"B2": "B", "C2": "C", "D22": "D"}.get(name, name))
            assert not (sp.csc_array(ours) != sp.csc_array(file[name].astype(float))).nnz, (
                path.relative_to(DATA),
                name,
            )
    assert paths


@pytest.mark.parametrize("writer", ["v4", "v6", "v7.3", "npz"])
def test_lower_case_names_in_a_workspace_are_other_variables(writer, tmp_path):
    own = {name: CLEAN[name] for name in "ABC"}
    WRITERS[writer](
        path := tmp_path / "plant.mat",
        own | {"b": np.ones((3, 1)), "c": np.eye(2), "e": 1j * np.ones((3, 1))},
    )
    with warnings.catch_warnings(action="error"):
        assert load_plant(path).E is None
    for name in ("d", "ts"):
        WRITERS[writer](path, own | {name: np.array([[0.3]])})
        with pytest.warns(UserWarning, match=f"{name} is taken for another variable"):
            plant = load_plant(path)
        assert plant.dt == 0 and not plant.D.any()


@pytest.mark.parametrize("writer", ["v6", "v7 struct", "v7.3", "v7.3 struct"])
def test_what_is_no_plain_matrix(writer, tmp_path):
    WRITERS[writer](path := tmp_path / "plant.mat", CLEAN | {"dt": np.ones((1, 1), bool)})
    assert load_plant(path).dt is True
    text = np.array([[48, 46, 49]], "u2") if "7.3" in writer else "0.1"
    for extra, message in (
        ({"Ts": text}, "Ts is a MATLAB char"),
        ({"C": text}, "C is a"),
        ({"InputDelay": np.eye(1)}, "InputDelay"),
    ):
        WRITERS[writer](path, CLEAN | extra)
        with pytest.raises(InputError, match=message):
            load_plant(path)


def test_a_struct_inside_a_struct(tmp_path):
    scipy.io.savemat(path := tmp_path / "plant.mat", {"all": {"one": CLEAN | {"tsam": 0.5}, "two": CLEAN}})
    assert load_plant(path, variable="all.one").dt == 0.5
    assert_clean(load_plant(path, variable="all.two"))
    with pytest.raises(InputError, match=r"no plant in 'al'.*all\.one\.A"):
        load_plant(path, variable="al")


@pytest.mark.parametrize("packed", [False, True])
def test_a_field_is_refused_by_its_header(packed, tmp_path):
    scipy.io.savemat(path := tmp_path / "plant.mat", {"sys": {"A": np.eye(7), "B": np.ones((7, 1))}})
    whole = path.read_bytes().replace(struct.pack("<ii", 7, 7), struct.pack("<ii", 20_000, 20_000))
    body = zlib.compress(whole[128:])
    path.write_bytes(whole[:128] + struct.pack("<II", 15, len(body)) + body if packed else whole)
    with pytest.raises(InputError, match="limit is 5000"):
        load_plant(path)


def test_matlab_objects():
    plant = load_plant(data("objects/discrete_ss.mat"))
    assert (plant.n_states, plant.n_controls, plant.n_measurements, plant.dt) == (12, 2, 2, 0.01)
    plant = load_plant(data("objects/xy_table_tf.mat"))
    assert (plant.A.item(), (plant.C @ plant.B).item(), plant.dt) == pytest.approx(
        (0.98876497, 0.00206402, 0.001), abs=1e-8
    )
    plant = load_plant(path := data("objects/motor_frd_zpk.mat"), variable="mdl.Pv")
    assert plant.C.shape == (2, 7) and abs(np.linalg.eigvals(plant.A) + 2.10077409).min() < 1e-8
    with pytest.raises(InputError, match=r"mdl\.Pv and mdl\.Pp; choose one with variable="):
        load_plant(path)
    with pytest.raises(InputError, match="a MATLAB pid"):
        load_plant(data("objects/neck_pid.mat"))
