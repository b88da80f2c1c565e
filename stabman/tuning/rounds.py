"""Tune on a few cases, search the set for the worst, add it, and repeat until none is worse."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..errors import StabilizationError
from ..geometry.structure import Structure
from ..optimizers.result import Interrupted, Iteration, Status
from ..search.descent import LocalDescent
from ..search.multistart import multistart
from ..search.options import Options
from ..search.task import Outcome, Task
from ..search.trajectory import STOPS
from .drawing import Scenario
from .requirements import TOLERANCE, Requirements
from .starts import DiagramStarts
from .study import Study
from .worst_case import Explorer, Finding

MOST_ROUNDS = 30
#: A case joins the others if it is worse than they are by this share.
WORSE = 2e-4


class Tuned(NamedTuple):
    """The parameters, how their search ended, and the cases that it was on."""

    x: Array
    status: Status
    history: list[Iteration]
    finding: Finding
    scenarios: list[Scenario]


class Rounds:
    """Without uncertain parameters there is one round, on the only case of each diagram."""

    def __init__(self, study: Study, structure: Structure, given: Array, options: Options) -> None:
        self._study, self._structure, self._options, self._explorer = (
            study,
            structure,
            options,
            Explorer(study),
        )
        self._starts, self._scenarios = DiagramStarts(given), self._explorer.first()
        self._initial = structure.project(given) if np.isfinite(given).all() else None

    def run(self) -> Tuned:
        """The best of the rounds, judged on the whole set."""
        found: list[Tuned] = []
        wide, checked = True, self._initial is not None
        try:
            for _ in range(MOST_ROUNDS):
                outcome = self._search(
                    found[-1].x if found else self._initial,
                    wide=wide and not (checked and self._initial is not None),
                )
                found.append(self._judged(outcome))
                if outcome.status in STOPS:
                    break
                # The best basin for the first few cases need not be that for all, so all starts run once
                # more.
                if wide := self._scenarios == found[-1].scenarios:
                    if (
                        checked
                        or len(found) == 1
                        or (not self._study.soft_count and self._standing(found[-1])[0] == 0)
                    ):
                        break
                    checked = True
                    self._initial = None
            else:
                found[-1] = found[-1]._replace(status=Status.MAX_ITERATIONS)
        except KeyboardInterrupt:
            if not found:
                raise Interrupted from None
            found[-1] = found[-1]._replace(status=Status.INTERRUPTED)
        except StabilizationError:
            if not found or time.monotonic() < self._options.deadline:
                raise
            found[-1] = found[-1]._replace(status=Status.MAX_TIME)
        settled = self._scenarios == found[-1].scenarios and found[-1].status not in STOPS
        best = found[-1] if settled else min(found, key=self._standing)
        if not settled and self._study.ranges:
            best = best._replace(
                finding=self._explorer.worst(
                    self._gain(best.x),
                    self._scenarios,
                    climb=found[-1].status is not Status.INTERRUPTED,
                    deadline=self._options.deadline,
                )
            )
        return best._replace(status=found[-1].status)

    def _gain(self, x: Array) -> Array:
        return self._study.variables.gain(x)

    def _standing(self, tuned: Tuned) -> tuple[float, float]:
        soft, hard = np.split(tuned.finding.values, [self._study.soft_count])
        return math.inf if tuned.finding.unstable else max(
            hard.max(initial=0) - 1 - 2 * TOLERANCE, 0
        ), soft.max(initial=0)

    def _search(self, start: Array | None, *, wide: bool) -> Outcome:
        """From a start if there is one, and if `wide` from drawn ones too."""
        cases, options = self._study.cases(*self._scenarios), self._options
        cost = Requirements(self._study, cases, self._structure)
        count = (
            (options.starts or self._starts.count(cost))
            if wide or start is None
            else options.starts
            if start is self._initial
            else 1
        )
        if any(case.guards for case in cases) and (start is None or not cost.admits(start)):
            start = self._robust_start(start)
        outcome = self._descend(cost, start, count)
        careful = Requirements(self._study, cases, self._structure, thorough=True)
        missed = careful.value(outcome.gain) > outcome.cost + 1e-6 * abs(
            outcome.cost
        ) or careful.limits.violation(outcome.gain) > cost.limits.violation(outcome.gain)
        return self._descend(careful, outcome.gain, 1) if missed and outcome.status not in STOPS else outcome

    def _descend(self, cost: Requirements, start: Array | None, count: int | None) -> Outcome:
        options = replace(self._options, initial=start, starts=count)
        return multistart(Task(cost, self._starts, LocalDescent(), grows=False), options)

    def _robust_start(self, start: Array | None) -> Array:
        """Parameters that no perturbation can destabilize. The goals are infinite at any others."""
        cases = self._study.cases(*self._scenarios)
        found = self._descend(
            Requirements(self._study, cases, self._structure, guards_only=True), start, None
        )
        if found.cost >= 1:
            names = " and ".join(
                dict.fromkeys(repr(port.signal) for case in cases for port in case.whole.perturbed)
            )
            raise StabilizationError(
                f"no parameters were found that are stable for all of the UncertainDynamics at {names}; "
                f"the best stand {100 / found.cost:.3g}% of it"
            )
        return found.gain

    def _judged(self, outcome: Outcome) -> Tuned:
        """An outcome on the whole set. The cases that it fails on join the scenarios."""
        study, K, before = self._study, self._gain(outcome.gain), list(self._scenarios)
        own = np.max([study.values(K, scenario) for scenario in before], axis=0)
        levels = np.maximum(own, 1.0) * (1 + TOLERANCE)
        levels[: study.soft_count] = own[: study.soft_count].max(initial=0) * (1 + WORSE)
        for climb in (False, True):
            finding = self._explorer.worst(K, before, climb=climb, deadline=self._options.deadline)
            worse = [
                place
                for place, value, level in zip(finding.places, finding.values, levels, strict=True)
                if value > level
            ]
            for scenario in [finding.unstable] if finding.unstable else worse:
                self._scenarios += [scenario] * (scenario not in self._scenarios)
            # Local searches are dear, so they wait until the sample has little more to tell.
            if (
                outcome.status in STOPS
                or not study.ranges
                or (finding.values > 1.02 * levels).any()
                or finding.unstable
            ):
                break
        return Tuned(outcome.gain, outcome.status, outcome.history, finding, before)
