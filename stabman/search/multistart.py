"""The search that every design function runs: several starts, then the best of them to the end."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Generic

from ..checks import Array
from ..errors import InputError, StabilizationError, StabmanError, warn
from ..geometry.quotient import balanced_controller
from ..linalg.domain import domain_of
from ..optimizers.base import Monitor, Optimizer
from ..optimizers.bfgs import BFGS
from ..optimizers.result import Interrupted, Iteration, Status
from ..parallel import WorkerDied, one_thread
from ..systems.dynamic import padded
from .demands import reports
from .growing import grown_starts
from .guesses import cheap_starts, zero_guess
from .infima import retreat, verify
from .modes import CERTAIN, PROBABLE, fixed_mode
from .options import Options
from .progress import Progress
from .task import C, Outcome, Task
from .trajectory import Trajectory
from .workers import Job, Workers

#: Below this many states a second BLAS thread costs more than it gains.
THREADS_ABOVE = 300
#: While no start is stabilizing, up to this many times the default number are tried.
PERSISTENCE = 4
#: The search gives up once this many starts, and four in five, have failed at one and the same growth.
ALIKE = 12
#: Up to this order a controller also starts from the design of one order less.
GROWS_UP_TO = 6
#: Starts are made this many at a time, so that any number of them fits in memory.
BATCH = 128


class _CallbackFailed(BaseException):
    """Carries an exception of the user's callback past the guard around each start."""


def multistart(task: Task[C], options: Options) -> Outcome:
    """The best gain found. Ctrl-C before there is any raises `Interrupted`."""
    with one_thread() if task.cost.setting.states < THREADS_ABOVE else nullcontext():
        try:
            return _Search(task, options).outcome()
        except _CallbackFailed as failure:
            error = failure.args[0]
    raise error


class _Search(Generic[C]):
    def __init__(self, task: Task[C], options: Options) -> None:
        self.task, self.options = task, options
        self.cost = cost = task.cost
        self.initial = None if options.initial is None else cost.setting.as_gain(options.initial)
        if self.initial is not None and not cost.demands.fix_the_order:
            self.initial = balanced_controller(
                cost.setting.structure, self.initial, cost.setting.order, domain_of(cost.setting.dt)
            )
        few = self.initial is not None or not cost.setting.structure.dimension
        self.count = options.starts or (1 if few else task.starts.count(cost))
        self.trajectories: list[Trajectory] = []
        self.stop: Status | None = None
        self.progress = Progress(f"{cost.name} design", self.count, options.progress)

    def outcome(self) -> Outcome:
        with self.progress:
            try:
                self._work()
            except KeyboardInterrupt:
                self.stop = Status.INTERRUPTED
        errors = [trajectory.error for trajectory in self.trajectories if trajectory.error is not None]
        if (best := self._best()) is None:
            if self.stop is Status.INTERRUPTED:
                raise Interrupted
            raise errors[0] if errors else self._failure()
        for error in errors if self.stop is not Status.INTERRUPTED else ():
            warn(f"a start was lost, and the design is the best of the others: {error!r}")
        retreat(self.cost, best)
        limits = reports(self.cost.problem, self.cost.limits, best.gain) if self.cost.limits else ()
        status = self.stop or (Status.INFEASIBLE if best.violation else best.status)
        return Outcome(best.gain, best.cost, status, best.history, None, limits)

    def _done(self) -> bool:
        """Whether no further start is wanted."""
        enough = Status.CONVERGED if self.task.any_will_do else Status.TARGET_REACHED
        return any(each.status is enough and each.cost < math.inf for each in self.trajectories)

    def _satisfied(self, tried_enough: bool) -> bool:
        """Whether there is a design. One that breaks a limit will do once the usual starts have been
        tried."""
        if (best := self._best()) is None or self.task.any_will_do:
            return self._done()
        return tried_enough or not best.violation

    def _hopeless(self) -> bool:
        """Whether the starts keep failing at the same growth, which is then likely the least that there
        is."""
        ends = [each.shortfall for each in self.trajectories if each.shortfall is not None]
        enough = max(min(ALIKE, cheap_starts(self.cost.setting)), 4)
        if len(ends) < max(len(self.trajectories), enough) or self.options.starts:
            return False
        near = min(ends) + 1e-2 * abs(min(ends)) + 1e-3 * self.cost.setting.rates[0]
        return sum(end <= near for end in ends) >= max(enough, 0.8 * len(ends))

    def _work(self) -> None:
        task, cost, options = self.task, self.cost, self.options
        if (
            options.optimizer is None
            and (K := task.starts.optimum(cost)) is not None
            and not cost.limits.violation(K)
        ):
            if (optimal := self._as_is(K, Status.CONVERGED)).cost >= cost.demands.target:
                return self._add(optimal)
        elif options.optimizer is None and K is not None and self.initial is None and self.count == 1:
            self.initial = K
        ready = self.initial is not None and cost.admits(self.initial)
        if not ready and (reason := fixed_mode(cost.setting, task.cost.demands.margin, CERTAIN)) is not None:
            claim = f"no controller gives a margin of {task.cost.demands.margin:g}"
            raise StabilizationError(
                f"{claim if task.cost.demands.margin else 'the plant cannot be stabilized'}: {reason}"
            )
        guesses = [self.initial] if self.initial is not None else self._from_lower_order()
        first = 0 if self.initial is not None else len(guesses)  # those starts come on top
        total = max(first + self.count, len(guesses))
        for low in range(0, total, BATCH):
            numbers = range(low, min(low + BATCH, total))
            self._run(
                [(k, guesses[k] if k < len(guesses) else None) for k in numbers],
                len(guesses),
                alone=total == 1,
            )
            if self.stop or self._done() or self._hopeless():
                break
            if len(self.trajectories) > 2 * BATCH:
                self.trajectories = self._ranked()[:BATCH] or self.trajectories[:BATCH]
        patience = (
            0
            if self.trajectories[-1:] and self.trajectories[-1].error
            else PERSISTENCE * task.starts.count(cost)
        )
        for number in range(total, len(guesses) + patience):
            if (
                self.stop
                or self._satisfied(total + task.starts.count(cost) * (total == 1) <= number)
                or self._hopeless()
            ):
                break
            self._run([(number, None)], len(guesses), alone=True)
        best = self._best()
        if best is None and cost.admits(
            zero := zero_guess(cost.setting)
        ):  # out of time before any start was ready
            self._add(self._as_is(zero, Status.STALLED))
        elif (
            best is not None
            and not self.stop
            and not self._done()
            and total > 1
            and options.optimizer is None
        ):
            self._refine(self._ranked())

    def _refine(self, ranked: list[Trajectory]) -> None:
        """Should rounding break a run in this last stage, what was found before it still stands."""
        for trajectory in ranked:
            trajectory.monitor, trajectory.deadline = self._monitor(), self.options.deadline
        try:
            self.task.method.refine(self.cost, ranked, self._together)
        except (ArithmeticError, ValueError, StabmanError) as error:
            self._lose(error)
            for trajectory in ranked:
                verify(self.cost, trajectory)
        self.stop = next((trajectory.status for trajectory in ranked if trajectory.stopped), None)

    def _lose(self, error: Exception) -> None:
        self.trajectories.append(
            lost := Trajectory(self.options.random(0), self.options.began, math.inf, None)
        )
        lost.error = error

    def _from_lower_order(self) -> list[Array | None]:
        """Starts next to the design of one order less. That design itself is kept, so we are never worse."""
        if not self.task.grows or self.cost.demands.fix_the_order or self.cost.setting.order > GROWS_UP_TO:
            return []
        if (lower := self.cost.setting.one_order_less()) is None:
            return []
        options, setting = self.options, self.cost.setting
        share = time.monotonic() + (options.deadline - time.monotonic()) * setting.order / (setting.order + 1)
        try:
            quiet = replace(options, deadline=share, monitor=None, progress=False)
            found = _Search(self.task.on(lower), quiet).outcome()
        except StabilizationError:
            return []
        if found.status is Status.INTERRUPTED:
            self.stop = found.status
        self.trajectories.append(
            self._as_is(padded(found.gain, 1, setting.dt, setting.speed), Status.STALLED)
        )
        return [*grown_starts(self.cost, found.gain, options.random(1))]

    def _run(self, starts: list[tuple[int, Array | None]], offset: int, *, alone: bool) -> None:
        if self.stop:
            return
        options, jobs = self.options, list[Job]()
        for number, K in starts:
            trajectory = Trajectory(options.random(number), options.began, options.deadline, None)
            trajectory.number = number - offset
            explore = partial(_explore, self.task, options.optimizer, K, first=not number, alone=alone)
            jobs.append((explore, trajectory))
        for trajectory in self._work_on(jobs):
            self._add(trajectory)
            # At the deadline the other workers end too, and what they have found still counts.
            if self.stop not in (None, Status.MAX_TIME) or self._done() or self._hopeless():
                break

    def _together(self, step: Callable[[Trajectory], None], trajectories: list[Trajectory]) -> None:
        for trajectory in self._work_on([(step, trajectory) for trajectory in trajectories]):
            if trajectory.stopped and trajectory.status is not Status.MAX_TIME:
                break

    def _work_on(self, jobs: list[Job]) -> Iterator[Trajectory]:
        try:
            yield from Workers(self.options.n_jobs, self._monitor()).work(jobs)
        except WorkerDied as error:
            self._lose(error)

    def _add(self, trajectory: Trajectory) -> None:
        self.trajectories.append(trajectory)
        self.progress.advance(trajectory.cost)
        if trajectory.stopped and (
            trajectory.status is not Status.MAX_TIME or time.monotonic() > self.options.deadline
        ):
            self.stop = trajectory.status

    def _as_is(self, K: Array, status: Status) -> Trajectory:
        trajectory = Trajectory(self.options.random(0), self.options.began, math.inf, None)
        trajectory.run(BFGS(max_iterations=0, tolerance=1e300), self.cost.problem, K)
        trajectory.cost, trajectory.violation = self.cost.value(K), self.cost.limits.violation(K)
        reached = trajectory.cost < self.cost.demands.target and not trajectory.violation
        trajectory.status = Status.TARGET_REACHED if reached else status
        return trajectory

    def _ranked(self) -> list[Trajectory]:
        found = [
            trajectory
            for trajectory in self.trajectories
            if trajectory.cost < math.inf and trajectory.error is None
        ]
        # An unfinished run may owe its lead to the slack of a limit.
        handicap = 1e-5 * bool(self.cost.limits)
        return sorted(
            found,
            key=lambda each: (
                each.violation,
                each.cost + handicap * abs(each.cost) * (each.status is Status.MAX_ITERATIONS),
            ),
        )

    def _best(self) -> Trajectory | None:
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
        reason = fixed_mode(self.cost.setting, 0.0, PROBABLE)
        advice = (
            f"; it seems that {reason}"
            if reason
            else ". Try more starts, a higher order or a freer structure"
        )
        return StabilizationError(
            f"no stabilizing controller was found from {len(self.trajectories)} starts{advice}"
        )


def _explore(
    task: Task[C],
    optimizer: Optimizer | None,
    K: Array | None,
    trajectory: Trajectory,
    *,
    first: bool,
    alone: bool,
) -> None:
    """One start, from K or else from the task's guess. Only the first begins after the deadline."""
    cost = task.cost
    if not first and time.monotonic() > trajectory.deadline:
        trajectory.status = Status.MAX_TIME
        return
    try:
        if K is None:
            number = trajectory.number
            if cost.demands.target > -math.inf and number < 2:  # the mild start goes first
                number = 1 - number
            K = task.starts.guess(cost, number, trajectory.random)
            if alone and first and not cost.admits(K) and cost.admits(zero := zero_guess(cost.setting)):
                K = zero
        task.method.explore(cost, K, trajectory, optimizer, alone=alone)
    except InputError:
        raise
    except Exception as error:
        trajectory.error = error
