"""The loop that all optimizers share: limits, history, callback and result."""

from __future__ import annotations

import copy
import math
import time
from abc import abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeAlias, TypedDict, cast

import numpy as np
import pymanopt.optimizers.optimizer

from ..checks import Array, MatrixLike, Seed, as_count, as_generator, as_positive, frozen
from ..costs.user import UserCost
from ..errors import InputError, NotStabilizingError, warn
from ..linalg.dense import norm
from .noise import is_noisy, mean_cost
from .objective import EvaluatedPoint, Objective, OutOfTime
from .product import Callback as Callback
from .product import PointLike as PointLike
from .product import flattened
from .progress import Progress
from .result import Interrupted, Iteration, Result, Status

Monitor = Callable[[Iteration], Status | None]


#: One problem; for a multi-fidelity method, its levels.
Problems: TypeAlias = pymanopt.Problem | Sequence[pymanopt.Problem]


class PymanoptOptimizer(Protocol):
    """The interface of pymanopt's own optimizers."""

    def run(self, problem: pymanopt.Problem) -> object: ...


class _Steady(int):
    """A default seed: it steadies the algorithm's own draws, and leaves a random start to the manifold."""


STEADY = _Steady(0)
#: How many random points are tried for a start.
MAX_DRAWS = 200


class Step(NamedTuple):
    """An iterate, with what the algorithm knows about it."""

    probe: EvaluatedPoint
    stationarity: float | None = None
    level: int | None = None
    violation: float = 0.0


#: An algorithm yields its iterates, the start first, and returns why it ended.
Steps = Generator[Step, None, Status]


@dataclass
class Run:
    """The state of one run. An algorithm may draw from `random`, and set `curvature` and `chosen`."""

    random: np.random.Generator
    #: The latest iterate.
    last: EvaluatedPoint
    status: Status = Status.STALLED
    history: list[Iteration] = field(default_factory=list)
    #: The iterate to return, if it is not the last.
    chosen: Iteration | None = None
    stationarity: float | None = None
    curvature: float | None = None
    multipliers: list[float | Array] = field(default_factory=list)
    #: What the algorithm has learnt, for a later run to go on with.
    memory: Any = None

    @property
    def final(self) -> Iteration:
        """The iterate to return."""
        return self.chosen or self.history[-1]


class Settings(TypedDict, total=False):
    """The keywords of every `Optimizer`, apart from those whose defaults differ."""

    max_time: float | None
    seed: Seed
    verbosity: int
    min_gradient_norm: float | None
    log_verbosity: int


class Optimizer(pymanopt.optimizers.optimizer.Optimizer):
    """The base class of stabman's optimizers, with the settings that they share.

    A subclass writes the generator `_steps`. The method `run` adds the limits, the history and the callback.

    Parameters
    ----------
    max_iterations : int
        The maximum number of iterations.
    max_time : float, optional
        The time limit in seconds, which is kept to within one evaluation of the cost.
    tolerance : float
        The run has converged when `Iteration.stationarity` is at most this.
    seed : int or Generator, optional
        The seed of the algorithm's draws, and of the start if none is given.
    verbosity : int
        0 is silent, 1 prints how the run ended, and 2 prints each iteration.
    min_gradient_norm : float, optional
        pymanopt's stopping test, in place of `tolerance`: the gradient is shorter than this in the metric.
    log_verbosity : int
        From 1 on, the result's `log` has the iterations, as in pymanopt.

    See Also
    --------
    BFGS, QRNPO, SQP, Result

    Examples
    --------
    >>> problem = stabman.lqr_problem(stabman.StabilizingGains(stabman.Plant(0, 1)), Q=4, R=1)
    >>> print(stabman.NaturalGradient(max_iterations=1).run(problem, initial_point=50).status)
    max_iterations
    """

    #: A run has stalled after this number of iterations without progress in cost or stationarity.
    _stall_iterations: float = 50
    #: Whether its steps apply the Hessian, which a sampled cost does not have.
    _needs_hessian = False
    #: Whether the cost may rise, so that a run which is cut short should return its best iterate.
    _keeps_best = False
    #: Whether its steps are sound on a noisy cost. Line searches and stopping tests on values are not.
    _stands_noise = False

    def __init__(
        self,
        *,
        max_iterations: int = 10_000,
        max_time: float | None = None,
        tolerance: float = 1e-7,
        seed: Seed = None,
        verbosity: int = 0,
        min_gradient_norm: float | None = None,
        log_verbosity: int = 0,
    ) -> None:
        super().__init__(
            max_time=as_time_limit(max_time),
            max_iterations=as_count("max_iterations", max_iterations),
            verbosity=as_count("verbosity", verbosity),
            min_gradient_norm=as_positive("min_gradient_norm", min_gradient_norm or 0, zero=True),
            log_verbosity=as_count("log_verbosity", log_verbosity),
        )
        self._tolerance = as_positive("tolerance", tolerance, zero=True)
        self._seed = seed
        if min_gradient_norm is not None:
            self._tolerance = 0.0
        if seed is not None:
            as_generator(seed)

    def run(
        self, problem: Problems, *, initial_point: PointLike | None = None, callback: Callback | None = None
    ) -> Result:
        """Minimize a problem's cost.

        Parameters
        ----------
        problem : pymanopt.Problem
            A problem on `StabilizingGains`, on pymanopt's `Euclidean`, or on a `Product` of the latter.
        initial_point : array_like, optional
            A point at which the cost is finite. By default a random one is drawn.
        callback : callable, optional
            A function that gets each `Iteration` after the start, and ends the run by returning True.

        Returns
        -------
        Result
            The final `point`, its `cost`, the `status` and the `history`.

        Raises
        ------
        NotStabilizingError
            If the initial point is not stabilizing.
        Interrupted
            On Ctrl-C, with the run so far as its `result`.
        """
        if (flat := flattened(problem)) is not None:
            return flat.solved_by(self.run, initial_point, callback)
        began = time.monotonic()
        monitor = as_monitor(callback)
        point = self._drawn_start(problem) if initial_point is None else cast(MatrixLike, initial_point)
        start = self._start(problem, point, began + self._max_time)
        finest = start.objective.levels[-1]
        if isinstance(start.objective.evaluate, UserCost) and is_noisy(
            start.objective, start.point, start.cost
        ):
            finest.is_noisy = start.objective.is_noisy = True
            self._warn_of_noise()
        run = self._run(start, monitor, as_generator(self._seed))
        if finest.is_noisy and run.status is not Status.INTERRUPTED:
            run.chosen = replace(run.final, cost=mean_cost(finest, run.final.point))
        result = self._result(run, began)
        if (error := run.last.objective.trial_error) is not None:
            warn_of_lost_trial(error)
        if self._verbosity:
            print(f"{self}: {result.stopping_criterion}")
        if run.status is Status.INTERRUPTED:
            raise Interrupted(result=result)
        return result

    def _warn_of_noise(self) -> None:
        if not self._stands_noise:
            warn(
                f"the cost differs between two calls at one point, and {self} takes it for exact, so it "
                "will stop at a lucky draw. Use StochasticGradient, or without a gradient "
                "ZerothOrder(step_size, radius)"
            )

    @abstractmethod
    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        """The algorithm, from its first iterate."""

    def _drawn_start(self, problem: Problems) -> Array:
        """A random point at which the cost is finite: from our seed if there is one, else the manifold's."""
        first = problem[0] if isinstance(problem, Sequence) and problem else problem
        objective = Objective(first)
        random = None if self._seed is None or self._seed is STEADY else as_generator(self._seed)
        for count in range(MAX_DRAWS):
            if random is None:
                point = objective.problem.manifold.random_point()
            else:
                point = objective.gains.random_gain(random)
            if count and not objective.gains.loops(point):
                # Nothing tells where the cost is finite, so the draws spread over several decades.
                point = objective.point_of(objective.space.coordinates(point) * 10 ** ((count % 9 - 3) / 2))
            point = self._feasible(first, point)
            if objective.start(point, finite=False).cost < math.inf:
                return point
        raise NotStabilizingError(
            f"the cost is not finite at any of {MAX_DRAWS} random points; give an initial_point where it is"
        )

    def _feasible(self, problem: pymanopt.Problem, point: Array) -> Array:
        """A random point, moved to where this optimizer can start."""
        return point

    def _start(self, problem: Problems, point: MatrixLike | None, deadline: float) -> EvaluatedPoint:
        return Objective(problem, deadline).start(point)

    def _run(
        self, start: EvaluatedPoint, monitor: Monitor | None, random: np.random.Generator, memory: Any = None
    ) -> Run:
        run = Run(random, start, memory=memory)
        began = time.monotonic()
        if start.objective.space.dimension:
            steps = self._steps(start, run)
        else:
            steps = _nothing_to_do(start)
        try:
            run.status = self._follow(steps, run, monitor, began)
        except OutOfTime:
            run.status = Status.MAX_TIME
        except KeyboardInterrupt:
            run.status = Status.INTERRUPTED
        if not run.history:
            run.history.append(Iteration(0, frozen(start.point), start.cost, None, None, 0.0, 0.0))
        unmet = any(record.violation for record in run.history)
        keeps_best = self._keeps_best and not start.objective.is_noisy
        if (keeps_best or unmet) and run.chosen is None and run.status is not Status.CONVERGED:
            run.chosen = min(run.history, key=lambda record: (record.violation, record.cost))
        return run

    def _follow(self, steps: Steps, run: Run, monitor: Monitor | None, began: float) -> Status:
        history = run.history
        progress = Progress()
        while True:
            try:
                iterate, measure, level, violation = next(steps)
            except StopIteration as end:
                return end.value
            k = len(history)
            if k > self._max_iterations:
                return Status.MAX_ITERATIONS
            size = None if measure is None else norm(iterate.gradient)
            moved = norm(iterate.x - run.last.x)
            seconds = time.monotonic() - began
            record = Iteration(
                k, frozen(iterate.point), iterate.cost, size, measure, moved, seconds, level, violation
            )
            history.append(record)
            run.last = iterate
            if self._verbosity > 1:
                print(
                    f"{k:6d}  cost {iterate.cost:.12e}"
                    + ("" if measure is None else f"  stationarity {measure:.2e}")
                )
            if k and monitor is not None and (status := monitor(record)) is not None:
                return status
            if self._min_gradient_norm and iterate.gradient_norm < self._min_gradient_norm:
                return Status.CONVERGED
            progress.add(record)
            if k - progress.latest > self._stall_iterations and not (
                self._stands_noise and iterate.objective.is_noisy
            ):
                return Status.STALLED

    def _logged(self, run: Run, began: float) -> dict[str, object]:
        """pymanopt's log. Its helpers keep it on the optimizer, which several threads may share."""
        scribe = copy.copy(self)
        objective = run.last.objective
        pymanopt.optimizers.optimizer.Optimizer._initialize_log(scribe)  # noqa: SLF001
        log = vars(scribe)["_log"]
        clock = time.time() - (time.monotonic() - began)
        for record in run.history if self._log_verbosity else ():
            known = record.gradient_norm is not None and record.level is None
            if known:
                size = EvaluatedPoint(
                    copy.copy(objective), objective.space.coordinates(record.point), record.point
                ).gradient_norm
            else:
                size = None
            entries = clock + record.time, record.iteration, record.point, record.cost, size
            for key, value in zip(
                ("time", "iteration", "point", "cost", "gradient_norm"), entries, strict=True
            ):
                log["iterations"][key].append(value)
        return log

    def _result(self, run: Run, began: float) -> Result:
        final = run.final
        objective = run.last.objective
        iterations = len(run.history) - 1
        size = None
        if (final.gradient_norm is not None or run.stationarity is not None) and final.level is None:
            iterate = run.last if final.point is run.history[-1].point else objective.start(final.point)
            size = iterate.gradient_norm
        return Result(
            point=final.point.copy(),
            cost=final.cost,
            iterations=iterations,
            stopping_criterion=f"{run.status} after {iterations} iterations: {run.status.explanation}",
            time=time.monotonic() - began,
            cost_evaluations=sum(level.evaluations for level in objective.levels),
            step_size=final.step_size,
            gradient_norm=final.gradient_norm if size is None else size,
            log=self._logged(run, began),
            status=run.status,
            history=run.history,
            stationarity=final.stationarity if run.stationarity is None else run.stationarity,
            curvature=run.curvature,
            violation=final.violation,
            multipliers=run.multipliers,
            gradient_evaluations=sum(level.gradients for level in objective.levels),
        )


#: An optimizer of stabman or of pymanopt.
OptimizerLike: TypeAlias = Optimizer | PymanoptOptimizer


class Descent(Optimizer):
    """An optimizer that takes one step after another until the gradient is small."""

    @abstractmethod
    def _stepper(self) -> Callable[[EvaluatedPoint], EvaluatedPoint | None]:
        """A function from an iterate to the next, or to None if it finds none; new for each run."""

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        advance = self._stepper()
        while True:
            yield Step(iterate, iterate.stationarity)
            if iterate.stationarity <= self._tolerance:
                return Status.CONVERGED
            if (following := advance(iterate)) is None:
                return Status.STALLED
            iterate = following


def needs_hessian(optimizer: Optimizer | None) -> bool:
    """Whether an optimizer cannot run on gradients alone."""
    return optimizer is not None and optimizer._needs_hessian  # noqa: SLF001


def as_time_limit(max_time: float | None) -> float:
    """Seconds; inf for None."""
    if max_time is None:
        return math.inf
    return as_positive("max_time", max_time, zero=True, infinite=True)


def as_monitor(callback: Callback | None) -> Monitor | None:
    """A user's callback, as a function that returns the status to stop with."""
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback must be a function of one Iteration, not {type(callback).__name__}")

    def monitor(record: Iteration) -> Status | None:
        answer = callback(record)
        return Status.CALLBACK if answer is True or answer is np.True_ else None

    return monitor


def warn_of_lost_trial(error: Exception) -> None:
    """Tell the user that a function of theirs failed, though the run went on."""
    warn(f"a trial point was lost, and the search went on without it: {error!r}")


def _nothing_to_do(iterate: EvaluatedPoint) -> Steps:
    yield Step(iterate)
    return Status.CONVERGED


def begin(optimizer: Optimizer, problem: Problems, K: Array, deadline: float) -> EvaluatedPoint:
    """An optimizer's first iterate, under the earlier of this deadline and its own."""
    return optimizer._start(problem, K, min(deadline, time.monotonic() + optimizer._max_time))  # noqa: SLF001


def proceed(
    optimizer: Optimizer,
    start: EvaluatedPoint,
    monitor: Monitor | None,
    random: np.random.Generator,
    memory: object = None,
) -> Run:
    """Run an optimizer as part of a larger job: Ctrl-C and the deadline come back as statuses."""
    return optimizer._run(start, monitor, random, memory)  # noqa: SLF001
