"""Single-level gradient sampling, RMF-GS and AMF-GS on the rail's first three levels, from one start."""

import numpy as np

import stabman
from stabman.costs.hinf import exact_hinf_problem

from .common import data, header, row, timed

SECONDS = 100
#: How near to the single level's final norm, relatively.
WITHIN = 1e-4, 1e-6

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
    header("method", "final norm", "iterations", *(f"seconds to within {t:g} (speed-up)" for t in WITHIN))
    judge = exact_hinf_problem(plant, stabman.Structure.from_mask(np.ones(start.shape))).cost
    target, single = designs["single level"].cost, None
    for name, design in designs.items():
        costs = [(record.time, judge(record.point)) for record in design.history]  # all on the finest level
        times = [min((at for at, cost in costs if cost <= target * (1 + t)), default=np.inf) for t in WITHIN]
        single = single or times
        cells = (f"{own:.3g} ({theirs / own:.2g})" for own, theirs in zip(times, single, strict=True))
        row(name, f"{design.cost:.7f}", len(design.history) - 1, *cells)
    design, seconds = timed(stabman.design_hinf, plant, **shared)
    cells = (f"{seconds:.3g} ({theirs / seconds:.2g})" for theirs in single)
    row("the default, to its end", f"{design.cost:.7f}", len(design.history) - 1, *cells)

    header("states", "one gradient (ms)")
    gains = design.gain * (1 + 1e-3 * np.random.default_rng(0).standard_normal((20, *start.shape)))
    for level in (*coarse, plant):
        gradient = exact_hinf_problem(
            level, stabman.Structure.from_mask(np.ones(start.shape))
        ).euclidean_gradient
        gradient(design.gain)  # builds the level's surrogate
        row(level.n_states, timed(lambda g=gradient: [g(K) for K in gains])[1] / len(gains) * 1e3)
