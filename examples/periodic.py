"""
A periodic gain where no constant one works
===========================================

Only the position of a mass is measured, so no constant gain can damp it. Two
gains that take turns can. They fall into two pieces, which differ only in
which gain comes first. Saves periodic.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import stabman
from stabman import plot

mass = stabman.Plant([[1, 1], [0, 1]], B=[0, 1], C=[1, 0], dt=True)
try:
    stabman.stabilize(mass)
except stabman.StabilizationError as error:
    print(error)

alternating = stabman.PeriodicPlant([mass] * 2)
design = stabman.design_lqr(alternating, Q=1, R=1)
print(design)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4.5), layout="constrained"
)
left.plot(*design.gain.ravel(), "o", label="best gains")
gains = stabman.StabilizingGains(alternating)
plot.stabilizing_set(gains, (-2, 4), (-2, 4), resolution=150, ax=left)

states = [np.array([1.0, 0.0])]
for step in range(16):
    K = design.gain[step % 2]
    states.append((mass.A - mass.B @ K @ mass.C) @ states[-1])
right.plot(states, marker=".", label=["position", "velocity"])
right.set_xlabel("step")
right.legend()
figure.savefig("periodic.png", dpi=100)
