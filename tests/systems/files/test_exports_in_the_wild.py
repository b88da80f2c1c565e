"""Ordinary tables and workspaces that are easy to misread."""

import numpy as np
import pytest
import scipy.io

from stabman import FrequencyResponse, InputError, load_plant

pytestmark = pytest.mark.filterwarnings("error")

F = np.geomspace(1, 1000, 7)
Z = 10 + 100 / (1 + 1j * F / 50)
ONE = np.ones(7)


def loaded(tmp_path, text, name="sweep.txt", **keywords):
    (tmp_path / name).write_text(text)
    return FrequencyResponse.load(tmp_path / name, **keywords)


def rows(separator, *columns):
    return "".join(separator.join(f"{x:.9e}" for x in row) + "\n" for row in zip(*columns, strict=True))


def assert_is_z(found, unit=1):
    assert found.frequencies == pytest.approx(2 * np.pi * unit * F)
    assert found.response.ravel() == pytest.approx(Z)


@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize(("separator", "mark"), [("\t", ","), (";", "."), (";", ","), ("\t", ".")])
def test_thousands_among_whole_numbers(tmp_path, separator, mark, count):
    frequencies = ["10", "100", *(f"{k}{mark}000" for k in range(1, count))]
    lines = [["Frequency (Hz)", "Real", "Imag"], *([f, "5", "-3"] for f in frequencies)]
    with pytest.raises(InputError, match="may mark decimals or thousands"):
        loaded(tmp_path, "\n".join(map(separator.join, lines)))


@pytest.mark.parametrize("reference", ["50.", "50 75", "(50+50j)"])
def test_touchstone_references(tmp_path, reference):
    assert_is_z(loaded(tmp_path, f"# GHz S RI R {reference}\n" + rows(" ", F, Z.real, Z.imag)), 1e9)


@pytest.mark.parametrize("options", ["# GHz Z RI R 50 75", "# GHz Y RI R (50+50j)", "# GHz S RI R fifty"])
def test_a_touchstone_file_is_refused_as_one(tmp_path, options):
    with pytest.raises(InputError, match="Touchstone option line"):
        loaded(tmp_path, f"{options}\n" + rows(" ", F, Z.real, Z.imag))


def test_a_touchstone_file_that_is_cut_short(tmp_path):
    head = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 1\n[Number of Frequencies] 5\n[Network Data]\n"
    with pytest.raises(InputError, match="cut short"):
        loaded(tmp_path, head + "1 0.5 0.1\n2 0.4 0.2\n")


def test_ltspice(tmp_path):
    sweep = "".join(f"{f:.9e}\t{z.real:.9e},{z.imag:.9e}\n" for f, z in zip(F, Z, strict=True))
    assert_is_z(loaded(tmp_path, "Freq.\tZin(v1)\n" + sweep))
    assert_is_z(loaded(tmp_path, "Freq.\tV(out)\n" + sweep, variable="V(out)"))
    with pytest.raises(InputError, match=r"no trace 'V\(in\)'"):
        loaded(tmp_path, "Freq.\tV(out)\n" + sweep, variable="V(in)")
    steps = "".join(f"Step Information: R=1K  (Step: {k}/2)\n{sweep}" for k in (1, 2))
    with pytest.raises(InputError, match=r"several sweeps.*'R=1K', 'R=1K \(step 2\)'"):
        loaded(tmp_path, "Freq.\tV(out)\n" + steps)


NAMES = ["Freq(Hz)", "Ampl", "Bias", "Time(Sec)", "Z'(a)", "Z''(b)", "GD", "Err", "Range"]
NINE = F, 0.01 * ONE, 0 * ONE, np.arange(7), Z.real, Z.imag, 0 * ONE, 0 * ONE, 3 * ONE
POLAR = F, 20 * np.log10(abs(Z)), np.angle(Z, deg=True)
TABLES = {
    "comments end": "\t".join(NAMES) + "\nEnd Comments\n" + rows("\t", *NINE),
    "one quote": '"  ' + "    ".join(NAMES) + '"\n' + rows(", ", *NINE),
    "one quote, single spaces": '"' + " ".join(NAMES) + '"\n' + rows(",", *NINE),
    "many quotes": " ".join(f'"{name}"' for name in NAMES) + "\n" + rows(",", *NINE),
    "definition": "Definition=Segment #, Point #, Frequency(Hz), E Real, E Imag, Z Real, Z Imag, 0\n"
    + rows(",", 0 * ONE, np.arange(7), F, 0.01 * ONE, 0 * ONE, Z.real, Z.imag),
    "img": "Frequency (Hz),Zre,Zimg\n" + rows(",", F, Z.real, Z.imag),
    "sound": "* Freq(Hz) SPL(dB) Phase(degrees)\n" + rows(" ", *POLAR),
    "count": "Frequency (Hz),Real,Imag\n7\n" + rows(",", F, Z.real, Z.imag),
    "count, spaces": "f/Hz Z'/Ohm -Z''/Ohm time/s\n7\n" + rows(" ", F, Z.real, -Z.imag, np.arange(7)),
}


@pytest.mark.parametrize("name", TABLES)
def test_headings(tmp_path, name):
    assert_is_z(loaded(tmp_path, TABLES[name]))


def test_a_count_under_named_columns(tmp_path):
    assert_is_z(loaded(tmp_path, TABLES["count"], columns=("Hz", "real", "imag")))


def workspace(tmp_path, **variables):
    scipy.io.savemat(tmp_path / "all.mat", variables)
    return load_plant(tmp_path / "all.mat")


def test_the_damping_is_no_feedthrough(tmp_path):
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.eye(2), -0.1 * np.eye(2)]])
    parts = {"A": A, "M": np.eye(2), "D": 0.1 * np.eye(2), "K": np.eye(2), "C": np.eye(2, 4)}
    assert not workspace(tmp_path, B=np.eye(4, 1, -2), **parts).D.any()
    with pytest.warns(UserWarning, match="D is read as the plant's.*damping"):
        workspace(tmp_path, B=np.eye(4, 2, -2), **parts)
    with pytest.warns(UserWarning, match="E is left out"):
        assert workspace(tmp_path, A=A, B=np.eye(4, 1), E=210e9, length=2).E is None


def test_a_suffix_that_a_and_b_share(tmp_path):
    plant = workspace(tmp_path, A_d=[[1, 0.1], [0, 1]], B_d=[0, 0.1], C=[1, 0], Ts=0.1)
    assert (plant.A[0, 1], plant.B[1, 0], plant.n_measurements, plant.dt) == (0.1, 0.1, 1, 0.1)
    with pytest.raises(InputError, match="no plant"):
        workspace(tmp_path, A_d=1, B_d=1, A_c=0, B_c=1)
