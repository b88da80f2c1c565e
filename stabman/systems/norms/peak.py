"""The peak of a frequency response: climb to the local peaks, then confirm with a level-set test."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.dense import largest_singular_value
from ...linalg.domain import Domain
from ...linalg.frequency.level_set import crossing_candidates
from ..response import Peak, Response

#: The level-set test shows that no gain is this much (relatively) above the peak.
TOLERANCE = 1e-9
#: The relative accuracy of a climb.
FINE = 1e-14
#: A local maximum of the scan is climbed if it reaches this share of the best so far.
PROMISING = 0.7
#: Up to this many modes the scan takes each one's flanks; more modes are a fine grid by themselves.
FLANKS_UP_TO = 16

_AROUND_THE_CIRCLE = np.append(np.linspace(0, math.pi, 9), 0.98 * math.pi)


class LocalPeaks(NamedTuple):
    """The local peaks of a response, the highest first, and other frequencies at which it is high and
    broad."""

    frequencies: Array
    values: Array
    near_active: Array


def pole_frequencies(poles: Array, domain: Domain, hints: Sequence[float] = ()) -> Array:
    """Sorted frequencies from 0 up: at each resonance and corner, on its flanks, between them, and beyond."""
    poles = domain.as_continuous(poles[poles.imag >= 0])
    sizes = abs(poles)
    sharp = poles.imag > 0.9 * sizes
    marks = np.where(sharp, poles.imag, sizes)
    flanks = np.where(sharp, -poles.real, 0.4 * sizes)
    marks = np.sort(
        np.concatenate([marks, marks - flanks, marks + flanks] if len(poles) <= FLANKS_UP_TO else [marks])
    )
    low = float(marks[0])
    high = float(marks[-1])
    ends = [0.0, low / 12, low / 4, low / 2, high * 2, high * 4, high * 12, *hints]
    wide = marks[1:] > 1.5 * marks[:-1] if len(poles) <= FLANKS_UP_TO else slice(None)
    left = marks[:-1][wide]
    right = marks[1:][wide]
    wider = right > 5 * left
    grid = np.concatenate([ends, marks, np.sqrt(left * right), 1.7 * left[wider], right[wider] / 1.7])
    if domain.discrete:
        grid = np.concatenate([grid[grid < math.pi], poles.imag, _AROUND_THE_CIRCLE])
    grid.sort()
    return grid[np.concatenate([[True], grid[1:] > grid[:-1] * (1 + 1e-9)])]


def local_peaks_of(response: Response, share: float, confirm: bool) -> LocalPeaks:
    """The local peaks above a share of the highest. With `confirm`, that one is the global peak."""
    hints: list[float] = []
    while True:
        grid = pole_frequencies(response.poles, response.domain, hints)
        gains = response.scan(grid)
        peaks = _climbed(response, grid, gains, share, [Peak(response.gain_at_infinity, math.inf)])
        if confirm:
            peaks = _confirmed(response, peaks)
        top = peaks[0].frequency
        value = largest_singular_value(response.exact(top))
        agrees = abs(value - peaks[0].value) <= (TOLERANCE if confirm else 1e-8) * value
        if (agrees and not (confirm and response.blurs_slow_modes(1e-7 * value))) or not response.distrust():
            break
        hints += [top] * (top < math.inf)
    high = grid[(gains > PROMISING * value) & (share < 1)]
    reach = abs(response.domain.boundary(high)[:, None] - response.poles).min(axis=1)
    rest = [peak for peak in peaks[1:] if peak.value > share * value]
    values, frequencies = np.array([(value, top), *rest]).T.copy()
    return LocalPeaks(frequencies, values, high[reach >= 0.3 * np.minimum(high, abs(response.poles).max())])


def _confirmed(response: Response, peaks: list[Peak]) -> list[Peak]:
    """Between two crossings of a level the gain stays on one side of it (Boyd and Balakrishnan)."""
    while peaks[0].value > 0:
        level = peaks[0].value * (1 + TOLERANCE)
        crossings = crossing_candidates(
            *response.balanced, response.D, level, response.domain, response.poles
        )
        if not len(crossings):
            break
        top = math.pi if response.domain.discrete else 2 * crossings[-1]
        edges = np.unique(np.concatenate([[0.0, top or 1.0], crossings]))
        grid = np.unique(
            np.concatenate([edges, (edges[1:] + edges[:-1]) / 2, np.sqrt(edges[1:] * edges[:-1])])
        )
        found = _climbed(response, grid, response.gains(grid), 1.0, peaks[:1], ends=True)[0]
        peaks = [found, *peaks] if found.value > peaks[0].value * (1 + 1e-12) else peaks
        if found.value <= level:
            break
    return peaks


def _climbed(
    response: Response, grid: Array, gains: Array, share: float, known: list[Peak], *, ends: bool = False
) -> list[Peak]:
    """The known peaks and those climbed from the grid's local maxima, the highest first.

    Next to an end of the axis it climbs if the gains suggest a peak there, or with `ends`.
    """
    padded_gains = np.concatenate([[-1.0], gains, [-1.0]])
    tops = np.flatnonzero((gains >= padded_gains[:-2]) & (gains > padded_gains[2:]))
    points = grid.tolist()
    values = gains.tolist()
    last = len(grid) - 1
    peaks = list(known)
    best = known[0].value
    for k in sorted(tops.tolist(), key=values.__getitem__, reverse=True):
        if values[k] < PROMISING * share * best or not values[k] > 0:
            break
        near = slice(min(max(k - 1, 0), last - 2), min(max(k - 1, 0), last - 2) + 3)
        low = points[max(k - 1, 0)]
        start = points[k]
        high = points[min(k + 1, last)]
        heights = [(values[k] / max(value, 1e-30 * values[k])) ** 2 for value in values[near]]
        if k == 0 or (k == last and response.domain.discrete):  # the gain is even around an end, peak or not
            peaks.insert(0, Peak(values[k], start))
            best = max(best, values[k])
            vertex, curvature = _parabola([(point - start) ** 2 for point in points[near]], heights)
            if not ends and not (curvature > 0 and vertex > 0):
                continue
            start = (low + high) / 2
            curvature = 0.0
        elif k == last:
            if values[k] <= response.gain_at_infinity:
                continue
            high = 1e3 * start
            curvature = 0.0
        else:
            vertex, curvature = _parabola(points[near], heights)
            rise = curvature * (vertex - start) ** 2  # four times the predicted gain
            if max(heights) > 2 or abs(vertex - start) > response.pole_distance(start):
                curvature = 0.0  # a pole says more than the neighbours do
            elif values[k] * (1 + rise + 0.1 * (max(heights) - 1)) < share * best:
                continue
            else:
                start = vertex
        if not curvature > 0:
            curvature = 2 / response.pole_distance(start) ** 2
        found = climb(response.gain_and_slope, start, low, high, curvature, share * best)
        # A climb from elsewhere may end below the grid point, and the level-set test counts on that one.
        peaks.append(max(found, Peak(values[k], points[k])))
        best = max(best, peaks[-1].value)
    return sorted(peaks, key=lambda peak: -min(peak.value, best * (1 - 1e-14)))  # a tie goes to an end


def _parabola(x: list[float], y: list[float]) -> tuple[float, float]:
    """The vertex and the second derivative of the parabola through three points."""
    if x[0] == x[1] or x[1] == x[2]:
        return x[1], 0.0
    first = (y[1] - y[0]) / (x[1] - x[0])
    second = (y[2] - y[1]) / (x[2] - x[1])
    half = (second - first) / (x[2] - x[0])
    return (x[0] + x[1]) / 2 - first / (2 * half) if half else x[1], 2 * half


def climb(
    gain_and_slope: Callable[[float], tuple[float, float]],
    frequency: float,
    low: float,
    high: float,
    curvature: float,
    rival: float = 0.0,
    tolerance: float = FINE,
) -> Peak:
    """A local peak between two frequencies, by secant steps on ``1 / gain^2``: near a resonance, a parabola.

    `curvature` guesses its relative second derivative. The climb ends once it cannot beat `rival`.
    """
    unit, slope = gain_and_slope(frequency)
    if not unit > 0:
        return Peak(0.0, frequency)
    height = 1.0
    rate = -2 * slope / unit
    for attempt in range(60):
        low, high = (low, frequency) if rate > 0 else (frequency, high)
        step = -rate / curvature
        if not low < frequency + step < high:
            step = ((low if rate > 0 else high) - frequency) * 0.6
        gain = abs(step * rate) / height
        hopeless = attempt > 0 and gain < 0.01 and unit / math.sqrt(height) * (1 + 30 * gain) < rival
        if hopeless or gain <= (tolerance if attempt else tolerance / 30) or frequency + step == frequency:
            break
        value, slope = gain_and_slope(frequency + step)
        if not value > 1e-30 * unit:
            value = 1e-30 * unit
            slope = 0.0
        new_height = (unit / value) ** 2
        new_rate = -2 * new_height * slope / value
        if new_height <= height * (1 + 1e-15):
            secant = (new_rate - rate) / step
            curvature = secant if secant > 0 else min(curvature, abs(rate / step)) / 4
            frequency = frequency + step
            height = new_height
            rate = new_rate
        else:
            low, high = (frequency + step, high) if step < 0 else (low, frequency + step)
            curvature = min(2 * (new_height - height - rate * step) / step**2, 20 * abs(rate / step))
    return Peak(unit / math.sqrt(height), frequency)
