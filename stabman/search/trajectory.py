"""The record of one start: optimizer runs, one after another."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import Array
from ..optimizers.base import Monitor, Optimizer, Problems, Run, begin, proceed
from ..optimizers.result import Iteration, Status

#: These end the whole design, not just a run.
STOPS = (Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)


class Trajectory:
    """The history, gain, cost and status of one start, and the limits that it runs under.

    `gain` is None until there is a stabilizing one.
    """

    def __init__(
        self, random: np.random.Generator, began: float, deadline: float, monitor: Monitor | None
    ) -> None:
        self.random, self.began, self.deadline, self.monitor = random, began, deadline, monitor
        self.history: list[Iteration] = []
        self.gain: Any = None
        self.cost, self.status = np.inf, Status.STALLED
        self.number = 0
        #: The largest share by which the gain breaks a limit.
        self.violation = 0.0
        #: The least growth reached, if the start could not be stabilized.
        self.shortfall: float | None = None
        self._memory: object = None
        self._learner: type | None = None
        self.error: Exception | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Times travel by the wall clock: another machine's monotonic one has another origin."""
        return vars(self) | {"_origin": time.time() - time.monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        lag = state.pop("_origin") - (time.time() - time.monotonic())
        vars(self).update(state, began=state["began"] + lag, deadline=state["deadline"] + lag)

    @property
    def stopped(self) -> bool:
        """Whether the design must end."""
        return self.status in STOPS

    @property
    def merit(self) -> float:
        """What ranks unfinished runs, which may still break a limit a little."""
        return (
            self.cost + abs(self.cost) * (min(1 + self.violation, 1e30) ** 4 - 1)
            if self.cost < np.inf
            else self.cost
        )

    def aside(self) -> "Trajectory":
        """A trajectory for preparatory work, which has the same deadline and is not recorded."""
        return Trajectory(self.random, self.began, self.deadline, None)

    def stop_with(self, other: "Trajectory") -> None:
        """Stop, if that trajectory has."""
        if other.stopped:
            self.status = other.status

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """The runs inside start with nothing learnt, and are undone unless they lower the cost."""
        history, gain, cost, status = list(self.history), self.gain, self.cost, self.status
        violation = self.violation
        self._memory = None
        try:
            yield
        finally:
            if not (self.violation, self.cost) < (violation, cost - 1e-7 * abs(cost)):
                self.history, self.gain, self.cost, self.violation = history, gain, cost, violation
                self.status = self.status if self.stopped else status

    def run(
        self,
        optimizer: Optimizer,
        problem: Problems,
        K: Array,
        until: Monitor | None = None,
        *,
        resume: bool = False,
    ) -> Run:
        """Go on from K. `until` may end this run with a status of its own.

        With `resume` the optimizer keeps what it learnt in the last run.
        """
        now = time.monotonic()
        done, elapsed = max(len(self.history) - 1, 0), now - self.began

        def placed(record: Iteration) -> Iteration:
            return (
                replace(record, iteration=record.iteration + done, time=record.time + elapsed)
                if done
                else record
            )

        def monitor(record: Iteration) -> Status | None:
            status = None if self.monitor is None else self.monitor(placed(record))
            if status is None and until is not None:
                status = until(record)
            return status

        start = begin(optimizer, problem, K, self.deadline)
        run = proceed(
            optimizer,
            start,
            monitor,
            self.random,
            self._memory if resume and self._learner is type(optimizer) else None,
        )
        self._memory, self._learner = run.memory, type(optimizer)
        if self.history and np.array_equal(self.history[-1].point, K):  # now perhaps evaluated more exactly
            self.history[-1] = replace(
                self.history[-1], cost=start.cost, stationarity=run.history[0].stationarity
            )
        self.history += map(placed, run.history[bool(self.history) :])
        self.gain, self.cost, self.status = run.final.point, run.final.cost, run.status
        self.violation = run.final.violation
        return run


def after(iterations: int) -> Monitor:
    """A limit for `Trajectory.run`."""
    return lambda record: Status.MAX_ITERATIONS if record.iteration >= iterations else None


def slowing(window: int, share: float) -> Monitor:
    """End a run as stalled once `window` iterations lower the cost by less than this share of it."""
    costs: list[float] = []

    def until(record: Iteration) -> Status | None:
        costs.append(record.cost)
        if record.violation > 1e-3:
            costs.clear()
        slow = len(costs) > window and abs(costs[-window - 1] - record.cost) < share * abs(record.cost)
        slow = slow and not record.violation
        return Status.STALLED if slow else None

    return until
