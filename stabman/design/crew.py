"""Work on several trails, in this process or on workers, with the same results either way."""

import copy
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass

from ..optimizers.base import Monitor
from ..optimizers.result import Status
from ..parallel import each, is_serial, one_thread
from .trail import Trail

#: What to do, and the trail that it changes.
Task = tuple[Callable[[Trail], None], Trail]


@dataclass(frozen=True)
class Crew:
    """The workers of a design, and the monitor that must see their iterates."""

    n_jobs: int | None
    monitor: Monitor | None

    def work(self, tasks: list[Task]) -> Iterator[Trail]:
        """Each trail in turn, once its task is done. A task whose trail is not asked for may be skipped."""
        if len(tasks) > 1 and not is_serial(self.n_jobs):
            yield from self._on_workers(tasks)
            return
        with one_thread() if len(tasks) > 1 else nullcontext():  # the same rounding as on a worker
            for step, trail in tasks:
                trail.monitor = self.monitor
                step(trail)
                yield trail
                if trail.stopped and time.monotonic() > trail.deadline:
                    break

    def _on_workers(self, tasks: list[Task]) -> Iterator[Trail]:
        """The monitor lives in this process, so it sees a task's iterates when that has ended."""
        copies = each(_done, [(step, _unwatched(trail)) for step, trail in tasks], self.n_jobs)
        with warnings.catch_warnings(), closing(copies):
            warnings.filterwarnings("ignore", module="joblib")  # it warns when results are left unused
            for done, (_, trail) in zip(copies, tasks, strict=True):
                news = done.history[max(len(trail.history), 1) :]
                vars(trail).update(
                    vars(done), began=trail.began, deadline=trail.deadline, monitor=self.monitor
                )
                if self.monitor is not None and any(map(self.monitor, news)):
                    trail.status = Status.CALLBACK
                yield trail


def _unwatched(trail: Trail) -> Trail:
    other = copy.copy(trail)
    other.monitor, other.history = None, list(trail.history)
    return other


def _done(task: Task) -> Trail:
    step, trail = task
    step(trail)
    return trail
