"""The LQR cost under a limit on the input energy, by the method of multipliers."""

import math
from dataclasses import replace

import numpy as np
import scipy.optimize

from ..caching import lazy
from ..checks import Array
from ..costs.combined import combined
from ..costs.evaluation import Evaluation
from ..costs.lqr import LQWeights, lqr_evaluation, lqr_problems
from ..costs.penalty import penalized
from ..costs.problem import GainProblem
from ..errors import StabilizationError
from ..geometry.structure import space_of
from ..linalg.dense import add_to_diagonal, inner
from ..optimizers.base import Optimizer, Run, Step, Steps, proceed
from ..optimizers.bfgs import BFGS
from ..optimizers.objective import Objective, OutOfTime, Probe
from ..optimizers.result import Interrupted, Status
from ..search.descent import SMOOTH_TOLERANCE, stabilized
from ..search.guesses import zero_guess
from ..search.multistart import multistart
from ..search.options import Options
from ..search.task import Task, Together
from ..search.trajectory import Trajectory
from .criterion import RegulatorStarts
from .regulation import Regulation
from .result import Design, delivered

#: The share of the limit that is left unused, so that rounding cannot take a gain over it.
SLACK = 1e-11
#: Multipliers are tried up to this many decades above the one that weighs cost and energy alike.
DECADES = 14


class LimitedRegulation(Regulation):
    """The LQR cost where ``E sum |u|^2`` is at most `limit` on each plant, and inf elsewhere."""

    def __init__(self, free: Regulation, limit: float) -> None:
        super().__init__(free.setting, free.weights, free.covariances, free.over)
        self.limit = max(limit, 1e-100)  # it divides

    @lazy
    def energy(self) -> GainProblem:
        """The largest input energy. For one plant it shares each gain's Gramian with the cost."""
        weights = [LQWeights(0 * Q, np.eye(len(R))) for Q, R, _ in self.weights]
        return combined(lqr_problems(self.sets, weights))

    def energy_at(self, K: Array) -> float:
        """The value of `energy`."""
        return self.energy.evaluate(K).value

    def merit(self, multiplier: float, stiffness: float) -> GainProblem:
        """The augmented Lagrangian."""
        gains = self.sets[0]

        def model(K: Array, price: float) -> Evaluation:
            return lqr_evaluation(
                gains.space, gains.point(K).gramian, self.priced(price).weights[0].padded(gains.order)
            )

        single = len(self.weights) == 1
        return penalized(
            self.problem, self.energy, self.limit, multiplier, stiffness, model if single else None
        )

    def values(self, K: Array) -> list[float]:
        return super().values(K) if self.energy_at(K) <= self.limit else [math.inf]

    def refusal(self, gains: list[Array]) -> StabilizationError:
        return self.too_low(min(map(self.energy_at, gains)))

    def optimum(self) -> Array | None:
        """The Riccati gain for ``R + multiplier I``, at the multiplier that meets the limit."""
        if super().optimum() is None:
            return None
        found = self.multiplier()
        return None if found is None else self.priced(found).optimum()

    def lower_bound(self) -> float | None:
        """The dual function's maximum, for state feedback without a structure."""
        bounds = []
        for index in range(len(self.weights)):
            ideal = LimitedRegulation(self.state_feedback(index), self.limit)
            price = ideal.multiplier() or 0.0
            if (bound := ideal.priced(price).lower_bound()) is not None:
                bounds.append(bound - price * self.limit)
        return max(bounds, default=None)

    def priced(self, price: float) -> Regulation:
        weights = [LQWeights(Q, add_to_diagonal(R, price), N) for Q, R, N in self.weights]
        return Regulation(self.setting, weights, self.covariances)

    def multiplier(self) -> float | None:
        """The least multiplier whose gain meets the limit; None if the Riccati equation gives out first."""

        def excess(price: float) -> float:
            K = self.priced(price).optimum()
            return math.nan if K is None else self.energy_at(K) / self.limit - 1 + SLACK

        if (K := self.priced(0.0).optimum()) is None or (least := self.energy_at(K)) <= self.limit:
            return None if K is None else 0.0
        low = 0.0
        for high in self.problem.evaluate(K).value / least * 10.0 ** np.arange(-2, DECADES):
            if math.isnan(over := excess(high)):
                return None
            if over <= 0:
                price = scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False)
                return next(p for p in (*price * (1 + np.logspace(-14, -2, 7)), high) if excess(p) <= SLACK)
            low, least = high, (over + 1 - SLACK) * self.limit
        if self.admits(zero := zero_guess(self.setting)) and self.energy_at(zero) <= self.limit:
            return None  # the search falls back on that gain
        raise self.too_low(least)

    def too_low(self, least: float) -> StabilizationError:
        return StabilizationError(
            f"no stabilizing controller was found with an input energy of at most {self.limit:g}; "
            f"the least found is {least:.6g}"
        )


class MultiplierMethod:
    """The `Method` under the limit. A start that cannot meet it keeps an infinite cost."""

    def explore(
        self,
        cost: LimitedRegulation,
        K: Array,
        trajectory: Trajectory,
        optimizer: Optimizer | None,
        *,
        alone: bool,
    ) -> None:
        if (start := stabilized(cost, K, trajectory, alone=alone)) is None:
            return
        method, aside = (
            _Multipliers(cost, optimizer or BFGS(tolerance=SMOOTH_TOLERANCE / 10)),
            trajectory.aside(),
        )
        aside.run(method.feasibility(), cost.energy, start)
        trajectory.gain = aside.gain
        if aside.cost <= cost.limit:
            trajectory.run(BFGS(max_iterations=0) if aside.stopped else method, cost.problem, aside.gain)
        trajectory.stop_with(aside)

    def refine(self, cost: LimitedRegulation, ranked: list[Trajectory], together: Together) -> None:
        """Each start has already gone to its end."""


class _Multipliers(Optimizer):
    """Minimize the augmented Lagrangian, step back onto the limit, and update the multiplier."""

    _keeps_best = True

    def __init__(self, cost: LimitedRegulation, inner: Optimizer, *, seeks_feasibility: bool = False) -> None:
        super().__init__(max_iterations=40)
        self._cost, self._inner, self._seeks_feasibility = cost, inner, seeks_feasibility

    def feasibility(self) -> "_Multipliers":
        """The first phase, which runs on the energy: raise its price until the limit is met."""
        return _Multipliers(self._cost, BFGS(tolerance=1e-3, max_iterations=200), seeks_feasibility=True)

    def _steps(self, probe: Probe, run: Run) -> Steps:
        yield Step(probe)
        return (yield from (self._cheapen if self._seeks_feasibility else self._optimize)(probe, run))

    def _cheapen(self, probe: Probe, run: Run) -> Steps:
        cost = self._cost
        even = (cost.problem.evaluate(probe.point).value or 1.0) / (probe.cost or 1.0)
        for decade in range(-1, DECADES):
            if probe.cost <= cost.limit:
                return Status.CONVERGED
            before, found = probe.cost, self._minimize(cost.merit(even * 10.0**decade, 0.0), probe.point, run)
            yield Step(probe := probe.objective.start(found.final.point))
            _pass_on(found.status)
            if decade > 4 and probe.cost > before * (1 - 1e-6):
                break
        return Status.STALLED

    def _optimize(self, probe: Probe, run: Run) -> Steps:
        cost, limit, K = self._cost, self._cost.limit, probe.point
        multiplier, stiffness, last_excess = 0.0, 3 * (probe.cost or 1.0) / limit**2, math.inf
        for _ in range(40):
            found = self._minimize(cost.merit(multiplier, stiffness), K, run)
            K, energy = found.final.point, cost.energy_at(found.final.point)
            multiplier = max(multiplier + stiffness * (energy - limit), 0.0)
            excess = abs(energy / limit - 1) if multiplier else 0.0
            if (feasible := self._onto_limit(K, multiplier) if multiplier else K) is not None:
                yield Step(probe.objective.start(feasible))
                if excess <= SMOOTH_TOLERANCE:
                    return found.status
            _pass_on(found.status)
            stiffness, last_excess = stiffness * (5 if excess > 0.1 * last_excess else 1), excess
        return Status.STALLED

    def _minimize(self, problem: GainProblem, K: Array, run: Run) -> Run:
        return proceed(
            self._inner, Objective(problem, run.last.objective.deadline).start(K), None, run.random
        )

    def _onto_limit(self, K: Array, multiplier: float) -> Array | None:
        """Newton's method on the energy, in the Lagrangian's metric, where the cost suffers least."""
        cost, space = self._cost, space_of(self._cost.setting.structure)
        precondition = Objective(cost.merit(multiplier, 0.0)).start(K).precondition
        for attempt in range(12):
            at = cost.energy.evaluate(K)
            if at.value == math.inf or (attempt and at.value <= cost.limit):
                break
            V = space.matrix(precondition(space.coordinates(at.gradient)))
            K = K - (at.value - cost.limit * (1 - SLACK * 3**attempt)) / (inner(at.gradient, V) or 1.0) * V
        return K if cost.energy_at(K) <= cost.limit else None


def _pass_on(status: Status) -> None:
    """End the outer run as the inner one ended, if that was by the clock or the user."""
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if status is Status.MAX_TIME:
        raise OutOfTime


def search_within_energy(task: Task[Regulation], limit: float, options: Options) -> Design:
    """The design without the limit is the answer if it meets the limit, and the first start if not."""
    cost, starts = LimitedRegulation(task.cost, limit), RegulatorStarts(1 / 3)
    free = multistart(task, replace(options, deadline=(options.began + options.deadline) / 2))
    if cost.energy_at(free.gain) <= cost.limit and free.status is not Status.MAX_TIME:
        return delivered(task.cost, free)
    if free.status is Status.INTERRUPTED:
        raise Interrupted
    count = options.starts or (starts.count(cost) if options.initial is None else 1)
    limited = Task(cost, starts, MultiplierMethod(), grows=False)
    return delivered(cost, multistart(limited, replace(options, initial=free.gain, starts=count)))
