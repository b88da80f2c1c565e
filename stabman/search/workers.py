"""Work on several trajectories, in this process or on others, with the same results either way."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass

from ..optimizers.base import Monitor
from ..optimizers.result import Status
from ..parallel import each, is_serial, one_thread
from .trajectory import Trajectory

#: What to do, and the trajectory that it changes.
Job = tuple[Callable[[Trajectory], None], Trajectory]


@dataclass(frozen=True)
class Workers:
    """The workers of a design, and the monitor that must see their iterates."""

    n_jobs: int | None
    monitor: Monitor | None

    def work(self, jobs: list[Job]) -> Iterator[Trajectory]:
        """Each trajectory in turn, once its job is done. A job that is not asked for may be skipped."""
        if len(jobs) > 1 and not is_serial(self.n_jobs):
            yield from self._on_workers(jobs)
            return
        with one_thread() if len(jobs) > 1 else nullcontext():  # the same rounding as on a worker
            for step, trajectory in jobs:
                trajectory.monitor = self.monitor
                step(trajectory)
                yield trajectory
                if trajectory.stopped and time.monotonic() > trajectory.deadline:
                    break

    def _on_workers(self, jobs: list[Job]) -> Iterator[Trajectory]:
        """The monitor lives in this process, so it sees a job's iterates when that has ended."""
        copies = each(_done, [(step, _unwatched(trajectory)) for step, trajectory in jobs], self.n_jobs)
        with closing(copies):
            for done, (_, trajectory) in zip(copies, jobs, strict=True):
                news = done.history[max(len(trajectory.history), 1) :]
                vars(trajectory).update(
                    vars(done), began=trajectory.began, deadline=trajectory.deadline, monitor=self.monitor
                )
                if self.monitor is not None and any(map(self.monitor, news)):
                    trajectory.status = Status.CALLBACK
                yield trajectory


def _unwatched(trajectory: Trajectory) -> Trajectory:
    other = copy.copy(trajectory)
    other.monitor, other.history = None, list(trajectory.history)
    return other


def _done(job: Job) -> Trajectory:
    step, trajectory = job
    step(trajectory)
    return trajectory
