"""The search of a box of uncertain parameters for the worst value of each goal."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...checks import Array
from ..diagram.signal_graph import Scenario
from .problem import TuningProblem

#: The largest number of parameters for which all corners of the box are tried.
ALL_CORNERS = 7
#: The points of the Sobol sample for each parameter.
POINTS_EACH = 24
#: The number of local searches for each goal.
CLIMBS = 4
#: The number of local searches for each measure of the poles.
POLE_CLIMBS = 2
#: The minimum distance between the starts of two local searches, in the unit cube.
APART = 0.2
#: A climb's height is a logarithm, in which 1e300 stands for infinity. This is near that.
UNSTABLE_HEIGHT = 600


class _Enough(Exception):
    """A climb has met instability, or the deadline."""


class WorstCase(NamedTuple):
    """Each goal's worst value, where it is reached, and the least stable scenario if one is unstable."""

    values: Array
    places: list[Scenario]
    unstable: Scenario | None


class _Growth(NamedTuple):
    """Two measures of a loop's poles, both negative if it is stable."""

    #: Minus the least damping ratio, which sees a resonance that nears the axis.
    relative: float
    #: Minus the least decay rate, which sees a real pole that does.
    absolute: float


class WorstCaseSearch:
    """Points of the unit cube stand for scenarios. The sample is fixed, so its cases are compiled once."""

    def __init__(self, tuning_problem: TuningProblem) -> None:
        self._problem = tuning_problem
        self._size = len(tuning_problem.ranges)
        ranges = np.reshape(list(tuning_problem.ranges.values()), (self._size, 2))
        self._low, self._high = ranges.T
        self._sample = _sample_of_cube(self._size)

    def scenario(self, point: Array) -> Scenario:
        """The parameters' values at a point."""
        values = np.clip((1 - point) * self._low + point * self._high, self._low, self._high)
        return dict(zip(self._problem.ranges, values.tolist(), strict=True))

    def first(self) -> list[Scenario]:
        """The scenarios that tuning begins with: the middle, and two opposite corners."""
        fractions = (0.5, 0.0, 1.0) if self._size else (0.5,)
        return [self.scenario(np.full(self._size, fraction)) for fraction in fractions]

    def some(self, count: int) -> list[Scenario]:
        """At most `count` scenarios, spread over the set."""
        stride = math.ceil(len(self._sample) / count)
        return [self.scenario(point) for point in self._sample[::stride]]

    def worst(
        self, K: Array, known: Sequence[Scenario], *, climb: bool, deadline: float = math.inf
    ) -> WorstCase:
        """From the sample and the known scenarios, and with `climb` from local searches too.

        Instability is looked for first, by climbing the poles' growth, as a goal need not warn of it.
        """
        climb = climb and self._size > 0
        points = [self._point(scenario) for scenario in known if scenario]
        points += list(self._sample)
        growths = [self._growth(K, point) for point in points]
        if climb and np.max(growths) < 0:
            for measure in range(len(_Growth._fields)):
                starts = _leaders(points, np.array(growths)[:, measure])[:POLE_CLIMBS]
                ends = [_climbed(partial(self._nearness, K, measure), start, deadline) for start in starts]
                points += ends
                growths += [self._growth(K, end) for end in ends]

        goal_count = len(self._problem.goals)
        least_stable_first = np.argsort([-growth.relative for growth in growths], kind="stable")
        for k in least_stable_first:
            scenario = self.scenario(points[k])
            if not self._is_stable(K, scenario):
                return WorstCase(np.full(goal_count, math.inf), [scenario] * goal_count, scenario)

        values = [self._problem.values(K, self.scenario(point)) for point in points]
        for goal in range(goal_count if climb else 0):
            for start in _leaders(points, np.array(values)[:, goal]):
                end = _climbed(partial(self._height, K, goal), start, deadline)
                scenario = self.scenario(end)
                points.append(end)
                values.append(self._problem.values(K, scenario))
                if not self._is_stable(K, scenario):
                    return WorstCase(values[-1], [scenario] * goal_count, scenario)

        places = [self.scenario(points[k]) for k in np.argmax(values, axis=0)]
        return WorstCase(np.max(values, axis=0), places, None)

    def searched(self, measures: Callable[[Scenario], Sequence[float]], known: Sequence[Scenario]) -> None:
        """Call a function wherever a search for the least of each of its measures leads.

        Those are positive.
        """
        points = [self._point(scenario) for scenario in known if scenario] + list(self._sample)
        values = np.array([measures(self.scenario(point)) for point in points])

        def height(measure: int, point: Array) -> float:
            return -math.log(np.clip(measures(self.scenario(point))[measure], 1e-300, 1e200))

        for measure in range(values.shape[1] if self._size else 0):
            if 0 < values[:, measure].min() < math.inf:
                _climbed(partial(height, measure), points[values[:, measure].argmin()], math.inf)

    def _point(self, scenario: Scenario) -> Array:
        spans = np.where(self._high > self._low, self._high - self._low, 1.0)
        return (np.array(list(scenario.values())) - self._low) / spans

    def _is_stable(self, K: Array, scenario: Scenario) -> bool:
        return all(case.stable(K) for case in self._problem.cases(scenario))

    def _height(self, K: Array, goal: int, point: Array) -> float:
        """The logarithm of a goal's value."""
        value = self._problem.values(K, self.scenario(point), [goal]).item()
        return math.log(min(value + 1e-300, 1e300))

    def _nearness(self, K: Array, measure: int, point: Array) -> float:
        """Minus the logarithm of the poles' distance from instability."""
        distance = -self._growth(K, point)[measure]
        return -math.log(max(distance, 1e-300))

    def _growth(self, K: Array, point: Array) -> _Growth:
        """The damping and the decay of the rational loops at a point of the cube."""
        found = []
        for case in self._problem.cases(self.scenario(point)):
            closed = case.whole.closed(K)
            if closed.loop.defined:
                found.append(closed.domain.as_continuous(closed.transfer.poles))
            else:
                found.append(np.ones(1))  # a loop that is not well posed counts as unstable
        poles = np.concatenate(found)
        return _Growth(float((poles.real / (abs(poles) + 1e-300)).max()), float(poles.real.max()))


def _sample_of_cube(size: int) -> Array:
    """The middle, the corners or some of them, and a Sobol sample of the inside."""
    if size == 0:
        return np.zeros((1, 0))
    from scipy.stats import qmc  # slow to import, and rarely needed

    wanted = POINTS_EACH * max(size, 2)
    inside = qmc.Sobol(size, rng=0).random_base2(math.ceil(math.log2(wanted)))
    if size <= ALL_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
    else:
        corners = inside.round()
    return np.vstack([np.full(size, 0.5), corners, inside])


def _leaders(points: Sequence[Array], heights: Array) -> list[Array]:
    """The highest points that are not next to a higher one of them."""
    chosen: list[Array] = []
    for k in np.argsort(-heights, kind="stable"):
        stands_apart = all(abs(points[k] - other).max() > APART for other in chosen)
        if stands_apart and len(chosen) < CLIMBS:
            chosen.append(points[k])
    return chosen


def _climbed(height: Callable[[Array], float], start: Array, deadline: float) -> Array:
    """The highest point that L-BFGS-B meets in the cube."""
    best_height = -math.inf
    best_point = start

    def depth(point: Array) -> float:
        nonlocal best_height, best_point
        value = height(point)
        if value > best_height:
            best_height = value
            best_point = point.copy()
        if value > UNSTABLE_HEIGHT or time.monotonic() > deadline:
            raise _Enough
        return -value

    # A peak's value has about nine digits, so the differences take a long step.
    options = {"eps": 1e-5, "ftol": 1e-6, "gtol": 1e-4, "maxfun": 20 * (len(start) + 1), "maxls": 8}
    cube = [(0, 1)] * len(start)
    with suppress(_Enough):
        scipy.optimize.minimize(depth, start, method="L-BFGS-B", bounds=cube, options=options)
    return best_point
