"""The search of a box of uncertain parameters for the worst value of each goal."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...checks import Array
from ..diagram.signal_graph import Scenario
from .problem import TuningProblem

#: Up to this many parameters all corners are tried, and a Sobol sample has this many points for each.
ALL_CORNERS = 7
POINTS_EACH = 24
#: How many local searches start for each goal, and how far apart, in a unit cube.
CLIMBS = 4
APART = 0.2


class _Enough(Exception):
    """A climb has met instability, or the deadline."""


class WorstCase(NamedTuple):
    """Each goal's worst value, where it is reached, and the least stable scenario if one is unstable."""

    values: Array
    places: list[Scenario]
    unstable: Scenario | None


class WorstCaseSearch:
    """Points of the unit cube stand for scenarios. The sample is fixed, so its cases are compiled once."""

    def __init__(self, tuning_problem: TuningProblem) -> None:
        self._tuning_problem = tuning_problem
        size = len(tuning_problem.ranges)
        self._low, self._high = np.reshape(list(tuning_problem.ranges.values()), (size, 2)).T
        self._sample = np.zeros((1, 0))
        if size:
            import scipy.stats  # slow to import, and rarely needed

            inside = scipy.stats.qmc.Sobol(size, rng=0).random_base2(
                math.ceil(math.log2(POINTS_EACH * max(size, 2)))
            )
            if size <= ALL_CORNERS:
                corners = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
            else:
                corners = inside.round()
            self._sample = np.vstack([np.full(size, 0.5), corners, inside])

    def scenario(self, point: Array) -> Scenario:
        """The parameters' values at a point."""
        values = np.clip((1 - point) * self._low + point * self._high, self._low, self._high)
        return dict(zip(self._tuning_problem.ranges, values.tolist(), strict=True))

    def first(self) -> list[Scenario]:
        """The few that tuning begins with: the middle, and two opposite corners."""
        return [
            self.scenario(np.full(len(self._low), share))
            for share in ((0.5, 0.0, 1.0) if len(self._low) else (0.5,))
        ]

    def worst(
        self, K: Array, known: Sequence[Scenario], *, climb: bool, deadline: float = math.inf
    ) -> WorstCase:
        """From the sample and the known scenarios, and with `climb` from local searches too.

        Instability is looked for first, by climbing the poles' growth, as a goal need not warn of it.
        """
        spans = np.where(self._high > self._low, self._high - self._low, 1.0)
        points = [
            *((np.array(list(each.values())) - self._low) / spans for each in known if each),
            *self._sample,
        ]
        growths = [self._growths(K, point) for point in points]
        for kind in range(2) if climb and len(self._low) and np.max(growths) < 0 else ():
            starts = _leaders(points[: len(growths)], np.array(growths)[:, kind])
            points += [_climbed(partial(self._nearness, K, kind), start, deadline) for start in starts[:2]]
            growths += [self._growths(K, point) for point in points[len(growths) :]]
        order = np.argsort(-np.array(growths)[:, 0], kind="stable")
        for scenario in (self.scenario(points[k]) for k in order):
            if not all(case.stable(K) for case in self._tuning_problem.cases(scenario)):
                count = len(self._tuning_problem.goals)
                return WorstCase(np.full(count, math.inf), [scenario] * count, scenario)
        values = [self._tuning_problem.values(K, self.scenario(point)) for point in points]
        for k in range(len(self._tuning_problem.goals)) if climb and len(self._low) else ():
            for start in _leaders(points, np.array(values)[:, k]):
                points.append(_climbed(partial(self._height, K, k), start, deadline))
                scenario = self.scenario(points[-1])
                values.append(self._tuning_problem.values(K, scenario))
                if not all(case.stable(K) for case in self._tuning_problem.cases(scenario)):
                    return WorstCase(values[-1], [scenario] * len(values[-1]), scenario)
        return WorstCase(
            np.max(values, axis=0), [self.scenario(points[k]) for k in np.argmax(values, axis=0)], None
        )

    def _height(self, K: Array, k: int, point: Array) -> float:
        return math.log(min(self._tuning_problem.values(K, self.scenario(point), [k]).item() + 1e-300, 1e300))

    def _nearness(self, K: Array, kind: int, point: Array) -> float:
        return -math.log(max(-self._growths(K, point)[kind], 1e-300))

    def _growths(self, K: Array, point: Array) -> tuple[float, float]:
        """Minus the least damping, and minus the least decay, of the rational loops."""
        loops = [case.whole.closed(K) for case in self._tuning_problem.cases(self.scenario(point))]
        poles = np.concatenate(
            [each.domain.as_continuous(each.transfer.poles) if each.loop.defined else [1.0] for each in loops]
        )
        return float((poles.real / (abs(poles) + 1e-300)).max()), float(poles.real.max())

    def some(self, count: int) -> list[Scenario]:
        """At most this many, spread over the set."""
        return [self.scenario(point) for point in self._sample[:: -(-len(self._sample) // count)]]


def _leaders(points: Sequence[Array], heights: Array) -> list[Array]:
    """The highest points that are not next to a higher one of them."""
    chosen: list[Array] = []
    for k in np.argsort(-heights, kind="stable"):
        if len(chosen) < CLIMBS and all(abs(points[k] - other).max() > APART for other in chosen):
            chosen.append(points[k])
    return chosen


def _climbed(height: Callable[[Array], float], start: Array, deadline: float) -> Array:
    """The highest point that L-BFGS-B meets in the cube."""
    best = -math.inf, start

    def depth(point: Array) -> float:
        nonlocal best
        value = height(point)
        if value > best[0]:
            best = value, point.copy()
        if value > 600 or time.monotonic() > deadline:
            raise _Enough
        return -value

    options = {"eps": 1e-5, "ftol": 1e-6, "gtol": 1e-4, "maxfun": 20 * (len(start) + 1), "maxls": 8}
    with suppress(_Enough):
        scipy.optimize.minimize(
            depth, start, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options
        )
    return best[1]
