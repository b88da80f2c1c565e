"""A loop's stability margins, from its exact frequency response."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...checks import Array
from ..blocks.variables import Variables
from ..diagram.signal_graph import SignalGraph
from ..diagram.sums import Signals
from ..goals.frequency import Margins
from ..solve.problem import Case
from .channel import Nominal
from .terms import PeakTerm


class LoopMargins(NamedTuple):
    """How far a loop is from instability. All are 0 if it is unstable.

    Attributes
    ----------
    gain_db, phase_deg : float
        The least change of gain, up or down, and of phase that destabilizes it. For several loops they are
        the changes that the disk allows in all of them at once.
    delay : float
        The least added delay that destabilizes it; for several loops, one at a time.
    disk : float
        The symmetric disk margin, ``1 / peak(S - I/2)``.
    """

    gain_db: float
    phase_deg: float
    delay: float
    disk: float


def margins_of(graph: SignalGraph, variables: Variables, K: Array, at: Signals) -> LoopMargins:
    """Those at a signal, without the perturbations."""
    goal = Margins(at, 0, 90, name="margins")
    channel = goal.channel(graph)
    case = Case(graph, variables, [goal], [channel], np.zeros(0))
    closed = case.whole.closed(K)
    if not closed.stable():
        return LoopMargins(0.0, 0.0, 0.0, 0.0)
    view = Nominal(case.whole, channel)
    size = len(channel.route.direct)
    radius = 1 / PeakTerm(view).value(K)
    grid = closed.scan[0]
    if lag := case.whole.lag:
        grid = np.union1d(grid, np.arange(1, 400) * math.pi / (4 * lag))

    def difference(k: int, frequencies: Array) -> Array:
        """``(1 - L)/(1 + L)`` of one loop: imaginary at unit gain, and real beyond 1 at a phase of 180
        degrees."""
        return view.weighted(closed.response(frequencies), frequencies)[:, k, k]

    def real_part(k: int, frequencies: Array) -> Array:
        return difference(k, frequencies).real

    lags = np.zeros(0)
    delays = []
    for k in range(size):
        crossovers = _zeros(partial(real_part, k), grid)
        lags = np.angle((difference(k, crossovers) - 1) / (difference(k, crossovers) + 1)) % (2 * math.pi)
        neutral = not closed.domain.discrete and difference(k, grid[-1:]).real < 0
        delays.append(
            0.0 if neutral else float((lags / crossovers).min(initial=math.inf)) * (graph.dt or 1.0)
        )
    if size > 1:
        gain = 20 * math.log10((1 + radius) / (1 - radius)) if radius < 1 else math.inf
        return LoopMargins(gain, math.degrees(2 * math.atan(radius)), min(delays), 2 * radius)
    real = difference(0, np.concatenate([_zeros(lambda w: difference(0, w).imag, grid), grid[[0, -1]]]))
    ends = np.append(np.ones(len(real) - 2, bool), abs(real[-2:].imag) < 0.02 * (abs(real[-2:]) - 1))
    real = abs(real[ends & (abs(real.real) > 1 + 1e-5)].real)
    gain = float(20 * np.log10((real + 1) / (real - 1)).min(initial=math.inf))
    return LoopMargins(
        gain, math.degrees(np.minimum(lags, 2 * math.pi - lags).min(initial=math.inf)), delays[0], 2 * radius
    )


def _zeros(function: Callable[[Array], Array], grid: Array) -> Array:
    """The frequencies at which a function changes its sign."""
    values = function(grid)
    brackets = [grid[k : k + 2] for k in np.flatnonzero(values[1:] * values[:-1] < 0)]
    return np.array(
        [
            scipy.optimize.brentq(lambda w: function(np.array([w])).item(), *ends, xtol=1e-12 * ends[0])
            for ends in brackets
        ]
    )
