"""The natural gradient on a cost whose every evaluation is a new random sample."""

import logging
import math
from typing import NamedTuple, cast

import numpy as np

from ...checks import Array
from ...costs.evaluation import Sample
from ...geometry.subspace import Subspace
from ..base import Optimizer, Run, Step, Steps
from ..box import Box
from ..objective import EvaluatedPoint
from ..result import Status

logger = logging.getLogger("stabman.search")

#: The run has converged once the measured excess is below this share of the accuracy.
CONVERGED = 0.15
#: That measure counts once the noise is at most this multiple of the accuracy. With few entries it must be
#: less: the root of their number over the second constant, and at least the third.
MOST_NOISE = 3.0
ENTRIES_SCALE = 200
LEAST_NOISE = 0.08
#: A step takes as many draws as leave this share of the excess as noise.
STEP_NOISE = 0.5
#: A sample grows by at most this factor before it is measured again.
GROWTH = 4
#: The range of the true curvature over the model's, and the weight of its latest measure.
CURVATURES = 0.6, 10.0
LEARNING = 0.5
#: Some directions are always steeper than the model has them, and a whole step would overshoot there.
LONGEST_STEP = 0.8
MOST_HALVINGS = 3
#: A step is halved if it raises the excess to this multiple of what it was, or of one draw's noise.
SETBACK = 3


class _Measure(NamedTuple):
    """What a sample says, as shares of the cost."""

    #: How far the cost is above the optimum, by the model of its Hessian.
    excess: float
    #: The excess that a whole step on the noise of one draw would cause.
    noise: float
    #: That step, on all the draws.
    direction: Array


class SampledGradient(Optimizer):
    """Steps along the natural gradient, each as long as its signal is strong beside its noise.

    The two halves of a sample have independent noise. So their inner product in the model of the Hessian
    tells the excess over the optimum, and their difference tells the noise. The cost must give `Sample`.
    """

    _patience = math.inf  # the values are too noisy to show progress

    def __init__(
        self, accuracy: float, box: Box | None, *, most_draws: float, max_iterations: int = 20
    ) -> None:
        super().__init__(max_iterations=max_iterations)
        self._most_draws = most_draws
        self._accuracy = accuracy
        self._box = box

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        curvature = 1.0
        first_measure = self._measured(iterate)
        while True:
            sample = cast(Sample, iterate.evaluation)
            goal = CONVERGED * self._accuracy * min(curvature, 1)
            if (measure := self._clear_measure(iterate, first_measure, goal)) is None:
                return Status.STALLED
            excess, noise, direction = measure
            logger.info(
                "%d draws show an excess of %.2g, and each a noise of %.2g", sample.size, excess, noise
            )
            sample.release()
            iterate.cost = sample.value
            yield Step(iterate, math.sqrt(2 * max(excess, 0)))
            iterate.objective.check_time()
            if excess <= goal:
                return Status.CONVERGED

            spread = noise / sample.size
            t = min(excess / (excess + spread), LONGEST_STEP) / max(curvature, 1)
            for _ in range(MOST_HALVINGS):
                following = iterate.objective.at(self._inside(iterate.x + t * direction))
                if following.cost < math.inf:
                    # One node near instability hardly shows in the noisy cost, but it does in the gradient.
                    first_measure = self._measured(following)
                    if first_measure.excess <= SETBACK * max(excess, noise):
                        break
                t /= 2
            else:
                return Status.STALLED
            # Along the direction the true slope was -2 excess, and the model would raise it by the rest.
            slope = following.evaluation.gradient.ravel() @ (following.x - iterate.x) / (2 * t * sample.value)
            measured = np.clip((slope + excess) / (t * (excess + spread)), *CURVATURES)
            curvature *= (measured / curvature) ** LEARNING
            iterate = following

    def _clear_measure(self, iterate: EvaluatedPoint, measure: _Measure, goal: float) -> _Measure | None:
        """Draw until a step has a clear direction, or the end a clear measure. None if a draw fails."""
        sample = cast(Sample, iterate.evaluation)
        accuracy = self._accuracy
        tolerable = accuracy * np.clip(math.sqrt(len(iterate.x)) / ENTRIES_SCALE, LEAST_NOISE, MOST_NOISE)
        while True:
            spread = tolerable if measure.excess <= goal else STEP_NOISE * max(measure.excess, accuracy)
            drawn = sample.size
            if measure.noise <= spread * drawn:
                return measure
            if drawn >= self._most_draws:
                return None
            if not sample.extend(min(measure.noise / spread, GROWTH * drawn)):
                return None
            if sample.size == drawn:  # there is no time or room for more
                return measure
            measure = self._measured(iterate)

    def _inside(self, x: Array) -> Array:
        return x if self._box is None else self._box.clip(x[None]).ravel()

    def _measured(self, iterate: EvaluatedPoint) -> _Measure:
        """An entry at a bound is held there while the slope points outward."""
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
