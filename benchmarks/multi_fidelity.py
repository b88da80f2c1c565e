"""Single-level gradient sampling, RMF-GS and AMF-GS on the rail's first three levels, from one start."""

import numpy as np

import stabman
from stabman.costs.hinf import exact_hinf_problem

from .common import data, header, row, timed

SECONDS = 100

if __name__ == "__main__":
    *coarse, plant = (
        stabman.load_plant(data(f"rail/rail_{n}.mat")).with_lqg_channels() for n in (109, 371, 1357)
    )
    start = 1e-2 * np.random.default_rng(0).standard_normal((9, 8))
    start[:7, :6], start[7:, 6:] = 0, -np.eye(2)
    shared = {"order": 2, "strictly_proper": True, "initial": start, "max_time": SECONDS}
    designs = {
        "single level": stabman.design_hinf(plant, optimizer=stabman.RestartedMultiFidelity(), **shared),
        "RMF-GS": stabman.design_hinf(
            plant,
            coarse=coarse,
            optimizer=stabman.RestartedMultiFidelity(level_iterations=[40, 10, 1000]),
            **shared,
        ),
        "AMF-GS": stabman.design_hinf(
            plant,
            coarse=coarse,
            optimizer=stabman.ApproximateMultiFidelity(level_iterations=[40, 10, 1000]),
            **shared,
        ),
    }
    header("method", "final norm", "iterations", "seconds to the single level's final norm", "speed-up")
    target, times = designs["single level"].cost, {}
    judge = exact_hinf_problem(plant, stabman.Structure.from_mask(np.ones(start.shape))).cost
    for name, design in designs.items():  # coarse levels report their own costs
        times[name] = next((r.time for r in design.history if judge(r.point) <= target * (1 + 1e-7)), np.inf)
        row(
            name,
            f"{design.cost:.6f}",
            len(design.history) - 1,
            times[name],
            times["single level"] / times[name],
        )
    design, seconds = timed(stabman.design_hinf, plant, **shared)
    row(
        "the default, to its end",
        f"{design.cost:.6f}",
        len(design.history) - 1,
        seconds,
        times["single level"] / seconds,
    )
