"""Eight starts that take seconds each, on one worker and on two."""

import numpy as np

import stabman

from .common import header, row, timed

if __name__ == "__main__":
    plant = stabman.models.random_plant(150, 8, 12, radius=1.0, seed=0)

    def design(n_jobs):
        optimizer = stabman.QRNPO(tolerance=1e-7)
        return stabman.design_lqr(plant, np.eye(150), np.eye(8), optimizer=optimizer, starts=8, n_jobs=n_jobs)

    header("n_jobs", "seconds", "speed-up", "same gain")
    serial, alone = timed(design, 1)
    row(1, alone, 1, True)
    shared, seconds = timed(design, 2)
    row(2, seconds, alone / seconds, np.array_equal(shared.gain, serial.gain))
