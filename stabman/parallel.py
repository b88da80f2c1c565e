"""Work in parallel through joblib, with the BLAS threads under control."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from functools import cache
from numbers import Integral
from typing import Any

import joblib
import threadpoolctl
from joblib.externals.loky import BrokenProcessPool

from .errors import InputError, StabmanError


class WorkerDied(StabmanError):
    """A worker process ended without an answer."""


def one_thread() -> AbstractContextManager:
    """BLAS on one thread; the user's setting comes back afterwards."""
    return _controller().limit(limits=1, user_api="blas")


def as_jobs(n_jobs: Any) -> int | None:
    """joblib's `n_jobs`: None follows ``joblib.parallel_config``, and -1 is all cores."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a positive integer, -1 for all cores, or None, not {n_jobs!r}")
    return n_jobs if n_jobs is None else int(n_jobs)


def is_serial(n_jobs: int | None) -> bool:
    """Whether the work would stay in this process, one item after another."""
    return n_jobs == 1 or worker_count(n_jobs) == 1


def worker_count(n_jobs: int | None) -> int:
    """How many workers joblib would use."""
    return joblib.effective_n_jobs(n_jobs)


def each(
    function: Callable[[Any], Any], items: Iterable[Any], n_jobs: int | None
) -> Generator[Any, None, None]:
    """``map(function, items)`` on workers that each have one BLAS thread. The order is kept."""
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    try:
        with one_thread():  # threads of this process would otherwise restore each other's limits
            yield from pool(joblib.delayed(_on_one_thread)(function, item) for item in items)
    except Exception as error:
        if isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker":
            raise WorkerDied(
                f"a worker process died, perhaps for lack of memory; try a lower n_jobs ({error})"
            ) from error
        raise


def _on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    with one_thread():
        return function(item)


@cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
