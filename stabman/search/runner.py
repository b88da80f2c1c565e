"""Work on starts and candidates, in this process or on workers, with the same results either way."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

from ..errors import MalformedFunction
from ..optimizers.result import Iteration, Status
from ..parallel import WorkerDied, each, is_serial, one_thread
from .candidate import Candidate, Start
from .options import Options
from .progress import Progress
from .supervisor import Supervisor

Job = TypeVar("Job", Start, Candidate)


class _CallbackFailed(BaseException):
    """Carries an exception of the user's callback past the guard around each job."""


class Runner:
    """The workers, the deadline, the progress bar, the callback and Ctrl-C of one search.

    As a context it turns Ctrl-C into the status `interrupted`.
    """

    def __init__(self, options: Options, name: str) -> None:
        #: Why the user or the clock ended the search, if they did.
        self.status: Status | None = None
        #: Whether no more work is wanted, for that reason or because a candidate is sufficient.
        self.stopped = False
        self._options = options
        self._progress = Progress(name, options.starts, options.progress)
        watched = options.monitor is not None or options.progress
        self.supervisor = Supervisor(options.began, options.deadline, self._see if watched else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> bool:
        self._progress.close()
        if isinstance(error, _CallbackFailed):
            raise error.args[0] from None
        if isinstance(error, KeyboardInterrupt):
            self.stop(Status.INTERRUPTED)
        return isinstance(error, KeyboardInterrupt)

    def stop(self, status: Status) -> None:
        """End the search with this status."""
        self.status = status
        self.stopped = True

    def map(self, step: Callable[[Job, Supervisor], Candidate], jobs: Sequence[Job]) -> Iterator[Candidate]:
        """Each job's result in turn, until the search must stop. A failed job comes with its error."""
        if self.stopped:
            return
        parallel = len(jobs) > 1 and not is_serial(self._options.n_jobs)
        with closing(self._on_workers(step, jobs) if parallel else self._here(step, jobs)) as results:
            for job, candidate in zip(jobs, results, strict=False):
                self._progress.advance(candidate.cost, 1 if isinstance(job, Start) else 0)
                self._note(candidate)
                yield candidate
                # At the deadline the other workers end too, and what they have found still counts.
                if self.stopped and not (parallel and self.status is Status.MAX_TIME):
                    return

    def _note(self, candidate: Candidate) -> None:
        if isinstance(candidate.error, MalformedFunction):
            raise candidate.error
        if candidate.sufficient:
            self.stopped = True
        # An optimizer's own `max_time` ends only its run.
        if candidate.stopped and (candidate.status is not Status.MAX_TIME or self.supervisor.out_of_time):
            self.stop(candidate.status)

    def _here(
        self, step: Callable[[Job, Supervisor], Candidate], jobs: Sequence[Job]
    ) -> Generator[Candidate, None, None]:
        with one_thread() if len(jobs) > 1 else nullcontext():  # the same rounding as on a worker
            for job in jobs:
                yield _guarded(step, self.supervisor, job)

    def _on_workers(
        self, step: Callable[[Job, Supervisor], Candidate], jobs: Sequence[Job]
    ) -> Generator[Candidate, None, None]:
        """The callback lives in this process, so it sees a job's iterates when that job has ended."""
        monitor = self.supervisor.monitor
        results = each(partial(_guarded, step, self.supervisor.unwatched()), jobs, self._options.n_jobs)
        done = 0
        try:
            with closing(results):
                for job, candidate in zip(jobs, results, strict=True):
                    seen = max(len(_before(job).history), 1)
                    if monitor is not None and any(map(monitor, candidate.history[seen:])):
                        candidate = replace(candidate, status=Status.CALLBACK)
                    done += 1
                    yield candidate
        except WorkerDied as error:
            for job in jobs[done:]:
                yield _failed(job, error)

    def _see(self, record: Iteration) -> Status | None:
        self._progress.advance(record.cost, 0)
        try:
            return None if self._options.monitor is None else self._options.monitor(record)
        except Exception as error:
            raise _CallbackFailed(error) from None


def _guarded(step: Callable[[Job, Supervisor], Candidate], supervisor: Supervisor, job: Job) -> Candidate:
    # The first start begins whatever the time, so that there is a design to return.
    if isinstance(job, Start) and job.index and supervisor.out_of_time:
        return replace(job.candidate(), status=Status.MAX_TIME)
    try:
        return step(job, supervisor)
    except Exception as error:
        return _failed(job, error)


def _before(job: Start | Candidate) -> Candidate:
    return job.candidate() if isinstance(job, Start) else job


def _failed(job: Start | Candidate, error: Exception) -> Candidate:
    """What was found before the error still stands, and goes no further."""
    return replace(_before(job), error=error, paused=False, final=True)
