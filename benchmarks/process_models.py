"""`tune_pid` on seeded process models, judged by a sweep and a simulation with the exact delay."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.signal

import stabman

from .common import header, row, timed

MODELS = 100
#: The simulation's steps in a delay are at least so many, and all its steps at most so many.
STEPS_PER_DELAY = 20
MAX_STEPS = 1 << 21


class Process(NamedTuple):
    """``numerator / denominator * exp(-delay s)``, with a gain from r to u that suits it."""

    numerator: np.ndarray
    denominator: np.ndarray
    delay: float
    noise_limit: float

    @property
    def plant(self):
        system = stabman.StateSpace(*scipy.signal.tf2ss(self.numerator, self.denominator))
        return stabman.delayed(system, self.delay)

    def response(self, s):
        return np.polyval(self.numerator, s) / np.polyval(self.denominator, s) * np.exp(-self.delay * s)


def process(seed):
    """One to three lags, perhaps an integrator or a zero on the right, in any units."""
    random = np.random.default_rng(seed)
    lag = 10 ** random.uniform(-3, 3)
    gain = 10 ** random.uniform(-3, 3) * random.choice([1, 1, 1, -1])
    delay = lag * 10 ** random.uniform(-2, 1)
    denominator = np.array([lag, 1])
    for _ in range(random.integers(3)):
        denominator = np.polymul(denominator, [lag * random.uniform(0.05, 1), 1])
    numerator = np.array([gain])
    if seed % 4 == 1:
        denominator = np.polymul(denominator, [lag, 0])
    if seed % 4 == 2 and len(denominator) > 2:
        numerator = gain * np.array([-lag * random.uniform(0.1, 2), 1])
    return Process(numerator, denominator, delay, random.uniform(1.5, 10) / abs(gain))


def controller(design, s):
    return design.kp + design.ki / s + design.kd * s / (design.Tf * s + 1)


def peaks(model, design):
    """Those of S, of T and of the gain from r to u."""
    s = 1j * np.geomspace(1e-5, 1e4, 200_000) / model.delay
    C = controller(design, s)
    S = 1 / (1 + model.response(s) * C)
    return abs(S).max(), abs(1 - S).max(), abs(C * S).max()


def absolute_error(model, design):
    """After a load step, by Tustin's rule on steps that divide the delay. It is inf if the loop diverges."""
    s = 1j * np.geomspace(1e-5, 1e2, 2000) / model.delay
    crossover = abs(s[abs(model.response(s) * controller(design, s)) > 1]).max()
    slowest = max(1 / crossover, abs(design.kp / design.ki), design.Tf, *abs(1 / np.roots(_lags(model))))
    lag_steps = max(STEPS_PER_DELAY, int(100 * crossover * model.delay))
    step = model.delay / lag_steps
    count = min(int(40 * slowest / step), MAX_STEPS)

    # The delay lets the loop be run one delay at a time.
    plant = _sections(model.numerator, model.denominator, step)
    parts = [_sections([design.ki], [1, 0], step)]
    if design.kd:
        parts.append(_sections([design.kd, 0], [design.Tf, 1], step))
    u = np.ones(lag_steps)
    error = 0.0
    for _ in range(count // lag_steps):
        y = plant(u)
        u = 1 - design.kp * y - sum(part(y) for part in parts)
        error += step * abs(y).sum()
    return error if abs(u).max() < 1e-3 else np.inf


def _lags(model):
    return np.trim_zeros(model.denominator, "b")


def _sections(numerator, denominator, step):
    """A discrete filter that keeps its state from call to call."""
    numerator = np.trim_zeros(np.asarray(numerator, float), "f")
    roots = np.roots(numerator), np.roots(denominator), numerator[0] / denominator[0]
    sections = scipy.signal.zpk2sos(*scipy.signal.bilinear_zpk(*roots, 1 / step))
    state = np.zeros((len(sections), 2))

    def run(signal):
        output, state[:] = scipy.signal.sosfilt(sections, signal, zi=state)
        return output

    return run


def faults(seed, limits_noise):
    """What is wrong with the PI and the PID of one model, the ratio of their errors, and the PID's time."""
    model = process(seed)
    limit = model.noise_limit if limits_noise else None
    with warnings.catch_warnings(action="error"):
        pi = stabman.tune_pid(model.plant, "PI", max_noise_gain=limit)
        pid, seconds = timed(stabman.tune_pid, model.plant, max_noise_gain=limit)
    found = []
    errors = []
    for name, design in ("PI", pi), ("PID", pid):
        if (np.array(peaks(model, design)) > 1.001 * np.array([1.4, 1.4, limit or np.inf])).any():
            found.append(f"the {name} breaks a limit")
        errors.append(absolute_error(model, design))
        claimed = errors[-1] if "absolute" in str(design.goals[0]) else 1 / abs(design.ki)
        if not abs(claimed - design.soft) < 0.01 * design.soft or errors[-1] == np.inf:
            found.append(f"the {name} claims {design.soft:.5g}, and has {claimed:.5g}")
    if errors[1] > 1.01 * errors[0]:
        found.append("the PID is worse than the PI")
    return found, errors[1] / errors[0], seconds


if __name__ == "__main__":
    header("noise limit", "models with a fault", "PID's error over PI's: median", "worst", "PID: median (s)")
    for limits_noise in (False, True):
        runs = [faults(seed, limits_noise) for seed in range(MODELS)]
        for seed, (found, _, _) in enumerate(runs):
            for fault in found:
                print(f"model {seed}: {fault}", file=sys.stderr)
        found, ratios, seconds = zip(*runs, strict=True)
        name = "yes" if limits_noise else "no"
        row(name, sum(map(bool, found)), np.median(ratios), max(ratios), np.median(seconds))
