"""Files as tools write them, and tables among other things."""

import datetime
import json

import h5py
import numpy as np
import openpyxl
import openpyxl.chart
import pytest
import scipy.io

from stabman import FrequencyResponse, InputError, load_plant
from tests.support import data

from .test_headings import DB, DEG, MAG, F, G, assert_is_the_response
from .test_text_files import MATRICES, assert_plant

HEADINGS = "Frequency (Hz),Gain (dB),Phase (deg)"
ROWS = [f"{f:.12g},{level:.12g},{phase:.12g}" for f, level, phase in zip(F, DB, DEG, strict=True)]


def loaded(folder, lines, name="sweep.txt", encoding="utf-8", **keywords):
    (folder / name).write_bytes("\r\n".join(lines).encode(encoding))
    return FrequencyResponse.load(folder / name, **keywords)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_ltspice(tmp_path, encoding):
    polar = [
        f"{f:.14e}\t({level:.14e}dB,{phase:.14e}\xb0)" for f, level, phase in zip(F, DB, DEG, strict=True)
    ]
    parts = [f"{f:.14e}\t{value.real:.14e},{value.imag:.14e}" for f, value in zip(F, G, strict=True)]
    for rows in polar, parts:
        assert_is_the_response(loaded(tmp_path, ["Freq.\tV(y)", *rows], encoding=encoding))
    stepped = [
        "Freq.\tV(a,b)",
        "Step Information: R=1K  (Step: 1/2)",
        *polar[:4],
        "Step Information: R=2K",
        *polar,
    ]
    with pytest.raises(InputError, match="variable=, of 'R=1K', 'R=2K'"):
        loaded(tmp_path, stepped)
    assert_is_the_response(loaded(tmp_path, stepped, variable="R=2K"))


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ("# Hz S RI R 50", (F, G.real, G.imag)),
        ("# khz s db", (F / 1e3, DB, DEG)),
        ("# R 25 Z", (F / 1e9, MAG / 25, DEG)),
    ],
)
def test_touchstone(tmp_path, options, columns):
    rows = [" ".join(f"{x:.13e}" for x in row) + " ! remark" for row in zip(*columns, strict=True)]
    assert_is_the_response(loaded(tmp_path, ["! made by hand", options, *rows], "sweep.s1p"))


def test_touchstone_with_several_ports(tmp_path):
    two = ["# Hz S RI R 50", "1 11 0 21 0 12 0 22 0", "2 11 0 21 0 12 0 22 0", "1 0.7 0.6 69 0.3"]
    assert loaded(tmp_path, two, "a.s2p").response[1].tolist() == [[11, 12], [21, 22]]
    record = ["11 0 12 0 13 0", "21 0 22 0 23 0", "31 0 32 0 33 0"]
    three = ["# Hz S RI R 50", f"1 {record[0]}", *record[1:], f"2 {record[0]}", *record[1:]]
    assert loaded(tmp_path, three).response[0, 1].tolist() == [21, 22, 23]
    with pytest.raises(InputError, match="line 6: the file is truncated"):
        loaded(tmp_path, three[:-1], "a.s3p")
    keywords = [
        "[Version] 2.0",
        two[0],
        "[Number of Ports] 2",
        "[Two-Port Data Order] 12_21",
        "[Network Data]",
    ]
    assert loaded(tmp_path, [*keywords, *two[1:3], "[End]"]).response[0].tolist() == [[11, 21], [12, 22]]


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("bode100.csv", 1.06118933718832 + 0.0572328375992106j),
        ("waveforms.csv", 10 ** (-37.72555901637824 / 20) * np.exp(1j * np.radians(122.1524811997113))),
        ("ltspice.txt", 10 ** (-85.1288539069573 / 20) * np.exp(1j * np.radians(89.9250619081392))),
        ("one_port.s1p", -0.067684517179 + 0.659208635995j),
        ("two_port.s2p", 0.0217920488 - 0.151514165j),
    ],
)
def test_real_exports(name, first):
    assert FrequencyResponse.load(data(f"exports/{name}")).response.flat[0] == pytest.approx(first)


@pytest.mark.parametrize(("name", "states"), [("dslin.mat", 4), ("openfast.lin", 20)])
def test_real_linearizations(name, states):
    with pytest.warns(UserWarning, match="no inputs"):
        assert load_plant(data(f"exports/{name}")).n_states == states


@pytest.mark.parametrize("columns", [None, ("Hz", "dB", "deg")])
@pytest.mark.parametrize(
    "lines",
    [
        ["t,u,y,z", *(f"{k},1,2,3" for k in range(30)), "", HEADINGS, *ROWS],
        ["Range,1,100", HEADINGS, *ROWS, "Points,9", "End of sweep"],
        [HEADINGS, *ROWS, "", "Marker,Position", "1,20", "2,40"],
        ["```csv", HEADINGS, "-----", *ROWS, "```"],
        [f"{HEADINGS},Remark", f"{ROWS[0]},first", *(f"{row}," for row in ROWS[1:])],
    ],
)
def test_a_sweep_among_other_things(tmp_path, lines, columns):
    assert_is_the_response(loaded(tmp_path, lines, columns=columns))


@pytest.mark.parametrize("place", [0, 4, 9])
@pytest.mark.parametrize("row", ["#DIV/0!,1,2", "#NV,1,2", "####,1,2", "#N/A,#N/A,#N/A", "1,5,2,3"])
def test_a_broken_row_is_never_dropped(tmp_path, place, row):
    with pytest.raises(InputError, match=f"line {place + 2}"):
        loaded(tmp_path, [HEADINGS, *ROWS[:place], row, *ROWS[place:]])


def test_two_sweeps_are_not_mixed(tmp_path):
    with pytest.raises(InputError, match="line 12: a second table"):
        loaded(tmp_path, [HEADINGS, *ROWS, HEADINGS, *ROWS])
    with pytest.raises(InputError, match="line 6: 'overload' is not a number"):
        loaded(tmp_path, [HEADINGS, *ROWS[:4], "overload", *ROWS[4:]])


def test_a_column_of_complex_numbers(tmp_path):
    assert_is_the_response(
        loaded(tmp_path, ["f (Hz),H", *(f"{f},{value}" for f, value in zip(F, G, strict=True))])
    )


def test_a_response_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", 2024])
    sheet = book.create_sheet("Sweep")
    for row in [[datetime.date(2024, 5, 1)], HEADINGS.split(","), *zip(F, DB, DEG, strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "sweep.xlsx")
    assert_is_the_response(FrequencyResponse.load(tmp_path / "sweep.xlsx"))


def test_a_response_past_the_limit_gets_advice_for_responses(tmp_path, monkeypatch):
    monkeypatch.setattr("stabman.systems.files.text.MAX_TEXT", 100)
    with pytest.raises(InputError, match=r"sweep\.txt is past the limit.*FrequencyResponse\(response"):
        loaded(tmp_path, [HEADINGS, *ROWS])


def test_a_workbook_with_a_chart_and_a_date(tmp_path):
    book = openpyxl.Workbook()
    for name, X in MATRICES.items():
        sheet = book.create_sheet(name)
        for row in [["Measured", datetime.date(2024, 5, 1)], *X]:
            sheet.append(row)
    chart = openpyxl.chart.LineChart()
    chart.add_data(openpyxl.chart.Reference(book["A"], 1, 2, 1, 3))
    book.create_chartsheet("Plot A", 0).add_chart(chart)
    book.save(tmp_path / "plant.xlsx")
    assert_plant(load_plant(tmp_path / "plant.xlsx"))
    book["A"]["A2"] = datetime.date(2024, 5, 1)
    book.save(tmp_path / "plant.xlsx")
    with pytest.raises(InputError, match=r"sheet A, row 2: .* is a date"):
        load_plant(tmp_path / "plant.xlsx")


def test_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "plant.h5", "w") as file:
        file.update(MATRICES)
    assert_plant(load_plant(tmp_path / "plant.h5"))
    with h5py.File(tmp_path / "plant.h5", "w") as file:
        file.update({name: np.transpose(X) for name, X in MATRICES.items()})
    with pytest.raises(InputError, match="stored transposed"):
        load_plant(tmp_path / "plant.h5")


def test_dymola_and_openfast(tmp_path):
    A, B, C = (np.array(X) for X in MATRICES.values())
    scipy.io.savemat(tmp_path / "dslin.mat", {"nx": 2, "ABCD": np.block([[A, B], [C, 0]])}, format="4")
    assert_plant(load_plant(tmp_path / "dslin.mat"))
    lines = ["Linearized model: made by hand", "   Number of inputs:   1", ""]
    for name, X in MATRICES.items():
        lines += [f"{name}: {len(X)} x {len(X[0])}", *("".join(f"{x:13.4E}" for x in row) for row in X)]
    (tmp_path / "rotor.lin").write_text("\n".join(lines))
    assert_plant(load_plant(tmp_path / "rotor.lin"))


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("style", ["{} + {}im", "({}+{}j)", "{}+{}i"])
def test_complex_cells(tmp_path, separator, style):
    def write(imaginary):
        for name, X in MATRICES.items():
            rows = [separator.join(style.format(x, imaginary) for x in row) for row in X]
            (tmp_path / f"{name}.csv").write_text("\n".join(rows))

    write(0.0)
    assert_plant(load_plant(tmp_path))
    write(0.5)
    with pytest.raises(InputError, match=r"A\.csv, line 1: the matrix has complex entries"):
        load_plant(tmp_path)


def test_a_row_of_units(tmp_path):
    for name, X in MATRICES.items():
        rows = [["x"] * len(X[0]), ["-"] * len(X[0]), *X]
        (tmp_path / f"{name}.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert_plant(load_plant(tmp_path))


def test_json_in_a_fence_and_none_at_all(tmp_path):
    path = tmp_path / "plant.json"
    path.write_text(f"Here it is:\n```json\n{json.dumps(MATRICES)}\n```\n")
    assert_plant(load_plant(path))
    path.write_text("\n")
    with pytest.raises(InputError, match="empty"):
        load_plant(path)


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), (" ", "."), ("\t", ",")])
def test_a_long_table_and_a_fault_deep_in_it(tmp_path, separator, decimal):
    A = np.random.default_rng(0).standard_normal((30, 30)).round(3)
    rows = [separator.join(f"{x:.3f}".replace(".", decimal) for x in row) for row in A]
    (tmp_path / "A.csv").write_text("\n".join(["Title", *rows]))
    (tmp_path / "B.csv").write_text("1\n" * 30)
    assert np.array_equal(load_plant(tmp_path).A, A)
    rows[9] = "x" + rows[9]
    (tmp_path / "A.csv").write_text("\n".join(["Title", *rows]))
    with pytest.raises(InputError, match="line 11"):
        load_plant(tmp_path)
