"""Gradient sampling, for costs with kinks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymanopt

from ...checks import Array, as_count, as_positive
from ...errors import InputError
from ...linalg.dense import EPS, cholesky, norm, sym
from ...linalg.hull import shortest_combination
from ...parallel import as_jobs, each, is_serial, worker_count
from ..base import Optimizer, Run, Step, Steps
from ..objective import EvaluatedPoint, Objective
from ..result import Status

#: A run has stalled after this number of failed line searches in a row at the smallest radius.
MAX_FAILURES = 3


@dataclass(frozen=True)
class Sampling:
    """The settings of one run of gradient sampling; see `GradientSampling`."""

    radius: float
    target: float
    min_radius: float
    tolerance: float
    samples: int | None = None
    reduction: float = 0.1
    n_jobs: int | None = 1
    #: Whether lengths are relative to the gain and the cost, and a line search starts near the radius.
    relative: bool = False

    def __post_init__(self) -> None:
        for name in ("radius", "target", "min_radius", "reduction"):
            as_positive(name, getattr(self, name))
        as_positive("tolerance", self.tolerance, zero=True)
        as_jobs(self.n_jobs)
        if self.samples is not None:
            as_count("samples", self.samples, 1)
        if self.reduction >= 1:
            raise InputError(f"reduction must be below 1, not {self.reduction}")


class GradientSampling(Optimizer):
    """Descent along the shortest convex combination of gradients sampled around the iterate.

    This is Algorithm 2, in the inner loop of Algorithm 1, of Werner, Overton and Peherstorfer,
    "Multi-fidelity robust controller design with gradient sampling". Lengths are in the manifold's
    metric. The result's `stationarity` is the length of the last combination.

    Parameters
    ----------
    radius, target : float
        The first sampling radius, and the length of the combination below which both shrink.
    min_radius, tolerance : float
        The run has converged when the radius and the combination are no larger than these.
    samples : int, optional
        The number of gradients sampled in each iteration; the dimension plus two by default.
    reduction : float
        The factor by which radius and target shrink.
    relative : bool
        Measure the radius against the gain and the combination against the cost, so that their units do not
        matter. The paper's settings are absolute.
    n_jobs : int, optional
        joblib workers for the samples. That pays when one evaluation takes 10 ms or more.
    max_iterations : int
        The maximum number of iterations.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    SQP, RestartedMultiFidelity

    Examples
    --------
    >>> problem = stabman.hinf_problem(stabman.StabilizingGains(stabman.Plant(-1, 1).with_lq_channels(1, 1)))
    >>> round(stabman.GradientSampling(seed=0).run(problem, initial_point=3).cost, 3)
    0.707
    """

    _stall_iterations = math.inf

    def __init__(
        self,
        *,
        radius: float = 0.1,
        target: float = 0.1,
        min_radius: float = 1e-4,
        tolerance: float = 1e-4,
        samples: int | None = None,
        reduction: float = 0.1,
        relative: bool = False,
        n_jobs: int | None = 1,
        max_iterations: int = 1000,
        **settings: Any,
    ) -> None:
        super().__init__(tolerance=tolerance, max_iterations=max_iterations, **settings)
        self._sampling = Sampling(radius, target, min_radius, tolerance, samples, reduction, n_jobs, relative)

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        yield Step(iterate)
        return (yield from sampling_steps(iterate, run, self._sampling))


def sampling_steps(
    iterate: EvaluatedPoint,
    run: Run,
    settings: Sampling,
    level: int | None = None,
    source: Objective | None = None,
) -> Steps:
    """Yield the iterates after `iterate`.

    Gradients are sampled on the objective `source`, by default the iterate's.
    """
    radius = settings.radius
    target = settings.target
    failures = 0
    while True:
        root = _root(iterate, settings.relative)
        gradients = np.array(
            [iterate.gradient, *_sample(iterate, run, settings, radius * root, source or iterate.objective)]
        )
        whitened = gradients @ root.T
        shortest = shortest_combination(whitened) @ whitened
        length = norm(shortest)
        run.stationarity = measure = length / (abs(iterate.cost) or 1.0) if settings.relative else length
        smallest = radius <= settings.min_radius * (1 + 1e-9)
        if measure <= settings.tolerance and smallest:
            return Status.CONVERGED
        following = None
        if measure > target:
            t = min(100 * radius, 1.0) / length if settings.relative else 1.0
            following = _armijo(iterate, -shortest @ root, length, t, radius)
            failures = failures + smallest if following is None else 0
            if failures >= MAX_FAILURES:
                return Status.STALLED
        if following is None:
            radius = radius * settings.reduction
            target = target * settings.reduction
        iterate = following or iterate
        yield Step(iterate, measure, level)


def _root(iterate: EvaluatedPoint, relative: bool) -> Array:
    """U such that the unit ball of the metric is ``u U`` for ``|u| <= 1``."""
    units = np.eye(len(iterate.x))
    if iterate.metric is None:
        root = units
    else:
        root = cholesky(sym(np.array([iterate.sharp(e) for e in units])) / 2)
    if not relative:
        return root
    size = math.sqrt(abs(iterate.x @ iterate.flat(iterate.x))) or 1.0
    return root * size


def _sample(
    iterate: EvaluatedPoint, run: Run, settings: Sampling, ball: Array, source: Objective
) -> list[Array]:
    size = len(iterate.x)
    directions = run.random.standard_normal((settings.samples or size + 2, size))
    lengths = run.random.uniform(size=len(directions)) ** (1 / size) / np.linalg.norm(directions, axis=1)
    offsets = lengths[:, None] * directions @ ball
    if is_serial(settings.n_jobs):
        return _gradients(source, iterate.x, offsets)
    source.check_time()
    source.evaluations += len(offsets)
    source.gradients += len(offsets)
    fractions = np.array_split(offsets, worker_count(settings.n_jobs))
    return [
        g
        for fraction in each(partial(_remote, source.problem, iterate.x), fractions, settings.n_jobs)
        for g in fraction
    ]


def _remote(problem: pymanopt.Problem, x: Array, offsets: Array) -> list[Array]:
    return _gradients(Objective(problem), x, offsets)


def _gradients(objective: Objective, x: Array, offsets: Array) -> list[Array]:
    """The gradient at each offset from x, or nearer to x where the cost is infinite."""
    gradients = []
    for offset in offsets:
        trials = (objective.at(x + offset / 4**k) for k in range(8))
        if (trial := next((trial for trial in trials if trial.cost < math.inf), None)) is not None:
            gradients.append(trial.gradient)
    return gradients


def _armijo(
    iterate: EvaluatedPoint, direction: Array, length: float, t: float, radius: float
) -> EvaluatedPoint | None:
    """Halve t until the cost falls enough. In exact arithmetic a step inside the radius is likely to do."""
    while t * length**2 > 10 * EPS * abs(iterate.cost) and t * length > 1e-6 * min(radius, length):
        trial = iterate.moved(t * direction)
        if trial.cost < iterate.cost - 1e-4 * t * length**2:
            return trial
        t /= 2
    return None
