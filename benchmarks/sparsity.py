"""`sparsity_path` on the 50-mass chain, and by generator on the 171-state power grid."""

import numpy as np
import scipy.io

import stabman

from .common import data, header, row, timed


def show(name, *arguments, **keywords):
    path, seconds = timed(stabman.sparsity_path, *arguments, **keywords)
    header(f"{name}: nonzeros", "cost", "status")
    for design in path:
        row(np.count_nonzero(design.gain), f"{design.cost:.7g}", design.status)
    print(f"\n{len(path)} designs in {seconds:.0f} s")


if __name__ == "__main__":
    chain = stabman.models.mass_spring(50)
    show("chain", chain, np.eye(100), 10 * np.eye(50), covariance=chain.B @ chain.B.T)
    grid = scipy.io.loadmat(data("network/power_14gen_171.mat"))
    blocks = [1] * 14, grid["states_per_generator"]
    show("power grid", stabman.Plant(grid["A"], grid["B2"]), np.eye(171), grid["R"], blocks=blocks)
