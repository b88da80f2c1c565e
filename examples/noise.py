"""
Noise shrinks the stabilizing set
=================================

An actuator's strength varies at random from step to step. The harder a gain
pushes, the more noise it brings in, so the set of mean-square stabilizing
gains shrinks. At last it loses the plain LQR gain. Saves noise.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import plot

plant = stabman.Plant([[1.1, 0.3], [0, 0.9]], [0, 1], dt=True)
plain = stabman.design_lqr(plant, Q=1, R=1)

figure, panels = plt.subplots(1, 3, figsize=(11, 4.4), layout="constrained")
for variance, ax in zip((0, 0.4, 1.5), panels, strict=True):
    noisy = plant.with_noise([(None, np.sqrt(variance) * plant.B)])
    design = stabman.design_lqr(noisy, Q=1, R=1)
    gains = stabman.StabilizingGains(noisy)
    print(
        f"variance {variance}: cost {design.cost:.6f}; "
        f"the plain gain is admissible: {gains.contains(plain.gain)}"
    )
    ax.plot(*plain.gain.ravel(), "x", markersize=9, label="plain LQR gain")
    ax.plot(*design.gain.ravel(), "o", label="best gain")
    plot.stabilizing_set(
        stabman.lqr_problem(gains, Q=1, R=1),
        xlim=(-0.3, 4),
        ylim=(-0.1, 2.6),
        resolution=50,
        ax=ax,
    )
    ax.set_title(f"variance {variance}")
figure.savefig("noise.png", dpi=100)
