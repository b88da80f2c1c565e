"""The inner imports and hooks that the first release's manual showed."""

import numpy as np
import pytest

import stabman
from stabman.costs.evaluation import Known
from stabman.costs.problem import GainProblem, memoized
from stabman.optimizers.base import Step
from stabman.optimizers.search import backtrack


class Steepest(stabman.Optimizer):
    def _steps(self, probe, run):
        while True:
            yield Step(probe, probe.stationarity)
            if probe.stationarity <= self._tolerance:
                return stabman.Status.CONVERGED
            if (found := backtrack(probe, -probe.sharp(probe.gradient), 1.0)) is None:
                return stabman.Status.STALLED
            probe = found[0]


def test_a_cost_and_an_optimizer_of_ones_own():
    def variance_and_gain(point):
        K, gramian = point.loop.K, point.gramian
        return Known(gramian.Y.trace() + np.sum(K**2), gramian.adjoint(np.eye(1)) + 2 * K)

    M = stabman.StabilizingGains(stabman.Plant(1, 1))
    problem = GainProblem(M, memoized(M, variance_and_gain), smooth=False)
    k = Steepest(tolerance=1e-4).run(problem, initial_point=3).point.item()
    assert 4 * k * (k - 1) ** 2 == pytest.approx(1, 1e-3)  # where 1 / (2 (k - 1)) + k^2 is stationary
