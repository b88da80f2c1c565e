"""The search that every design function runs: several starts, then the best of them to the end."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from ..checks import Array
from ..errors import InputError, StabilizationError, StabmanError
from ..optimizers.base import Monitor, Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.result import Interrupted, Iteration, Status
from ..parallel import WorkerDied, one_thread
from .crew import Crew, Task
from .goal import Goal
from .guesses import grown_guess, zero_guess
from .modes import CERTAIN, PROBABLE, fixed_mode
from .options import Options
from .progress import Progress
from .result import Design
from .setting import padded
from .trail import Trail

#: Below this many states a second BLAS thread costs more than it gains.
THREADS_ABOVE = 300
#: While no start is stabilizing, up to this many times the default number are tried.
PERSISTENCE = 4


class _CallbackFailed(BaseException):
    """Carries an exception of the user's callback past the guard around each start."""


def search(goal: Goal, options: Options) -> Design:
    """The best design found."""
    with one_thread() if goal.setting.states < THREADS_ABOVE else nullcontext():
        try:
            return _Search(goal, options).design()
        except _CallbackFailed as failure:
            error = failure.args[0]
    raise error


class _Search:
    def __init__(self, goal: Goal, options: Options) -> None:
        self.goal, self.options = goal, options
        self.initial = None if options.initial is None else goal.setting.as_gain(options.initial)
        few = self.initial is not None or not goal.setting.structure.dimension
        self.count = options.starts or (1 if few else goal.default_starts())
        self.trails: list[Trail] = []
        self.stop: Status | None = None
        self.progress = Progress(f"{goal.name} design", self.count, options.progress)

    def design(self) -> Design:
        with self.progress:
            try:
                self._work()
            except KeyboardInterrupt:
                self.stop = Status.INTERRUPTED
        best = self._best()
        if best is not None:
            design = Design(self.goal, best.gain, best.cost, self.stop or best.status, best.history)
        if self.stop is Status.INTERRUPTED:
            raise Interrupted(design=None if best is None else design)
        errors = [trail.error for trail in self.trails if trail.error is not None]
        if best is None:
            raise errors[0] if errors else self.goal.failure(self.trails) or self._failure()
        for error in errors:
            warnings.warn(
                f"a start was lost, and the design is the best of the others: {error!r}", stacklevel=5
            )
        return design

    def _work(self) -> None:
        goal, options = self.goal, self.options
        if options.optimizer is None and (K := goal.closed_form()) is not None:
            return self._add(self._as_is(K, Status.CONVERGED))
        ready = self.initial is not None and goal.admits(self.initial)
        if not ready and (reason := fixed_mode(goal.setting, goal.margin, CERTAIN)) is not None:
            raise StabilizationError(f"{goal.impossible}: {reason}")
        guesses = [self.initial] if self.initial is not None else self._from_lower_order()
        first = 0 if self.initial is not None else len(guesses)  # those starts come on top
        starts = [
            *enumerate(guesses),
            *((number, None) for number in range(len(guesses), first + self.count)),
        ]
        self._run(starts, len(guesses))
        patience = 0 if self.trails[-1:] and self.trails[-1].error else PERSISTENCE * goal.default_starts()
        for number in range(len(starts), len(guesses) + patience):
            if self.stop or goal.satisfied(self._best()):
                break
            self._run([(number, None)], len(guesses))
        best = self._best()
        if best is None and goal.admits(
            zero := zero_guess(goal.setting)
        ):  # out of time before any start was ready
            self._add(self._as_is(zero, Status.STALLED))
        elif best is not None and not self.stop and len(starts) > 1 and options.optimizer is None:
            self._conclude(self._ranked())

    def _conclude(self, ranked: list[Trail]) -> None:
        """Should rounding break a run in this last stage, what was found before it still stands."""
        for trail in ranked:
            trail.monitor, trail.deadline = self._monitor(), self.options.deadline
        try:
            self.goal.conclude(ranked, self._together)
        except (ArithmeticError, ValueError, StabmanError) as error:
            self._lose(error)
            for trail in ranked:
                self.goal.verify(trail)
        self.stop = next((trail.status for trail in ranked if trail.stopped), None)

    def _lose(self, error: Exception) -> None:
        self.trails.append(lost := Trail(self.options.random(0), self.options.began, math.inf, None))
        lost.error = error

    def _from_lower_order(self) -> list[Array | None]:
        """Starts next to the design of one order less. That design itself is kept, so we are never worse."""
        if (lower := self.goal.lower_order()) is None:
            return []
        options, setting = self.options, self.goal.setting
        share = time.monotonic() + (options.deadline - time.monotonic()) * setting.order / (setting.order + 1)
        K: Array | None
        try:
            K = _Search(lower, replace(options, deadline=share, monitor=None, progress=False)).design().gain
        except StabilizationError:
            return []
        except Interrupted as interrupt:
            self.stop, K = Status.INTERRUPTED, getattr(interrupt.design, "gain", None)
        if K is not None:
            self.trails.append(
                self._as_is(padded(K, 1, setting.given[0], self.goal.stabilizer.speed), Status.STALLED)
            )
        return [] if K is None else [grown_guess(setting, K, options.random(k), 0.1**k) for k in (1, 2, 3)]

    def _run(self, starts: list[tuple[int, Array | None]], offset: int) -> None:
        if self.stop:
            return
        options, tasks = self.options, list[Task]()
        for number, K in starts:
            trail = Trail(options.random(number), options.began, options.deadline, None)
            trail.number = number - offset
            pursue = partial(
                _pursue, self.goal, options.optimizer, K, first=not number, alone=len(starts) == 1
            )
            tasks.append((pursue, trail))
        for trail in self._work_on(tasks):
            self._add(trail)
            # At the deadline the other workers end too, and what they have found still counts.
            if self.stop not in (None, Status.MAX_TIME) or self.goal.enough(self._best()):
                break

    def _together(self, step: Callable[[Trail], None], trails: list[Trail]) -> None:
        for trail in self._work_on([(step, trail) for trail in trails]):
            if trail.stopped and trail.status is not Status.MAX_TIME:
                break

    def _work_on(self, tasks: list[Task]) -> Iterator[Trail]:
        try:
            yield from Crew(self.options.n_jobs, self._monitor()).work(tasks)
        except WorkerDied as error:
            self._lose(error)

    def _add(self, trail: Trail) -> None:
        self.trails.append(trail)
        self.progress.advance(trail.cost)
        if trail.stopped and (
            trail.status is not Status.MAX_TIME or time.monotonic() > self.options.deadline
        ):
            self.stop = trail.status

    def _as_is(self, K: Array, status: Status) -> Trail:
        trail = Trail(self.options.random(0), self.options.began, math.inf, None)
        trail.run(BFGS(max_iterations=0, tolerance=1e300), self.goal.problem, K)
        trail.cost, trail.status = max(self.goal.costs(K)), status
        return trail

    def _ranked(self) -> list[Trail]:
        found = [trail for trail in self.trails if trail.cost < math.inf and trail.error is None]
        return sorted(found, key=lambda trail: trail.cost)

    def _best(self) -> Trail | None:
        return next(iter(self._ranked()), None)

    def _monitor(self) -> Monitor | None:
        callback = self.options.monitor

        def monitor(record: Iteration) -> Status | None:
            self.progress.see(record)
            try:
                return None if callback is None else callback(record)
            except Exception as error:
                raise _CallbackFailed(error) from None

        return monitor if callback is not None or self.options.progress else None

    def _failure(self) -> StabilizationError:
        if self.stop is Status.MAX_TIME:
            return StabilizationError("no stabilizing controller was found within max_time; allow more time")
        reason = fixed_mode(self.goal.setting, 0.0, PROBABLE)
        advice = (
            f"; it seems that {reason}"
            if reason
            else ". Try more starts, a higher order or a freer structure"
        )
        return StabilizationError(
            f"no stabilizing controller was found from {len(self.trails)} starts{advice}"
        )


def _pursue(
    goal: Goal, optimizer: Optimizer | None, K: Array | None, trail: Trail, *, first: bool, alone: bool
) -> None:
    """One start, from K or else from the goal's guess. Only the first begins after the deadline."""
    if not first and time.monotonic() > trail.deadline:
        trail.status = Status.MAX_TIME
        return
    try:
        if K is None:
            K = goal.guess(trail.number, trail.random)
            if alone and first and not goal.admits(K) and goal.admits(zero := zero_guess(goal.setting)):
                K = zero
        goal.pursue(K, trail, optimizer, alone=alone)
    except InputError:
        raise
    except Exception as error:
        trail.error = error
