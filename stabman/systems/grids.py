"""Grids of frequencies, in radians per time unit, or per sample."""

import math

import numpy as np

from ..checks import Array
from ..linalg.domain import Domain

#: A mode is a resonance if its damped frequency is at least this fraction of its natural frequency.
RESONANT = 0.9
#: The largest order at which a grid includes each resonance's flanks. More modes make a fine grid by
#: themselves.
FLANKS_UP_TO = 32
#: The step in the natural logarithm of the frequency at which a gap between two marks is divided.
LOG_STEP = 0.35
#: The maximum number of parts of one gap.
MAX_PARTS = 8
#: How far beyond the slowest and the fastest mode the grid has points, as factors.
BEYOND = np.array([1.4, 2, 4, 12])
#: In discrete time a mode near the origin has no frequency of its own, so the circle gets an even grid too.
AROUND_THE_CIRCLE = math.pi * np.array([0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.98, 1])


def sorted_once(frequencies: Array, closeness: float = 1e-9) -> Array:
    """The frequencies in rising order, without those that repeat to the relative tolerance `closeness`."""
    frequencies = np.sort(frequencies)
    is_new = frequencies[1:] > frequencies[:-1] * (1 + closeness)
    return frequencies[np.append(True, is_new)]


def sweep(low: float, high: float, per_decade: float, marks: Array) -> Array:
    """Frequencies from low to high, evenly spaced in their logarithm, and the marks that lie between."""
    count = max(math.ceil(per_decade * math.log10(high / low)), 1) + 1
    inside = marks[(marks >= low) & (marks <= high)]
    return np.union1d(np.geomspace(low, high, count), inside)


def pole_frequencies(poles: Array, domain: Domain) -> Array:
    """Frequencies from 0 up: at each resonance and corner, on the flanks, between them, and beyond.

    `kernels/peaks.pxi` has the compiled twin.
    """
    many_modes = len(poles) > FLANKS_UP_TO
    modes = domain.as_continuous(poles[poles.imag >= 0])
    damped = abs(modes.imag)
    natural = abs(modes)
    resonant = damped > RESONANT * natural
    aliased = (natural > domain.highest_frequency) & (damped > 0) & (damped < domain.highest_frequency)
    marks = np.where(resonant | aliased, damped, natural)
    if not many_modes:
        half_widths = modes.real[resonant]
        marks = np.concatenate([marks, damped[resonant] + half_widths, damped[resonant] - half_widths])
    marks = sorted_once(marks)

    slowest = min(marks[0], domain.highest_frequency)
    grid = np.concatenate([[0.0], marks, _between(marks, many_modes), slowest / BEYOND, marks[-1] * BEYOND])
    if domain.discrete:
        grid = np.append(grid.clip(max=math.pi), AROUND_THE_CIRCLE)
    return sorted_once(grid)


def _between(marks: Array, many_modes: bool) -> Array:
    """The points that cut the gaps between the marks."""
    marks = marks[marks > 0]
    ratios = marks[1:] / marks[:-1]
    # Without the flanks, any two modes that are apart need a point between them.
    least_parts = np.where(many_modes & (ratios > 1.01), 2, 1)
    parts = np.minimum(np.floor(np.log(ratios) / LOG_STEP) + least_parts, MAX_PARTS)
    fractions = np.arange(1, MAX_PARTS) / parts[:, None]
    points = marks[:-1, None] * ratios[:, None] ** fractions.clip(max=1)
    return points[fractions < 1]
