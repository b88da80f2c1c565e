"""The LQR cost under a limit on the input energy, by the method of multipliers."""

import math

import numpy as np
import scipy.optimize

from ..caching import lazy
from ..checks import Array
from ..costs.combined import worst_case
from ..costs.lqr import LQWeights, lqr_cost, lqr_evaluation
from ..costs.penalty import penalized
from ..costs.problem import Evaluation, GainProblem
from ..errors import StabilizationError
from ..linalg.dense import add_to_diagonal, inner
from ..optimizers.base import Optimizer, Run, Step, Steps
from ..optimizers.bfgs import BFGS
from ..optimizers.objective import Objective, OutOfTime, Probe
from ..optimizers.result import Status
from .goal import TOLERANCE
from .guesses import zero_guess
from .regulation import Regulation
from .trail import Together, Trail

#: The share of the limit that is left unused, so that rounding cannot take a gain over it.
SLACK = 1e-11
#: Multipliers are tried up to this many decades above the one that weighs cost and energy alike.
DECADES = 14


class LimitedRegulation(Regulation):
    """The LQR cost where ``E sum |u|^2`` is at most `limit` on each plant, and inf elsewhere."""

    def __init__(self, free: Regulation, limit: float) -> None:
        super().__init__(free.setting, free.weights, free.covariances)
        self.limit = max(limit, 1e-100)  # it divides

    @lazy
    def energy(self) -> GainProblem:
        """The largest input energy. For one plant it shares each gain's Gramian with the cost."""
        weights = [LQWeights(0 * Q, np.eye(len(R))) for Q, R, _ in self.weights]
        if len(weights) > 1:
            return worst_case(self.problems(weights))
        M = self.problem.manifold
        return GainProblem(M, lqr_cost(M, self.padded(weights[0])), smooth=True)

    def energy_at(self, K: Array) -> float:
        """The value of `energy`."""
        return self.energy._evaluate(K).value

    def merit(self, multiplier: float, stiffness: float) -> GainProblem:
        """The augmented Lagrangian."""
        M = self.problem.manifold

        def model(K: Array, price: float) -> Evaluation:
            return lqr_evaluation(M._space, M._point(K).gramian, self.padded(self._priced(price).weights[0]))

        single = len(self.weights) == 1
        return penalized(
            self.problem, self.energy, self.limit, multiplier, stiffness, model if single else None
        )

    def costs(self, K: Array) -> list[float]:
        return super().costs(K) if self.energy_at(K) <= self.limit else [math.inf]

    def pursue(self, K: Array, trail: Trail, optimizer: Optimizer | None, *, alone: bool) -> None:
        if (start := self.stabilized(K, trail, alone=alone)) is None:
            return
        method, aside = _Multipliers(self, optimizer or BFGS(tolerance=TOLERANCE / 10)), trail.aside()
        aside.run(method.feasibility(), self.energy, start)
        trail.gain = aside.gain
        trail.stop_with(aside)
        if aside.cost <= self.limit:
            trail.run(BFGS(max_iterations=0) if trail.stopped else method, self.problem, aside.gain)
            trail.stop_with(aside)

    def conclude(self, trails: list[Trail], together: Together) -> None:
        """Each start has already gone to its end."""

    def default_starts(self) -> int:
        return max(super().default_starts() // 3, 1)

    def satisfied(self, best: Trail | None) -> bool:
        return True

    def lower_order(self) -> None:
        return None

    def failure(self, trails: list[Trail]) -> StabilizationError | None:
        energies = [self.energy_at(trail.gain) for trail in trails if trail.gain is not None]
        return self._too_low(min(energies)) if energies else None

    def closed_form(self) -> Array | None:
        """The Riccati gain for ``R + multiplier I``, at the multiplier that meets the limit."""
        if super().closed_form() is None:
            return None
        found = self._multiplier()
        return None if found is None else self._priced(found).closed_form()

    def lower_bound(self) -> float | None:
        """The dual function's maximum, for state feedback without a structure."""
        bounds = []
        for index in range(len(self.weights)):
            ideal = LimitedRegulation(self.state_feedback(index), self.limit)
            price = ideal._multiplier() or 0.0
            if (bound := ideal._priced(price).lower_bound()) is not None:
                bounds.append(bound - price * self.limit)
        return max(bounds, default=None)

    def _priced(self, price: float) -> Regulation:
        weights = [LQWeights(Q, add_to_diagonal(R, price), N) for Q, R, N in self.weights]
        return Regulation(self.setting, weights, self.covariances)

    def _multiplier(self) -> float | None:
        """The least multiplier whose gain meets the limit; None if the Riccati equation gives out first."""

        def excess(price: float) -> float:
            K = self._priced(price).closed_form()
            return math.nan if K is None else self.energy_at(K) / self.limit - 1 + SLACK

        if (K := self._priced(0.0).closed_form()) is None or (least := self.energy_at(K)) <= self.limit:
            return None if K is None else 0.0
        low = 0.0
        for high in self.problem._evaluate(K).value / least * 10.0 ** np.arange(-2, DECADES):
            if math.isnan(over := excess(high)):
                return None
            if over <= 0:
                price = scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False)
                return next(p for p in (*price * (1 + np.logspace(-14, -2, 7)), high) if excess(p) <= SLACK)
            low, least = high, (over + 1 - SLACK) * self.limit
        if self.admits(zero := zero_guess(self.setting)) and self.energy_at(zero) <= self.limit:
            return None  # the search falls back on that gain
        raise self._too_low(least)

    def _too_low(self, least: float) -> StabilizationError:
        return StabilizationError(
            f"no stabilizing controller was found with an input energy of at most {self.limit:g}; "
            f"the least found is {least:.6g}"
        )


class _Multipliers(Optimizer):
    """Minimize the augmented Lagrangian, step back onto the limit, and update the multiplier."""

    _keeps_best = True

    def __init__(self, goal: LimitedRegulation, inner: Optimizer, *, seeks_feasibility: bool = False) -> None:
        super().__init__(max_iterations=40)
        self._goal, self._inner, self._seeks_feasibility = goal, inner, seeks_feasibility

    def feasibility(self) -> "_Multipliers":
        """The first phase, which runs on the energy: raise its price until the limit is met."""
        return _Multipliers(self._goal, BFGS(tolerance=1e-3, max_iterations=200), seeks_feasibility=True)

    def _steps(self, probe: Probe, run: Run) -> Steps:
        yield Step(probe)
        return (yield from (self._cheapen if self._seeks_feasibility else self._optimize)(probe, run))

    def _cheapen(self, probe: Probe, run: Run) -> Steps:
        goal = self._goal
        even = (goal.problem._evaluate(probe.point).value or 1.0) / (probe.cost or 1.0)
        for decade in range(-1, DECADES):
            if probe.cost <= goal.limit:
                return Status.CONVERGED
            before, found = probe.cost, self._minimize(goal.merit(even * 10.0**decade, 0.0), probe.point, run)
            yield Step(probe := probe.objective.start(found.final.point))
            _pass_on(found.status)
            if decade > 4 and probe.cost > before * (1 - 1e-6):
                break
        return Status.STALLED

    def _optimize(self, probe: Probe, run: Run) -> Steps:
        goal, limit, K = self._goal, self._goal.limit, probe.point
        multiplier, stiffness, last_excess = 0.0, 3 * (probe.cost or 1.0) / limit**2, math.inf
        for _ in range(40):
            found = self._minimize(goal.merit(multiplier, stiffness), K, run)
            K, energy = found.final.point, goal.energy_at(found.final.point)
            multiplier = max(multiplier + stiffness * (energy - limit), 0.0)
            excess = abs(energy / limit - 1) if multiplier else 0.0
            if (feasible := self._onto_limit(K, multiplier) if multiplier else K) is not None:
                yield Step(probe.objective.start(feasible))
                if excess <= TOLERANCE:
                    return found.status
            _pass_on(found.status)
            stiffness, last_excess = stiffness * (5 if excess > 0.1 * last_excess else 1), excess
        return Status.STALLED

    def _minimize(self, problem: GainProblem, K: Array, run: Run) -> Run:
        return self._inner._run(Objective(problem, run.last.objective.deadline).start(K), None, run.random)

    def _onto_limit(self, K: Array, multiplier: float) -> Array | None:
        """Newton's method on the energy, in the Lagrangian's metric, where the cost suffers least."""
        goal, space = self._goal, self._goal.setting.structure._space
        precondition = Objective(goal.merit(multiplier, 0.0)).start(K).precondition
        for attempt in range(12):
            at = goal.energy._evaluate(K)
            if at.value == math.inf or (attempt and at.value <= goal.limit):
                break
            V = space.matrix(precondition(space.coordinates(at.gradient)))
            K = K - (at.value - goal.limit * (1 - SLACK * 3**attempt)) / (inner(at.gradient, V) or 1.0) * V
        return K if goal.energy_at(K) <= goal.limit else None


def _pass_on(status: Status) -> None:
    """End the outer run as the inner one ended, if that was by the clock or the user."""
    if status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if status is Status.MAX_TIME:
        raise OutOfTime
