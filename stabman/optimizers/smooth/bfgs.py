"""The BFGS quasi-Newton method, for smooth and nonsmooth costs."""

import math
from typing import Any

import numpy as np

from ...checks import Array, as_count
from ...linalg.dense import norm
from ...linalg.hull import shortest_combination
from ..base import Optimizer, Run, Step, Steps
from ..objective import Probe
from ..result import Status
from ..search import first_step, weak_wolfe
from .quasi_newton import DenseInverse, LimitedInverse

#: The default number of pairs, and the largest dimension at which a full matrix is kept instead.
MEMORY = 30
MOST_DENSE = 1000
#: At a kink, gradients from this near (relative to the gain) count, against this multiple of the tolerance.
KINK_RADIUS = 1e-4
KINK_FACTOR = 1e3


class BFGS(Optimizer):
    """BFGS with a weak Wolfe line search, and the manifold's metric as its initial Hessian.

    At a kink of a nonsmooth cost the line search fails in the end. The run has then converged if the
    gradients met nearby have a convex combination below 1000 times the tolerance.

    Parameters
    ----------
    memory : int, optional
        The number of steps remembered. By default 30 for LQR and H2 costs, whose metric is then
        renewed at each iterate, and above dimension 1000; otherwise all of them.
    **settings
        Those of every `Optimizer`.
    """

    def __init__(self, memory: int | None = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._memory = None if memory is None else as_count("memory", memory, 1)

    def _steps(self, probe: Probe, run: Run) -> Steps:
        cost_at_reset = math.inf if run.memory else probe.cost
        seen: list[Probe] | None = None if probe.objective.smooth else [probe]
        yield Step(probe, probe.stationarity)
        while not probe.stationarity <= self._tolerance:
            inverse = run.memory = run.memory or self._inverse(probe)
            direction = -inverse.apply(probe)
            t = first_step(probe, direction)
            if probe.has_model:  # these costs are never negative, so no step can gain more than the cost
                t = min(2 * t, 1.0)
            elif inverse.pairs:
                t = 1.0
            if (following := weak_wolfe(probe, direction, t, seen)) is None:
                if seen is not None:
                    run.stationarity = _hull_size(probe, seen)
                    if run.stationarity <= KINK_FACTOR * self._tolerance:
                        return Status.CONVERGED
                if not inverse.pairs or not probe.cost < cost_at_reset - 1e-9 * abs(probe.cost):
                    return Status.STALLED
                run.memory = None
                cost_at_reset = probe.cost
                run.stationarity = None
                continue
            s = following.x - probe.x
            y = following.gradient - probe.gradient
            if s.dot(y) > 1e-8 * abs(s.dot(probe.gradient)):
                inverse.update(following, s, _at_the_end(probe, following, s, y) if probe.has_model else y)
            probe = following
            if seen is not None:
                del seen[: -min(2 * len(s) + 10, 60)]
            yield Step(probe, probe.stationarity)
        return Status.CONVERGED

    def _inverse(self, probe: Probe) -> DenseInverse | LimitedInverse:
        if self._memory is None and not probe.has_model and len(probe.x) <= MOST_DENSE:
            return DenseInverse(probe)
        return LimitedInverse(probe, self._memory or MEMORY)


def _at_the_end(probe: Probe, following: Probe, s: Array, y: Array) -> Array:
    """y, scaled from the mean curvature along the step to that at its end, by a cubic (Biggs).

    A cost with a pole at the stability boundary flattens quickly, and the mean would keep the steps short.
    """
    mean = s.dot(y)
    if mean < 1e-7 * probe.cost:  # the values cannot tell
        return y
    end = 4 * mean + 6 * (probe.cost - following.cost + s.dot(probe.gradient))
    return min(max(end / mean, 1 / 3), 3) * y


def _hull_size(probe: Probe, seen: list[Probe]) -> float:
    radius = KINK_RADIUS * max(norm(probe.x), 1.0)
    gradients = np.array(
        [probe.gradient] + [near.gradient for near in seen if norm(near.x - probe.x) <= radius]
    )
    return probe.relative_size(shortest_combination(gradients) @ gradients)
