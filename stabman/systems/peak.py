"""The peak of a frequency response: climb to the local peaks, then confirm with a level-set test."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..checks import Array
from ..linalg.dense import largest_singular_value
from ..linalg.domain import Domain
from ..linalg.level_set import crossing_candidates
from .response import Peak, Response

#: The level-set test shows that no gain is this much (relatively) above the peak.
TOLERANCE = 1e-9
#: A local maximum of the scan is climbed if it reaches this share of the best so far.
PROMISING = 0.7


def pole_frequencies(poles: Array, domain: Domain, hints: Sequence[float] = ()) -> Array:
    """Sorted frequencies from 0 up: at each resonance and corner, between them, and beyond."""
    poles = domain.as_continuous(poles[poles.imag >= 0])
    sizes = abs(poles)
    marks = np.sort(np.where(poles.imag > 0.9 * sizes, poles.imag, sizes))
    ends = [0.0, marks[0] / 20, marks[0] / 3, marks[-1] * 3, marks[-1] * 20, *hints]
    ratios = marks[1:] / marks[:-1]
    wide = ratios > 6
    grid = np.concatenate(
        [ends, marks, marks[:-1] * np.sqrt(ratios), 2 * marks[:-1][wide], marks[1:][wide] / 2]
    )
    if domain.discrete:
        grid = np.concatenate(
            [grid[grid < math.pi], poles.imag, np.linspace(0, math.pi, 9), [0.98 * math.pi]]
        )
    grid.sort()
    return grid[np.concatenate([[True], grid[1:] > grid[:-1] * (1 + 1e-12)])]


def likely_peak(response: Response, hints: Sequence[float] = ()) -> Peak:
    """The highest local peak near a pole or a hint. It is not confirmed, nor checked against `exact`."""
    grid = pole_frequencies(response.poles, response.domain, hints)
    return _highest(response, grid, response.scan(grid), Peak(response.gain_at_infinity, math.inf), PROMISING)


def checked_peak(response: Response, hints: Sequence[float] = (), *, confirm: bool) -> tuple[Peak, Array]:
    """The peak, and G there. With `confirm` it is the global one."""
    while True:
        peak = likely_peak(response, hints)
        if confirm:
            peak = _confirmed(response, peak)
        value = largest_singular_value(G := response.exact(peak.frequency))
        if (
            abs(value - peak.value) <= (TOLERANCE if confirm else 1e-7) * value
            or not response.distrust_modes()
        ):
            return Peak(value, peak.frequency), G


def _confirmed(response: Response, peak: Peak) -> Peak:
    """Between two crossings of a level the gain is above it or below it throughout (Boyd and Balakrishnan)."""
    while peak.value > 0:
        level = peak.value * (1 + TOLERANCE)
        crossings = crossing_candidates(
            *response.balanced, response.D, level, response.domain, response.poles
        )
        if not len(crossings):
            break
        top = math.pi if response.domain.discrete else 2 * crossings[-1]
        edges = np.unique(np.concatenate([[0.0, top], crossings]))
        grid = np.unique(
            np.concatenate([edges, (edges[1:] + edges[:-1]) / 2, np.sqrt(edges[1:] * edges[:-1])])
        )
        peak = _highest(response, grid, response.gains(grid), peak, 0.999)
        if peak.value <= level:
            break
    return peak


def _highest(response: Response, grid: Array, gains: Array, best: Peak, promising: float) -> Peak:
    """The best of `best` and the peaks climbed from the grid's local maxima."""
    walls = np.concatenate([[-1.0], gains, [-1.0]])
    tops = np.flatnonzero((gains >= walls[:-2]) & (gains > walls[2:]))
    points, values, last = grid.tolist(), gains.tolist(), len(grid) - 1
    for k in sorted(tops.tolist(), key=values.__getitem__, reverse=True):
        if values[k] < promising * best.value or not values[k] > 0:
            break
        low, start, high = points[max(k - 1, 0)], points[k], points[min(k + 1, last)]
        if k == 0 or (k == last and response.domain.discrete):  # the slope is zero at an end, peak or not
            best = max(best, Peak(response.gain_and_slope(start)[0], start), key=_height)
            start = (low + high) / 2
        elif k == last:
            if values[k] <= response.gain_at_infinity:
                continue
            high = 1e3 * start
        width = float(abs(response.domain.boundary(start) - response.poles).min())
        found = climb(response.gain_and_slope, start, low, high, width, best.value)
        if found.value > best.value * (1 + 1e-14):
            best = found
    return best


def _height(peak: Peak) -> tuple[float, float]:
    return peak.value, -peak.frequency


def climb(
    gain_and_slope: Callable[[float], tuple[float, float]],
    frequency: float,
    low: float,
    high: float,
    width: float,
    rival: float = 0.0,
    tolerance: float = 1e-14,
) -> Peak:
    """A local peak between two frequencies, by secant steps on ``1 / gain^2``: near a resonance, a parabola.

    `width` is a guess at the peak's width. The climb is given up once it clearly cannot beat `rival`.
    """
    unit, slope = gain_and_slope(frequency)
    if not unit > 0:
        return Peak(0.0, frequency)
    height, rate, curvature = 1.0, -2 * slope / unit, 2 / width**2
    for attempt in range(60):
        low, high = (low, frequency) if rate > 0 else (frequency, high)
        step = -rate / curvature
        if not low < frequency + step < high:
            step = ((low if rate > 0 else high) - frequency) * 0.6
        gain = abs(step * rate) / height
        hopeless = attempt > 0 and gain < 0.01 and unit / math.sqrt(height) * (1 + 30 * gain) < rival
        if hopeless or gain <= (tolerance if attempt else 0.0) or frequency + step == frequency:
            break
        value, slope = gain_and_slope(frequency + step)
        if not value > 1e-30 * unit:
            value, slope = 1e-30 * unit, 0.0
        new_height = (unit / value) ** 2
        new_rate = -2 * new_height * slope / value
        if new_height <= height * (1 + 1e-15):
            secant = (new_rate - rate) / step
            curvature = secant if secant > 0 else min(curvature, abs(rate / step)) / 4
            frequency, height, rate = frequency + step, new_height, new_rate
        else:
            low, high = (frequency + step, high) if step < 0 else (low, frequency + step)
            curvature = min(2 * (new_height - height - rate * step) / step**2, 20 * abs(rate / step))
    return Peak(unit / math.sqrt(height), frequency)
