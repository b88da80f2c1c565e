"""A design problem without the boundary modes that neither its gains nor its cost touch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..checks import MAX_ENTRIES, Array
from ..systems.forms import plant_of, realization_of
from ..systems.hidden_modes import restriction, to_be_ignored
from .design_problem import DesignProblem
from .realizations import generic_gain
from .structure import Structure, space_of, with_equations, with_zeros

#: An entry of a computed eigenvector is zero below this fraction of the largest.
ROUNDING = 1e-12


def without_hidden_modes(
    design_problem: DesignProblem, seen: Sequence[Array], excited: Sequence[Array]
) -> DesignProblem:
    """The design problem without the modes that a cost may set aside.

    For each plant the cost looks at the rows of `seen`, and moves the state along the columns of `excited`.
    The structure is narrowed to the gains that ignore a fixed mode, if only they have a finite cost.
    """
    reduced = _restricted(design_problem, seen, excited)
    structure: Structure | None = design_problem.structure
    for k, plant in enumerate(reduced.given):
        rows, columns = seen[k], excited[k]
        if (change := reduced.restriction(k)) is not None:
            rows, columns = rows @ change.right, change.left @ columns
        blocks = realization_of(plant)
        in_use = partial(_in_use, design_problem.structure, *blocks.D.T.shape)
        if structure is not None:
            structure = _ignoring(structure, *to_be_ignored(blocks, in_use, rows, columns))
    if structure is None or structure.dimension == design_problem.structure.dimension:
        return reduced
    narrowed = _restricted(design_problem.with_structure(structure), seen, excited)
    return (
        replace(narrowed, whole=design_problem)
        if len(narrowed.set_aside) > len(reduced.set_aside)
        else reduced
    )


def without_fixed_modes(design_problem: DesignProblem) -> DesignProblem:
    """The design problem without the boundary modes that its gains do not reach or do not see."""
    sizes = [len(realization_of(plant).A) for plant in design_problem.given]
    return _restricted(design_problem, [np.zeros((0, n)) for n in sizes], [np.zeros((n, 0)) for n in sizes])


def _restricted(
    design_problem: DesignProblem, seen: Sequence[Array], excited: Sequence[Array]
) -> DesignProblem:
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
    if not modes:
        return design_problem
    return replace(
        design_problem,
        given=tuple(plants),
        set_aside=tuple(modes),
        whole=design_problem,
        restrictions=tuple(restrictions),
    )


def _ignoring(structure: Structure, measured: Array, driven: Array) -> Structure | None:
    """The gains with ``K measured = 0`` and ``driven' K = 0``. A controller's own states take no part."""
    narrowed: Structure | None = structure
    for axis, vectors in ((1, measured), (0, driven)):
        if narrowed is None or not vectors.any():
            continue
        vectors = np.pad(vectors, ((0, structure.shape[axis] - len(vectors)), (0, 0)))
        touched = abs(vectors).max(axis=1) > ROUNDING * abs(vectors).max()
        others = structure.shape[1 - axis]
        if touched.sum() == np.linalg.matrix_rank(vectors):
            narrowed = with_zeros(narrowed, np.moveaxis(np.tile(touched, (others, 1)), 1, axis))
        elif structure.offset.size**2 <= MAX_ENTRIES:
            coefficients = np.einsum("ai,jb->abij", np.eye(others), vectors * touched[:, None])
            coefficients = np.moveaxis(coefficients.reshape(-1, others, len(vectors)), 2, 1 + axis)
            narrowed = with_equations(narrowed, coefficients, np.zeros(len(coefficients)))
    return narrowed


def without_hidden_channel_modes(design_problem: DesignProblem) -> DesignProblem:
    """`without_hidden_modes` for a norm from w to z."""
    blocks = [realization_of(plant) for plant in design_problem.given]
    return without_hidden_modes(design_problem, [P.C1 for P in blocks], [P.B1 for P in blocks])


def _in_use(structure: Structure, m: int, p: int) -> tuple[Array, Array]:
    """Rows that span the combinations of measurements that the gains use, and of inputs that they drive."""
    if space_of(structure).block is None and not structure.offset.any():
        free = generic_gain(structure) != 0
        return np.eye(p)[free[:, :p].any(axis=0)], np.eye(m)[free[:m].any(axis=1)]
    gains = [generic_gain(structure, seed) for seed in range(min(structure.dimension, max(m, p)) + 1)]
    return np.vstack([K[:, :p] for K in gains]), np.vstack([K[:m].T for K in gains])
