"""`log` between the Riccati gains for R = I and R = 0.01 I, beside the first release."""

import json
import sys

import numpy as np
import scipy.linalg

import stabman

from .common import header, in_release, row, timed, within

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
    ours = np.array([distance(seed) for seed in range(PLANTS)])
    if "--json" in sys.argv:
        sys.exit(print(json.dumps(ours.tolist())))
    theirs = np.array(in_release("geodesics"))
    both = np.isfinite(ours[:, 0] + theirs[:, 0])
    header("version", f"succeed within {PATIENCE} s", "seconds where both do", "slowest")
    for name, found in (("now", ours), ("first release", theirs)):
        row(
            name,
            int(np.isfinite(found[:, 0]).sum()),
            float(found[both, 1].sum()),
            float(np.nanmax(found[:, 1])),
        )
    ratios = theirs[both, 1] / ours[both, 1]
    print(
        f"\nspeed-up {theirs[both, 1].sum() / ours[both, 1].sum():.1f} in total, "
        f"{np.exp(np.log(ratios).mean()):.1f} in the geometric mean"
    )
    print(f"the distances agree to {abs(ours[both, 0] / theirs[both, 0] - 1).max():.1e}")
