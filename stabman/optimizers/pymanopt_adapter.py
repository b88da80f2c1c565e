"""An adapter that runs an optimizer of pymanopt as a single step of our loop."""

import copy
import threading

import numpy as np
import pymanopt.optimizers.optimizer

from ..checks import Array, MatrixLike
from ..geometry.gains import Gains
from ..geometry.sets import CommonSet, GainSet
from ..linalg.dense import norm
from .base import Optimizer, Run, Step, Steps
from .objective import EvaluatedPoint, OutOfTime
from .result import Status

#: `ParticleSwarm` draws from NumPy's global generator, which only one thread at a time can borrow.
_GLOBAL_GENERATOR = threading.Lock()


class PymanoptAdapter(Optimizer):
    """A pymanopt optimizer as an `Optimizer`.

    Its history has the start and the end, and we judge its convergence.
    """

    def __init__(self, optimizer: pymanopt.optimizers.optimizer.Optimizer) -> None:
        super().__init__(tolerance=1e-5)
        self._optimizer = optimizer
        self._needs_hessian = isinstance(optimizer, pymanopt.optimizers.TrustRegions)

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        yield Step(iterate, iterate.stationarity)
        watched = _Watched(iterate)
        status = Status.STALLED
        try:
            if iterate.gradient.any():  # pymanopt divides by its norm
                status = _status(self._minimize(watched, run.random))
        except OutOfTime:
            status = Status.MAX_TIME
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        if watched.best is not iterate.point:
            iterate = iterate.objective.start(watched.best)
            yield Step(iterate, iterate.stationarity)
        if iterate.stationarity <= self._tolerance and status is not Status.INTERRUPTED:
            return Status.CONVERGED
        return status

    def _minimize(self, watched: "_Watched", random: np.random.Generator) -> str:
        optimizer = copy.deepcopy(self._optimizer)
        K = watched.best.copy()
        gains = watched.objective.gains
        if not isinstance(optimizer, pymanopt.optimizers.NelderMead | pymanopt.optimizers.ParticleSwarm):
            with np.errstate(all="ignore"):
                return optimizer.run(watched.problem(), initial_point=K).stopping_criterion
        chords = _Chords(gains, K, random)
        with _GLOBAL_GENERATOR, np.errstate(all="ignore"):
            state = np.random.get_state()
            np.random.seed(random.integers(2**32))
            try:
                return optimizer.run(
                    pymanopt.Problem(chords, pymanopt.function.numpy(chords)(watched.cost))
                ).stopping_criterion
            finally:
                np.random.set_state(state)


class _Watched:
    """A problem that keeps the deadline and its best gain, neither of which pymanopt does between
    iterations.
    """

    def __init__(self, start: EvaluatedPoint) -> None:
        self.objective = start.objective
        self.best = start.point
        self._least = start.cost

    def cost(self, K: Array) -> float:
        iterate = self.objective.at(self.objective.space.coordinates(K))
        if iterate.cost <= self._least:
            self.best = iterate.point.copy()
            self._least = iterate.cost
        return iterate.cost

    def problem(self) -> pymanopt.Problem:
        given = self.objective.problem
        function = pymanopt.function.numpy(self.objective.problem.manifold)

        def hessian(K: Array, V: Array) -> Array:
            self.objective.check_time()
            return given.riemannian_hessian(K, V)

        return pymanopt.Problem(
            given.manifold,
            function(self.cost),
            riemannian_gradient=function(lambda K: given.riemannian_gradient(K)),
            riemannian_hessian=function(hessian),
        )


class _Chords(Gains):
    """The set with straight lines for geodesics, and a population that gathers around the start.

    The derivative-free methods ask for hundreds of logarithms an iteration, and gain nothing from exact ones.
    """

    def __init__(self, gains: GainSet, start: Array, random: np.random.Generator) -> None:
        super().__init__(CommonSet([gains], flat=True), seed=random)
        self._centre = start
        self._drawn = 0

    def random_point(self) -> Array:
        self._drawn += 1
        step = 0.3 * (norm(self._centre) or 1.0) * self.random_tangent_vector(self._centre)
        return self.retraction(self._centre, step if self._drawn > 1 else 0 * step)

    def log(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        return self._set.array(point_b) - self._set.array(point_a)

    def dist(self, point_a: MatrixLike, point_b: MatrixLike) -> float:
        return norm(self.log(point_a, point_b))

    def pair_mean(self, point_a: MatrixLike, point_b: MatrixLike) -> Array:
        return self.retraction(point_a, self.log(point_a, point_b) / 2)


def _status(reason: str) -> Status:
    if "max time" in reason:
        return Status.MAX_TIME
    if "max iterations" in reason or "max cost" in reason:
        return Status.MAX_ITERATIONS
    return Status.STALLED
