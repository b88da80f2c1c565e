"""Gradients from other gains, as further rows for a function whose kinks no piece describes.

At a kink a function gives one gradient, and a step along it crosses the kink and fails. The tangent plane at
that trial is then a *cut*: a row that tells the next program about the other side. This is the proximal
bundle method (Kiwiel, "Methods of Descent for Nondifferentiable Optimization"), in the metric of `SQP`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.dense import norm

#: A function need not be convex, so a cut is lowered by at least this fraction of the function's scale, times
#: its squared relative distance. Only nearby cuts can then prove a gain stationary.
LOCALITY = 1e-4
#: A cut is dropped after this number of steps without a multiplier.
PATIENCE = 10
#: The maximum number of cuts of one function.
MAX_CUTS = 100
#: Over a step, a parabola lies equally far above its two tangents. A kink is near one end if the function
#: there is above the other end's tangent by less than this fraction of the two gaps' sum.
LOPSIDED = 0.3


class Tangent(NamedTuple):
    """A function's value and gradient at a point, in the structure's coordinates."""

    x: Array
    value: float
    gradient: Array

    def depth_at(self, other: "Tangent") -> float:
        """How far this plane is below the function at the other point."""
        return other.value - self.value - float(self.gradient.dot(other.x - self.x))


def kink_is_near(here: Tangent, there: Tangent) -> bool:
    """Whether the function bends up between two points, and does so close to the first."""
    near, far = there.depth_at(here), here.depth_at(there)
    return abs(near) < LOPSIDED * (near + far)


@dataclass(eq=False)
class Cut:
    """A tangent in a bundle, and for how many steps it has had no multiplier."""

    tangent: Tangent
    idle: int = 0


class Bundle:
    """The cuts of each function, by its index among an iterate's branches."""

    def __init__(self, min_size: float) -> None:
        self._min_size = min_size
        self._cuts: dict[int, list[Cut]] = {}

    def __contains__(self, source: int) -> bool:
        return bool(self._cuts.get(source))

    def __bool__(self) -> bool:
        return any(self._cuts.values())

    def cuts(self, source: int) -> list[Cut]:
        """The cuts of the function with the index `source`."""
        return self._cuts.get(source, [])

    def add(self, source: int, here: Tangent, there: Tangent) -> Cut | None:
        """Keep `there` as a cut. If the function bends down between the two it bounds nothing."""
        if not there.depth_at(here) + here.depth_at(there) > 0:
            return None
        cuts = self._cuts.setdefault(source, [])
        if len(cuts) >= MAX_CUTS:
            cuts.remove(max(cuts, key=lambda cut: cut.idle))
        cuts.append(Cut(there))
        return cuts[-1]

    def rows(self, cuts: list[Cut], x: Array, value: float, scale: float) -> tuple[Array, Array]:
        """The values of some cuts at x, where the function has this value and scale, and their gradients."""
        points, values, gradients = (
            np.array(column) for column in zip(*(cut.tangent for cut in cuts), strict=True)
        )
        steps = x - points
        depths = abs(value - values - (gradients * steps).sum(axis=1))
        distances = np.linalg.norm(steps, axis=1) / max(norm(x), self._min_size)
        return value - np.maximum(depths, LOCALITY * scale * distances**2), gradients

    def age(self, used: set[Cut]) -> None:
        """Age the cuts after a step. The cuts in `used` had multipliers, and start anew."""
        for cuts in self._cuts.values():
            for cut in cuts:
                cut.idle = 0 if cut in used else cut.idle + 1
            cuts[:] = [cut for cut in cuts if cut.idle <= PATIENCE]
