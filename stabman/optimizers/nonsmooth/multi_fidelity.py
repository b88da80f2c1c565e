"""Gradient sampling on a hierarchy of models.

After Werner, Overton and Peherstorfer, "Multi-fidelity robust controller design with gradient sampling".
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ...checks import MatrixLike, as_count
from ...costs.peak.abscissa import growth_problem_of
from ...errors import InputError, StabilizationError
from ..base import Monitor, Optimizer, Problems, Run, Step, Steps
from ..objective import EvaluatedPoint, Objective
from ..result import Iteration, Status
from .gradient_sampling import Sampling, sampling_steps

PerLevel = float | Sequence[float]

#: Table 2's smallest radius and tolerance.
FINEST = 1e-4
MAX_STABILIZING_STEPS = 1000


class MultiFidelity(Optimizer):
    """What both methods share: the levels, their settings, and the stabilization step."""

    _stall_iterations = math.inf

    def __init__(
        self,
        *,
        radius: PerLevel | None = None,
        target: PerLevel | None = None,
        min_radius: PerLevel | None = None,
        tolerance: PerLevel | None = None,
        level_iterations: int | Sequence[int] = 1000,
        samples: int | None = None,
        reduction: float = 0.1,
        n_jobs: int | None = 1,
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self._common = Sampling(1.0, 1.0, 1.0, 1.0, samples, reduction, n_jobs)
        self._given = {"radius": radius, "target": target, "min_radius": min_radius, "tolerance": tolerance}
        self._level_iterations = level_iterations

    def _final_size(self, level: int, count: int) -> float:
        """The default `min_radius` and `tolerance` of a level."""
        return FINEST

    def _start(self, problem: Problems, point: MatrixLike | None, deadline: float) -> EvaluatedPoint:
        levels = [
            Objective(each, deadline)
            for each in (problem if isinstance(problem, list | tuple) else [problem])
        ]
        shapes = [(level.space.shape, level.space.dimension) for level in levels]
        if len(set(shapes)) != 1:
            raise InputError(
                f"the levels must share one structure of gains; their shapes and dimensions are {shapes}; "
                "build each level's manifold with the same structure"
            )
        for level in levels:
            level.levels = levels
        return self._first(levels).start(
            levels[0].problem.manifold.random_point() if point is None else point, finite=False
        )

    def _first(self, levels: list[Objective]) -> Objective:
        return levels[0]

    def _level(
        self, iterate: EvaluatedPoint, run: Run, level: int, source: Objective
    ) -> Generator[Step, None, tuple[EvaluatedPoint, Status]]:
        """Gradient sampling with this level's settings."""
        count = len(source.levels)
        first = max(0.1 ** (level + 1), FINEST)
        values: dict[str, Any] = {"radius": first, "target": first} | dict.fromkeys(
            ("min_radius", "tolerance"), self._final_size(level, count)
        )
        values |= {
            name: _pick(name, value, level, count) for name, value in self._given.items() if value is not None
        }
        steps = sampling_steps(iterate, run, replace(self._common, **values), level, source)
        for _ in range(
            as_count("level_iterations", _pick("level_iterations", self._level_iterations, level, count))
        ):
            try:
                step = next(steps)
            except StopIteration as end:
                return iterate, end.value
            yield step
            iterate = step.probe
        return iterate, Status.MAX_ITERATIONS

    def _stabilized(self, iterate: EvaluatedPoint, run: Run) -> EvaluatedPoint:
        """Section 3.4: gradient sampling on the spectral abscissa, until the cost is finite."""
        if iterate.cost < math.inf:
            return iterate
        objective = iterate.objective
        start = Objective(growth_problem_of(objective.gains), objective.deadline).start(iterate.point)
        if not start.gradient.any():  # as for a controller whose states are not coupled; no hull can descend
            start = start.moved(0.1 * run.random.standard_normal(len(start.x)))
        aside = Run(run.random, start)
        settings = replace(self._common, radius=0.1, target=0.1, min_radius=1e-6, tolerance=1e-6, n_jobs=1)
        for step in islice(sampling_steps(start, aside, settings), MAX_STABILIZING_STEPS):
            if step.probe.cost < 0:
                iterate = objective.at(step.probe.x)
                if iterate.cost < math.inf:
                    return iterate
        raise StabilizationError(
            f"gradient sampling found no gain that stabilizes level {objective.levels.index(objective)}; "
            f"start from stabilize(plant)"
        )

    def _run(
        self, start: EvaluatedPoint, monitor: Monitor | None, random: np.random.Generator, memory: Any = None
    ) -> Run:
        """A run that is cut short on a coarse level still reports the finest level's cost."""
        run = super()._run(start, monitor, random)
        levels = start.objective.levels
        if run.last.objective is not levels[-1]:
            run.last = levels[-1].start(run.last.point, finite=False)
            last = run.history[-1]
            run.history.append(
                Iteration(
                    last.iteration + 1, last.point, run.last.cost, None, None, 0.0, last.time, len(levels) - 1
                )
            )
        return run


class RestartedMultiFidelity(MultiFidelity):
    """Gradient sampling on each of a hierarchy of models in turn, from where the last one ended.

    This is Algorithm 1 (RMF-GS) of Werner, Overton and Peherstorfer, "Multi-fidelity robust controller design
    with gradient sampling".

    `run` takes a list of problems, coarse to fine. The start need not be stabilizing. The history has
    each iterate's `level` and that level's cost; the result's cost is the finest level's.

    Parameters
    ----------
    radius, target, min_radius, tolerance : float, or one for each level
        As in `GradientSampling`. The defaults are Table 2's: radius and target start at 0.1 and are ten times
        smaller on each level, down to 1e-4; the other two are 1e-4.
    level_iterations : int, or one for each level
        The maximum number of iterations on a level.
    samples, reduction, n_jobs, **settings
        As in `GradientSampling`.

    See Also
    --------
    ApproximateMultiFidelity, GradientSampling

    Examples
    --------
    >>> plants = [stabman.Plant(a, 1).with_lq_channels(1, 1) for a in (-0.9, -1)]
    >>> levels = [stabman.hinf_problem(stabman.StabilizingGains(plant)) for plant in plants]
    >>> round(stabman.RestartedMultiFidelity(seed=0).run(levels, initial_point=3).cost, 3)
    0.707
    """

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        for level, objective in enumerate(iterate.objective.levels):
            iterate = self._stabilized(objective.at(iterate.x) if level else iterate, run)
            yield Step(iterate, None, level)
            iterate, status = yield from self._level(iterate, run, level, objective)
        return status


class ApproximateMultiFidelity(MultiFidelity):
    """Gradient sampling on the finest model's cost, with the sampled gradients of each level in turn.

    This is Algorithm 3 (AMF-GS) of Werner, Overton and Peherstorfer, "Multi-fidelity robust controller design
    with gradient sampling". `run` takes a list of problems, from coarse to fine.

    Parameters
    ----------
    radius, target, level_iterations, samples, reduction, n_jobs
        As in `RestartedMultiFidelity`.
    min_radius, tolerance : float, or one for each level
        By default both start at 0.01, and are ten times smaller on each level, down to 1e-4 on the last.
    **settings
        The settings that every `Optimizer` takes, such as `max_iterations`, `max_time` and `tolerance`.

    See Also
    --------
    RestartedMultiFidelity, GradientSampling

    Examples
    --------
    >>> plants = [stabman.Plant(a, 1).with_lq_channels(1, 1) for a in (-0.9, -1)]
    >>> levels = [stabman.hinf_problem(stabman.StabilizingGains(plant)) for plant in plants]
    >>> round(stabman.ApproximateMultiFidelity(seed=0).run(levels, initial_point=3).cost, 3)
    0.707
    """

    def _final_size(self, level: int, count: int) -> float:
        return FINEST if level == count - 1 else max(0.1 ** (level + 2), FINEST)

    def _first(self, levels: list[Objective]) -> Objective:
        return levels[-1]

    def _steps(self, iterate: EvaluatedPoint, run: Run) -> Steps:
        iterate = self._stabilized(iterate, run)
        yield Step(iterate, None, 0)
        for level, objective in enumerate(iterate.objective.levels):
            iterate, status = yield from self._level(iterate, run, level, objective)
        return status


def _pick(name: str, value: Any, level: int, count: int) -> Any:
    if np.ndim(value) and len(value) != count:
        raise InputError(
            f"{name} has {len(value)} values; expected a number, or one for each of {count} levels"
        )
    return value[level] if np.ndim(value) else value
