"""The peaks of a response that is known only through its values."""

import math
from collections.abc import Callable

import numpy as np

from ...checks import Array
from .peak import PROMISING, LocalPeaks, local_maxima

#: The maximum number of local peaks that are refined.
MAX_PEAKS = 8
#: The number of parts into which a zoom divides a step of the grid.
ZOOM = 4
#: The zoom covers the local maxima, and every point that reaches this fraction of the highest.
PLATEAU = 0.99
#: A second zoom's points around the first one's vertex, in steps of the first.
CLOSE_UP = np.linspace(-1, 1, 5) / 4
#: A peak that stays below this fraction of the highest is not refined.
LESSER = 0.8
MAX_SECANT_STEPS = 60
#: The ratio of successive frequencies at which the envelope of a delay's ripple is sampled.
ENVELOPE_RATIO = 1.03
#: The points of each such sample. They span a period and a half, and so hold a crest between two lower
#: points.
STRETCH = 12


def sampled_peaks(
    gain: Callable[[Array], Array], grid: Array, gains: Array, fraction: float, most: int = MAX_PEAKS
) -> LocalPeaks:
    """The local peaks above a fraction of the highest, from estimates on a grid that resolves them.

    There is no slope to climb by, and a call of `gain` costs more than its points do. So all peaks are
    refined together: on finer grids, and then by a parabola.
    """
    maxima = local_maxima(gains)
    maxima = maxima[gains[maxima] >= PROMISING * fraction * gains.max()]
    before = np.maximum(maxima - 1, 0)
    after = np.minimum(maxima + 1, len(grid) - 1)
    # A lopsided maximum hides a higher peak beside it.
    estimates = gains[maxima] + abs(gains[after] - gains[before]) / 8
    chosen = np.argsort(-estimates)[:most]

    # A lesser peak is a piece wherever it is sampled, so it stays on the grid unless it may be far higher.
    drop = gains[maxima] - np.minimum(gains[before], gains[after])
    is_lesser = (gains[maxima] + drop)[chosen] < LESSER * gains.max()
    lesser = maxima[chosen[is_lesser]]
    chosen = chosen[~is_lesser] if not is_lesser.all() else chosen

    # An optimal design levels its peaks, and a second one may then hide beside any point near the top.
    highest = np.argsort(-gains)[:most]
    on_plateau = highest[gains[highest] >= PLATEAU * gains.max()]
    x, y = _zoomed_tops(gain, grid, np.append(maxima[chosen], on_plateau), most)

    close = _vertices(x, y)[:, None] + CLOSE_UP * (x[:, 2:] - x[:, :1]) / 2
    close = close.clip(x[:, :1], x[:, 2:])
    x, y = _best_three(np.hstack([x, close]), np.hstack([y, gain(close.ravel()).reshape(close.shape)]))

    vertices = _vertices(x, y)
    heights = gain(vertices)
    frequencies = np.append(np.where(heights > y[:, 1], vertices, x[:, 1]), grid[lesser])
    heights = np.append(np.maximum(heights, y[:, 1]), gains[lesser])
    count = max(np.count_nonzero(heights > fraction * heights.max()), 1)
    order = np.argsort(-heights)[:count]
    return LocalPeaks(frequencies[order], heights[order], grid[gains > PROMISING * heights.max()])


def _zoomed_tops(
    gain: Callable[[Array], Array], grid: Array, centres: Array, most: int
) -> tuple[Array, Array]:
    """The highest maxima on a finer grid around some points: each between its neighbours, and the gains."""
    offsets = np.arange(-ZOOM, ZOOM + 1)
    last = ZOOM * (len(grid) - 1)
    places = np.unique((ZOOM * centres[:, None] + offsets).clip(0, last))
    points = np.interp(np.arange(last + 1) / ZOOM, np.arange(len(grid)), grid)
    # No gain is negative, so the places that are left out end a stretch.
    values = np.full(last + 1, -1.0)
    values[places] = gain(points[places])

    tops = np.union1d(local_maxima(values), values.argmax())
    tops = tops[np.argsort(-values[tops])[:most]]
    three = (tops[:, None] + [-1, 0, 1]).clip(0, last)
    # At the end of a stretch a point is its own neighbour.
    three = np.where(values[three] < 0, tops[:, None], three)
    return points[three], values[three]


def _best_three(points: Array, values: Array) -> tuple[Array, Array]:
    """In each row the highest point, between its nearest neighbours. At an end it is its own neighbour."""
    each = np.arange(len(points))[:, None]
    best = values.argmax(axis=1)[:, None]
    offsets = points - points[each, best]
    apart = 5e-4 * abs(offsets).max(axis=1, keepdims=True)  # nearer ones only add rounding
    lower = np.where(offsets < -apart, offsets, -math.inf)
    upper = np.where(offsets > apart, offsets, math.inf)
    before = np.where(np.isinf(lower).all(axis=1), best[:, 0], lower.argmax(axis=1))
    after = np.where(np.isinf(upper).all(axis=1), best[:, 0], upper.argmin(axis=1))
    three = np.column_stack([before, best, after])
    return points[each, three], values[each, three]


def _vertices(x: Array, y: Array) -> Array:
    """For each row of three points, where their parabola turns, within their range."""
    left, right = np.diff(x).T
    rise, fall = np.diff(y).T
    shifts = (rise * right**2 + fall * left**2) / (2 * (rise * right - fall * left) + 1e-300)
    return np.clip(x[:, 1] + shifts, x[:, 0], x[:, 2])


def ripples(
    grid: Array, ceilings: Array, level: float, lag: float, most: int, *, spread: bool = False
) -> Array:
    """Further frequencies for the gaps of a grid in which a delay's ripple may hide and reach `level`.

    They fill the start of each such gap. With `spread` they lie in short stretches throughout it, which
    follow the envelope of the ripple to its top.
    """
    step = math.pi / (4 * lag)  # eight points to a period
    heights = np.maximum(ceilings[1:], ceilings[:-1])
    too_wide = np.diff(grid) > 1.01 * step
    resolvable = grid[1:] < 1e9 * step
    gaps = np.flatnonzero(too_wide & resolvable & (heights >= level))
    gaps = gaps[np.argsort(-heights[gaps], kind="stable")[:most]]
    if not spread or not len(gaps):
        points = grid[gaps, None] + step * np.arange(1, 4 * most)
        return points[points < grid[gaps + 1, None] - step / 4]
    stretches = []
    for low, high in zip(grid[gaps], grid[gaps + 1], strict=True):
        count = math.ceil(math.log(high / low, ENVELOPE_RATIO))
        firsts = np.floor((np.geomspace(low, high, count, endpoint=False) - low) / step)
        points = low + step * np.unique(firsts[:, None] + np.arange(1, STRETCH + 1))
        stretches.append(points[points < high - step / 4])
    return np.concatenate(stretches)


def sign_changes(function: Callable[[Array], Array], grid: Array, values: Array) -> Array:
    """The frequencies at which a function passes zero, from its values on a grid that resolves it."""
    before = np.flatnonzero(values[1:] * values[:-1] < 0)
    touched = grid[values == 0]
    if not len(before):
        return touched
    low, high = grid[before], grid[before + 1]
    at_low, at_high = values[before], values[before + 1]
    for _ in range(MAX_SECANT_STEPS):  # the Illinois method, on all brackets at once
        middle = (low * at_high - high * at_low) / (at_high - at_low + 1e-300)
        middle = np.clip(middle, np.minimum(low, high), np.maximum(low, high))
        if (abs(middle - high) <= 1e-13 * high).all():
            break
        at_middle = function(middle)
        crossed = at_middle * at_high < 0
        low = np.where(crossed, high, low)
        at_low = np.where(crossed, at_high, at_low / 2)
        high, at_high = middle, at_middle
    return np.union1d(middle, touched)
