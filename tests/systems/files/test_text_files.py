"""Tables, workbooks, JSON, Octave's text and Matrix Market, as people save them."""

import gzip
import json

import numpy as np
import openpyxl
import pytest

from stabman import InputError, load_plant

MATRICES = {"A": [[0, 1.5], [-1234.5, -0.025]], "B": [[0.5], [1.25]], "C": [[1, 0]]}


def assert_plant(plant):
    for name, X in MATRICES.items():
        ours = getattr(plant, name)
        assert np.array_equal(ours.toarray() if hasattr(ours, "toarray") else ours, X)


def lines(X, separator=",", style="{:g}"):
    return [separator.join(style.format(x) for x in row) for row in X]


def headed(X, corner, labels):
    return [corner + ",".join(f"x{k}" for k in range(len(X[0])))] + [
        label + row for label, row in zip(labels, lines(X), strict=False)
    ]


TABLES = {
    "plain": lines,
    "tabs": lambda X: lines(X, "\t"),
    "save -ascii": lambda X: lines(X, "", "  {: .7e}"),
    "Fortran": lambda X: [row.replace("e", "D") for row in lines(X, " ", "{:+.6e}")],
    "semicolons and decimal commas": lambda X: [row.replace(".", ",") for row in lines(X, ";")],
    "spaces and decimal commas": lambda X: [row.replace(".", ",") for row in lines(X, " ")],
    "quoted decimal commas": lambda X: [row.replace(".", ",") for row in lines(X, ",", '"{:g}"')],
    "thousands": lambda X: lines(X, ",", '"{:,}"'),
    "a title and empty rows": lambda X: ["Model of rig 2, 2024", "", *lines(X), "", ",,"],
    "a title in spaces": lambda X: ["Matrix with 2 states", *lines(X, " ")],
    "column labels": lambda X: headed(X, "", ["", ""]),
    "both labels": lambda X: headed(X, "state,", ["position,", "speed,"]),
    "numbered rows": lambda X: headed(X, ",", ["1,", "2,"]),
    "pandas": lambda X: (
        [",".join(map(str, ["", *range(len(X[0]))]))] + [f"{k},{row}" for k, row in enumerate(lines(X))]
    ),
    "pandas without its index": lambda X: [",".join(map(str, range(len(X[0])))), *lines(X)],
    "trailing separators": lambda X: [row + "," for row in lines(X)],
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("form", TABLES)
def test_a_folder_of_tables(form, encoding, tmp_path):
    for name, X in MATRICES.items():
        (tmp_path / f"{name.lower() if name == 'C' else name}.CSV").write_bytes(
            "\r\n".join(TABLES[form](X)).encode(encoding)
        )
    (tmp_path / "README.txt").write_text("1 2 3")
    assert_plant(load_plant(tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,25", r"B.csv, line 1: '0,5' may be two numbers"),
        ("1,2\n3,x", r"B.csv, line 2: 'x' is not a number"),
        ("x,2\n3,4", r"B.csv, line 1: 'x' is not a number"),
        ("1,2,3\n3,,4", r"B.csv, line 2: column 2 is empty"),
        ("1\n#REF!", r"B.csv, line 2: '#REF!' is not"),
        ("1,5;2\n1.250;3", r"B.csv, line 2: the '.' in '1.250' may mark"),
    ],
)
def test_tables_that_cannot_be_read_for_certain(text, message, tmp_path):
    (tmp_path / "A.txt").write_text("0 1\n2 3")
    (tmp_path / "B.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_plant(tmp_path)


@pytest.mark.parametrize("decorated", [False, True])
def test_a_workbook(decorated, tmp_path):
    book = openpyxl.Workbook()
    for name, X in (MATRICES | {"Ts": [[0.1]]}).items():
        sheet = book.create_sheet(f"Matrix {name.lower()}" if decorated else name)
        rows = [
            ["Rig", 2024],
            [],
            [None, "state", *"xy"[: len(X[0])]],
            *([None, "x", *map(str, row)] for row in X),
        ]
        for row in rows if decorated else X:
            sheet.append(row)
    book.save(path := tmp_path / "plant.xlsx")
    assert_plant(load_plant(path))
    assert load_plant(path).dt == 0.1
    sheet["A1"] = "=1/10"
    book.save(path)
    with pytest.raises(InputError, match="row 1: a formula has no saved value"):
        load_plant(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json(encoding, tmp_path):
    path = tmp_path / "plant.json"
    for document in (MATRICES | {"D": None}, {"name": "rig", "model": MATRICES | {"B": [0.5, "1.25"]}}):
        path.write_text("// typed\n" + json.dumps(document, indent=1).replace("\n}", ",\n}"), encoding)
        assert_plant(load_plant(path))
    for text, message in (
        ('{"A": [[1, 2], [3]], "B": 1}', "rows of A"),
        ('{"A": 1,\n"B": ', "line 2"),
        ('{"A": 1, "A": 2}', "twice"),
    ):
        path.write_text(text, encoding)
        with pytest.raises(InputError, match=message):
            load_plant(path)


OCTAVE = """# Created by Octave
# name: notes
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: sq_string
# elements: 1
# length: 2
hi

# name: sys
# type: scalar struct
# ndims: 2
 1 1
# length: 4
# name: A
# type: matrix
# rows: 2
# columns: 2
 0 1.5
 -1234.5 -0.025

# name: B
# type: sparse matrix
# nnz: 2
# rows: 2
# columns: 1
1 1 0.5
2 1 1.25

# name: C
# type: int16 matrix
# ndims: 2
 1 2
 1
 0

# name: dt
# type: bool
1
"""


def test_octaves_text(tmp_path):
    (path := tmp_path / "plant.mat").write_text(OCTAVE)
    assert_plant(load_plant(path))
    path.write_bytes(gzip.compress(OCTAVE.encode()))
    assert load_plant(path).dt is True
    path.write_text(OCTAVE.replace(" -0.025", ""))
    with pytest.raises(InputError, match=r"sys\.A, line 17.*4 numbers, and 3"):
        load_plant(path)


def market(folder, text):
    (folder / "A.mtx").write_text(f"%%MatrixMarket matrix {text}\n")
    (folder / "B.mtx").write_text("%%MatrixMarket matrix array real general\n2 1\n1\n1\n")
    return load_plant(folder)


def test_spellings_in_matrix_market(tmp_path):
    A = market(tmp_path, "array integer general\n2 2\n-1.5D+03\n2,5e-2\n+1.5\n1e+06").A
    assert A.tolist() == [[-1500, 1.5], [0.025, 1e6]]
    assert market(tmp_path, "array real symmetric\n2 2\n1\n2\n3").A.tolist() == [[1, 2], [2, 3]]
    assert market(tmp_path, "coordinate real skew-symmetric\n2 2 1\n2 1 4").A.toarray().tolist() == [
        [0, -4],
        [4, 0],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 1\n1 1 2.0 3.0", "line 3: an entry of a real matrix is 3 numbers"),
        ("array real symmetric\n2 2\n1\n2", "line 4: the file is truncated"),
        ("coordinate real general\n30 30 200000000\n1 1 1", "line 2 declares 200000000"),
        ("coordinate real general\n2 2 1\n3 1 1", "line 3: '3 1 1' is not inside"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1", "line 4: there are more entries"),
    ],
)
def test_faults_in_matrix_market(text, message, tmp_path):
    with pytest.raises(InputError, match=f"A.mtx.*{message}"):
        market(tmp_path, text)


def test_packed_text_past_the_limit(tmp_path):
    (path := tmp_path / "plant.json.gz").write_bytes(gzip.compress(b'{"A": [' + b"0," * 30_000_000, 1))
    with pytest.raises(InputError, match="limit"):
        load_plant(path)
