"""Static H-infinity designs for lightly damped plants, whose norms have several local minima."""

import csv
import json
import sys

import numpy as np
from scipy.linalg import block_diag

import stabman

from .common import data, header, in_release, row, timed


def lightly_damped(seed):
    """A plant of three to five modes, with two inputs and two or three measurements."""
    random = np.random.default_rng(seed)
    modes, p = random.integers(3, 6), random.integers(2, 4)
    frequencies = 10 ** random.uniform(-1, 1, modes)
    A = block_diag(*[w * np.array([[0, 1], [-1, -2 * random.uniform(0.005, 0.1)]]) for w in frequencies])
    n = 2 * modes
    B1, B, Z, C = (random.normal(size=shape) for shape in [(n, 2), (n, 2), (2, n), (p, n)])
    return stabman.Plant(A, B, C, B1=B1, C1=np.vstack([Z, 0 * Z]), D12=0.1 * np.eye(4, 2, -2))


def least_known():
    """The least norm known for each problem, by its seed."""
    with data("rugged.csv").open() as file:
        return {int(line["seed"]): float(line["best"]) for line in csv.DictReader(file)}


def measure(seed):
    """For each problem, the norm over the least known, and the seconds."""
    found = []
    for problem, best in least_known().items():
        design, seconds = timed(stabman.design_hinf, lightly_damped(problem), seed=seed)
        found.append((design.cost / best, seconds))
    return found


if __name__ == "__main__":
    if sys.argv[1:2] == ["--json"]:
        print(json.dumps(measure(int(sys.argv[2]))))
        sys.exit()
    header("seed", "within 1%", "over 25% above", "worst ratio", "seconds", "over the release's seconds")
    for seed in range(3):
        ratios, seconds = np.transpose(measure(seed))
        _, theirs = np.transpose(in_release("several_minima", str(seed)))
        within, far = np.count_nonzero(ratios <= 1.01), np.count_nonzero(ratios > 1.25)
        row(seed, within, far, ratios.max(), seconds.sum(), seconds.sum() / theirs.sum())
