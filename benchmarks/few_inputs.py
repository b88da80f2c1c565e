"""LQR on the steel rail, beside pyMOR's RADI."""

import importlib.util
import sys
import warnings

import numpy as np

import stabman

from .common import data, header, row, timed

#: From pyMOR 2026.1: the cost, and the Frobenius norm of the gain.
RAILS = {
    "rail_371": (2363.72485, 0.0536275440),
    "rail_1357": (860.390964, 0.0346138892),
    "rail_20209_rebuilt": (88.2013813, 0.0119740667),
}


def rail(name):
    """The plant under state feedback, and the outputs that are weighted."""
    plant = stabman.load_plant(data(f"rail/{name}.mat"))
    return stabman.Plant(plant.A, plant.B, E=plant.E), plant.C


def by_pymor(plant, C):
    """The cost. Its factor Z gives ``P = E' Z Z' E``."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel

    set_log_levels({"pymor": "ERROR"})
    with warnings.catch_warnings(action="ignore"):
        Z = LTIModel.from_matrices(plant.A, plant.B, C, E=plant.E).gramian("lqg_o_lr").to_numpy()
    return np.linalg.norm(plant.E.T @ Z) ** 2


if __name__ == "__main__":
    if importlib.util.find_spec("pymor") is None:
        print("skipped: pip install pymor")
        sys.exit(0)
    header("plant", "cost's error", "gain's error", "ours (s)", "pyMOR (s)", "ratio")
    for name, (cost, size) in RAILS.items():
        plant, C = rail(name)
        design, ours = timed(stabman.design_lqr, plant, stabman.LowRank(C), 1, repeats=2)
        theirs_cost, theirs = timed(by_pymor, plant, C, repeats=2)
        assert np.isclose(theirs_cost, cost, rtol=1e-6)
        row(name, design.cost / cost - 1, np.linalg.norm(design.gain) / size - 1, ours, theirs, ours / theirs)
