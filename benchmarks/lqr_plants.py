"""Output-feedback LQR from no start on COMPleib, and the 14-generator power grid."""

import numpy as np
import scipy.io

import stabman

from .common import compleib, data, header, references, row, timed

if __name__ == "__main__":
    header("plant", "cost over best known", "seconds", "status")
    ratios, times = [], []
    for name, best in references("best_lqr").items():
        plant = compleib(name)
        design, seconds = timed(stabman.design_lqr, plant, np.eye(plant.n_states), np.eye(plant.n_controls))
        ratios.append(design.cost / best)
        times.append(seconds)
        if abs(ratios[-1] - 1) > 1e-3 or not design.converged or seconds > 1:
            row(name, ratios[-1], seconds, design.status)
    print(
        f"\n{len(ratios)} stabilized, "
        f"{sum(r <= 1.001 for r in ratios)} within 0.1% of the best known or below it"
    )
    print(f"slowest {max(times):.2f} s, all together {sum(times):.1f} s")

    grid = scipy.io.loadmat(data("network/power_14gen_171.mat"))
    plant = stabman.Plant(grid["A"], grid["B2"])
    header("power grid mask", "cost", "lower bound", "iterations", "seconds", "status")
    for mask in ("pattern_generator", "pattern_area"):
        design, seconds = timed(stabman.design_lqr, plant, np.eye(171), grid["R"], structure=grid[mask])
        row(mask, design.cost, design.lower_bound, len(design.history) - 1, seconds, design.status)
