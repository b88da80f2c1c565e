"""Time and memory of a masked LQR design as the states double. Each size has a process of its own."""

import subprocess
import sys

import numpy as np

import stabman

from .common import header, peak_megabytes, row, timed

if __name__ == "__main__":
    if sys.argv[1:]:
        n, dt = map(int, sys.argv[1:])
        plant, before = stabman.models.random_plant(n, n // 20, dt=bool(dt), seed=0), peak_megabytes()
        mask = np.random.default_rng(1).uniform(size=(n // 20, n)) < 0.1
        design, seconds = timed(stabman.design_lqr, plant, np.eye(n), np.eye(n // 20), structure=mask)
        domain, memory = "discrete" if dt else "continuous", peak_megabytes()
        row(
            n,
            domain,
            mask.sum(),
            len(design.history) - 1,
            design.status,
            seconds,
            round(memory),
            round(memory - before),
        )
        if (n, dt) == (1000, 0):
            limit = np.quantile(abs(design.gain[mask]), 0.8)
            design, seconds = timed(
                stabman.design_lqr, plant, np.eye(n), np.eye(n // 20), structure=mask, bounds=(-limit, limit)
            )
            held = f"{(abs(design.gain) == limit).sum()} at their bounds"
            row(n, domain, held, len(design.history) - 1, design.status, seconds, round(peak_megabytes()), "")
    else:
        header("states", "time", "free entries", "iterations", "status", "seconds", "MB", "MB of the design")
        for n, dt in ((250, 0), (500, 0), (1000, 0), (1000, 1)):
            subprocess.run([sys.executable, "-m", "benchmarks.lqr_scale", str(n), str(dt)], check=True)
