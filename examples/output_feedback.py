"""
Output feedback from no start
=============================

An inverted pendulum on a cart with three sensors for four states, from no
start. Saves poles.png."""

import numpy as np

import stabman
from stabman import plot

# The state is the cart's position and speed, and the pendulum's angle and its
# rate.
A = [[0, 1, 0, 0], [0, -0.2, -1, 0], [0, 0, 0, 1], [0, 0.2, 11, 0]]
plant = stabman.Plant(
    A, B=[0, 1, 0, -1], C=[[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.2]]
)

design = stabman.design_lqr(plant, np.eye(4), 1)
print(design, design.gain.round(3), sep="\n")
plot.poles(design).figure.savefig("poles.png", dpi=100)
