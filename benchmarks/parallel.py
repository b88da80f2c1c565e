"""Eight starts that take seconds each, on one worker and on two, with their start-up: the better of 2."""

from functools import partial
from types import SimpleNamespace

import joblib
import numpy as np
from joblib.externals.loky import get_reusable_executor

import stabman
from stabman import models

from .common import header, row, timed


def lqr(n, **keywords):
    plant = models.random_plant(n, 8, 12, radius=1.0, seed=0)
    return partial(stabman.design_lqr, plant, np.eye(n), np.eye(8), **keywords)


def hinf(n, **keywords):
    plant = models.random_plant(n, 3, 3, radius=1.0, seed=0).with_lqg_channels()
    return partial(stabman.design_hinf, plant, order=1, **keywords)


def eigenvalues(starts, n_jobs):
    """Equal tasks with nothing in common: the most that this machine gains from its second core."""
    X = np.random.default_rng(0).standard_normal((8, 500, 500))
    tasks = (joblib.delayed(np.linalg.eig)(X) for _ in range(starts))
    return SimpleNamespace(gain=joblib.Parallel(n_jobs, max_nbytes=None)(tasks)[-1][0])


def with_new_workers(design, n_jobs):
    result = timed(design, starts=8, n_jobs=n_jobs)
    get_reusable_executor().shutdown()
    return result


if __name__ == "__main__":
    header("design", "n_jobs=1 (s)", "n_jobs=2 (s)", "speed-up", "same gain")
    for name, design in {
        "LQR, 400 states": lqr(400),
        "H-infinity, 60 states": hinf(60),
        "NumPy alone": eigenvalues,
    }.items():
        runs = [with_new_workers(design, n_jobs) for n_jobs in (1, 2) * 2]
        alone, shared = (min(seconds for _, seconds in runs[first::2]) for first in (0, 1))
        row(
            name, alone, shared, alone / shared, all(np.array_equal(d.gain, runs[0][0].gain) for d, _ in runs)
        )
