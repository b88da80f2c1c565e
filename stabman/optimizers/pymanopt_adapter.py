"""One of pymanopt's own optimizers, run as one step of our loop."""

import copy
import math
import time

import numpy as np
import pymanopt.optimizers.optimizer

from .base import Optimizer, Run, Step, Steps
from .objective import Probe
from .result import Status


class PymanoptAdapter(Optimizer):
    """The history holds the start and the end. Convergence is judged by our own measure."""

    def __init__(self, optimizer: pymanopt.optimizers.optimizer.Optimizer) -> None:
        super().__init__(tolerance=1e-5)
        self._optimizer = optimizer

    def _steps(self, probe: Probe, run: Run) -> Steps:
        objective = probe.objective
        yield Step(probe, probe.stationarity)
        if probe.gradient.any():  # pymanopt divides by its norm
            optimizer = copy.copy(self._optimizer)
            settings = vars(optimizer)  # pymanopt has no way to change them
            settings["_max_time"] = min(settings["_max_time"], objective.deadline - time.monotonic())
            swarm = isinstance(optimizer, pymanopt.optimizers.NelderMead | pymanopt.optimizers.ParticleSwarm)
            with np.errstate(all="ignore"):
                point = optimizer.run(
                    objective.problem, initial_point=None if swarm else probe.point.copy()
                ).point
            if np.isfinite(point).all() and (end := objective.start(point, finite=False)).cost < probe.cost:
                yield Step(probe := end, end.stationarity)
        if probe.stationarity <= self._tolerance:
            return Status.CONVERGED
        return (
            Status.MAX_TIME
            if math.isfinite(objective.deadline) and time.monotonic() > objective.deadline
            else Status.STALLED
        )
