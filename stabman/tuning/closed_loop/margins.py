"""A loop's stability margins, from its exact frequency response."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...checks import Array
from ...systems.norms.sampled import sign_changes
from ..diagram.signal_graph import Route
from .channel import Channel, Nominal
from .exact_loop import GeneralizedPlant
from .interconnection import Interconnection
from .terms import PeakTerm

#: The number of frequencies at which a delay's first turns are sampled, eight to a turn.
RIPPLE_POINTS = 400


class _Margins(NamedTuple):
    gain_db: float
    phase_deg: float
    delay: float
    disk: float


class LoopMargins(_Margins):
    """How far a loop is from instability. It unpacks as its four margins, which are 0 if it is unstable.

    Attributes
    ----------
    gain_db, phase_deg : float
        The least change of gain, up or down, and of phase that destabilizes it. For several loops they are
        the changes that the disk allows in all of them at once.
    delay : float
        The least added delay that destabilizes it; for several loops, one at a time.
    disk : float
        The symmetric disk margin, ``1 / peak(S - I/2)``.
    gain_crossover, phase_crossover : float
        Where one loop has its phase margin, and where it has its gain margin, in rad/s. Each is NaN if there
        is no such frequency.
    """

    gain_crossover = math.nan
    phase_crossover = math.nan

    def at(self, gain_crossover: float, phase_crossover: float) -> Self:
        """A copy of the margins with their crossover frequencies attached."""
        margins = self._replace()
        margins.gain_crossover = gain_crossover
        margins.phase_crossover = phase_crossover
        return margins

    def __repr__(self) -> str:
        names = (*self._fields, "gain_crossover", "phase_crossover")
        return f"LoopMargins({', '.join(f'{name}={getattr(self, name):.6g}' for name in names)})"


def least_of(margins: Sequence[LoopMargins]) -> LoopMargins:
    """The smallest of each margin, with the frequencies at which those are."""
    of_phase = min(margins, key=lambda each: each.phase_deg)
    of_gain = min(margins, key=lambda each: each.gain_db)
    return LoopMargins(*np.min(margins, axis=0).tolist()).at(of_phase.gain_crossover, of_gain.phase_crossover)


def margins_of(interconnection: Interconnection, K: Array, route: Route) -> LoopMargins:
    """The margins of the loop whose ``S - T`` is this route, without the perturbations."""
    generalized = GeneralizedPlant(interconnection, [route], np.zeros(0), whole=True)
    closed = generalized.closed(K)
    if not closed.stable():
        return LoopMargins(0.0, 0.0, 0.0, 0.0)
    size = len(route.direct)
    period = interconnection.graph.dt or 1.0
    view = Nominal(generalized, Channel(route, scaled=size > 1))
    radius = 1 / PeakTerm(view).value(K)
    grid = closed.scan[0]
    if generalized.lag:
        grid = np.union1d(grid, np.arange(1, RIPPLE_POINTS) * math.pi / (4 * generalized.lag))

    def loop(k: int, frequencies: Array) -> Array:
        """L of one loop with the others closed, from ``S - T = (1 - L)/(1 + L)``."""
        if not len(frequencies):
            return np.zeros(0, complex)
        difference = view.weighted(closed.response(frequencies), frequencies)[:, k, k]
        return (1 - difference) / (1 + difference + 1e-300)

    phases = [_phase_margin(partial(loop, k), grid, closed.domain.discrete) for k in range(size)]
    delay = min(each.delay for each in phases) * period
    if size > 1:
        gain = 20 * math.log10((1 + radius) / (1 - radius)) if radius < 1 else math.inf
        return LoopMargins(gain, math.degrees(2 * math.atan(radius)), delay, 2 * radius)
    gain, phase_crossover = _gain_margin(partial(loop, 0), grid, closed.domain.highest_frequency)
    margins = LoopMargins(gain, phases[0].degrees, delay, 2 * radius)
    return margins.at(phases[0].frequency / period, phase_crossover / period)


class _PhaseMargin(NamedTuple):
    degrees: float
    frequency: float
    delay: float


def _phase_margin(loop: Callable[[Array], Array], grid: Array, discrete: bool) -> _PhaseMargin:
    def log_gain(frequencies: Array) -> Array:
        return np.log(abs(loop(frequencies)) + 1e-300)

    sampled = log_gain(grid)
    crossovers = sign_changes(log_gain, grid, sampled)
    angles = np.angle(-loop(crossovers))
    delay = float((angles % (2 * math.pi) / crossovers).min(initial=math.inf))
    if not discrete and sampled[-1] > 0:  # a gain that stays above 1 bears no delay at all
        delay = 0.0
    if not len(crossovers):
        return _PhaseMargin(math.inf, math.nan, delay)
    k = abs(angles).argmin()
    return _PhaseMargin(math.degrees(abs(angles[k])), float(crossovers[k]), delay)


def _gain_margin(loop: Callable[[Array], Array], grid: Array, highest: float) -> tuple[float, float]:
    """The least change in decibels that takes the loop through -1, and its frequency."""

    def turn(frequencies: Array) -> Array:
        return np.sin(np.angle(loop(frequencies)))

    crossings = sign_changes(turn, grid, turn(grid))
    # The loop is real at both ends of the axis too, if it has a finite gain there.
    L = loop(np.concatenate([crossings, grid[[0, -1]]]))
    frequencies = np.concatenate([crossings, [0.0, highest]])
    is_negative = abs(L.imag) < -0.01 * L.real
    decibels = abs(20 * np.log10(abs(L) + 1e-300))
    # At an end such a gain is that of two integrators, or of a roll-off, on its way to the limit.
    counts = is_negative & (decibels < 106)
    if not counts.any():
        return math.inf, math.nan
    k = np.flatnonzero(counts)[decibels[counts].argmin()]
    return float(decibels[k]), float(frequencies[k])
