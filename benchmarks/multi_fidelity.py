"""Single-level gradient sampling, RMF-GS and AMF-GS on the rail's first three levels, from one start."""

import numpy as np

import stabman

from .common import data, header, row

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
    for (
        name,
        design,
    ) in designs.items():  # coarse levels report their own costs, so each iterate is judged anew
        judged = (
            r
            for r in design.history
            if stabman.hinf_norm(stabman.close_loop(plant, r.point)) <= target * (1 + 1e-7)
        )
        times[name] = next((r.time for r in judged), np.inf)
        row(
            name,
            f"{design.cost:.6f}",
            len(design.history) - 1,
            times[name],
            times["single level"] / times[name],
        )
