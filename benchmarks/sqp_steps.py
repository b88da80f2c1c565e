"""The time of one `SQP` step on the H-infinity norm of a small plant, beside the last release."""

import json
import sys

import numpy as np

import stabman

from .common import header, in_release, row, timed

STATES = (4, 8, 12)


def measure():
    """For each size, the microseconds of a step: the mean over ten plants, each at its quickest."""
    found = []
    for n in STATES:
        seconds = steps = 0
        for seed in range(10):
            plant = stabman.models.random_plant(n, 2, 3, seed=seed).with_lqg_channels()
            problem = stabman.hinf_problem(stabman.StabilizingGains(plant))
            run = stabman.SQP(max_iterations=25).run
            result, quickest = timed(run, problem, initial_point=np.zeros((2, 3)), repeats=5)
            seconds += quickest
            steps += result.iterations
        found.append(1e6 * seconds / steps)
    return found


if __name__ == "__main__":
    if sys.argv[1:] == ["--json"]:
        print(json.dumps(measure()))
        sys.exit()
    ours, theirs = np.min([(measure(), in_release("sqp_steps")) for _ in range(3)], axis=0)
    header("states", "microseconds a step", "the release's", "ratio")
    for cells in zip(STATES, ours, theirs, theirs / ours, strict=True):
        row(*cells)
