"""Bounds on the entries of a gain."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import daqp
import numpy as np
from scipy.optimize import Bounds

from ..caching import lazy
from ..checks import Array, MatrixLike, as_array, as_shaped
from ..errors import InputError, StabmanError, warn
from ..geometry.structure import Structure, lies_on, space_of
from ..linalg.dense import norm

#: Entries that equations tie to others cannot be put on a bound exactly. This fraction of the largest entry
#: is as near as they come.
ON_BOUND = 1e-12

#: daqp's exit flag for limits that contradict each other. Its other negative flags are its own failures.
INFEASIBLE = -1

#: ``(low, high)``: each a number, an array like the gain, or None. Or SciPy's `Bounds` on the raveled gain.
BoundsLike: TypeAlias = tuple[MatrixLike | None, MatrixLike | None] | Bounds


class Box:
    """Bounds on the entries of a structure's gains."""

    def __init__(self, structure: Structure, low: Array, high: Array) -> None:
        self.structure = structure
        self.low = low
        self.high = high
        self._space = space_of(structure)
        #: The flat indices of the entries that can change and have a bound.
        self.entries = self._space.entries[np.isfinite([low, high]).any(axis=0).flat[self._space.entries]]

    def contains(self, K: Array) -> bool:
        """Whether K meets the bounds exactly."""
        return bool(((self.low <= K) & (self.high >= K)).all())

    def clip(self, K: Array) -> Array:
        """K with each entry moved inside."""
        return np.minimum(np.maximum(K, self.low), self.high)

    def room(self, K: Array) -> tuple[Array, Array]:
        """How far each of `entries` may move down and up."""
        return (self.low - K).flat[self.entries], (self.high - K).flat[self.entries]

    def touches(self, K: Array) -> Array:
        """Which entries of K are on a bound, to rounding."""
        gaps = np.minimum(abs(K - self.low), abs(self.high - K))
        return gaps <= ON_BOUND * abs(K).max()

    @lazy
    def rows(self) -> Array:
        """The matrix from a step's coordinates to the changes of `entries`."""
        return self._space.basis().reshape(self._space.dimension, -1)[:, self.entries].T

    def nearest(self, K: Array) -> Array:
        """The nearest gain of the structure within the bounds."""
        clipped = self.clip(K)
        if lies_on(self.structure, clipped):
            return clipped
        down, up = self.room(K)
        size = self._space.dimension
        step, _, flag, _ = daqp.solve(
            np.eye(size),
            np.zeros(size),
            np.ascontiguousarray(self.rows),
            up,
            down,
            primal_tol=1e-13 * norm(clipped),
        )
        if flag == INFEASIBLE:
            raise InputError("no gain of the structure lies within the bounds; widen the bounds")
        if flag < 0:
            raise StabmanError(
                f"daqp could not project the gain onto the bounds (exit flag {flag}); "
                "widen the bounds, or scale the structure's basis more evenly"
            )
        return self.clip(K + self._space.matrix(step))


def as_pair(bounds: BoundsLike | None, shape: tuple[int, ...]) -> BoundsLike | None:
    """SciPy's `Bounds` as ``(low, high)``, with an entry for each of a raveled gain's put in its place."""
    if not isinstance(bounds, Bounds):
        return bounds

    def in_place(side: Array) -> float | Array:
        if side.size == 1:
            return side.item()
        return side.reshape(shape) if side.size == math.prod(shape) else side

    return in_place(bounds.lb), in_place(bounds.ub)


def _warn_of_scipys_pairs(bounds: object, entries: int) -> None:
    """SciPy takes a list with a pair for each unknown. For two unknowns that looks like ``(low, high)``."""
    if entries == 2 and isinstance(bounds, list) and all(type(side) is tuple for side in bounds):
        first, second = bounds
        warn(
            f"bounds={bounds} is read as (low, high), so the entries lie above {first} and below {second}. "
            "SciPy would read a pair for each entry; for that, write "
            f"bounds={tuple(zip(first, second, strict=False))}"
        )


def as_box(bounds: BoundsLike | None, structure: Structure) -> Box | None:
    """Checked bounds; None if nothing is bounded."""
    if bounds is None:
        return None
    bounds = as_pair(bounds, structure.shape)
    if not isinstance(bounds, Sequence | np.ndarray) or not np.iterable(bounds) or len(bounds) != 2:
        raise InputError("bounds must be a pair (low, high), each a number, an array like the gain, or None")
    _warn_of_scipys_pairs(bounds, structure.offset.size)
    sides = []
    for name, side, default in zip(("low", "high"), bounds, (-math.inf, math.inf), strict=True):
        values = as_array(f"the {name} bound", default if side is None else side, finite=False)
        if np.isnan(values).any() or (values == -default).any():
            raise InputError(f"the {name} bound contains NaN or {-default}; write {default} for no bound")
        full = np.full(structure.shape, values) if not values.ndim else values
        sides.append(as_shaped(f"the {name} bound", full, structure.shape, finite=False))
    low, high = sides
    offset = structure.offset
    for entry in map(tuple, np.argwhere(low > high)[:1].tolist()):
        raise InputError(
            f"the bounds are crossed: at entry {entry} low is {low[entry]:g} and high is {high[entry]:g}; "
            "give them as (low, high)"
        )
    excluded = (offset < low) | (offset > high)
    excluded.flat[space_of(structure).entries] = False
    for entry in map(tuple, np.argwhere(excluded)[:1].tolist()):
        raise InputError(
            f"the structure fixes entry {entry} at {offset[entry]:g}, outside its bounds ({low[entry]:g}, "
            f"{high[entry]:g}); give bounds as arrays that allow it"
        )
    box = Box(structure, low, high)
    box.nearest(offset)
    return box if len(box.entries) else None
