"""A design problem without the boundary modes that neither its gains nor its cost touch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...checks import Array
from ...geometry.design_problem import DesignProblem
from ...geometry.realizations import generic_gain
from ...geometry.structure import Structure, space_of
from ...systems.forms import plant_of, realization_of
from ...systems.hidden_modes import Restriction, restriction


def without_hidden_modes(
    design_problem: DesignProblem, seen: Sequence[Array], excited: Sequence[Array]
) -> tuple[DesignProblem, list[Restriction | None]]:
    """The design problem without those modes, and how each plant's states change.

    For each plant the cost looks at the rows of `seen`, and moves the state along the columns of `excited`.
    """
    plants = []
    restrictions = []
    modes = list[complex]()
    for plant, rows, columns in zip(design_problem.given, seen, excited, strict=True):
        blocks = realization_of(plant)
        in_use = partial(_in_use, design_problem.structure, *blocks.D.T.shape)
        found = restriction(blocks, in_use, rows, columns, modes)
        if found is not None:
            left, right = found
            blocks = replace(
                blocks,
                A=left @ blocks.A @ right,
                B=left @ blocks.B,
                B1=left @ blocks.B1,
                C=blocks.C @ right,
                C1=blocks.C1 @ right,
            )
        plants.append(plant if found is None else plant_of(blocks, plant.dt))
        restrictions.append(found)
    if modes:
        design_problem = replace(design_problem, given=tuple(plants), set_aside=tuple(modes))
    return design_problem, restrictions


def without_hidden_channel_modes(design_problem: DesignProblem) -> DesignProblem:
    """`without_hidden_modes` for a norm from w to z."""
    blocks = [realization_of(plant) for plant in design_problem.given]
    return without_hidden_modes(design_problem, [P.C1 for P in blocks], [P.B1 for P in blocks])[0]


def _in_use(structure: Structure, m: int, p: int) -> tuple[Array, Array]:
    """Rows that span the combinations of measurements that the gains use, and of inputs that they drive."""
    if space_of(structure).block is None and not structure.offset.any():
        free = generic_gain(structure) != 0
        return np.eye(p)[free[:, :p].any(axis=0)], np.eye(m)[free[:m].any(axis=1)]
    gains = [generic_gain(structure, seed) for seed in range(min(structure.dimension, max(m, p)) + 1)]
    return np.vstack([K[:, :p] for K in gains]), np.vstack([K[:m].T for K in gains])
