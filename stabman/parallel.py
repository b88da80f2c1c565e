"""Work in parallel through joblib, with the BLAS threads under control."""

import multiprocessing.resource_tracker
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from numbers import Integral
from typing import TypeVar

import joblib
import threadpoolctl
from joblib.externals.loky import BrokenProcessPool
from joblib.externals.loky.backend import resource_tracker
from joblib.parallel import ThreadingBackend

from .errors import InputError, StabmanError

T = TypeVar("T")
U = TypeVar("U")


class WorkerDied(StabmanError):
    """A worker process ended without an answer."""


class _OneThread:
    """A context manager that limits BLAS to one thread.

    Most BLAS builds have one setting for the whole process. So the first thread to enter sets it, and the
    last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._counts = list[int]()
        self._own = threading.local()  # OpenMP builds have a setting for each thread

    def __enter__(self) -> None:
        shared, own = _libraries()
        vars(self._own).setdefault("stack", []).append(_set_threads(own, [1] * len(own)))
        with self._lock:
            if not self._users:
                self._counts = _set_threads(shared, [1] * len(shared))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        shared, own = _libraries()
        with self._lock:
            self._users -= 1
            if not self._users:
                _set_threads(shared, self._counts)
        _set_threads(own, self._own.stack.pop())


_ONE_THREAD = _OneThread()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock just then
    os.register_at_fork(after_in_child=lambda: vars(_ONE_THREAD).update(_lock=threading.Lock()))


class _Abandoned(Exception):
    """Ends joblib's generator. Closing it would warn that results are left unused."""


def one_thread() -> AbstractContextManager[None]:
    """BLAS on one thread; the user's setting comes back afterwards."""
    return _ONE_THREAD


def as_jobs(n_jobs: object) -> int | None:
    """joblib's `n_jobs`: None follows ``joblib.parallel_config``, and -1 is all cores."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a positive integer, -1 for all cores, or None, not {n_jobs!r}")
    return None if n_jobs is None else int(n_jobs)


def is_serial(n_jobs: int | None) -> bool:
    """Whether the work would stay in this process, one item after another."""
    return n_jobs == 1 or worker_count(n_jobs) == 1


def worker_count(n_jobs: int | None) -> int:
    """How many workers joblib would use."""
    return joblib.effective_n_jobs(n_jobs)


def has_threads() -> bool:
    """Whether work that releases the GIL may run on threads: the user has chosen no other joblib backend."""
    return isinstance(joblib.parallel.get_active_backend(prefer="threads")[0], ThreadingBackend)


@contextmanager
def side_tasks(*, on_thread: bool) -> Iterator[Callable[[Callable[[], None]], None]]:
    """A function that runs tasks in turn: at once, or on a second thread while the caller goes on.

    A task begins when the one before has ended, and all have ended when the context does.
    """
    if not on_thread:
        yield lambda task: task()
        return
    running: list[Future[None]] = []

    def begin(task: Callable[[], None]) -> None:
        if running:
            running.pop().result()
        running.append(pool.submit(task))

    with ThreadPoolExecutor(1) as pool:
        yield begin
        begin(lambda: None)


def each_on_threads(
    function: Callable[[T], U], items: Iterable[T], n_jobs: int | None
) -> Generator[U, None, None]:
    """``map(function, items)`` in order, with at most one item for each thread begun ahead of its use.

    joblib polls for its results, which takes as long as one of these items.
    """
    workers = worker_count(n_jobs)
    pending = deque[Future[U]]()
    with one_thread(), ThreadPoolExecutor(workers) as pool:
        try:
            for item in items:
                pending.append(pool.submit(_on_one_thread, partial(function, item)))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def each(function: Callable[[T], U], items: Iterable[T], n_jobs: int | None) -> Generator[U, None, None]:
    """``map(function, items)`` on workers that each have one BLAS thread. The order is kept."""
    backend = joblib.parallel.get_active_backend()[0]
    pool = joblib.Parallel(
        n_jobs=n_jobs, return_as="generator" if backend.supports_return_generator else "list"
    )
    calls = (partial(function, item) for item in items)
    if (
        type(backend).__name__ == "MultiprocessingBackend"
    ):  # it has only the plain pickle, which lacks closures
        calls = map(joblib.wrap_non_picklable_objects, calls)  # type: ignore[assignment]
    try:
        with one_thread():
            starts_processes = type(backend).__name__ == "LokyBackend"
            with _deaf_children() if starts_processes else nullcontext(list[int]()) as interrupts:
                results = pool(joblib.delayed(_on_one_thread)(call) for call in calls)
            try:
                if interrupts:
                    raise KeyboardInterrupt
                for result in results:  # noqa: UP028  (yield from would close them)
                    yield result
            except (GeneratorExit, KeyboardInterrupt):
                with suppress(_Abandoned):
                    getattr(results, "throw", id)(_Abandoned())
                raise
    except Exception as error:
        if isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker":
            raise WorkerDied(
                f"a worker process died, perhaps for lack of memory; try a lower n_jobs ({error})"
            ) from error
        raise


@contextmanager
def _deaf_children() -> Iterator[list[int]]:
    """Processes that start inside never hear Ctrl-C, and one that is pressed meanwhile is only noted.

    A terminal sends it to the workers too, and one that is still importing would print a traceback. They
    inherit this thread's mask of signals, and the caller stops them.
    """
    interrupts: list[int] = []
    in_charge = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (
        in_charge
        and hasattr(signal, "pthread_sigmask")
        and threading.current_thread() is threading.main_thread()
    ):
        yield interrupts
        return
    signal.signal(signal.SIGINT, lambda number, frame: interrupts.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        # multiprocessing's and loky's resource trackers would unblock the signal as they start.
        multiprocessing.resource_tracker.ensure_running()
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield interrupts
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _on_one_thread(call: Callable[[], U]) -> U:
    with one_thread():
        return call()


def _set_threads(libraries: list[threadpoolctl.LibController], counts: list[int]) -> list[int]:
    """Set the libraries' threads, and return what they had."""
    before = [library.get_num_threads() for library in libraries]
    for library, old, new in zip(libraries, before, counts, strict=True):
        if new != old:
            # From threadpoolctl 3.8 on, the public method obeys only the first thread that called it, and the
            # last design to end may be in another.
            getattr(library, "_real_set_num_threads", library.set_num_threads)(new)
    return before


@cache
def _libraries() -> tuple[list[threadpoolctl.LibController], list[threadpoolctl.LibController]]:
    """The loaded BLAS libraries: those that are set for the process, and for each thread."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    own = [each for each in found if each.internal_api == "openblas" and each.threading_layer == "openmp"]
    return [each for each in found if each not in own], own
