"""A goal in one generalized plant, as one of our costs of the gain."""

import math
from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from ...caching import lazy
from ...checks import Array
from ...costs.evaluation import OUTSIDE, Evaluation, Known, Root
from ...costs.peak.crossover import CrossoverRatio
from ...costs.peak.gain import PEAK_FRACTION, PeakGain
from ...costs.peak.hinf import HinfCost
from ...costs.peak.poles import Region, WorstPole
from ...costs.quadratic.h2 import SquaredH2
from ...costs.sampled.quadrature import SampledNorm
from ...geometry.structure import space_of
from ...linalg.dense import EPS
from ...linalg.domain import DISCRETE
from ...linalg.frequency.singular import top_triplets
from ...linalg.frequency.structured import scalings
from ...linalg.spectrum import eigenvalues_of
from ...systems.loop import Loop
from ...systems.norms.peak import LocalPeaks
from ...systems.norms.sampled import MAX_PEAKS, ripples, sampled_peaks
from ..blocks.variables import Slot
from .channel import View
from .exact_loop import ClosedLoop
from .interconnection import PADE_ORDERS

#: How many stretches of a delay's ripple are filled in around a peak: in the search, and in the final check.
STRETCHES = {False: 6, True: 40}


class Term(ABC):
    """A goal as a cost of the gain. It is evaluated only at gains whose generalized plant is stable."""

    #: Whether its value comes from a rational approximation, and has not been checked on the exact loop.
    is_approximate = False

    def __init__(self, view: View) -> None:
        self.view = view
        self.generalized = view.generalized

    @abstractmethod
    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        """The cost for the search. If `thorough`, no cheaper test stands in for one that is certain."""

    def value(self, K: Array) -> float:
        """The value that a user is told."""
        return self.evaluate(K, True).value


class PeakTerm(Term):
    """The peak gain of a channel."""

    @lazy
    def _rational(self) -> list[HinfCost]:
        plant = self.view.plant
        if plant is None:
            return []
        return [HinfCost(plant, confirm=confirm) for confirm in (False, True)]

    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        if self._rational:
            return self._rational[thorough](K)
        view = self.view
        closed = self.generalized.closed(K, thorough)
        found = PeakGain(
            partial(view.response, closed), self.local_peaks(closed, thorough), partial(view.channels, closed)
        )
        return found if found.value < math.inf else OUTSIDE

    def local_peaks(self, closed: ClosedLoop, thorough: bool) -> LocalPeaks:
        """The local peaks of the exact response."""
        grid, gains, inside = self.view.scan(closed)
        gain = partial(self.view.gains, closed)
        if not np.isfinite(gains).all():
            return LocalPeaks(grid[:1], np.array([math.inf]), grid[:0])
        lag = self.generalized.lag
        if lag and (counted := closed.counted) is not None:
            reach = counted.reach[inside].clip(max=0.9)
            ceilings = np.where(reach > 1e-5, gains * (1 + reach) / (1 - reach), gains)
            level = (0.7 if thorough else 0.95) * gains.max()
            more = ripples(grid, ceilings, level, lag, STRETCHES[thorough], spread=thorough)
            if len(more):
                grid = np.append(grid, more)
                order = np.argsort(grid)
                grid = grid[order]
                gains = np.append(gains, gain(more))[order]
        return sampled_peaks(gain, grid, gains, PEAK_FRACTION, MAX_PEAKS * (5 if thorough else 1))

    def bounds(self, K: Array, level: float) -> bool:
        """Whether a scaling shows that no perturbation takes the gain above a level."""
        closed = self.generalized.closed(K)
        grid = np.append(self.view.scan(closed)[0], self.local_peaks(closed, True).frequencies)
        N = self.view.weighted(closed.response(grid), grid)
        v, q = np.sum(self.generalized.blocks, axis=0)
        blocks = self.generalized.blocks
        N[:, :-q] /= level
        left, right = scalings(N, [(N.shape[2] - v, N.shape[1] - q), *blocks])
        return bool(top_triplets(left * N * right)[0].max() <= 1)


class StaticTerm(PeakTerm):
    """The gain at frequency zero, as the limit from far below the slowest pole."""

    def local_peaks(self, closed: ClosedLoop, thorough: bool) -> LocalPeaks:
        lowest = closed.pole_grid[:1] / 30
        return LocalPeaks(lowest, self.view.gains(closed, lowest), lowest[:0])


class VarianceTerm(Term):
    """The H2 norm of a channel."""

    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        view = self.view
        closed = self.generalized.closed(K, thorough)
        if view.plant is None:
            grid, gains, _ = view.scan(closed)
            if lag := self.generalized.lag:
                energies = gains**2 * grid
                grid = np.union1d(
                    grid, ripples(grid, energies, 1e-5 * energies.max(), lag / 2, 3 * STRETCHES[thorough])
                )
            return SampledNorm(
                partial(view.response, closed), grid, closed.domain, partial(view.channels, closed)
            )
        loop = Loop(view.plant, K)
        if not loop.stable or (not loop.domain.discrete and loop.clean_D11.any()):
            return OUTSIDE
        squared = SquaredH2(space_of(self.generalized.interconnection.variables.structure), loop)
        return Root(squared) if squared.value >= 0 else OUTSIDE


class CrossoverTerm(Term):
    """One loop's crossover and phase margin. The channel is its sensitivity."""

    def __init__(self, view: View, frequency: float | None, margin: float | None) -> None:
        super().__init__(view)
        self._frequency = frequency
        self._margin = margin

    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        view = self.view
        closed = self.generalized.closed(K, thorough)
        grid, responses = closed.scan
        scan = grid, view.weighted(responses, grid)
        channels = partial(view.channels, closed)
        found = CrossoverRatio(partial(view.response, closed), scan, channels, self._frequency, self._margin)
        return found if found.value < math.inf else OUTSIDE


class PoleTerm(Term):
    """The poles of the closed loop, or of one block, against a region."""

    def __init__(self, view: View, region: Region, slot: Slot | None = None) -> None:
        super().__init__(view)
        self.region = region
        self._slot = slot
        self._dt = float(self.generalized.interconnection.graph.dt)
        #: Beyond this frequency a Pade approximation's poles do not belong to the true delay.
        if self.generalized.lag and slot is None:
            self._trusted = min(PADE_ORDERS) * 1.5 / self.generalized.lag
            self.is_approximate = region != (0, 0, math.inf)  # stability itself is always the exact loop's
        else:
            self._trusted = math.inf

    def _matrices(self, K: Array) -> tuple[Array, Array, Array]:
        """F, B and C, where a change V of the gain gives ``F - B V C``."""
        if (slot := self._slot) is None:
            loop = self.generalized.closed(K).loop
            return loop.F, loop.B, loop.C
        count = slot.order - slot.block.integrators
        B = np.eye(len(K))[slot.rows.stop - count : slot.rows.stop]
        C = np.eye(K.shape[1])[:, slot.columns.stop - count : slot.columns.stop]
        return -B @ K @ C, B, C

    def _continuous(self, poles: Array) -> tuple[Array, Array]:
        """The poles in s, and how fast those move with the given ones."""
        dt = self._dt
        if not dt:
            return poles, np.ones(len(poles))
        slopes = np.ones(len(poles))
        if self._slot is not None and self._slot.block.continuous:
            slopes = 4 * dt / (2 - poles * dt) ** 2
            poles = (2 + poles * dt) / (2 - poles * dt)
        return DISCRETE.as_continuous(poles) / dt, slopes / (dt * np.where(abs(poles) < EPS, EPS, poles))

    def poles(self, K: Array) -> Array:
        """The poles that count for the goal, in s.

        Poles of a Pade approximation beyond its accuracy are left out.
        """
        poles = self._continuous(np.linalg.eigvals(self._matrices(K)[0]) + 0j)[0]
        return poles[(abs(poles) <= self._trusted) | (abs(poles) == abs(poles).min(initial=math.inf))]

    @lazy
    def _rate(self) -> float:
        """A hundredth of the plant's slowest rate."""
        plant = self.generalized.plant.natural
        rates = abs(plant.domain.as_continuous(plant.poles))
        return 1e-2 * rates[rates > 1e-7 * plant.speed].min(initial=plant.speed) / (self._dt or 1.0)

    def _edges(self, poles: Array, rate: float) -> tuple[Array, Array]:
        s, slopes = self._continuous(poles)
        values, factors = self.region.edges(s, 1e9 if self._slot is None else 10, rate)
        counted = (abs(s) <= self._trusted) | (abs(s) == abs(s).min())
        return values * counted, factors * slopes * counted

    def evaluate(self, K: Array, thorough: bool) -> Evaluation:
        F, B, C = self._matrices(K)
        if not len(F):
            return Known(0.0, 0 * K)
        poles = eigenvalues_of(F) if self._slot else self.generalized.closed(K).transfer.poles
        return WorstPole(F, B, C, poles, partial(self._edges, rate=self._rate))

    def value(self, K: Array) -> float:
        s = self.poles(K)
        if not len(s):
            return 0.0
        if s.real.max() < 0:
            return float(self.region.edges(s, 1e300, 0.0)[0].max())
        return max(self.evaluate(K, True).value, 1 + 1e-3)
