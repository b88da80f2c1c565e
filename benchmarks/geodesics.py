"""`log` between the Riccati gains for R = I and R = 0.01 I."""

import numpy as np
import scipy.linalg

import stabman

from .common import header, row, timed, within

PLANTS, PATIENCE = 100, 10


def distance(seed):
    """The distance and the seconds, on a random plant of 2 to 20 states; NaN where `log` fails."""
    random = np.random.default_rng(seed)
    n, dt = int(random.integers(2, 21)), bool(seed % 2)
    plant = stabman.models.random_plant(
        n, int(random.integers(1, min(n, 4) + 1)), dt=dt, radius=1.1, seed=random
    )
    A, B, gains = plant.A, plant.B, []
    for R in (np.eye(plant.n_controls), 0.01 * np.eye(plant.n_controls)):
        P = (scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are)(A, B, np.eye(n), R)
        gains.append(np.linalg.solve(R + dt * B.T @ P @ B, B.T @ P @ A if dt else B.T @ P))
    try:
        with within(PATIENCE):
            return timed(stabman.StabilizingGains(plant).dist, *gains)
    except (stabman.StabmanError, TimeoutError):
        return np.nan, np.nan


if __name__ == "__main__":
    distance(0)  # the imports
    distances, seconds = np.transpose([distance(seed) for seed in range(PLANTS)])
    header("plants", f"succeed within {PATIENCE} s", "median seconds", "most seconds")
    row(PLANTS, np.count_nonzero(np.isfinite(distances)), np.nanmedian(seconds), np.nanmax(seconds))
