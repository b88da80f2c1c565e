"""An analyser's exports, and MATLAB's ``frd``."""

import numpy as np
import pytest

from stabman import FrequencyResponse, InputError
from tests.support import assert_close, data

HERTZ = np.geomspace(0.01, 2000, 30)
G = np.exp(-0.002j * np.pi * HERTZ) / (2j * np.pi * HERTZ + 1)
POLAR, PARTS = (HERTZ, 20 * np.log10(abs(G)), np.degrees(np.angle(G))), (2 * np.pi * HERTZ, G.real, G.imag)


def text(header, columns, separator=",", comma=False):
    rows = (
        separator.join(f"{x:.12g}".replace(".", "," if comma else ".") for x in row)
        for row in zip(*columns, strict=True)
    )
    return "\n".join([*([header] if header else []), *rows]) + "\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    "content",
    [
        text("Frequency (Hz),Magnitude (dB),Phase (deg)", POLAR),
        text(
            "Analyser 3562\n2024-05-01 12:00\nPoints;30\n\nFrequenz [Hz];Betrag [dB];Phase [\xb0]",
            POLAR,
            ";",
            comma=True,
        ),
        text("# omega (rad/s)  Re  Im", PARTS, "  "),
        text("freq_hz\tmag\tphase_rad\tcoherence", (HERTZ, abs(G), np.angle(G), 0 * HERTZ + 1), "\t"),
        text('"Frequency","Gain","Phase"\n"kHz","dB","deg"', (HERTZ / 1000, *POLAR[1:])).replace(
            "\n", "\r\n"
        ),
        text("Imag, Real, w [rad/s]", [column[::-1] for column in PARTS[::-1]], ", "),
    ],
    ids=["plain", "german", "commented", "linear", "two headers", "reversed"],
)
def test_exports(tmp_path, content, encoding):
    (path := tmp_path / "sweep.csv").write_bytes(content.encode(encoding))
    found = FrequencyResponse.load(path)
    assert_close(found.frequencies / PARTS[0], np.ones(30), 1e-10)
    assert_close(found.response / G, np.ones(30), 1e-9)


@pytest.mark.parametrize("header", ["", "frequency,dB,deg", "Hz,gain,deg", "Hz,dB,phase", "Hz,magnitude,deg"])
def test_units_that_cannot_be_told_are_asked_for(tmp_path, header):
    (path := tmp_path / "sweep.csv").write_text(text(header, POLAR))
    with pytest.raises(InputError, match=r"sweep\.csv.*columns="):
        FrequencyResponse.load(path)
    assert_close(FrequencyResponse.load(path, columns=("Hz", "dB", "deg")).response, G, 1e-9)


@pytest.mark.parametrize("line", [2, 9, 31])
@pytest.mark.parametrize("damage", ["1.5,nan,3", "1.5,2", "1.5,overload,3", ",2,3", "n/a,2,3"])
def test_a_damaged_row_is_named(tmp_path, line, damage):
    lines = text("Hz,dB,deg", POLAR).split("\n")
    lines[line - 1] = damage
    (path := tmp_path / "sweep.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {line}"):
        FrequencyResponse.load(path)


def test_an_frd_object():
    found = FrequencyResponse.load(path := data("objects/motor_frd_zpk.mat"), variable="frf.Pv")
    assert found.response.shape == (423, 2, 1) and found.frequencies[[0, -1]] == pytest.approx(
        [0.2 * np.pi, 2000 * np.pi]
    )
    with pytest.raises(InputError, match=r"frf\.Pv and frf\.Pp"):
        FrequencyResponse.load(path)
