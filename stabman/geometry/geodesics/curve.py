"""A curve of gains in polynomial pieces, held by its velocities at the Gauss points of each piece."""

from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import legendre

from ...checks import Array
from ...linalg.dense import norm
from ..metrics.base import Metric
from ..sets import GainSet

NODES = 6
_POINTS, _WEIGHTS = legendre.leggauss(NODES)
#: From values at the nodes to Legendre coefficients.
_SERIES = np.linalg.inv(legendre.legvander(_POINTS, NODES - 1))
#: From velocities at the nodes to the displacement up to each node, in a piece of duration 1.
_INTEGRAL = legendre.legval(_POINTS, legendre.legint(_SERIES, lbnd=-1)).T / 2
#: From values at the nodes to those at the nodes of the piece's two halves.
_HALVES = np.array([legendre.legvander((_POINTS + side) / 2, NODES - 1) @ _SERIES for side in (-1, 1)])
#: The first pieces are cut until the speed along a side changes by no more than this factor.
EVEN = 3.0


class Curve(NamedTuple):
    """A curve of unit duration. Its velocities are coordinates, of shape ``(pieces, NODES, dimension)``."""

    durations: Array
    velocities: Array

    @property
    def weights(self) -> Array:
        """The time that each node stands for."""
        return self.durations[:, None, None] * _WEIGHTS[:, None] / 2

    def offsets(self) -> Array:
        """Where each node is, relative to the start."""
        strides = (self.weights * self.velocities).sum(axis=1, keepdims=True)
        before = np.cumsum(np.concatenate([0 * strides[:1], strides[:-1]]), axis=0)
        return before + self.durations[:, None, None] * (_INTEGRAL @ self.velocities)

    def nodes(self, start: Array, end: Array) -> Array:
        """Where each node is. It is measured from the nearer end, as one end may be far smaller."""
        backward = Curve(self.durations[::-1], -self.velocities[::-1, ::-1])
        from_start = self.offsets()
        from_end = backward.offsets()[::-1, ::-1]
        distances = np.linalg.norm([from_start, from_end], axis=-1, keepdims=True)
        return np.where(distances[0] <= distances[1], start + from_start, end + from_end)

    def pulled_back(self, forces: Array) -> Array:
        """The gradient in the velocities of a function whose gradient in the offsets is `forces`."""
        totals = forces.sum(axis=1, keepdims=True)
        later = np.cumsum(np.concatenate([0 * totals[:1], totals[:0:-1]]), axis=0)[::-1]
        return self.weights * later + self.durations[:, None, None] * (_INTEGRAL.T @ forces)

    def split(self, chosen: Array) -> "Curve":
        """A copy of the curve with each chosen piece cut in two."""
        pieces = [_HALVES @ v if halve else v[None] for v, halve in zip(self.velocities, chosen, strict=True)]
        return Curve(np.repeat(self.durations / (1 + chosen), 1 + chosen), np.concatenate(pieces))


def tails(values: Array) -> Array:
    """The two highest Legendre coefficients of each piece, which estimate its error of approximation."""
    return _SERIES[-2:] @ values


def along_polygon(gains: GainSet, corners: list[Array]) -> Curve:
    """A curve along a polygon at about constant speed, in pieces that are short beside the metric's
    variation.
    """
    lengths, velocities = [], []

    def speed(K: Array, V: Array) -> float:
        return cast(Metric, gains.metric(K)).length(V)

    def add(K: Array, V: Array, first: float, last: float) -> None:
        """Append the pieces from K to ``K + V``, whose ends have the speeds `first` and `last`.

        Near the boundary and far out, geodesics are parabolas in time, so a parabola is fitted to both
        speeds.
        """
        lead = 2 * last / (first + last)
        if max(first, last) <= EVEN * min(first, last) or norm(V) <= 1e-14 * norm(K):
            lengths.append(lead * first)
            velocities.append(np.outer(lead + (1 - lead) * (_POINTS + 1), gains.space.coordinates(V)))
            return
        fraction = (1 + lead) / 4
        middle = speed(K + fraction * V, V)
        add(K, fraction * V, fraction * first, fraction * middle)
        add(K + fraction * V, (1 - fraction) * V, (1 - fraction) * middle, (1 - fraction) * last)

    for K, L in pairwise(corners):
        ends = [K, (K + L) / 2, L]
        speeds = [speed(end, (L - K) / 2) for end in ends]
        if max(speeds) <= 1.5 * min(speeds) and max(speeds):
            add(K, L - K, 2 * speeds[0], 2 * speeds[2])
        elif max(speeds):
            for k in (0, 1):
                add(ends[k], (L - K) / 2, speeds[k], speeds[k + 1])
    durations = np.divide(lengths, sum(lengths))
    return Curve(durations, np.array(velocities) / durations[:, None, None])
