"""Eight starts that take seconds each, on one worker and on two. The workers' start-up is counted."""

from functools import partial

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


if __name__ == "__main__":
    header("design", "n_jobs=1 (s)", "n_jobs=2 (s)", "speed-up", "same gain")
    for name, design in {
        "LQR, 300 states": lqr(300),
        "LQR by QRNPO, 150 states": lqr(150, optimizer=stabman.QRNPO(tolerance=1e-7)),
        "H-infinity by BFGS, 60 states": hinf(60, optimizer=stabman.BFGS(max_iterations=200)),
        "H-infinity, 60 states": hinf(60),
    }.items():
        (serial, alone), (shared, seconds) = (timed(design, starts=8, n_jobs=n_jobs) for n_jobs in (1, 2))
        row(name, alone, seconds, alone / seconds, np.array_equal(shared.gain, serial.gain))
        get_reusable_executor().shutdown()
