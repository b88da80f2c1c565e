"""The two-point method with a step and a radius of its own choosing, for simulated costs."""

import math

import numpy as np

from ..checks import Array
from ..costs.simulated import Estimate
from ..linalg.dense import norm
from .base import Optimizer, Run, Step, Steps
from .objective import Probe
from .result import Status
from .zeroth_order import two_point_slope

#: The probes' radius, as a share of the step.
RADIUS = 0.2
#: The factors on the step while it keeps its direction, and on the space across a kink.
GROWTH, CONTRACTION = 1.4, 0.5
#: A step that raises the cost by more than this factor is taken back.
SETBACK = 1.1


class SelfTuning(Optimizer):
    """Two-point slopes along a random orthonormal frame, and a step of fixed length against their sum.

    The step grows while successive slopes agree. Where they turn, the space is contracted along
    their difference (Shor's r-algorithm), which shortens steps across a kink and not those along it.
    The run has converged when a window of iterates stay near the least cost and lower it by less than the
    tolerance.
    """

    _patience, _keeps_best = 500, True

    def _steps(self, probe: Probe, run: Run) -> Steps:
        yield Step(probe)
        size = len(probe.x)
        shape, last = self._first_step(probe, run) * np.eye(size), np.zeros(size)  # steps are `shape @ unit`
        while True:
            slopes = _slopes(probe, shape, run)
            if slopes @ last < 0:
                across = (slopes - last) / norm(slopes - last)
                squeeze = np.eye(size) - (1 - CONTRACTION) * np.outer(across, across)
                shape, slopes = shape @ squeeze, squeeze @ slopes
            elif last.any():
                shape = GROWTH * shape
            for _ in range(30):
                if (
                    trial := probe.moved(-shape @ slopes / (norm(slopes) or 1.0))
                ).cost <= SETBACK * probe.cost:
                    break
                shape = shape / 3
            else:
                return Status.STALLED
            last = slopes
            yield Step(probe := trial)
            costs, window = [record.cost for record in run.history], 20 + 3 * size
            level = min(costs[:-window], default=math.inf) <= (1 + self._tolerance) * min(costs)
            if level and np.median(costs[-window:]) <= 1.01 * min(costs):
                run.chosen = min(run.history, key=lambda record: record.cost)
                return Status.CONVERGED

    def _first_step(self, probe: Probe, run: Run) -> float:
        """A length that changes the cost by a few per cent, whatever the gain's units."""
        length = 0.05 * (norm(probe.x) or 1.0)
        for _ in range(12):
            direction = run.random.standard_normal(len(probe.x))
            change = abs(
                _nearby(probe, probe.x + length * direction / norm(direction)) / (probe.cost or 1.0) - 1
            )
            if 3e-3 <= change <= 0.1:
                break
            length *= 5 if change < 3e-3 else 1 / 7 if change < 10 else 1e-2
        return length


def _slopes(probe: Probe, shape: Array, run: Run) -> Array:
    frame = np.linalg.qr(run.random.standard_normal(shape.shape))[0]
    return frame @ [two_point_slope(lambda x: _nearby(probe, x), probe.x, shape @ W, RADIUS) for W in frame.T]


def _nearby(probe: Probe, x: Array) -> float:
    """All probes around an iterate play its worst input, so they differ by the gain alone."""
    assert isinstance(probe.evaluation, Estimate)
    return probe.evaluation.nearby(probe.objective.point_of(x)) if np.isfinite(x).all() else math.inf
