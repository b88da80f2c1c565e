"""The candidates of a search: their ranking, their distinct minima, and which may still win."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..checks import Array
from ..optimizers.result import Status
from .candidate import Candidate, Minimum

logger = logging.getLogger("stabman.search")

#: Two descents have ended at one minimum if their costs and their violations agree to this relative
#: tolerance. Gains cannot tell, as a minimum may be a flat valley and a controller's states may be in any
#: basis.
SAME = 1e-3
#: The wider tolerance that holds if either descent has stopped somewhere in a valley.
SAME_VALLEY = 1e-2
#: The tolerance that holds if the cost has no hill between the two gains.
NO_HILL = 5e-2
#: The maximum length, in steps, of a window over which a descent's pace is measured.
PACE_STEPS = 15
#: The number of further windows over which its cost is forecast.
OUTLOOK = 8
#: The forecast expects each window to keep this multiple of the fraction of its pace that the last one kept.
OPTIMISM = 1.5
#: The forecast multiplies the cost by one plus the violation, to this power.
VIOLATION_POWER = 4
#: The number of paused descents that go on together.
MAX_RUNNING = 4
#: The number of paused descents that are remembered.
MAX_PAUSED = 128


@dataclass
class _Basin:
    """The best candidate that has ended at a minimum, and the indices of all that have."""

    best: Candidate
    members: set[int]


class CandidatePool:
    """All that a search has found. A candidate that is added again replaces its earlier self."""

    def __init__(self, cost_at: Callable[[Array], float]) -> None:
        self._cost_at = cost_at
        #: How many starts have been tried.
        self.tried = 0
        #: How many evaluations their first rounds took.
        self.first_evaluations = 0
        #: The errors that ended a start, and the first that cost a trial point.
        self.errors: list[Exception] = []
        self.trial_error: Exception | None = None
        #: For each start that fell short of stability or of the margin, the least growth that it reached.
        self.shortfalls: list[float] = []
        #: Whether some start seemed to stabilize, and rounding left no digits to confirm that.
        self.lacks_digits = False
        self._evaluations: dict[int, int] = {}
        self._basins: list[_Basin] = []
        self._paused: dict[int, Candidate] = {}

    @property
    def evaluations(self) -> int:
        """How often the cost has been evaluated."""
        return sum(self._evaluations.values())

    @property
    def best(self) -> Candidate | None:
        """The candidate of the lowest rank; None if none is stabilizing."""
        return min([*self.ends, *self._paused.values()], key=lambda each: each.rank, default=None)

    @property
    def ends(self) -> list[Candidate]:
        """The best candidate at each distinct minimum, the best first."""
        return sorted((basin.best for basin in self._basins), key=lambda each: each.rank)

    def add(self, candidates: Iterable[Candidate]) -> None:
        """Take in new starts' results, or earlier ones that have gone further."""
        for candidate in candidates:
            if candidate.index not in self._evaluations and candidate.index >= 0:
                self.tried += 1
                self.first_evaluations += candidate.evaluations
            self._evaluations[candidate.index] = candidate.evaluations
            self._paused.pop(candidate.index, None)
            self.trial_error = self.trial_error or candidate.trial_error
            self.lacks_digits |= candidate.lacks_digits
            if candidate.error is not None:
                logger.info("%s is lost: %r", candidate, candidate.error)
                self.errors.append(candidate.error)
            if candidate.shortfall is not None:
                logger.info("%s falls short: the poles' growth stays at %.4g", candidate, candidate.shortfall)
                self.shortfalls.append(candidate.shortfall)
            if candidate.cost < math.inf:
                self._place(candidate)

    def _place(self, candidate: Candidate) -> None:
        if candidate.paused:
            logger.info("%s is kept at the cost %.6g, still descending", candidate, candidate.cost)
            self._paused[candidate.index] = candidate
            if len(self._paused) > MAX_PAUSED:
                self._drop(max(self._paused.values(), key=_forecast), "too many others are ahead of it")
            return

        known = candidate.index if candidate.joined is None else candidate.joined
        alike = [
            basin for basin in self._basins if known in basin.members or self._same(basin.best, candidate)
        ]
        self._basins = [basin for basin in self._basins if basin not in alike]
        members = {candidate.index}.union(*(basin.members for basin in alike))
        rivals = [basin.best for basin in alike if basin.best.index != candidate.index]
        if candidate.joined is None or not rivals:
            rivals.insert(0, candidate)
        best = min(rivals, key=lambda each: each.rank)
        self._basins.append(_Basin(best, members))
        news = "is kept at a new minimum" if not alike else "reaches the known minimum"
        logger.info("%s %s, of cost %.6g (%s)", candidate, news, best.cost, candidate.status)

    def _same(self, first: Candidate, second: Candidate) -> bool:
        """Whether two candidates are at one minimum."""
        if not math.isclose(first.violation, second.violation, rel_tol=SAME):
            return False
        both_converged = first.status is second.status is Status.CONVERGED
        if math.isclose(first.cost, second.cost, rel_tol=SAME if both_converged else SAME_VALLEY):
            return True
        if not math.isclose(first.cost, second.cost, rel_tol=NO_HILL):
            return False
        return self._cost_at((first.gain + second.gain) / 2) <= max(first.cost, second.cost)

    def _drop(self, candidate: Candidate, reason: str) -> None:
        del self._paused[candidate.index]
        for basin in self._basins:
            if self._same(basin.best, candidate) and basin.best.rank <= candidate.rank:
                basin.members.add(candidate.index)
                reason = f"it has reached the known minimum of cost {basin.best.cost:.6g}"
                break
        logger.info("%s is dropped at the cost %.6g: %s", candidate, candidate.cost, reason)

    def contenders(self) -> list[Candidate]:
        """The paused descents that may yet win, and the best if it is paused and has such rivals."""
        if (best := self.best) is None:
            return []
        to_beat = math.inf if best.violation else best.cost - SAME * abs(best.cost)
        rivals = [each for each in self._paused.values() if each is not best and _forecast(each) < to_beat]
        rivals.sort(key=_forecast)
        leaders = [best] if rivals and best.paused else []
        return [*leaders, *rivals][:MAX_RUNNING]

    def finalists(self) -> list[Candidate]:
        """The candidate that gets the next last run, if any is left to.

        It is the best one, unless a paused descent is lower and only just outside a limit.
        """
        if (best := self.best) is None:
            return []
        to_beat = math.inf if best.violation else best.cost - SAME * abs(best.cost)
        lower = min(self._paused.values(), key=_merit, default=None)
        if lower is not None and _merit(lower) < to_beat:
            return [lower]
        return [] if best.final else [best]

    def close(self) -> None:
        """Drop the descents that are still paused, except one that is the best."""
        best = self.best
        if best is not None and best.paused:
            self._basins.append(_Basin(self._paused.pop(best.index), {best.index}))
        for candidate in list(self._paused.values()):
            self._drop(candidate, "at its pace it would not win")

    def minima(self) -> list[Minimum]:
        """The distinct minima that meet the limits, the best first; if none does, the nearest."""
        basins = sorted(self._basins, key=lambda basin: basin.best.rank)
        basins[1:] = [basin for basin in basins[1:] if not basin.best.violation]
        return [
            # A negative index is that of a fallback, which is no start.
            Minimum(float(basin.best.cost), basin.best.gain.copy(), sum(k >= 0 for k in basin.members))
            for basin in basins
        ]


def _merit(candidate: Candidate, iteration: int = -1) -> float:
    """An iterate's cost with a price on its violation. On their way, iterates break a limit a little."""
    record = candidate.history[iteration]
    if not record.violation:
        return record.cost
    return record.cost + abs(record.cost) * (min(1 + record.violation, 1e30) ** VIOLATION_POWER - 1)


def _forecast(candidate: Candidate) -> float:
    """The merit that a paused descent may hope for, from its pace over the last two windows of steps."""
    steps = len(candidate.history) - 1
    window = max(min(steps // 3, PACE_STEPS), 1)
    merits = np.array([_merit(candidate, max(steps - k * window, 0)) for k in (2, 1, 0)])
    # A positive cost falls by a factor in each window, and any other by a difference.
    positive = merits.min() > 0
    earlier, latest = np.maximum(-np.diff(np.log(merits) if positive else merits), 0).tolist()
    # A descent that is slowing down is expected to go on slowing, though not as quickly.
    slowing = min(OPTIMISM * latest / earlier, 1.0) if earlier else 1.0
    fall = latest * sum(slowing**k for k in range(1, OUTLOOK + 1))
    return merits[-1] * math.exp(-fall) if positive else merits[-1] - fall
