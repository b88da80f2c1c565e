"""Clean tables, beside ``np.loadtxt``."""

import tempfile
from pathlib import Path

import numpy as np

import stabman

from .common import header, peak_megabytes, row, timed


def matrix(folder):
    A = np.random.default_rng(0).standard_normal((1000, 1000))
    np.savetxt(folder / "A.csv", A, delimiter=",")
    np.savetxt(folder / "B.csv", np.ones(1000))
    plant, ours = timed(stabman.load_plant, folder, repeats=3)
    assert np.array_equal(plant.A, A)
    return ours, timed(np.loadtxt, folder / "A.csv", delimiter=",", repeats=3)[1]


def response(folder):
    hertz = np.geomspace(1, 1e4, 1_000_000)
    G = 50 / (1 + 1j * hertz / 20)
    columns = np.column_stack([hertz, 20 * np.log10(abs(G)), np.degrees(np.angle(G))])
    path = folder / "sweep.csv"
    np.savetxt(path, columns, "%.10g", ",", header="Frequency (Hz),Gain (dB),Phase (deg)", comments="")
    found, ours = timed(stabman.FrequencyResponse.load, path, repeats=3)
    assert np.allclose(found.response, G)
    return ours, timed(np.loadtxt, path, delimiter=",", skiprows=1, repeats=3)[1]


if __name__ == "__main__":
    header("table", "ours (s)", "np.loadtxt (s)", "ratio", "peak MB so far")
    for name, measure in ("1000 by 1000", matrix), ("a million rows", response):
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = measure(Path(folder))
        row(name, ours, theirs, ours / theirs, peak_megabytes())
