"""Modes on the stability boundary that no gain moves and the cost does not see.

The mean of a consensus problem is one, and so is a cart's position if it is neither measured nor weighted.
No controller makes such a loop stable, and none needs to: the design is for the plant without them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...checks import Array, is_definite
from ...geometry.design_problem import DesignProblem
from ...geometry.realizations import generic_gain
from ...geometry.structure import Structure, space_of
from ...linalg.dense import add_to_diagonal, norm
from ...linalg.domain import Domain
from ...linalg.spectrum import eigenvalues_of
from ...systems.forms import plant_of, realization_of
from ...systems.matrices import is_large
from ...systems.realization import Realization, state_scale

#: A mode is hidden if a change of this share in the balanced matrices would hide it exactly.
HIDDEN = 1e-14


class Restriction(NamedTuple):
    """The states that remain are ``left x``, and `right` maps them back."""

    left: Array
    right: Array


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
        found = _restriction(blocks, design_problem.structure, rows, columns, modes)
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
    return replace(
        design_problem, given=tuple(plants), set_aside=tuple(modes)
    ) if modes else design_problem, restrictions


def without_hidden_channel_modes(design_problem: DesignProblem) -> DesignProblem:
    """`without_hidden_modes` for a norm from w to z. A large sparse plant stays as it is."""
    if any(is_large(plant.A) for plant in design_problem.given):
        return design_problem
    blocks = [realization_of(plant) for plant in design_problem.given]
    return without_hidden_modes(design_problem, [P.C1 for P in blocks], [P.B1 for P in blocks])[0]


def _restriction(
    plant: Realization, structure: Structure, seen: Array, excited: Array, modes: list[complex]
) -> Restriction | None:
    scale = state_scale(plant.A, plant.B, plant.C)
    p, m = plant.D.shape
    A = plant.A * scale / scale[:, None]
    domain = plant.domain
    if _all_in_play(A, seen * scale) and _all_in_play(A.T, excited.T / scale):
        return None
    candidates = _boundary_points(A, domain)
    if not len(candidates):
        return None
    used, driven = _in_use(structure, m, p)
    rows = _unit_rows(np.vstack([used @ plant.C, seen]) * scale)
    columns = _unit_rows(np.vstack([driven @ plant.B.T, excited.T]) / scale)
    basis = np.eye(len(A))
    for dynamics, side in ((A, rows), (A.T, columns)):
        for point in _suspects(dynamics, side, candidates):
            while True:  # a chain of integrators goes one link at a time
                pencil = add_to_diagonal(basis.T @ dynamics @ basis + 0j, -point) / (norm(A) or 1.0)
                _, values, Vh = np.linalg.svd(np.vstack([pencil, side @ basis]), full_matrices=False)
                hidden = np.c_[Vh[-1].real, Vh[-1].imag]
                if values[-1] > HIDDEN * len(A) or len(hidden) <= (count := 2 if point.imag else 1):
                    break
                basis = basis @ np.linalg.svd(hidden)[0][:, count:]
                modes.append(point)
    if basis.shape[1] == len(A):
        return None
    return Restriction(basis.T / scale, scale[:, None] * basis)


def _boundary_points(A: Array, domain: Domain) -> list[complex]:
    """Where A may have a mode on the boundary. Rounding scatters a repeated one, so the test is generous."""
    poles = eigenvalues_of(A)
    origin = complex(domain.discrete)
    near = poles[
        (abs(domain.growth(poles)) <= 1e-12 * norm(A))
        & (poles.imag >= 0)
        & (abs(poles - origin) > 1e-6 * norm(A))
    ]
    at_the_origin = (abs(poles - origin) <= 1e-4 * norm(A)).any()
    return [origin, *near.tolist()] if at_the_origin else near.tolist()


def _in_use(structure: Structure, m: int, p: int) -> tuple[Array, Array]:
    """Rows that span the combinations of measurements that the gains use, and of inputs that they drive."""
    if space_of(structure).block is None and not structure.offset.any():
        free = generic_gain(structure) != 0
        return np.eye(p)[free[:, :p].any(axis=0)], np.eye(m)[free[:m].any(axis=1)]
    gains = [generic_gain(structure, seed) for seed in range(min(structure.dimension, max(m, p)) + 1)]
    return np.vstack([K[:, :p] for K in gains]), np.vstack([K[:m].T for K in gains])


def _unit_rows(rows: Array) -> Array:
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / np.where(sizes > 0, sizes, 1.0)) / math.sqrt(max(len(rows), 1))


def _suspects(A: Array, side: Array, points: list[complex]) -> list[complex]:
    """The points, less those at a simple eigenvalue whose eigenvector plainly shows in the rows of `side`."""
    if len(points) < 3:
        return points
    poles, vectors = np.linalg.eig(A)
    shown = np.linalg.norm(side @ vectors, axis=0) > 1e-6
    near = abs(np.c_[points] - poles) <= 1e-7 * norm(A)
    return [point for point, at in zip(points, near, strict=True) if at.sum() != 1 or not shown[at].all()]


def _all_in_play(A: Array, rows: Array) -> bool:
    """Whether every state shows in these rows or in their rate, which is cheaper to test than the modes."""
    if 2 * len(rows) < len(A):
        return False
    square = rows.T @ rows
    square = square + A.T @ square @ A / (norm(A) ** 2 / len(A) or 1.0)
    return is_definite(add_to_diagonal(square, -1e-8 * square.trace()))
