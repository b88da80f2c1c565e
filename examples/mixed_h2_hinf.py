"""
Mixed H2 and H-infinity design
==============================

The H2 norm is minimized while the H-infinity norm stays below a limit. The
limit moves from the H2 design's own peak to nearly the lowest that a gain
can reach, which traces the trade-off between the two.
"""

import numpy as np

import stabman

plant = stabman.models.mass_spring(3).with_lq_channels(1, 1)
mask = stabman.models.mass_spring_mask(3)
peak = stabman.hinf_problem(stabman.StabilizingGains(plant, mask))

highest = peak.cost(stabman.design_h2(plant, structure=mask).gain)
lowest = stabman.design_hinf(plant, structure=mask).cost
for limit in np.linspace(highest, lowest, 5, endpoint=False):
    design = stabman.design_h2(
        plant, structure=mask, constraints=[(peak, limit)]
    )
    print(f"H-infinity {peak.cost(design.gain):.4f}, H2 {design.cost:.4f}")
