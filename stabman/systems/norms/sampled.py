"""The peaks of a response that is known only through its values."""

import math
from collections.abc import Callable

import numpy as np

from ...checks import Array
from .peak import PROMISING, LocalPeaks

#: The most local peaks that are refined.
MOST_PEAKS = 8
_ZOOM = np.linspace(-1, 1, 13)


def sampled_peaks(
    gain: Callable[[Array], Array], grid: Array, gains: Array, share: float, most: int = MOST_PEAKS
) -> LocalPeaks:
    """The local peaks above a share of the highest, from estimates on a grid that resolves them.

    All peaks are refined together: twice on a finer grid, and then by a parabola.
    """
    padded_gains = np.concatenate([[-1.0], gains, [-1.0]])
    tops = np.flatnonzero(
        (gains >= padded_gains[:-2]) & (gains > padded_gains[2:]) & (gains >= PROMISING * share * gains.max())
    )
    low = np.maximum(tops - 1, 0)
    high = np.minimum(tops + 1, len(grid) - 1)
    chosen = np.argsort(-(gains[tops] + abs(gains[high] - gains[low]) / 8))[:most]
    tops = grid[tops[chosen], None]
    below = grid[low[chosen], None]
    above = grid[high[chosen], None]
    each = np.arange(len(tops))[:, None]
    for _ in range(2):
        points = tops + _ZOOM * np.where(_ZOOM < 0, tops - below, above - tops)
        values = gain(points.ravel()).reshape(points.shape)
        near = np.clip(values.argmax(axis=1)[:, None] + [-1, 0, 1], 0, len(_ZOOM) - 1)
        x, y = points[each, near], values[each, near]
        # At an end of the grid half of the points coincide.
        below = x[:, :1]
        tops = x[:, 1:2]
        above = np.where(points > tops, points, points[:, -1:]).min(axis=1, keepdims=True)
    (left, right) = np.diff(x).T
    (rise, fall) = np.diff(y).T
    vertices = x[:, 1] + (rise * right**2 + fall * left**2) / (2 * (rise * right - fall * left) + 1e-300)
    vertices = np.clip(vertices, x[:, 0], x[:, 2])
    heights = gain(vertices)
    frequencies = np.where(heights > y[:, 1], vertices, x[:, 1])
    heights = np.maximum(heights, y[:, 1])
    order = np.argsort(-heights)[: max(np.count_nonzero(heights > share * heights.max()), 1)]
    return LocalPeaks(frequencies[order], heights[order], grid[gains > PROMISING * heights.max()])


def ripples(grid: Array, ceilings: Array, level: float, lag: float, most: int) -> Array:
    """Further frequencies, where a delay's ripple falls between those of the grid and may reach a level."""
    step = math.pi / (4 * lag)
    heights = np.maximum(ceilings[1:], ceilings[:-1])
    wide = np.flatnonzero((np.diff(grid) > 1.01 * step) & (heights >= level) & (grid[1:] < 1e9 * step))
    wide = wide[np.argsort(-heights[wide], kind="stable")[:most]]
    points = grid[wide, None] + step * np.arange(1, 4 * most)
    return points[points < grid[wide + 1, None] - step / 4]
