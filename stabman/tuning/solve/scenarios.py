"""Scenario generation: tune on a few cases, search the set for worse ones, add them, and repeat.

The method is that of Apkarian, Dao and Noll, "Parametric robust structured control design". Without
uncertain parameters there is one round, on the only case of each diagram.
"""

import logging
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import StabilizationError
from ...geometry.structure import Structure
from ...optimizers.result import Interrupted, Iteration, Status
from ...search.candidate import STOPS, Minimum, Rank
from ...search.options import Options
from ...search.task import Outcome
from ..diagram.signal_graph import Scenario
from .fixed_scenarios import FixedScenarioSearch
from .problem import TuningProblem
from .requirements import TOLERANCE
from .worst_case import WorstCase, WorstCaseSearch

logger = logging.getLogger("stabman.tuning")

MAX_ROUNDS = 30
#: A case joins the others if its soft goals are worse than theirs by this fraction.
WORSE = 2e-4
#: Local searches for the worst case are costly, so they wait until no sample is worse by more than this
#: factor.
SAMPLE_SUFFICES = 1.02


class Tuned(NamedTuple):
    """The parameters, how their search ended, and the cases that it was on."""

    x: Array
    status: Status
    history: list[Iteration]
    worst_case: WorstCase
    scenarios: list[Scenario]
    #: As in an `Outcome`. Their costs are the worst over the scenarios on which they were found.
    minima: tuple[Minimum, ...] = ()
    starts: int = 0


class _Round(NamedTuple):
    """A search on some scenarios, its worst case on the whole set, and the scenarios that it fails on."""

    outcome: Outcome
    scenarios: list[Scenario]
    worst_case: WorstCase
    violated: list[Scenario]

    @property
    def is_last(self) -> bool:
        return not self.violated or self.outcome.status in STOPS


def tune_robustly(
    tuning_problem: TuningProblem, structure: Structure, given: Array, options: Options
) -> Tuned:
    """The best of the rounds, judged on the whole set. `given` has NaN where there is no initial value."""
    worst_case_search = WorstCaseSearch(tuning_problem)
    rounds: list[_Round] = []
    status = None
    try:
        for each in _all_rounds(
            FixedScenarioSearch(tuning_problem, structure, given, options), worst_case_search
        ):
            rounds.append(each)
    except KeyboardInterrupt:
        if not rounds:
            raise Interrupted from None
        status = Status.INTERRUPTED
    except StabilizationError:
        if not rounds or time.monotonic() < options.deadline:
            raise
        status = Status.MAX_TIME

    best = last = rounds[-1]
    status = status or (last.outcome.status if last.is_last else Status.MAX_ITERATIONS)
    worst_case = last.worst_case
    if tuning_problem.ranges and (last.violated or status in STOPS):
        # The rounds were cut short, so the last need not be the best, and its worst case was not refined.
        best = min(rounds, key=lambda each: _rank(tuning_problem, each.worst_case))
        K = tuning_problem.variables.gain(best.outcome.gain)
        climb = status is not Status.INTERRUPTED
        worst_case = worst_case_search.worst(
            K, last.scenarios + last.violated, climb=climb, deadline=options.deadline
        )
    found = best.outcome
    return Tuned(found.gain, status, found.history, worst_case, best.scenarios, found.minima, found.starts)


def _all_rounds(search: FixedScenarioSearch, worst_case_search: WorstCaseSearch) -> Iterator[_Round]:
    first = worst_case_search.first()
    for last in _rounds(search, worst_case_search, first, search.from_the_start(first)):
        yield last

    # The best basin for the first few cases need not be that for all, so all starts run once more.
    tuning_problem = search.tuning_problem
    satisfied = not tuning_problem.soft_count and not _rank(tuning_problem, last.worst_case).violation
    settled = not last.violated and last.outcome.status not in STOPS
    if settled and last.scenarios != first and search.initial is None and not satisfied:
        again = search.from_all_starts(last.scenarios, last.outcome)
        yield from _rounds(search, worst_case_search, last.scenarios, again)


def _rounds(
    search: FixedScenarioSearch,
    worst_case_search: WorstCaseSearch,
    scenarios: list[Scenario],
    outcome: Outcome,
) -> Iterator[_Round]:
    """From a search on some scenarios, add the worst cases and go on, until none is worse."""
    for number in range(1, MAX_ROUNDS + 1):
        latest = _judged(search, worst_case_search, scenarios, outcome)
        logger.info("tuned on %d scenarios, and %d others are worse", len(scenarios), len(latest.violated))
        yield latest
        if latest.is_last or number == MAX_ROUNDS:
            return
        scenarios = scenarios + latest.violated
        outcome = search.continued(scenarios, outcome)


def _judged(
    search: FixedScenarioSearch,
    worst_case_search: WorstCaseSearch,
    scenarios: list[Scenario],
    outcome: Outcome,
) -> _Round:
    tuning_problem = search.tuning_problem
    K = tuning_problem.variables.gain(outcome.gain)
    own = np.max([tuning_problem.values(K, scenario) for scenario in scenarios], axis=0)
    levels = np.maximum(own, 1.0) * (1 + TOLERANCE)
    levels[: tuning_problem.soft_count] = own[: tuning_problem.soft_count].max(initial=0) * (1 + WORSE)

    violated: list[Scenario] = []
    for climb in (False, True):
        worst_case = worst_case_search.worst(K, scenarios, climb=climb, deadline=search.options.deadline)
        worse = [worst_case.places[k] for k in np.flatnonzero(worst_case.values > levels)]
        for scenario in [worst_case.unstable] if worst_case.unstable else worse:
            if scenario not in scenarios + violated:
                violated.append(scenario)
        sample_suffices = worst_case.unstable or (worst_case.values > SAMPLE_SUFFICES * levels).any()
        if sample_suffices or not tuning_problem.ranges or outcome.status in STOPS:
            break
    return _Round(outcome, scenarios, worst_case, violated)


def _rank(tuning_problem: TuningProblem, worst_case: WorstCase) -> Rank:
    soft, hard = np.split(worst_case.values, [tuning_problem.soft_count])
    objective = soft.max(initial=0)
    if worst_case.unstable:
        return Rank(math.inf, objective)
    excess = hard.max(initial=0) - 1
    return Rank(max(excess - 2 * TOLERANCE, 0), objective)
