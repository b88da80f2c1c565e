"""Rows that keep an `SQP` step inside the stabilizing set, so that it can slide along the boundary."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...checks import Array
from ...costs.evaluation import Pieces
from ...linalg.spectrum import pole_sides
from ...systems.loop import Loop

#: One step must leave each pole at least this fraction of its stability margin.
KEPT_MARGIN = 0.3
#: The smallest margin that a step aims at, as a fraction of the fastest pole. Below it costs lose their
#: digits.
THINNEST = 1e-11
#: The smallest absolute margin that a step aims at, as other software takes less for zero.
FLOOR = 1e-7
#: The number of slowest poles that get rows.
SLOWEST = 3
#: The number of least damped poles that get rows.
LEAST_DAMPED = 2


class _Mark(NamedTuple):
    pole: complex
    min_margin: float


class StabilityConstraint:
    """The poles of one loop that are nearest to instability."""

    def __init__(self, loop: Loop, pull: Callable[[Array], Array]) -> None:
        self._pull = pull
        self._domain = loop.domain
        self._poles, self._left, self._right = pole_sides(loop.F, loop.B, loop.C)
        self._margins = -loop.domain.growth(self._poles)

    def pieces(self, marks: Sequence[object]) -> Pieces:
        """A piece for each watched pole, which is at most 0 while the pole keeps the margin that this step
        must leave.
        """
        sizes = abs(self._domain.as_continuous(self._poles))
        slowest = self._margins.argsort()[:SLOWEST]
        least_damped = (self._margins / (sizes + 1e-300)).argsort()[:LEAST_DAMPED]
        followed = [self._nearest(mark.pole) for mark in cast(Sequence[_Mark], marks)]
        watched = np.array(followed + sorted({*slowest.tolist(), *least_damped.tolist()}))
        poles, margins = self._poles[watched], self._margins[watched]

        fastest = 1.0 if self._domain.discrete else sizes.max()
        floor = max(THINNEST * fastest, FLOOR * min(float(np.median(sizes)), 1.0))
        least = np.maximum(KEPT_MARGIN * margins, np.minimum(floor, margins))

        outward = self._domain.outward(poles).conj()[:, None, None]
        gradients = (outward * self._left[watched, :, None] * self._right[watched, None]).real
        own_marks = list(map(_Mark, poles.tolist(), least.tolist()))
        return Pieces(least - margins, self._pull(gradients), own_marks)

    def followed(self, marks: Sequence[object]) -> Array:
        """The values here of the pieces of the iterate before."""
        old = cast(Sequence[_Mark], marks)
        return np.array([least - self._margins[self._nearest(pole)] for pole, least in old])

    def _nearest(self, pole: complex) -> int:
        return int(abs(self._poles - pole).argmin())
