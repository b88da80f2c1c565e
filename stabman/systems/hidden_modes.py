"""Modes on the stability boundary that no gain moves and the cost does not see.

The mean of a consensus problem is one, and so is a cart's position if it is neither measured nor weighted.
No controller makes such a loop stable, and none needs to: the design is for the plant without them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..checks import Array, is_definite
from ..linalg.dense import add_to_diagonal, norm
from ..linalg.domain import Domain
from ..linalg.spectrum import eigenvalues_of
from .realization import Realization, state_scale

#: A mode is hidden if a relative change of this size in the balanced matrices would hide it exactly.
HIDDEN = 1e-14
#: A left and a right eigenvector belong to one mode if the cosine of their angle is above this.
MIN_OVERLAP = 1e-8


class Restriction(NamedTuple):
    """A change to fewer states: the remaining states are ``left x``, and `right` maps them back."""

    left: Array
    right: Array


def restriction(
    plant: Realization,
    in_use: Callable[[], tuple[Array, Array]],
    seen: Array,
    excited: Array,
    modes: list[complex],
) -> Restriction | None:
    """The states that remain without the hidden modes, which are added to `modes`. None if there is none.

    The cost looks at the rows of `seen`, and moves the state along the columns of `excited`. `in_use` gives
    rows that span the measurements which the gains read, and rows that span the inputs which they drive.
    """
    if (balanced := _Balanced.of(plant, seen, excited)) is None:
        return None
    A, scale, candidates = balanced
    used, driven = in_use()
    basis = _remaining(A, np.vstack([used @ plant.C, seen]) * scale, candidates, np.eye(len(A)), modes)
    basis = _remaining(A.T, np.vstack([driven @ plant.B.T, excited.T]) / scale, candidates, basis, modes)
    if basis.shape[1] == len(A):
        return None
    return Restriction(basis.T / scale, scale[:, None] * basis)


def to_be_ignored(
    plant: Realization, in_use: Callable[[], tuple[Array, Array]], seen: Array, excited: Array
) -> tuple[Array, Array]:
    """Columns Y and U such that the cost is finite only for gains with ``K Y = 0`` and ``U' K = 0``.

    A boundary mode that no input reaches must not be fed back, or the input never decays. Likewise the gain
    must not drive one that no measurement sees. The arguments are those of `restriction`.
    """
    if (balanced := _Balanced.of(plant, seen, excited)) is None:
        return plant.C[:, :0], plant.B.T[:, :0]
    A, scale, candidates = balanced
    used, driven = in_use()

    def hidden(dynamics: Array, rows: Array) -> Array:
        return scipy.linalg.null_space(_remaining(dynamics, rows, candidates, np.eye(len(A)), []).T)

    def matching(fixed: Array, dynamics: Array, rows: Array) -> Array:
        """The eigenvectors of the fixed modes on the other side, if `rows` do not show them."""
        if not fixed.size:
            return fixed
        harmless = hidden(dynamics, rows)
        _, overlaps, combinations = np.linalg.svd(fixed.T @ harmless, full_matrices=False)
        return harmless @ combinations[overlaps > MIN_OVERLAP].T

    unreached = matching(hidden(A.T, driven @ plant.B.T / scale), A, seen * scale)
    unmeasured = matching(hidden(A, used @ plant.C * scale), A.T, excited.T / scale)
    return plant.C * scale @ unreached, plant.B.T / scale @ unmeasured


class _Balanced(NamedTuple):
    """A in balanced states, their units, and the points of the boundary at which it may have a mode."""

    A: Array
    scale: Array
    candidates: list[complex]

    @classmethod
    def of(cls, plant: Realization, seen: Array, excited: Array) -> "_Balanced | None":
        """Balance a plant. None if it has no boundary mode that the cost could miss."""
        scale = state_scale(plant.A, plant.B, plant.C)
        A = plant.A * scale / scale[:, None]
        if _all_in_play(A, seen * scale) and _all_in_play(A.T, excited.T / scale):
            return None
        candidates = _boundary_points(A, plant.domain)
        return cls(A, scale, candidates) if candidates else None


def _remaining(A: Array, rows: Array, candidates: list[complex], basis: Array, modes: list[complex]) -> Array:
    """An orthonormal basis without the boundary modes that the rows do not show, which join `modes`."""
    side = _unit_rows(rows)
    for point in _suspects(A, side, candidates):
        while True:  # a chain of integrators goes one link at a time
            pencil = add_to_diagonal(basis.T @ A @ basis + 0j, -point) / (norm(A) or 1.0)
            stacked = np.vstack([pencil if point.imag else pencil.real, side @ basis])
            _, values, Vh = np.linalg.svd(stacked, full_matrices=False)
            hidden = np.c_[Vh[-1].real, Vh[-1].imag]
            if values[-1] > HIDDEN * len(A) or len(hidden) <= (count := 2 if point.imag else 1):
                break
            basis = basis @ np.linalg.svd(hidden)[0][:, count:]
            modes.append(point)
    return basis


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
    """Whether the rows and their first derivative already observe every state, which is cheaper than Hautus's
    test.
    """
    if 2 * len(rows) < len(A):
        return False
    square = rows.T @ rows
    square = square + A.T @ square @ A / (norm(A) ** 2 / len(A) or 1.0)
    return is_definite(add_to_diagonal(square, -1e-8 * square.trace()))
