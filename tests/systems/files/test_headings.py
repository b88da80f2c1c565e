"""A response under headings as instruments and people write them. It loads as itself, or is refused."""

import re
from contextlib import nullcontext, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabman import FrequencyResponse, InputError

F = np.geomspace(1, 100, 9)
G = 50 / (1 + 1j * F / 20)
DB, MAG, DEG, RAD = 20 * np.log10(abs(G)), abs(G), np.degrees(np.angle(G)), np.angle(G)
OTHER = np.linspace(31, 47, 9)

FREQUENCIES = {
    **dict.fromkeys(
        ["Frequency (Hz)", "f/Hz", "freq_hz", "Frequenz [Hz]", "FREQ(HZ)", "f in Hz", "X (Hz)"], F
    ),
    **dict.fromkeys(["Excitation frequency (Hz)", "FreqHz", "* Frequency (Hz)", "Frequency - Hz"], F),
    **dict.fromkeys(["FreqkHz", "f (kilohertz)", "freq_khz", "Frequency [KHz]", "fkHz"], F / 1e3),
    **dict.fromkeys(["freqMHz", "FREQ_MHZ", "Frequency (megahertz)"], F / 1e6),
    **dict.fromkeys(["f [mHz]", "FreqmHz", "frequency (millihertz)"], F * 1e3),
    **dict.fromkeys(["omega (rad/s)", "w_rad_s", "\u03c9 [rad/sec]", "Freq (rad s^-1)"], 2 * np.pi * F),
    "w (krad/s)": 2e-3 * np.pi * F,
    "Speed (rpm)": 60 * F,
}
MAGNITUDES = {
    **dict.fromkeys(["Magnitude (dBV)", "Gain_dB", "dB20", "Log Mag", "LogMag", "Gain/dB", "GainDB"], DB),
    **dict.fromkeys(
        ["Magnitude (dB re 1 m/N)", "20log|H|", "S21 (dB)", "Vout/Vin (dB)", "Amplitude(dB)"], DB
    ),
    **dict.fromkeys(["Attenuation (dB)", "-Gain (dB)", "Insertion loss [dB]"], -DB),
    **dict.fromkeys(["Magnitude (V/V)", "Magnitude (rad/s/V)", "Magnitude (deg/V)", "|Z|/Ohm", "mag"], MAG),
    **dict.fromkeys(
        ["Lin Mag", "Gain (V/V)", "Gain [-]", "abs(H)", "Zmod", "Mag (m/s^2/N)", "Vout/Vin"], MAG
    ),
    **dict.fromkeys(["Gain (mV/V)", "|Z| (mOhm)", "Magnitude [mm/N]", "Gain (V/kV)"], MAG * 1e3),
    "|Z| (k\u03a9)": MAG / 1e3,
    "Gain (%)": 100 * MAG,
    "Magnitude (dB10)": DB / 2,
    "Magnitude (dB re 1 mV/V)": DB + 60,
}
PHASES = {
    **dict.fromkeys(
        ["Phase (deg)", "Phase_deg", "Phase [\xb0]", "\u03c6/\xb0", "PhaseDeg", "Angle (degrees)"], DEG
    ),
    **dict.fromkeys(
        ["-Phase (deg)", "Phase lag (deg)", "\u2212Phase/\xb0", "neg_phase_deg", "Lag (deg)"], -DEG
    ),
    **dict.fromkeys(["Phase (rad)", "arg(H) [rad]", "Unwrapped phase (radians)"], RAD),
    "Phase (mrad)": 1e3 * RAD,
}
PARTS = {
    ("Re(Z)/Ohm", "-Im(Z)/Ohm"): (G.real, -G.imag),
    ("Z' (Ohm)", "-Z'' (Ohm)"): (G.real, -G.imag),
    ("Z' (kOhm)", "Z'' (mOhm)"): (G.real / 1e3, G.imag * 1e3),
    ("Zreal", "Zimag"): (G.real, G.imag),
    ("ReS11", "ImS11"): (G.real, G.imag),
    ("Real (V/V)", "Imaginary (V/V)"): (G.real, G.imag),
    ("CH1 - Re", "CH1 - Im"): (G.real, G.imag),
}
#: Columns that are known to be no part of the response.
BYSTANDERS = [
    "SNR (dB)",
    "Coherence",
    "Phase error (deg)",
    "Temperature (\xb0C)",
    "RBW (Hz)",
    "Time (s)",
    "Index",
]
BYSTANDERS += ["Drive amplitude (V)", "Noise magnitude (dB)", "Group delay (ms)", "PSD (dB/Hz)", "THD (%)"]
#: Columns that could be taken for one.
RIVALS = [
    "Amplitude (Vpp)",
    "Level (dBm)",
    "Ref Magnitude (dB)",
    "Foo (dB)",
    "Position (deg)",
    "Rate (Hz)",
    "Gain",
]
RIVALS += ["Attenuation CH1 (dB)", "CH1 Phase (deg)", "Current (A)", "Fit magnitude (dB)"]


def written(folder, columns, separator=",", decimal=".", units_below=False):
    headings = list(columns)
    rows = [headings]
    if units_below:
        parts = [re.fullmatch(r"(.+?)(?: \(([^()]*)\))?", heading).groups("") for heading in headings]
        rows = [list(row) for row in zip(*parts, strict=True)]
    rows += [[f"{x:.12e}".replace(".", decimal) for x in row] for row in zip(*columns.values(), strict=True)]
    path = folder / "sweep.csv"
    path.write_text("".join(separator.join(row) + "\n" for row in rows), "utf-8")
    return path


def assert_is_the_response(found):
    assert found.frequencies == pytest.approx(2 * np.pi * F, rel=1e-9)
    assert found.response == pytest.approx(G, rel=1e-9)


USUAL = {"Frequency (Hz)": F}, {"Magnitude (V/V)": MAG}, {"Phase (deg)": DEG}
CLEAR = [
    *({name: values} | USUAL[1] | USUAL[2] for name, values in FREQUENCIES.items()),
    *(USUAL[0] | {name: values} | USUAL[2] for name, values in MAGNITUDES.items()),
    *(USUAL[0] | USUAL[1] | {name: values} for name, values in PHASES.items()),
    *(USUAL[0] | dict(zip(names, values, strict=True)) for names, values in PARTS.items()),
    *(
        USUAL[0] | {name: OTHER} | USUAL[1] | USUAL[2]
        for name in [*BYSTANDERS, "Amplitude (Vpp)", "Foo (dB)"]
    ),
    USUAL[0]
    | {"Channel 1 Magnitude (dB)": OTHER, "Channel 2 Magnitude (dB)": DB, "Channel 2 Phase (deg)": DEG},
    USUAL[0] | {"Trace 1: Gain: Magnitude (dB)": DB, "Trace 2: Gain: Phase (\xb0)": DEG},
    USUAL[0]
    | {"Loop A (dB)": DB, "Loop A (deg)": DEG, "Re": G.real, "Im": G.imag, "w (rad/s)": 2 * np.pi * F},
]


@pytest.mark.parametrize("columns", CLEAR, ids=",".join)
def test_clear_headings(columns, tmp_path):
    found = FrequencyResponse.load(written(tmp_path, columns))
    assert_is_the_response(found)
    # What it says that it took would name the same columns.
    names = [found.columns.get(heading.removeprefix("* ")) for heading in columns]
    assert_is_the_response(FrequencyResponse.load(tmp_path / "sweep.csv", columns=names))


@pytest.mark.parametrize(
    "headings",
    [
        "freq_mhz,Gain (dB),Phase (deg)",
        "log(f/Hz),Gain (dB),Phase (deg)",
        "Frequency (10^3 Hz),Gain (dB),Phase (deg)",
        "Frequency (rad/sample),Gain (dB),Phase (deg)",
        "Frequency (Hz),Gain,Phase (deg)",
        "Frequency (Hz),log10(mag),Phase (deg)",
        "Frequency (Hz),|H|^2,Phase (deg)",
        "Frequency (Hz),Attenuation,Phase (deg)",
        "Frequency (Hz),Foo (dB),Phase (deg)",
        "Frequency (Hz),Magnitude (D B),Phase (deg)",
        "Frequency (Hz),Gain (dB),Phase (pi rad)",
        "Frequency (Hz),S11 (dB),S21 (deg)",
        "Frequency (Hz),Amplitude (Vpp),Gain,Phase (deg)",
        "Frequency (Hz),Amplitude (Vpp),Foo,Phase (deg)",
    ],
)
def test_unclear_headings_are_listed(headings, tmp_path):
    names = headings.split(",")
    path = written(tmp_path, dict(zip(names, [F, *[OTHER] * (len(names) - 3), DB, DEG], strict=True)))
    with pytest.raises(InputError, match=r"sweep\.csv: line 1: .*columns=") as refusal:
        FrequencyResponse.load(path)
    assert all(repr(name) in str(refusal.value) for name in names)


def test_the_advice_for_two_responses_works(tmp_path):
    path = written(
        tmp_path, {"f (kHz)": F / 1e3, "A (dB)": OTHER, "A (deg)": OTHER, "B (dB)": DB, "B (deg)": DEG}
    )
    with pytest.raises(InputError, match=re.escape('or columns=("kHz", None, None, "dB", "deg")')):
        FrequencyResponse.load(path)
    found = FrequencyResponse.load(path, columns=("kHz", None, None, "dB", "deg"))
    assert_is_the_response(found)
    assert found.columns == {"f (kHz)": "kHz", "B (dB)": "dB", "B (deg)": "deg"}


def one_of(table):
    return st.sampled_from(sorted(table)).map(lambda name: {name: table[name]})


POLAR = st.tuples(one_of(MAGNITUDES), one_of(PHASES)).map(lambda pair: pair[0] | pair[1])
CARTESIAN = st.sampled_from(sorted(PARTS)).map(lambda names: dict(zip(names, PARTS[names], strict=True)))


@settings(max_examples=300)
@given(
    frequency=one_of(FREQUENCIES),
    response=POLAR | CARTESIAN,
    further=st.lists(st.sampled_from(BYSTANDERS + RIVALS), max_size=3),
    notation=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("   ", "."), (" ", ".")]),
    units_below=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_no_heading_gives_another_response(
    tmp_path_factory, frequency, response, further, notation, units_below, random
):
    columns = list((dict.fromkeys(further, OTHER) | frequency | response).items())
    random.shuffle(columns)
    path = written(tmp_path_factory.mktemp("sweep"), dict(columns), *notation, units_below)
    # The meaning may be left open by a rival column, by spaces both between and within the headings, or by a
    # name such as "Speed" whose unit is on another line. The phase of H need not go with the magnitude of
    # another signal. All else must load.
    names_h = any(name.startswith("arg(H)") for name in response)
    is_spaced = " " in notation[0]
    is_open = any(name in RIVALS for name in further) or is_spaced or units_below or names_h
    with suppress(InputError) if is_open else nullcontext():
        assert_is_the_response(FrequencyResponse.load(path))
