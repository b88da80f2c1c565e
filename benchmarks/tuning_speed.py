"""Three slow tunings, beside the last release."""

import json
import sys

import control
import numpy as np

import stabman

from .common import header, in_release, row, timed
from .uncertainty import distillation


def shell_column():
    """A full PI for the Shell heavy oil fractionator."""
    gains = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]]
    lags = [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
    delays = [[27, 28, 27], [18, 14, 15], [20, 22, 0]]
    plant = control.tf(
        [[[gain] for gain in row] for row in gains], [[[lag, 1] for lag in row] for row in lags]
    )
    return stabman.tune_pid(stabman.delayed(plant, delays), "PI")


def measured_points():
    """A PID on 10,000 samples of a lag with a delay."""
    s = 1j * np.geomspace(0.01, 30, 10_000)
    return stabman.tune_pid(stabman.FrequencyResponse(np.exp(-s) / (4 * s + 1), s.imag))


def distillation_column():
    """A full PID, with uncertain dynamics on both inputs."""
    return stabman.tune(*distillation(stabman.blocks.PID(shape=(2, 2))))


def measure():
    repeats = {shell_column: 1, measured_points: 3, distillation_column: 1}
    runs = {design.__name__: timed(design, repeats=count) for design, count in repeats.items()}
    return {name: (result.soft, seconds) for name, (result, seconds) in runs.items()}


if __name__ == "__main__" and "--json" in sys.argv:
    print(json.dumps(measure()))
elif __name__ == "__main__":
    before = in_release("tuning_speed")
    header("problem", "value", "seconds", "the release's value", "its seconds", "ratio")
    for name, (value, seconds) in measure().items():
        row(name, value, seconds, *before[name], before[name][1] / seconds)
