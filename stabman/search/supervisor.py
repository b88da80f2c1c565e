"""Run an optimizer for a candidate, under the design's deadline and callback."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..optimizers.base import Monitor, Optimizer, Problems, begin, proceed
from ..optimizers.result import Iteration, Status
from .candidate import Candidate

#: While an iterate breaks a limit by more than this fraction, its cost says nothing of progress.
FAR_OUTSIDE = 1e-3


@dataclass(frozen=True)
class Supervisor:
    """The clock and the callback that every run of a design obeys. Times are readings of `time.monotonic`."""

    began: float
    deadline: float
    monitor: Monitor | None = None

    def __reduce__(self) -> tuple[object, tuple[float, float]]:
        """Pickle the times by the wall clock, as another machine's monotonic clock has another origin."""
        origin = time.time() - time.monotonic()
        return _from_wall_clock, (self.began + origin, self.deadline + origin)

    @property
    def out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return time.monotonic() > self.deadline

    def unwatched(self) -> "Supervisor":
        """A copy without the callback, for preparatory work and for workers."""
        return replace(self, monitor=None)

    def run(
        self,
        candidate: Candidate,
        optimizer: Optimizer,
        problem: Problems,
        K: Array,
        until: Monitor | None = None,
        *,
        resume: bool = False,
    ) -> Candidate:
        """The candidate after one more run, from K. `until` may end that run with a status of its own.

        With `resume` the optimizer keeps what it learnt in the last run, which must have been of its kind.
        """
        history = list(candidate.history)
        done = max(len(history) - 1, 0)
        elapsed = time.monotonic() - self.began

        def placed(record: Iteration) -> Iteration:
            if not done:
                return record
            return replace(record, iteration=record.iteration + done, time=record.time + elapsed)

        def monitor(record: Iteration) -> Status | None:
            status = None if self.monitor is None else self.monitor(placed(record))
            if status is None and until is not None:
                status = until(record)
            return status

        start = begin(optimizer, problem, K, self.deadline)
        run = proceed(optimizer, start, monitor, candidate.random, candidate.memory if resume else None)
        first, *others = run.history
        if not history:
            history.append(first)
        elif np.array_equal(history[-1].point, K):  # it may now be evaluated more exactly
            history[-1] = replace(history[-1], cost=start.cost, stationarity=first.stationarity)
        return replace(
            candidate,
            gain=run.final.point,
            cost=run.final.cost,
            violation=run.final.violation,
            status=run.status,
            history=(*history, *map(placed, others)),
            evaluations=candidate.evaluations + start.objective.evaluations,
            memory=run.memory,
            trial_error=candidate.trial_error or start.objective.trial_error,
        )


def _from_wall_clock(began: float, deadline: float) -> Supervisor:
    origin = time.time() - time.monotonic()
    return Supervisor(began - origin, deadline - origin)


def after(iterations: int) -> Monitor:
    """A monitor that ends a run after `iterations` iterations."""
    return lambda record: Status.MAX_ITERATIONS if record.iteration >= iterations else None


def slowing(window: int, fraction: float) -> Monitor:
    """A monitor that ends a run as stalled once `window` iterations lower the cost by less than `fraction` of
    it.
    """
    costs: list[float] = []

    def until(record: Iteration) -> Status | None:
        costs.append(record.cost)
        if record.violation > FAR_OUTSIDE:
            costs.clear()
        if record.violation or len(costs) <= window:
            return None
        slow = abs(costs[-window - 1] - record.cost) < fraction * abs(record.cost)
        return Status.STALLED if slow else None

    return until


def first_of(*monitors: Monitor | None) -> Monitor:
    """A monitor that ends a run as soon as any of the given monitors would."""
    present = [monitor for monitor in monitors if monitor is not None]

    def until(record: Iteration) -> Status | None:
        for monitor in present:
            if (status := monitor(record)) is not None:
                return status
        return None

    return until
