"""The search for a diagram's parameters, on a fixed list of scenarios."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...checks import Array
from ...errors import StabilizationError
from ...geometry.structure import Structure
from ...search.candidate import STOPS
from ...search.local.descent import local_solver
from ...search.multistart import multistart
from ...search.options import Options
from ...search.task import Outcome, Task
from ..diagram.signal_graph import Scenario
from .problem import TuningProblem
from .requirements import Requirements
from .starts import diagram_guesses

#: The search has missed a peak if the thorough value is higher by more than this fraction.
MISSED = 1e-6


class FixedScenarioSearch:
    """The search on fixed scenarios.

    The row `given` has the user's initial values, with NaN where there is none.
    """

    def __init__(
        self, tuning_problem: TuningProblem, structure: Structure, given: Array, options: Options
    ) -> None:
        self.tuning_problem = tuning_problem
        self.options = options
        #: The user's start, if it is complete.
        self.initial = structure.project(given) if np.isfinite(given).all() else None
        self._structure = structure
        self._given = given

    def from_the_start(self, scenarios: list[Scenario]) -> Outcome:
        """Search from the user's start if there is one, and otherwise from drawn starts."""
        return self._optimized(scenarios, self.initial, self.options.starts)

    def continued(self, scenarios: list[Scenario], earlier: Outcome) -> Outcome:
        """Search from an earlier search's parameters alone."""
        return self._optimized(scenarios, earlier.gain, 1).continuing(earlier)

    def from_all_starts(self, scenarios: list[Scenario], earlier: Outcome) -> Outcome:
        """Search from an earlier search's parameters, and from drawn starts too."""
        count = self.options.starts or self._cost(scenarios).effort().starts
        return self._optimized(scenarios, earlier.gain, count)

    def _cost(
        self, scenarios: list[Scenario], *, thorough: bool = False, robustness_only: bool = False
    ) -> Requirements:
        cases = self.tuning_problem.cases(*scenarios)
        return Requirements(
            self.tuning_problem, cases, self._structure, thorough=thorough, robustness_only=robustness_only
        )

    def _optimized(self, scenarios: list[Scenario], start: Array | None, count: int | None) -> Outcome:
        cost = self._cost(scenarios)
        if any(case.robustness for case in cost.cases) and (start is None or not cost.admits(start)):
            if start is None:  # the start that is found next must not count as the user's only one
                count = count or cost.effort().starts
            start = self._robustly_stable(scenarios, start)
        outcome = self._search(cost, start, count)
        if outcome.status in STOPS or self.tuning_problem.draft:
            return outcome

        thorough = self._cost(scenarios, thorough=True)
        x = outcome.gain
        if not thorough.admits(x):  # only the samples that were thinned out show this loop to be unstable
            return self._search(thorough, start, count)
        higher = thorough.value(x) > outcome.cost + MISSED * abs(outcome.cost)
        if higher or thorough.limits.violation(x) > cost.limits.violation(x):
            return self._search(thorough, x, 1).continuing(outcome)
        return outcome

    def _search(self, cost: Requirements, start: Array | None, count: int | None) -> Outcome:
        task = Task(cost, partial(diagram_guesses, self._given), local_solver, grows=False)
        return multistart(task, replace(self.options, initial=start, starts=count))

    def _robustly_stable(self, scenarios: list[Scenario], start: Array | None) -> Array:
        """Parameters that no perturbation can destabilize. The goals are infinite at any others."""
        cost = self._cost(scenarios, robustness_only=True)
        found = self._search(cost, start, None)
        if found.cost >= 1:
            signals = dict.fromkeys(repr(port.signal) for case in cost.cases for port in case.whole.perturbed)
            raise StabilizationError(
                f"no parameters were found that are stable for all of the UncertainDynamics at "
                f"{' and '.join(signals)}; the best stand {100 / found.cost:.3g}% of it. "
                "Lower its weight, or give the controller more freedom"
            )
        return found.gain
