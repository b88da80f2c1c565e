"""How `StochasticGradient` chooses a step from noisy gradients, without comparing values of the cost."""

import logging
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, cast

import numpy as np

from ...checks import Array
from ...costs.evaluation import Sample
from ...geometry.subspace import Subspace
from ...linalg.dense import norm
from ..box import Box
from ..objective import EvaluatedPoint
from ..schedule import Schedule, value_at
from ..search import first_step

logger = logging.getLogger("stabman.search")

#: The first step of `Agreement`, as a fraction of the one that would halve a linear cost.
FIRST_STEP = 0.1
#: The logarithm of the step size changes by this multiple of the cosine between two successive gradients.
ADAPTATION = 0.6
#: The cosine is first lowered by this amount, so that uncorrelated gradients shorten the step.
CAUTION = 0.05
#: The adaptation falls as the square root of the iterations, counted in units of this number.
SETTLING = 30
#: No step is longer than this fraction of the stability certificate.
CERTIFIED = 0.5
#: No step's squared length, in a model of the Hessian, is above this fraction of the cost.
TRUSTED = 0.1

#: A `SignalToNoise` run has converged once the measured suboptimality is below this fraction of the accuracy.
CONVERGED = 0.15
#: The measured suboptimality is trusted once its noise is at most this multiple of the accuracy.
MAX_NOISE = 3.0
#: A gain with few entries averages less, so its multiple is the square root of their number divided by this.
ENTRIES_SCALE = 200
#: The smallest such multiple.
MIN_NOISE = 0.08
#: A step takes enough draws to bring its noise down to this fraction of the suboptimality.
STEP_NOISE = 0.5
#: A sample grows by at most this factor before it is measured again.
GROWTH = 4
#: The range to which the true curvature over the model's is clipped.
CURVATURES = 0.6, 10.0
#: The weight of the latest measurement in the running estimate of that ratio.
LEARNING = 0.5
#: Some directions are always steeper than the model has them, and a whole step would overshoot there.
LONGEST_STEP = 0.8
MAX_HALVINGS = 3
#: A step is halved if it raises the suboptimality to this multiple of what it was, or of one draw's noise.
SETBACK = 3


class _Measure(NamedTuple):
    """What a sample says about the cost, in fractions of it."""

    #: How far the cost is above the optimum, by the model of its Hessian.
    suboptimality: float
    #: The suboptimality that a whole step on the noise of one draw would cause.
    noise: float
    #: The whole step by the model of the Hessian, from all the draws.
    direction: Array


class StepRule(ABC):
    """One run's choice of steps."""

    #: The largest number of times that a step is halved before the run has stalled.
    max_halvings = 60
    #: Whether the run's result is the mean of its later iterates.
    averages = True

    @abstractmethod
    def stationarity(self, iterate: EvaluatedPoint) -> float | None:
        """Look at a new iterate, and give its `Iteration.stationarity`. None if it cannot be measured."""

    def has_converged(self, iterate: EvaluatedPoint, tolerance: float) -> bool:
        """Whether the run may end at the iterate that was last looked at."""
        return iterate.stationarity <= tolerance

    @abstractmethod
    def step(self, iterate: EvaluatedPoint, iteration: int) -> Array:
        """The coordinates of the step that leaves the iterate."""

    def moved(self, iterate: EvaluatedPoint, step: Array) -> EvaluatedPoint | None:
        """The iterate one step away; None if the step must be shorter."""
        following = iterate.moved(step)
        return following if following.cost < math.inf else None


class Scheduled(StepRule):
    """The natural gradient times a number, or a function of the iteration."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def stationarity(self, iterate: EvaluatedPoint) -> float:
        return iterate.stationarity

    def step(self, iterate: EvaluatedPoint, iteration: int) -> Array:
        direction = -iterate.precondition(iterate.gradient)
        return _certified(iterate, direction, value_at("step_size", self._schedule, iteration)) * direction


class Agreement(StepRule):
    """The step size grows while successive gradients agree, and shrinks when they oppose each other.

    Near a minimum noise makes them oppose, so the size decays (Almeida, Langlois, Amaral and Plakhov,
    "Parameter adaptation in stochastic optimization").
    """

    def __init__(self) -> None:
        self._size = 0.0
        self._last: Array | None = None

    def stationarity(self, iterate: EvaluatedPoint) -> float:
        return iterate.stationarity

    def step(self, iterate: EvaluatedPoint, iteration: int) -> Array:
        gradient = iterate.gradient
        direction = -iterate.precondition(gradient)
        if self._last is None:
            self._size = FIRST_STEP * first_step(iterate, direction)
        else:
            sizes = -gradient @ direction * (self._last @ iterate.precondition(self._last))
            cosine = -self._last @ direction / (math.sqrt(abs(sizes)) or 1.0)
            self._size *= math.exp(ADAPTATION * (cosine - CAUTION) / math.sqrt(1 + iteration / SETTLING))
        self._last = gradient
        certified = _certified(iterate, direction, self._size)
        # A size that no step can take must not go on growing.
        self._size = min(self._size, 2 * certified)
        return certified * direction


def _certified(iterate: EvaluatedPoint, direction: Array, t: float) -> float:
    """A step size, cut to a part of the stability certificate, and to where a model of the Hessian holds."""
    if iterate.has_model:
        t = min(t, math.sqrt(TRUSTED * abs(iterate.cost) / (abs(iterate.gradient @ direction) or 1.0)))
    return min(t, CERTIFIED * iterate.certificate(direction, "tight"))


class SignalToNoise(StepRule):
    """For a cost that gives a `Sample`, which is enlarged until the gradient is clear beside its noise.

    The two halves of a sample have independent noise. So their inner product in the model of the Hessian
    tells the suboptimality, and their difference tells the noise. A run that would need more than
    `max_draws` at one gain has stalled.
    """

    max_halvings = MAX_HALVINGS
    averages = False  # each step already weighs its sample against what is known

    def __init__(self, accuracy: float, box: Box | None, max_draws: float) -> None:
        self._accuracy = accuracy
        self._box = box
        self._max_draws = max_draws
        #: The true curvature over the model's.
        self._curvature = 1.0
        self._measure: _Measure | None = None
        self._spread = 0.0

    @property
    def _goal(self) -> float:
        return CONVERGED * self._accuracy * min(self._curvature, 1)

    def has_converged(self, iterate: EvaluatedPoint, tolerance: float) -> bool:
        return self._measure is not None and self._measure.suboptimality <= self._goal

    def stationarity(self, iterate: EvaluatedPoint) -> float | None:
        sample = cast(Sample, iterate.evaluation)
        self._measure = measure = self._clear_measure(
            iterate, self._measure or self._measured(iterate), self._goal
        )
        # A model that promises to save more than the whole cost does not hold, and its step would be ruinous.
        if measure is None or measure.suboptimality > 1:
            return None
        logger.info(
            "%d draws show a suboptimality of %.2g, and each a noise of %.2g", sample.size, *measure[:2]
        )
        sample.release()
        iterate.cost = sample.value
        self._spread = measure.noise / sample.size
        return math.sqrt(2 * max(measure.suboptimality, 0))

    def step(self, iterate: EvaluatedPoint, iteration: int) -> Array:
        suboptimality, _, direction = cast(_Measure, self._measure)
        return (
            min(suboptimality / (suboptimality + self._spread), LONGEST_STEP)
            / max(self._curvature, 1)
            * direction
        )

    def moved(self, iterate: EvaluatedPoint, step: Array) -> EvaluatedPoint | None:
        suboptimality, noise, direction = cast(_Measure, self._measure)
        following = iterate.objective.at(self._inside(iterate.x + step))
        if following.cost == math.inf:
            return None
        # One node near instability hardly shows in the noisy cost, but it does in the gradient.
        measure = self._measured(following)
        if measure.suboptimality > SETBACK * max(suboptimality, noise):
            return None
        # Along the direction the true slope was minus twice the suboptimality, and the model would raise it
        # by the rest.
        t = norm(step) / norm(direction)
        slope = following.evaluation.gradient.ravel() @ (following.x - iterate.x) / (2 * t * iterate.cost)
        measured = np.clip((slope + suboptimality) / (t * (suboptimality + self._spread)), *CURVATURES)
        self._curvature *= (measured / self._curvature) ** LEARNING
        self._measure = measure
        return following

    def _clear_measure(self, iterate: EvaluatedPoint, measure: _Measure, goal: float) -> _Measure | None:
        """Draw until a step has a clear direction, or the end a clear measure. None if a draw fails."""
        sample = cast(Sample, iterate.evaluation)
        accuracy = self._accuracy
        tolerable = accuracy * np.clip(math.sqrt(len(iterate.x)) / ENTRIES_SCALE, MIN_NOISE, MAX_NOISE)
        while True:
            spread = (
                tolerable
                if measure.suboptimality <= goal
                else STEP_NOISE * max(measure.suboptimality, accuracy)
            )
            drawn = sample.size
            if measure.noise <= spread * drawn:
                return measure
            if drawn >= self._max_draws:
                return None
            if not sample.extend(min(measure.noise / spread, GROWTH * drawn)):
                return None
            if sample.size == drawn:  # there is no time or room for more
                return measure
            measure = self._measured(iterate)

    def _inside(self, x: Array) -> Array:
        return x if self._box is None else self._box.clip(x[None]).ravel()

    def _measured(self, iterate: EvaluatedPoint) -> _Measure:
        """Measure the suboptimality and the noise.

        An entry at a bound is held there while the slope points outward.
        """
        sample = cast(Sample, iterate.evaluation)
        slope = sample.halves.mean(axis=0)
        free = np.ones(len(slope), bool)
        if self._box is not None:
            at_low = self._box.low.ravel() >= iterate.x
            at_high = self._box.high.ravel() <= iterate.x
            free = ~(at_low & (slope > 0)) & ~(at_high & (slope < 0))
        direction = np.zeros(len(slope))
        solve = sample.model_solver(Subspace(iterate.point.shape, np.flatnonzero(free)))
        if solve is None or not free.any() or not sample.value:
            return _Measure(0.0, 0.0, direction)
        first, second = sample.halves[:, free]
        images = solve(first), solve(second)
        direction[free] = -(images[0] + images[1]) / 2
        variance = (first - second) @ (images[0] - images[1]) / 4
        return _Measure(
            first @ images[1] / (2 * sample.value), sample.size * variance / (2 * sample.value), direction
        )
