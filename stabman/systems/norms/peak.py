"""The peak of a frequency response: scan, climb to the local peaks, and confirm with a level-set test.

`kernels/peaks.pxi` is the same algorithm, compiled. Change the two together.
"""

import math
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...linalg.dense import largest_singular_value
from ...linalg.frequency.level_set import crossing_candidates
from ..grids import pole_frequencies, sorted_once
from ..response import Peak, Response

#: The level-set test shows that no gain is this much (relatively) above the peak.
TOLERANCE = 1e-9
#: Without that test, a factorized form must give the peak's gain this closely.
UNCONFIRMED_TOLERANCE = 1e-8
#: A local maximum of the scan is refined if it reaches this fraction of the lowest peak that counts.
PROMISING = 0.7
#: A frequency is on a broad crest if the nearest pole is at least this fraction of the frequency away.
BROAD = 0.3
#: The relative accuracy for a peak that will not count.
ROUGH = 1e-2
#: The relative accuracy for a peak that counts, and is not the highest.
FAIR = 1e-6
#: The relative accuracy for a peak that may be the highest.
FINE = 1e-14
#: A peak may be the highest if it reaches this fraction of the highest so far.
CONTENDER = 0.95
MAX_CLIMBING_STEPS = 60


class LocalPeaks(NamedTuple):
    """The local peaks of a response, the highest first, and other frequencies on a high, broad crest."""

    frequencies: Array
    values: Array
    near_active: Array


class _Ranking:
    """Peaks in falling order. Of two that tie to rounding, the earlier one leads."""

    def __init__(self) -> None:
        self.peaks: list[Peak] = []
        #: The highest gain seen, at a peak or on a grid.
        self.best = 0.0

    def add(self, peak: Peak) -> None:
        place = len(self.peaks)
        while place and self.peaks[place - 1].value * (1 + FINE) < peak.value:
            place -= 1
        self.peaks.insert(place, peak)
        self.best = max(self.best, peak.value)


def local_maxima(values: Array) -> Array:
    """The indices at which values that are not negative peak. Of a plateau, the last."""
    padded = np.concatenate([[-1.0], values, [-1.0]])
    return np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))


def local_peaks_of(response: Response, fraction: float, confirm: bool) -> LocalPeaks:
    """The local peaks above a fraction of the highest. With `confirm`, that one is the global peak."""
    grid = pole_frequencies(response.poles, response.domain)
    tolerance = TOLERANCE if confirm else UNCONFIRMED_TOLERANCE
    while True:
        ranking = _Ranking()
        gains = response.scan(grid)
        _climb_all(response, grid, gains, fraction, ranking)
        if confirm:
            _confirm(response, ranking)

        # A change of basis can spoil the response, so a solve with A itself checks the peak.
        top = ranking.peaks[0]
        value = largest_singular_value(response.exact(top.frequency))
        agrees = abs(value - top.value) <= tolerance * value
        trusted = agrees and not response.blurs_slow_modes(100 * tolerance * value)
        if trusted or not response.distrust():
            break

    lesser = [peak for peak in ranking.peaks[1:] if peak.value > fraction * value]
    values, frequencies = np.array([(value, top.frequency), *lesser]).T.copy()
    high = grid[gains > PROMISING * value] if fraction < 1 else grid[:0]
    distances = abs(response.domain.boundary(high)[:, None] - response.poles).min(axis=1)
    broad = distances >= BROAD * np.minimum(high, abs(response.poles).max())
    return LocalPeaks(frequencies, values, high[broad])


def _confirm(response: Response, ranking: _Ranking) -> None:
    """Add peaks until none is higher.

    Between two crossings of a level the gain stays on one side of it (Boyd and Balakrishnan).
    """
    domain = response.domain
    level = 0.0
    while ranking.peaks[0].value > level:
        highest = ranking.peaks[0].value
        level = highest * (1 + TOLERANCE)
        crossings = crossing_candidates(*response.balanced, response.D, level, domain, response.poles)
        if not len(crossings):
            return
        end = math.pi if domain.discrete else 2 * crossings[-1] or 1.0
        edges = sorted_once(np.append(crossings, [0.0, end]))
        left, right = edges[:-1], edges[1:]
        wide = right > 1.5 * left
        grid = sorted_once(np.concatenate([edges, (left + right) / 2, np.sqrt(left * right)[wide]]))
        gains = response.gains(grid)
        if gains.max() > highest * (1 + 100 * FINE):
            _climb_all(response, grid, gains, 1.0, ranking, beside_ends=True)


def _climb_all(
    response: Response,
    grid: Array,
    gains: Array,
    fraction: float,
    ranking: _Ranking,
    *,
    beside_ends: bool = False,
) -> None:
    """Climb from each promising local maximum of the gains on a grid."""
    at_infinity = response.gain_at_infinity
    ranking.best = max(ranking.best, gains.max())
    points = grid.tolist()
    last = len(points) - 1
    for k in local_maxima(gains).tolist():
        if not gains[k] > 0 or gains[k] < PROMISING * fraction * max(ranking.best, at_infinity):
            continue
        is_end = k == 0 or (k == last and response.domain.discrete)
        if is_end:
            # The gain is even around an end of the axis, so it is stationary there, peak or not.
            ranking.add(Peak(response.gain_and_slope(points[k])[0], points[k]))
            if beside_ends:
                low, high = points[:2] if k == 0 else points[-2:]
                ranking.add(_climb(response, (low + high) / 2, low, high, fraction, ranking.best))
        elif k < last:
            ranking.add(_climb(response, points[k], points[k - 1], points[k + 1], fraction, ranking.best))
        elif gains[k] > at_infinity:
            ranking.add(_climb(response, points[k], points[k - 1], 1e3 * points[k], fraction, ranking.best))

    if not beside_ends and (at_infinity > fraction * ranking.best or not ranking.peaks):
        ranking.add(Peak(at_infinity, math.inf if at_infinity else 0.0))


def _climb(
    response: Response, frequency: float, low: float, high: float, fraction: float, best: float
) -> Peak:
    """A local peak between two frequencies.

    It takes secant steps on the depth ``(first gain / gain)^2``, which near a resonance is a parabola.
    """
    first_gain, gain_slope = response.gain_and_slope(frequency)
    if not first_gain > 0:
        return Peak(0.0, frequency)
    depth = 1.0
    slope = -2 * gain_slope / first_gain
    curvature = 2 / response.pole_distance(frequency) ** 2  # that of a lone resonance

    for attempt in range(MAX_CLIMBING_STEPS):
        if slope > 0:
            high = frequency
        else:
            low = frequency
        step = -slope / curvature
        if not low < frequency + step < high:
            downhill_end = low if slope > 0 else high
            step = 0.6 * (downhill_end - frequency)

        predicted = abs(step * slope) / depth
        within_reach = first_gain / math.sqrt(depth) * (1 + 30 * predicted)
        if attempt and predicted < _accuracy(within_reach / best, fraction):
            break
        if predicted < 3e-16 or frequency + step == frequency:
            break

        gain, gain_slope = response.gain_and_slope(frequency + step)
        gain = max(gain, 1e-30 * first_gain)
        new_depth = (first_gain / gain) ** 2
        if new_depth <= depth * (1 + 1e-15):
            new_slope = -2 * new_depth * gain_slope / gain
            secant = (new_slope - slope) / step
            curvature = secant if secant > 0 else min(curvature, abs(slope / step)) / 4
            frequency += step
            depth = new_depth
            slope = new_slope
        else:
            if step < 0:
                low = frequency + step
            else:
                high = frequency + step
            # The parabola through the rejected point, but the next step shrinks twentyfold at most.
            curvature = min(2 * (new_depth - depth - slope * step) / step**2, 20 * abs(slope / step))
    return Peak(first_gain / math.sqrt(depth), frequency)


def _accuracy(standing: float, fraction: float) -> float:
    """The accuracy to which a peak is located, if it may reach the fraction `standing` of the highest."""
    if standing < fraction:
        return ROUGH
    return FAIR if standing < CONTENDER else FINE
