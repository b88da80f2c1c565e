"""Sequential quadratic programming, for costs with kinks and for limits."""

import copy
import math
from collections.abc import Generator
from typing import Unpack

import numpy as np

from ...checks import Array, MatrixLike
from ...costs.abscissa import growth_problem_of
from ...costs.evaluation import OUTSIDE, Evaluation, Known
from ...costs.problem import GainProblem
from ...errors import InputError
from ...geometry.subspace import Subspace
from ...linalg.dense import inner
from ..base import Callback, Optimizer, Problems, Run, Settings, Step, Steps
from ..limits import (
    BoundsLike,
    Box,
    Constraints,
    Limit,
    Limits,
    as_box,
    as_constraints,
)
from ..objective import Objective, Probe
from ..result import Result, Status
from .linearization import Site
from .steps import Stepper

#: A cost with kinks has converged at this multiple of the tolerance.
KINK_FACTOR = 100


class SQP(Optimizer):
    """Sequential quadratic programming on a cost's pieces, under bounds and limits on other costs.

    The pieces of an H-infinity norm are its peaks, those of an abscissa its poles, and those of a worst case
    its plants. Each step minimizes their linear model, in a metric of the closed loop that damped BFGS
    updates. So the steps are the same in any units. The slowest poles get rows too, and an iterate slides
    along the stability boundary. Every iterate is stabilizing and within the bounds.

    `Iteration.stationarity` is the square root of the share of the cost that a step in the metric promises.
    The run has converged when the limits are met and that is below `tolerance`, or 100 times it for a cost
    with kinks.

    Parameters
    ----------
    **settings
        Those of every `Optimizer`.

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> M = stabman.StabilizingGains(stabman.Plant([[0, 1], [0, 0]], B=[0, 1]))
    >>> problem, size = stabman.lqr_problem(M, 1, 1), lambda K: anp.sum(K**2)
    >>> stabman.SQP().run(problem, initial_point=[2, 2], constraints=[(size, 1)]).point.round(4)
    array([[0.5486, 0.8361]])
    """

    _patience = 100

    def __init__(
        self, *, tolerance: float = 1e-6, max_iterations: int = 2000, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(tolerance=tolerance, max_iterations=max_iterations, **settings)
        self._limits = Limits()

    def run(
        self,
        problem: Problems,
        *,
        initial_point: MatrixLike | None = None,
        constraints: Constraints | None = None,
        bounds: BoundsLike | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Minimize a problem from `initial_point`, which need not meet the limits.

        Parameters
        ----------
        constraints : list of (cost, limit), optional
            Each cost stays at or under its limit. It is a problem with gains of the same shape, of any plant,
            or a function of the gain in ``autograd.numpy``. If they cannot be met the status is
            ``infeasible``.
        bounds : (low, high), optional
            Numbers, or arrays like the gain.
        """
        structure = Objective(problem).gains.structure
        limited = under(self, Limits(as_box(bounds, structure), as_constraints(constraints, structure)))
        return Optimizer.run(limited, problem, initial_point=initial_point, callback=callback)

    def _steps(self, probe: Probe, run: Run) -> Steps:
        limits, scale = self._limits, 0.1 * abs(probe.cost)
        if limits.box is not None and not limits.box.contains(probe.point):
            probe = yield from self._entering(probe, run, limits.box)
        site = Site(probe, limits, scale)
        if not site.finite and (limits.box is None or limits.box.contains(probe.point)):
            site = yield from self._stabilizing(site, run)
        if not site.finite or (limits.box is not None and not limits.box.contains(site.probe.point)):
            yield Step(site.probe, None, None, limits.violation(site.probe.point))
            return Status.INFEASIBLE
        search = run.memory = run.memory or Stepper()
        smooth = all(type(own.evaluation).cuts is Evaluation.cuts for own in site.owners)
        tolerance = self._tolerance * (1 if smooth and probe.objective.smooth else KINK_FACTOR)
        for model, measure in search.iterates(site, tolerance):
            site = model.site
            yield Step(site.probe, measure, None, site.excess)
        if search.solution is not None:
            run.multipliers = model.prices(search.solution)[0]
        return Status.INFEASIBLE if site.excess else search.status

    def _entering(self, probe: Probe, run: Run, box: Box) -> Generator[Step, None, Probe]:
        """Go towards the box, along the stability boundary if need be, until its nearest gain is
        stabilizing."""
        objective, sizes = probe.objective, abs(probe.point) + abs(box.clip(probe.point))
        weights = np.where(sizes > 0, sizes, sizes.max()) ** -2.0

        def distance(K: Array) -> Evaluation:
            outside = K - box.clip(K)
            size = math.sqrt(inner(outside, weights * outside))
            return (
                _Distance(size, weights * outside / (size or 1), weights)
                if objective.gains.admits(K)
                else OUTSIDE
            )

        aside = Objective(GainProblem(objective.gains, distance, smooth=False), objective.deadline)
        for count, (model, _) in enumerate(
            Stepper().iterates(Site(aside.start(probe.point), Limits(), 0), 1e-3)
        ):
            if (
                inside := objective.start(box.nearest(K := model.site.probe.point), finite=False)
            ).cost < math.inf:
                return inside
            if (reached := objective.start(K, finite=False)).cost == math.inf or count > self._patience:
                break
            yield Step(probe := reached, None, None, self._limits.violation(K))
        return probe

    def _stabilizing(self, site: Site, run: Run) -> Generator[Step, None, Site]:
        """Stabilize the plants of the limits whose costs are infinite."""
        limits, stand_ins, probe = site.limits, [], site.probe
        for limit, found in zip(limits.costs, site.found, strict=True):
            if found.value == math.inf and (limit.gains is None or limit.gains.admits(probe.point)):
                raise InputError(
                    f"{limit.name} is not finite at a stabilizing gain. A function must be defined at the "
                    "start, and a finite H2 norm needs a structure with D11 - D12 K D21 = 0"
                )
            for gains in limit.gains.parts if limit.gains is not None and found.value == math.inf else ():
                growth = growth_problem_of(gains).evaluate
                room = abs(growth(probe.point).value) + 1e-2 * gains.dense_plant().natural.speed
                stand_ins.append(Limit(limit.name, growth, -0.2 * room))
        for model, _ in Stepper().iterates(Site(probe, Limits(limits.box, tuple(stand_ins)), 0), 1e-3):
            if (site := Site(model.site.probe, limits, 0.1 * abs(probe.cost))).finite:
                break
            yield Step(site.probe, None, None, math.inf)
        return site


class _Distance(Known):
    def __init__(self, value: float, gradient: Array, weights: Array) -> None:
        super().__init__(value, gradient)
        self._weights = weights

    def model_matrix(self, space: Subspace) -> Array:
        return space.matrix_of(lambda V: self._weights * V) / (10 * self.value or 1.0)


def under(optimizer: SQP, limits: Limits) -> SQP:
    """The same optimizer, under these limits."""
    limited = copy.copy(optimizer)
    limited._limits = limits  # noqa: SLF001
    return limited
