"""
A platoon of cars
=================

Each car sees its gap and its relative speed to the car ahead, and those of the
car behind. Disturbances travel far along such a string, so the best gains
vary from the front to the back. Saves platoon.png.
"""

import matplotlib.pyplot as plt
import scipy.sparse as sp

import stabman

CARS = 100
identity = sp.eye_array(CARS)
gaps = identity - sp.eye_array(CARS, k=-1)
C = sp.block_diag([gaps, gaps])
plant = stabman.Plant(
    A=sp.eye_array(2 * CARS, k=CARS),
    B=sp.eye_array(2 * CARS, CARS, k=-CARS),
    C=C,
)
both_sides = identity + sp.eye_array(CARS, k=1)
mask = sp.hstack([both_sides, both_sides])
design = stabman.design_lqr(plant, C.T @ C, 1, structure=mask, method="sampled")
print(design)

figure, (gains, costs) = plt.subplots(2, sharex=True, layout="constrained")
gains.plot(design.gain.diagonal(0), label="gap ahead")
gains.plot(-design.gain.diagonal(1)[:-1], "--", label="gap behind, negated")
gains.set(ylabel="gain")
gains.legend()
costs.plot(design.input_costs)
costs.set(xlabel="car", ylabel="cost of its input")
figure.savefig("platoon.png", dpi=100)
