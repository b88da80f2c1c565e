"""
A hierarchy of heat models
==========================

An unstable heat equation on three grids: the default design, and the two
multi-fidelity methods.

Formulations (14) and (15) are those of Werner, Overton and Peherstorfer.
"""

import time

import numpy as np

import stabman


def formulation_15(plant):
    """The disturbance enters as the control does and is seen directly; the
    control is added to the output."""
    (p, m), B, C = plant.D.shape, plant.B, plant.C
    return stabman.Plant(
        plant.A, B, C, E=plant.E, B1=B, C1=C, D12=np.eye(p, m), D21=np.eye(p, m)
    )


grids = [stabman.models.heat(points, reaction=22) for points in (3, 5, 30)]
for name, formulate in (
    ("(14)", stabman.Plant.with_lqg_channels),
    ("(15)", formulation_15),
):
    *coarse, plant = map(formulate, grids)
    methods = {
        "default, no hierarchy": {"starts": 2},
        "RMF-GS": {
            "coarse": coarse,
            "optimizer": stabman.RestartedMultiFidelity(
                level_iterations=[20, 5, 2]
            ),
        },
        "AMF-GS": {
            "coarse": coarse,
            "optimizer": stabman.ApproximateMultiFidelity(
                level_iterations=[10, 3, 1]
            ),
        },
    }
    for method, keywords in methods.items():
        began = time.perf_counter()
        design = stabman.design_hinf(
            plant, order=1, strictly_proper=True, **keywords
        )
        print(
            f"{name} {method:<22} norm {design.cost:.5f} in "
            f"{time.perf_counter() - began:.1f} s"
        )
