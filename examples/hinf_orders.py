"""
What each controller state buys
===============================

Static and second-order H-infinity control of two masses on a spring. Saves
hinf_orders.png."""

import matplotlib.pyplot as plt

import stabman
from stabman import plot

# The force acts on the first mass, and only the second one's position is
# measured.
A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.2, 0.1], [1, -1, 0.1, -0.1]]
plant = stabman.Plant(A, B=[0, 0, 1, 0], C=[0, 1, 0, 0]).with_lqg_channels()

figure, axes = plt.subplots(
    1, 2, figsize=(9, 3.5), sharey=True, layout="constrained"
)
for ax, order in zip(axes, (0, 2), strict=True):
    design = stabman.design_hinf(plant, order=order, starts=3)
    print(design)
    plot.singular_values(design, ax=ax).set(
        title=f"order {order}: norm {design.cost:.3f}", ylim=(1e-2, 1e2)
    )
figure.savefig("hinf_orders.png", dpi=100)
