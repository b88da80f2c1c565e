"""The H-infinity cost of a large sparse plant."""

import math

import numpy as np

from ...caching import RecentCache
from ...checks import Array
from ...geometry.sparse_set import SparseStableSet
from ...linalg.frequency.singular import top_triplet
from ...systems.response import peak_gradient
from ..evaluation import OUTSIDE, Evaluation, Known


class SparseHinfCost:
    """From gains to evaluations. The surrogate finds the peak; value and gradient are the full plant's."""

    def __init__(self, gains: SparseStableSet) -> None:
        self._gains = gains
        self._recent: RecentCache[Evaluation] = RecentCache(2)

    def __call__(self, K: Array) -> Evaluation:
        return self._recent.get(K.tobytes(), lambda: self._evaluate(K.copy()))

    def _evaluate(self, K: Array) -> Evaluation:
        loop = self._gains.loop(K)
        if not loop.stable:
            return OUTSIDE
        peak = loop.peak()
        if peak.value == math.inf:
            return OUTSIDE
        frequency = min(peak.frequency, 1e6 * loop.model.full.far_point)
        closure = loop.closure(np.array([frequency]), loop.model.full.at(peak.frequency)[None])
        _, left, right = top_triplet(closure.T[0])
        return Known(peak.value, peak_gradient(left @ closure.T12[0], closure.T21[0] @ right))
